//! The three caches, each confined to the same core and with no access log.

use std::{fs, net::SocketAddr, path::Path, process::Command};

use rustix::process::Signal;

use crate::support::{
    Result,
    http::Connection,
    node::{self, Node},
    process::{Process, find_program, free_address, pinned},
};

/// Varnish always logs to shared memory. This leaves out the records that each hit would write.
const VARNISH_LOG_MASK: &str = "vsl_mask=-ReqStart,-ReqMethod,-ReqURL,-ReqProtocol,-ReqHeader,-ReqUnset,-ReqAcct,\
    -RespProtocol,-RespStatus,-RespReason,-RespHeader,-RespUnset,-VCL_call,-VCL_return,-Timestamp,-Hit,-Filters";

pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    pub process: Process,
}

pub fn start_all(directory: &Path, origin: SocketAddr, core: usize) -> Result<Vec<Server>> {
    let (nginx_program, varnish_program) = (find_program("nginx", "nginx")?, find_program("varnishd", "varnish")?);
    Ok(vec![
        ringside(pinned(node::PROGRAM.as_ref(), core)?, directory, origin)?,
        nginx(pinned(&nginx_program, core)?, directory, origin)?,
        varnish(pinned(&varnish_program, core)?, directory, origin)?,
    ])
}

fn ringside(command: Command, directory: &Path, origin: SocketAddr) -> Result<Server> {
    let Node { process, http, .. } = Node::start(command, directory, origin, "node.workers = 1")?;
    Ok(Server { name: "Ringside", address: http, process })
}

fn nginx(mut command: Command, directory: &Path, origin: SocketAddr) -> Result<Server> {
    let (address, config) = (free_address()?, directory.join("nginx.conf"));
    let template = include_str!("nginx.conf");
    fs::write(&config, template.replace("@ORIGIN@", &origin.to_string()).replace("@LISTEN@", &address.to_string()))?;
    command.args(["-e", "stderr", "-p"]).arg(directory).arg("-c").arg(config);
    launch("nginx", command, directory, address)
}

fn varnish(mut command: Command, directory: &Path, origin: SocketAddr) -> Result<Server> {
    let address = free_address()?;
    command.args(["-j", "none", "-F", "-T", "none", "-s", "malloc,2g", "-p", "thread_pools=1", "-p", VARNISH_LOG_MASK]);
    command.args(["-a", &address.to_string(), "-b", &origin.to_string(), "-n"]).arg(directory.join("varnish"));
    launch("Varnish", command, directory, address)
}

fn launch(name: &'static str, mut command: Command, directory: &Path, address: SocketAddr) -> Result<Server> {
    let mut process = Process::spawn(&mut command, directory.join(format!("{name}.log")), Signal::TERM)?;
    process.wait_until(|| Connection::open(address).and_then(|mut server| server.get("/image/0")).is_ok())?;
    Ok(Server { name, address, process })
}
