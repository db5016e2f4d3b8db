//! Relays over a bad path, beside those of another build.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    cluster::Cluster,
    fetch::{self, Fetch},
    path::{self, Conditions},
    report::{self, Target},
    servers::{baseline_program, ringside_program},
    sized,
    support::{Result, origin::Origin},
};

const BYTES: usize = 8 << 20;

pub fn run() -> Result {
    let Some(baseline) = baseline_program() else {
        eprintln!("`lossy` is left out, as RINGSIDE_BENCH_BASELINE names no program");
        return Ok(());
    };
    let (rounds, origin) = (sized(7, 1), Origin::start()?);
    let title = "`lossy`: MB/s from one peer, with a round trip of 2 ms and 1% of the packets lost";
    report::begin(&report::title(title, rounds), &["Ringside", "Baseline"]);
    for mtu in [1500, 9000] {
        let conditions =
            Arc::new(Conditions { mtu: mtu.into(), delay: Duration::from_millis(1), loss: 0.01, ..Default::default() });
        let start = |program: std::path::PathBuf| -> Result<_> {
            let reach = |port| path::open(port, &conditions);
            let cluster = Cluster::of(&program, 2, origin.address, "cluster.replicas = 1", reach)?;
            let videos =
                cluster.videos_of(0, rounds)?.into_iter().map(|video| Fetch { range: Some(0..BYTES), ..video });
            let videos: Vec<_> = videos.collect();
            fetch::check_all(cluster.nodes[0].http, &videos, 1)?;
            cluster.settle()?;
            Ok((cluster, videos))
        };
        let contenders = [start(ringside_program())?, start(baseline.clone())?];
        let asked = origin.requests();
        let speeds = report::rounds(rounds, &contenders, |(cluster, videos), round| {
            let began = Instant::now();
            fetch::check_all(cluster.nodes[1].http, &videos[round..=round], 1)?;
            Ok(BYTES as f64 / 1e6 / began.elapsed().as_secs_f64())
        })?;
        if origin.requests() > asked {
            return Err("a relay went to the origin".into());
        }
        report::first_against_rest(&format!("an MTU of {mtu}"), &speeds, 1, Target::AtLeast(1.0));
    }
    Ok(())
}
