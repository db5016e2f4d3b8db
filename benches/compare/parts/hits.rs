//! Server CPU for warm requests over plain HTTP/1.1.

use std::time::Duration;

use crate::{
    fetch::{self, Fetch},
    nginx,
    report::{self, Target},
    servers::Rig,
    sized,
    support::Result,
    wrk::{Served, Wrk},
};

/// The slices of the eight videos.
pub const VIDEO_FILES: usize = 512;

pub fn ranges() -> Result {
    let cost = |cpu, served: Served| seconds_per_gib(cpu, served.bytes);
    let (names, costs) = measure(&fetch::video_ranges(), VIDEO_FILES, cost)?;
    report::begin(&report::title("`ranges`: server CPU, s per GiB", rounds()), &names);
    report::first_against_rest(fetch::VIDEO_RANGES, &costs, 3, Target::AtMost(0.9));
    Ok(())
}

pub fn hot() -> Result {
    small_objects("hot", &fetch::images(0..1))
}

pub fn many() -> Result {
    small_objects("many", &fetch::many_images())
}

pub fn seconds_per_gib(cpu: Duration, bytes: u64) -> f64 {
    cpu.as_secs_f64() / (bytes as f64 / f64::from(1 << 30))
}

pub fn describe_images(count: usize) -> String {
    match count {
        1 => "one 16 KiB object".into(),
        _ if nginx::can_keep_open(count) => format!("{count} objects of 16 KiB"),
        _ => format!("{count} objects of 16 KiB (more than `ulimit -Hn` lets nginx keep open)"),
    }
}

pub fn rounds() -> usize {
    sized(5, 1)
}

fn small_objects(part: &str, fetches: &[Fetch]) -> Result {
    let cost = |cpu: Duration, served: Served| cpu.as_secs_f64() * 1e6 / served.requests as f64;
    let (names, costs) = measure(fetches, fetches.len(), cost)?;
    report::begin(&report::title(&format!("`{part}`: server CPU, µs per request"), rounds()), &names);
    report::first_against_rest(&describe_images(fetches.len()), &costs, 1, Target::AtMost(1.0));
    Ok(())
}

fn measure(
    fetches: &[Fetch],
    files: usize,
    cost: impl Fn(Duration, Served) -> f64,
) -> Result<(Vec<&'static str>, Vec<report::Figures>)> {
    let rig = Rig::start(files, None)?.with_varnish()?;
    let wrk = Wrk::new(rig.directory(), fetches)?;
    rig.warm(fetches)?;
    let costs = report::rounds(rounds(), &rig.servers, |server, round| {
        let (served, cpu) = rig.hits(server, || wrk.run(&format!("http://{}", server.address), round))?;
        Ok(cost(cpu, served))
    })?;
    Ok((rig.names(), costs))
}
