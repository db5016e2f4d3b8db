//! Server CPU for warm video over TLS.

use std::{net::SocketAddr, path::Path};

use super::hits::{VIDEO_FILES, rounds, seconds_per_gib};
use crate::{
    fetch::{self, Fetch},
    h2load::H2load,
    report::{self, Target},
    servers::{Rig, Server},
    sized,
    support::{Result, process::scratch},
    tls::{CIPHER, Certificate},
    wrk::Wrk,
};

pub fn http1() -> Result {
    let (fetches, directory) = (fetch::video_ranges(), scratch()?);
    let wrk = Wrk::new(directory.path(), &fetches)?;
    compare("tls", "1.1", &fetches, |server, round| Ok(wrk.run(&format!("https://{server}"), round)?.bytes))
}

pub fn http2() -> Result {
    let (fetches, h2load) = (fetch::video_ranges(), H2load::find()?);
    compare("h2", "2", &fetches, |server, _| h2load.run(server, &fetches))
}

/// `load` runs one round and returns the bytes served.
fn compare(part: &str, version: &str, fetches: &[Fetch], load: impl Fn(SocketAddr, usize) -> Result<u64>) -> Result {
    let certificate = Certificate::generate()?;
    let rig = Rig::start(VIDEO_FILES, Some(&certificate))?;
    let address = |server: &Server| server.tls_address.expect("it was given a certificate");
    rig.warm(fetches)?;
    for server in &rig.servers {
        let mut sample = fetches.iter().take(sized(16, 2));
        rig.hits(server, || sample.try_for_each(|fetch| certificate.check(address(server), version, fetch)))?;
    }
    let costs = report::rounds(rounds(), &rig.servers, |server, round| {
        let (bytes, cpu) = rig.hits(server, || load(address(server), round))?;
        Ok(seconds_per_gib(cpu, bytes))
    })?;

    let kernel = if Path::new("/proc/net/tls_stat").exists() { "has" } else { "lacks" };
    let title = format!("`{part}`: server CPU, s per GiB, with {CIPHER} on a kernel that {kernel} TLS");
    report::begin(&report::title(&title, rounds()), &rig.names());
    report::first_against_rest(&format!("HTTP/{version}, {}", fetch::VIDEO_RANGES), &costs, 3, Target::AtMost(1.1));
    Ok(())
}
