//! The real binary, with one site and one zone.

use std::{fs, net::SocketAddr, path::Path, process::Command};

use rustix::process::Signal;

use super::{
    Result,
    http::Connection,
    process::{Process, free_address},
};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_ringside");
pub const SITE: &str = "media";
pub const DATA_DIR: &str = "data";
pub const ADMIN_SECRET: &str = "only-for-this-benchmark";

pub struct Node {
    pub process: Process,
    pub http: SocketAddr,
    pub admin: SocketAddr,
}

impl Node {
    /// Returns once `/readyz` is 200. `settings` is further TOML, with dotted keys.
    pub fn start(mut command: Command, directory: &Path, origin: SocketAddr, settings: &str) -> Result<Self> {
        let (http, admin) = (free_address()?, free_address()?);
        let (config, data_dir) = (directory.join("ringside.toml"), directory.join(DATA_DIR));
        let text = format!(
            r#"node.data_dir = {data_dir:?}
            http.listen = ["{http}"]
            admin = {{ listen = "{admin}", secret = "{ADMIN_SECRET}" }}
            sites.{SITE}.kind = "http"
            sites.{SITE}.origins = ["http://{origin}"]
            {settings}"#
        );
        fs::write(&config, text)?;
        command.args(["serve", "--config"]).arg(config);
        // Killed, because draining would wait for the clients that a benchmark stalls.
        let mut process = Process::spawn(&mut command, directory.join("ringside.log"), Signal::KILL)?;
        process.wait_until(|| Connection::open(admin).and_then(|mut admin| admin.get("/readyz")).is_ok())?;
        Ok(Self { process, http, admin })
    }

    /// The sum over all labels.
    pub fn metric(&self, name: &str) -> Result<f64> {
        let text = String::from_utf8(Connection::open(self.admin)?.get("/metrics")?.1)?;
        let is_wanted = |line: &&str| line.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '{']));
        text.lines().filter(is_wanted).map(|line| Ok(line.rsplit(' ').next().unwrap_or(line).parse::<f64>()?)).sum()
    }
}
