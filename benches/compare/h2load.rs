//! The load generator for HTTP/2.

use std::{net::SocketAddr, path::PathBuf, process::Command};

use crate::{
    fetch::{self, Fetch},
    sized,
    support::{Result, process::find_program},
    tls::CIPHER,
};

const CONNECTIONS: usize = 8;
const STREAMS: usize = 4;

pub struct H2load(PathBuf);

impl H2load {
    pub fn find() -> Result<Self> {
        find_program("h2load", "nghttp2-client").map(Self)
    }

    /// Returns the bytes served. h2load sends the same fields with every request, so it is run once for each of
    /// the first few ranges, and asks every file for that range.
    pub fn run(&self, server: SocketAddr, fetches: &[Fetch]) -> Result<u64> {
        let objects = fetch::objects(fetches);
        let urls: Vec<_> = objects.iter().map(|object| format!("https://{server}{}", object.path)).collect();
        fetches.iter().take(sized(6, 1)).map(|fetch| self.run_range(&urls, fetch)).sum()
    }

    fn run_range(&self, urls: &[String], fetch: &Fetch) -> Result<u64> {
        let requests = CONNECTIONS * urls.len().max(STREAMS);
        let mut command = Command::new(&self.0);
        command.args([format!("-n{requests}"), format!("-c{CONNECTIONS}"), format!("-m{STREAMS}")]);
        command.args(["--connection-active-timeout=60", &format!("--tls13-ciphers={CIPHER}")]);
        let output = command.args(fetch.range_field().iter().flat_map(|field| ["-H", field])).args(urls).output()?;

        let (report, bytes) = (String::from_utf8_lossy(&output.stdout), requests * fetch.expected().len());
        let wanted = ["protocol: h2".into(), format!("codes: {requests} 2xx"), format!("({bytes}) data")];
        if wanted.iter().all(|words| report.contains(words)) {
            Ok(bytes as u64)
        } else {
            Err(format!("h2load met errors:\n{report}{}", String::from_utf8_lossy(&output.stderr)).into())
        }
    }
}
