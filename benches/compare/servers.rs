//! The three caches, each with one worker on the same core and no access log, in front of one origin.

use std::{
    env, fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    fetch::{self, Fetch},
    machine::{self, ServerCore},
    nginx::{self, Nginx},
    sized,
    support::{
        Result,
        http::Connection,
        measure::family_cpu,
        node::{self, Node},
        origin::Origin,
        process::{Process, find_program, free_address, pinned, scratch},
    },
    tls::Certificate,
};

/// Holds 100,000 objects of 16 KiB. nginx has the page cache, without a limit.
const VARNISH_STORAGE: &str = "malloc,2g";

/// The memory tier may take half of the budget, which makes it as large as Varnish's storage.
const RINGSIDE_SETTINGS: &str = "node.workers = 1\nnode.memory = '4GiB'";

/// Varnish always logs to shared memory. This leaves out the records that each hit would write.
const VARNISH_LOG_MASK: &str = "vsl_mask=-ReqStart,-ReqMethod,-ReqURL,-ReqProtocol,-ReqHeader,-ReqUnset,-ReqAcct,\
    -RespProtocol,-RespStatus,-RespReason,-RespHeader,-RespUnset,-VCL_call,-VCL_return,-Timestamp,-Hit,-Filters";

const WARMING_CONNECTIONS: usize = 16;

pub fn ringside_program() -> PathBuf {
    env::var_os("RINGSIDE_BENCH_PROGRAM").map_or(node::PROGRAM.into(), PathBuf::from)
}

/// Another build, such as the last release.
pub fn baseline_program() -> Option<PathBuf> {
    env::var_os("RINGSIDE_BENCH_BASELINE").map(PathBuf::from)
}

pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    pub tls_address: Option<SocketAddr>,
    pub process: Process,
    /// Where it keeps objects.
    pub store: PathBuf,
}

impl Server {
    /// The result of `work`, and the CPU time that this server used meanwhile.
    pub fn cpu_during<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
        let before = family_cpu(self.process.id())?;
        let result = work().map_err(|error| format!("{}: {error}", self.name))?;
        Ok((result, family_cpu(self.process.id())?.saturating_sub(before)))
    }
}

/// Ringside comes first among the servers.
pub struct Rig {
    pub servers: Vec<Server>,
    pub origin: Origin,
    directory: TempDir,
    core: ServerCore,
}

impl Rig {
    /// Ringside and nginx. `open_files` is how many files nginx will be asked for again and again.
    pub fn start(open_files: usize, certificate: Option<&Certificate>) -> Result<Self> {
        Self::with_nginx_settings(&nginx::open_file_cache(open_files), certificate)
    }

    pub fn with_nginx_settings(settings: &str, certificate: Option<&Certificate>) -> Result<Self> {
        let core = ServerCore::reserve()?;
        let mut rig = Self { servers: Vec::new(), origin: Origin::start()?, directory: scratch()?, core };
        rig.servers =
            vec![rig.ringside("Ringside", &ringside_program(), "", certificate)?, rig.nginx(settings, certificate)?];
        rig.servers
            .extend(baseline_program().map(|program| rig.ringside("Baseline", &program, "", certificate)).transpose()?);
        Ok(rig)
    }

    /// Two nodes, of which the first has `settings` too.
    pub fn with_and_without(names: [&'static str; 2], settings: &str) -> Result<Self> {
        let core = ServerCore::reserve()?;
        let mut rig = Self { servers: Vec::new(), origin: Origin::start()?, directory: scratch()?, core };
        let start = |name, settings| rig.ringside(name, &ringside_program(), settings, None);
        rig.servers = vec![start(names[0], settings)?, start(names[1], "")?];
        Ok(rig)
    }

    pub fn with_varnish(mut self) -> Result<Self> {
        let (address, store) = (free_address()?, self.directory().join("varnish"));
        let mut command = self.pinned(&find_program("varnishd", "varnish")?)?;
        command.args(["-j", "none", "-F", "-T", "none", "-s", VARNISH_STORAGE]);
        command.args(["-p", "thread_pools=1", "-p", VARNISH_LOG_MASK]);
        command.args(["-a", &address.to_string(), "-b", &self.origin.address.to_string(), "-n"]).arg(&store);
        let mut process = Process::spawn(&mut command, self.directory().join("varnish.log"), Signal::TERM)?;
        process.wait_until(|| Connection::open(address).and_then(|mut server| server.get("/image/0")).is_ok())?;
        self.servers.push(Server { name: "Varnish", address, tls_address: None, process, store });
        Ok(self)
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn names(&self) -> Vec<&'static str> {
        self.servers.iter().map(|server| server.name).collect()
    }

    /// Checks every object whole, and then the first of the requests themselves.
    pub fn warm(&self, fetches: &[Fetch]) -> Result {
        let (objects, sample) = (fetch::objects(fetches), &fetches[..fetches.len().min(sized(100, 5))]);
        for server in &self.servers {
            // Twice, since a hit takes another path than a miss, and a first hit may open or verify a file.
            for pass in [&objects, &objects, sample] {
                fetch::check_all(server.address, pass, WARMING_CONNECTIONS)
                    .map_err(|error| format!("{}: {error}", server.name))?;
                machine::await_idle(&[&server.process])?;
            }
        }
        machine::flush(self.directory())
    }

    /// As [`Server::cpu_during`], but fails if anything was a miss.
    pub fn hits<T>(&self, server: &Server, work: impl FnOnce() -> Result<T>) -> Result<(T, Duration)> {
        let before = self.origin.requests();
        let result = server.cpu_during(work)?;
        match self.origin.requests() - before {
            0 => Ok(result),
            misses => Err(format!("{} went to the origin {misses} times in a warm round", server.name).into()),
        }
    }

    fn pinned(&self, program: &Path) -> Result<Command> {
        pinned(program, self.core.number)
    }

    fn ringside(
        &self,
        name: &'static str,
        program: &Path,
        more: &str,
        certificate: Option<&Certificate>,
    ) -> Result<Server> {
        let (mut settings, mut tls_address) = (format!("{RINGSIDE_SETTINGS}\n{more}"), None);
        if let Some(Certificate { cert_file, key_file, .. }) = certificate {
            settings += &format!("\nhttp.tls_listen = ['{}']", tls_address.insert(free_address()?));
            settings += &format!("\nhttp.certificates = [{{ cert_file = {cert_file:?}, key_file = {key_file:?} }}]");
        }
        let (command, directory) = (self.pinned(program)?, self.directory().join(name));
        fs::create_dir(&directory)?;
        let Node { process, http, .. } = Node::start(command, &directory, self.origin.address, &settings)?;
        let store = directory.join(node::DATA_DIR).join("zones");
        Ok(Server { name, address: http, tls_address, process, store })
    }

    fn nginx(&self, settings: &str, certificate: Option<&Certificate>) -> Result<Server> {
        let (mut settings, mut tls_address) = (settings.to_owned(), None);
        if let Some(certificate) = certificate {
            settings += &nginx::tls(*tls_address.insert(free_address()?), certificate);
        }
        let command = self.pinned(&nginx::program()?)?;
        let Nginx { process, address } = Nginx::cache(command, self.directory(), self.origin.address, &settings)?;
        Ok(Server { name: "nginx", address, tls_address, process, store: self.directory().join("cache") })
    }
}
