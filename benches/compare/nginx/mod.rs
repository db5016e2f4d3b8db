//! nginx, and the settings that depend on what it is asked for.

use std::{
    fs,
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Signal;

use crate::{
    machine,
    support::{
        Result,
        process::{Process, find_program, free_address},
    },
    tls::Certificate,
};

/// `worker_connections` in `main.conf`.
const CONNECTIONS: usize = 4096;

pub struct Nginx {
    pub process: Process,
    pub address: SocketAddr,
}

impl Nginx {
    /// One cache. `settings` goes into its `server` block.
    pub fn cache(command: Command, directory: &Path, origin: SocketAddr, settings: &str) -> Result<Self> {
        let address = free_address()?;
        Self::start(command, directory, origin, &cache_server(address, settings), address)
    }

    /// Caches that hash to each other, each with a directory of its own under `directory`.
    pub fn ring(size: usize, directory: &Path, origin: SocketAddr, secure: Option<&Certificate>) -> Result<Vec<Self>> {
        let caches = (0..size).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
        let members: String = caches.iter().map(|address| format!("server {address}; ")).collect();
        let start = |(index, &cache): (usize, &SocketAddr)| {
            let (directory, front) = (directory.join(index.to_string()), free_address()?);
            fs::create_dir(&directory)?;
            let (plain, settings) = match secure {
                Some(certificate) => (free_address()?, tls(cache, certificate)),
                None => (cache, String::new()),
            };
            let servers = include_str!("ring.conf")
                .replace("@MEMBERS@", &members)
                .replace("@FRONT@", &front.to_string())
                .replace("@SCHEME@", if secure.is_some() { "https" } else { "http" });
            Self::start(
                Command::new(program()?),
                &directory,
                origin,
                &(servers + &cache_server(plain, &settings)),
                front,
            )
        };
        caches.iter().enumerate().map(start).collect()
    }

    /// `servers` goes into the `http` block, and must listen on `address`.
    pub fn start(
        mut command: Command,
        directory: &Path,
        origin: SocketAddr,
        servers: &str,
        address: SocketAddr,
    ) -> Result<Self> {
        let config = directory.join("nginx.conf");
        fs::write(&config, include_str!("main.conf").replace("@ORIGIN@", &origin.to_string()))?;
        fs::write(directory.join("servers.conf"), servers)?;
        command.args(["-e", "stderr", "-p"]).arg(directory).arg("-c").arg(config);
        let mut process = Process::spawn(&mut command, directory.join("nginx.log"), Signal::TERM)?;
        process.wait_until(|| TcpStream::connect(address).is_ok())?;
        Ok(Self { process, address })
    }
}

fn cache_server(address: SocketAddr, settings: &str) -> String {
    include_str!("cache.conf").replace("@LISTEN@", &address.to_string()).replace("@SETTINGS@", settings)
}

pub fn program() -> Result<PathBuf> {
    find_program("nginx", "nginx")
}

/// Whether the limit on descriptors lets nginx keep so many files open.
pub fn can_keep_open(files: usize) -> bool {
    (files + 2 * CONNECTIONS) as u64 <= machine::descriptor_limit()
}

/// All the files or none: they are asked for in a cycle, so a smaller table would cost its upkeep and never hit.
pub fn open_file_cache(files: usize) -> String {
    match files > 0 && can_keep_open(files) {
        true => format!("open_file_cache max={} inactive=1h;\nopen_file_cache_valid 1h;\n", files + CONNECTIONS),
        false => String::new(),
    }
}

pub fn tls(address: SocketAddr, certificate: &Certificate) -> String {
    include_str!("tls.conf")
        .replace("@LISTEN@", &address.to_string())
        .replace("@CERTIFICATE@", &certificate.cert_file.to_string_lossy())
        .replace("@KEY@", &certificate.key_file.to_string_lossy())
}
