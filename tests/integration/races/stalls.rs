//! Slow work on one node, which must neither lose a copy nor hold up a request.

use std::{
    fs, thread,
    time::{Duration, Instant},
};

use super::{led_by, pair};
use crate::support::*;

#[test]
fn a_replica_whose_disk_stalls_gets_every_chunk_once_it_recovers() {
    let origin = Origin::start();
    // The fills are twice what its write queue holds.
    let mut cluster = pair(&origin, |_, b| {
        b.with_disk_gates().configure("node.memory = '8MiB'\ncluster.hedge_after = '150ms'");
    });
    let files: Vec<_> = led_by(&cluster[0]).take(60).map(|path| (origin.file(&path, CHUNK), path)).collect();

    let writes = cluster[1].hold_chunk_writes();
    files.iter().for_each(|(bytes, path)| drop(cluster[0].get(path).has_body(bytes)));
    writes.await_arrival();
    // A replica may make the sender wait rather than skip a write, so the stall also ends by itself.
    let stalled = Instant::now();
    eventually("the stall has had its effect", || {
        cluster[1].metric("skipped_writes_total") > 0 || stalled.elapsed() > Duration::from_secs(3)
    });
    drop(writes);
    cluster.settle();

    cluster[0].kill();
    files.iter().for_each(|(bytes, path)| drop(cluster[1].get(path).has_body(bytes)));
    assert_eq!(origin.requests().len() - files.len(), 0, "objects that were fetched again");
}

#[test]
fn a_hit_does_not_wait_for_the_purge_log_to_reach_the_disk() {
    let origin = Origin::start();
    let cluster = pair(&origin, |_, b| _ = b.with_disk_gates());
    let (a, b) = (&cluster[0], &cluster[1]);
    for path in ["/kept", "/changed"] {
        origin.put(path, b"old");
        b.get(path).has_body(b"old");
    }
    b.await_metric("zone_chunks", 2);
    origin.put("/changed", b"new");

    thread::scope(|scope| {
        // One purge holds b's log, and b hears of another that it cannot write yet.
        let syncs = b.hold_syncs();
        scope.spawn(|| b.purge("path", "/other"));
        syncs.await_arrival();
        assert_eq!(a.purge("path", "/changed")[1], ["b"]);

        // A node that holds its clients back gives up only after five seconds.
        let asked = Instant::now();
        assert_eq!(b.get("/kept").has_body(b"old").header("x-cache"), "hit");
        assert!(asked.elapsed() < Duration::from_secs(5), "the hit took {:?}", asked.elapsed());
        b.get("/changed").has_body(b"new");
    });
}

/// In the kernel's ticks of 10 ms. Unlike the time of day, it stands still while other programs have the processors.
fn processor_time(node: &Node) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", node.pid())).unwrap();
    stat.rsplit(") ").next().unwrap().split(' ').skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

#[test]
fn a_miss_does_not_wait_for_a_ring_to_be_built() {
    let origin = Origin::start();
    origin.script(|request, reply| _ = reply.serve(b"small", &request.header("range")));
    let heavy = "node.workers = 1\ncluster.weight = 64";
    let cluster = Cluster::start(2, &origin, heavy);
    let a = &cluster[0];
    let mut newcomer = Node::new("c", [127, 0, 0, 1].into(), &origin.url());
    newcomer.join(&[a.peer]).configure(heavy);

    // A miss that waits for the ring spans all the work of building it.
    let longest = thread::scope(|scope| {
        let joining = scope.spawn(|| {
            newcomer.run();
            let mut paths = (0..).map(|n| format!("/placed/{n}"));
            eventually("the newcomer is on the ring", || a.owners(&paths.next().unwrap()).contains(&newcomer.name));
        });
        let spans = (0..).take_while(|_| !joining.is_finished()).map(|n| {
            let before = processor_time(a);
            a.get(&format!("/cold/{n}")).has_body(b"small");
            processor_time(a) - before
        });
        spans.max().unwrap()
    });
    assert!(longest < 30, "the node worked for {longest}0 ms during one miss");
}
