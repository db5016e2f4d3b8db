//! The 99th percentile of small hits on many connections, each of which asks again as soon as it is answered.

use super::hits::describe_images;
use crate::{
    fetch,
    report::{self, Target},
    servers::Rig,
    sized,
    support::Result,
    wrk::Wrk,
};

const CONNECTIONS: usize = 1000;

pub fn run() -> Result {
    let rounds = sized(3, 1);
    let title = format!("`latency`: 99th percentile on {CONNECTIONS} connections, ms");
    for fetches in [fetch::images(0..1), fetch::many_images()] {
        let rig = Rig::start(fetches.len(), None)?;
        report::begin(&report::title(&title, rounds), &rig.names());
        let mut wrk = Wrk::new(rig.directory(), &fetches)?;
        // Long enough that each connection's first request, which waits to be accepted, is a small share.
        (wrk.connections, wrk.seconds) = (CONNECTIONS, sized(5, 1));
        rig.warm(&fetches)?;
        let latencies = report::rounds(rounds, &rig.servers, |server, round| {
            let (served, _) = rig.hits(server, || wrk.run(&format!("http://{}", server.address), round))?;
            Ok(served.percentile_99.as_secs_f64() * 1e3)
        })?;
        report::first_against_rest(&describe_images(fetches.len()), &latencies, 1, Target::AtMost(1.0));
    }
    Ok(())
}
