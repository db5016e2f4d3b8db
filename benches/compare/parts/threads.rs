//! How one node's CPU spreads over its threads. No thread may have so much that it would cap a larger machine.

use std::{collections::BTreeMap, fs};

use crate::{
    cluster::Cluster,
    fetch::{self, Fetch},
    report::{self, Target},
    sized,
    support::{Result, origin::Origin},
};

pub fn run() -> Result {
    let origin = Origin::start()?;
    let cluster = Cluster::start(6, origin.address, "node.workers = 4")?;
    let (mut fronts, watched): (Vec<_>, _) = (cluster.nodes.iter().map(|node| node.http).collect(), &cluster.nodes[0]);
    report::begin(
        "`threads`: per cent of the CPU of one node of six, with four workers; the ratio is the busiest thread's",
        &["Threads"],
    );
    for (name, directory, objects) in [("4 MiB", "segment", sized(480, 48)), ("16 KiB", "image", sized(30_000, 3000))] {
        let fetches: Vec<_> = (0..objects).map(|number| Fetch::whole(format!("/{directory}/{number}"))).collect();
        for pass in ["Cold", "Warm"] {
            let before = cpu_by_thread(watched.process.id())?;
            fetch::check_in_rotation(&fronts, &fetches, 16)?;
            cluster.settle()?;
            let mut used = cpu_by_thread(watched.process.id())?;
            used.iter_mut().for_each(|(thread, time)| *time -= before.get(thread).unwrap_or(&0.0));
            let total: f64 = used.values().sum();
            let shown = used.iter().filter(|(_, time)| **time >= total / 100.0);
            let shares: Vec<_> = shown.map(|((name, _), time)| format!("{name} {:.0}", time / total * 100.0)).collect();
            let busiest = used.values().copied().fold(0.0, f64::max) / total;
            report::row(&format!("{pass} {name} objects"), [shares.join(", ")], busiest, Target::AtMost(0.35));
            fronts.rotate_left(1);
        }
    }
    Ok(())
}

/// Nanoseconds, by each thread's name and number.
fn cpu_by_thread(process: u32) -> Result<BTreeMap<(String, String), f64>> {
    // A thread may end between the listing and the look at it.
    let read = |thread: fs::DirEntry| {
        let [name, times] = ["comm", "schedstat"].map(|file| fs::read_to_string(thread.path().join(file)).ok());
        let thread = (name?.trim().to_owned(), thread.file_name().into_string().ok()?);
        Some((thread, times?.split(' ').next()?.parse().ok()?))
    };
    Ok(fs::read_dir(format!("/proc/{process}/task"))?.flatten().filter_map(read).collect())
}
