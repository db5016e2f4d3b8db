//! The load generator.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use crate::{
    support::{
        Result,
        process::{find_program, pinned},
    },
    workloads::Fetch,
};

const OPTIONS: [&str; 4] = ["--threads=1", "--connections=32", "--duration=2s", "--timeout=10s"];

pub struct Served {
    pub requests: u64,
    pub bytes: u64,
}

pub struct Wrk {
    program: PathBuf,
    script: PathBuf,
    core: usize,
}

impl Wrk {
    pub fn new(directory: &Path, core: usize) -> Result<Self> {
        Ok(Self { program: find_program("wrk", "wrk")?, script: directory.join("replay.lua"), core })
    }

    pub fn prepare(&self, fetches: &[Fetch]) -> Result {
        // Rust and Lua escape ASCII strings alike.
        let requests: String = fetches.iter().map(|fetch| format!("{:?},\n", fetch.request())).collect();
        Ok(fs::write(&self.script, format!("local requests = {{\n{requests}}}\n{}", include_str!("replay.lua")))?)
    }

    pub fn run(&self, server: SocketAddr) -> Result<Served> {
        let mut command = pinned(&self.program, self.core)?;
        let output =
            command.args(OPTIONS).arg("--script").arg(&self.script).arg(format!("http://{server}")).output()?;
        let report = String::from_utf8_lossy(&output.stdout);
        let totals = report.lines().find_map(|line| line.strip_prefix("totals ")).unwrap_or_default();
        match totals.split(' ').flat_map(str::parse).collect::<Vec<u64>>()[..] {
            [requests, bytes, 0] if requests > 0 => Ok(Served { requests, bytes }),
            _ => Err(format!("wrk met errors:\n{report}{}", String::from_utf8_lossy(&output.stderr)).into()),
        }
    }
}
