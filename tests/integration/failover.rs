//! Nodes die, freeze and disagree; clients notice nothing.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

#[test]
fn losing_two_of_four_nodes_in_turn_costs_no_error_and_no_origin_byte() {
    let origin = Origin::start();
    let files = origin.files(40, 2 * CHUNK + 7);
    let mut cluster = Cluster::start(4, &origin, QUICK_TO_NOTICE);
    files.iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
    cluster.settle();
    let warm = origin.bytes_sent();

    for _ in 0..2 {
        let dead = cluster.remove(0).name.clone();
        // Only half is read now: the rest must survive the next loss by reseeding alone.
        concurrently(cluster.len(), |n| {
            files[..20].iter().for_each(|(path, bytes)| drop(cluster[n].get(path).has_body(bytes)))
        });
        cluster.iter().for_each(|node| node.await_state(&dead, "down"));
        cluster.settle();
    }
    files.iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
    assert_eq!(origin.bytes_sent(), warm);
}

#[test]
fn a_frozen_node_holds_up_no_request_for_a_second() {
    let _alone = whole_machine();
    let origin = Origin::start();
    let files = origin.files(60, CHUNK + 7);
    let cluster = Cluster::start(3, &origin, DEFAULT_TIMING);
    files[..30].iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
    cluster.settle();

    cluster[2].freeze();
    concurrently(4, |n| {
        for (path, bytes) in files.iter().cycle().skip(n * 15).take(files.len()) {
            let began = Instant::now();
            cluster[n % 2].get(path).has_body(bytes);
            assert!(began.elapsed() < Duration::from_secs(1), "{path} took {:?}", began.elapsed());
        }
    });
    assert!(cluster[0].metric("hedges_total") + cluster[1].metric("hedges_total") > 0);
    cluster[0].await_state("c", "down");
    cluster[2].signal(Signal::CONT);
    cluster.await_whole();
}

#[test]
fn with_the_primary_dead_a_cold_object_is_still_fetched_once() {
    let _alone = whole_machine();
    let origin = Origin::start();
    let clip = origin.file("/clip", 3 * CHUNK);
    let gate = origin.pause_at(10);
    let mut cluster = Cluster::start(4, &origin, "cluster.hedge_after = '500ms'");
    let [primary] = cluster.roles("/clip");
    cluster.remove(primary);
    let viewers = concurrently(12, |n| cluster[n % 3].get("/clip"));
    gate.open();
    viewers.into_iter().for_each(|viewer| drop(viewer.has_body(&clip)));
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_broken_relay_resumes_from_the_next_owner_within_one_response() {
    let origin = Origin::start();
    let film = origin.file("/film", 32 * MIB);
    let mut cluster = Cluster::start(3, &origin, "cluster.hedge_after = '2s'\nzones.default.chunk_size = '1MiB'");
    let [primary, _, other] = cluster.roles("/film");
    cluster[primary].get("/film").has_body(&film);
    cluster.settle();

    let mut viewer = cluster[other].get("/film");
    assert_eq!(viewer.take(1000), film[..1000]);
    cluster[primary].kill();
    viewer.has_body(&film[1000..]);
    assert_eq!(origin.bytes_sent(), film.len());
    assert!(cluster[other].metric("hedges_total") > 0);
}

#[test]
fn a_reply_of_unknown_length_that_resumes_from_a_peer_is_not_cut_short() {
    let origin = Origin::start();
    let film = origin.file("/film", 32 * MIB + 99);
    origin.script(|_, reply| reply.ignore_range().chunked = true);
    let settings = "cluster = { replicas = 3, hedge_after = '2s' }\nzones.default.chunk_size = '1MiB'";
    let mut cluster = Cluster::start(3, &origin, settings);
    let [primary, second, _] = cluster.roles("/film");
    // It is next in line and keeps no copy, so it has to download the rest from the third.
    cluster[second].stop().configure("zones.default.max_object_size = '1MiB'").run();
    cluster.await_whole();

    let viewer = cluster[second].get("/film");
    assert_eq!(viewer.header("transfer-encoding"), "chunked");
    cluster[primary].get("/film").has_body(&film);
    cluster.settle();
    cluster[primary].kill();
    viewer.has_body(&film);
    assert_eq!(origin.requests().len(), 1);
    assert!(cluster[second].metric("hedges_total") > 0);
}

#[test]
fn a_broken_relay_resumes_from_the_origin_when_no_owner_is_left() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 4 * CHUNK);
    let gate = origin.pause_at(CHUNK + 1000);
    let mut cluster = Cluster::start(2, &origin, "cluster = { replicas = 1, hedge_after = '1s' }");
    let [owner, other] = cluster.roles("/clip");
    let mut viewer = cluster[other].get("/clip");
    assert_eq!(viewer.take(CHUNK + 1000), clip[..CHUNK + 1000]);
    cluster[owner].kill();
    gate.open();
    viewer.has_body(&clip[CHUNK + 1000..]);
}

#[test]
fn a_slow_origin_is_not_mistaken_for_a_silent_owner() {
    let _alone = whole_machine();
    let origin = Origin::start();
    let clip = origin.file("/clip", CHUNK);
    origin.script(|_, _| std::thread::sleep(Duration::from_millis(1500)));
    let cluster = Cluster::start(3, &origin, "cluster = { hedge_after = '400ms', ping_interval = '10s' }");
    concurrently(3, |n| drop(cluster[n].get("/clip").has_body(&clip)));
    assert_eq!((origin.requests().len(), cluster.total("hedges_total")), (1, 0));
}

#[test]
fn every_request_finishes_when_the_rings_contradict_each_other() {
    let origin = Origin::start();
    let files = origin.files(60, 2 * CHUNK);
    // a and c refuse each other and b knows both, so no two nodes have the same ring.
    let mut cluster = Cluster::start(3, &origin, "sites.media.max_downloads = 1");
    let keys = ["a", "b", "c"].map(|name| cluster[1].member(name)["key"].clone());
    cluster.iter_mut().for_each(|node| _ = node.kill());
    cluster[0].configure(&format!("cluster = {{ whitelist = [{}, {}], replicas = 1 }}", keys[0], keys[1]));
    cluster[2].configure(&format!("cluster = {{ whitelist = [{}, {}], replicas = 3 }}", keys[1], keys[2]));
    cluster.iter_mut().for_each(|node| _ = node.spawn());
    ["a", "c"].iter().for_each(|name| cluster[1].await_state(name, "alive"));
    assert!(files.iter().any(|(path, _)| cluster[0].owners(path)[0] == "b" && cluster[1].owners(path)[0] == "c"));

    concurrently(3 * files.len(), |n| drop(cluster[n % 3].get(&files[n / 3].0).has_body(&files[n / 3].1)));
}

#[test]
fn a_thousand_requests_at_once_to_one_peer_all_finish() {
    let origin = Origin::start();
    // Nothing may be stored, so no hot copy takes over and each request is a stream of its own.
    let cluster = Cluster::start(2, &origin, "cluster.replicas = 1\nzones.default.max_object_size = 1");
    let [_, other] = cluster.roles("/clip");
    let clip = origin.file("/clip", 20_000);
    let gate = origin.pause_at(10);
    let viewers: Vec<_> = concurrently(20, |_| (0..50).map(|_| cluster[other].get("/clip")).collect::<Vec<_>>());
    assert!(viewers.iter().flatten().all(|viewer| viewer.header("x-data-source") == "external"));
    assert!(cluster[other].metric("memory_used_bytes") >= 1000 * clip.len());
    gate.open();
    viewers.into_iter().flatten().for_each(|viewer| drop(viewer.has_body(&clip)));
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn bulk_transfers_do_not_starve_pings() {
    let _alone = whole_machine();
    let origin = Origin::start();
    let files = origin.files(16, 8 * MIB);
    let cluster = Cluster::start(
        2,
        &origin,
        "cluster = { ping_timeout = '1s', ping_count = 1 }\nzones.default.chunk_size = '1MiB'",
    );
    concurrently(32, |n| drop(cluster[n % 2].get(&files[n / 2].0).has_body(&files[n / 2].1)));
    assert!(cluster.iter().all(|node| !node.log().contains("is down")));
}

#[test]
fn a_member_keeps_its_place_on_a_new_address_and_is_forgotten_if_it_stays_away() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(3, &origin, QUICK_TO_NOTICE);
    let placements = |node: &Node| (0..20).map(|n| node.owners(&format!("/{n}"))).collect::<Vec<_>>();
    let before = placements(&cluster[0]);
    cluster[2].kill();
    cluster[0].await_state("c", "down");
    assert!(placements(&cluster[0]).iter().all(|owners| owners.len() == 2 && !owners.contains(&"c".into())));

    let moved = format!("127.0.0.1:{}", free_port());
    cluster[2].configure(&format!("cluster.listen = '{moved}'")).run();
    cluster.await_whole();
    assert_eq!((placements(&cluster[0]), &cluster[0].member("c")["address"]), (before, &moved.into()));

    cluster[0].kill().configure("cluster.forget_after = '1s'").run().await_state("c", "alive");
    cluster[2].kill();
    eventually("c is forgotten", || cluster[0].member("c").is_null());
}
