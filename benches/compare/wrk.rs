//! The load generator for HTTP/1.1.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use crate::{
    fetch::Fetch,
    sized,
    support::{Result, process::find_program},
};

pub struct Served {
    pub requests: u64,
    pub bytes: u64,
    pub percentile_99: Duration,
}

pub struct Wrk {
    pub connections: usize,
    pub seconds: usize,
    program: PathBuf,
    script: PathBuf,
    requests: PathBuf,
}

impl Wrk {
    /// `fetches` will be sent in their order, again and again.
    pub fn new(directory: &Path, fetches: &[Fetch]) -> Result<Self> {
        Self::of_requests(directory, &fetches.iter().map(Fetch::request).collect::<String>())
    }

    /// `text` is requests as they go on the wire.
    pub fn of_requests(directory: &Path, text: &str) -> Result<Self> {
        let (script, requests) = (directory.join("replay.lua"), directory.join("requests"));
        fs::write(&script, include_str!("replay.lua"))?;
        fs::write(&requests, text)?;
        Ok(Self { connections: 32, seconds: sized(2, 1), program: find_program("wrk", "wrk")?, script, requests })
    }

    /// Each round begins at another place in the list, since one may be too short to get through it.
    pub fn run(&self, url: &str, round: usize) -> Result<Served> {
        let mut command = Command::new(&self.program);
        command.args(["--threads=1", "--timeout=10s"]);
        command.args([format!("--connections={}", self.connections), format!("--duration={}s", self.seconds)]);
        command.arg("--script").arg(&self.script).args([url, "--"]).arg(&self.requests).arg(round.to_string());
        let output = command.output()?;
        let report = String::from_utf8_lossy(&output.stdout);
        let totals = report.lines().find_map(|line| line.strip_prefix("totals ")).unwrap_or_default();
        match totals.split(' ').flat_map(str::parse).collect::<Vec<u64>>()[..] {
            [requests, bytes, micros, 0] if requests > 0 => {
                Ok(Served { requests, bytes, percentile_99: Duration::from_micros(micros) })
            }
            _ => Err(format!("wrk met errors:\n{report}{}", String::from_utf8_lossy(&output.stderr)).into()),
        }
    }
}
