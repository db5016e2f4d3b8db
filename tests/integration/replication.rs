//! Where copies end up: on k owners, on newcomers, and on whoever is asked often.

use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::support::*;

fn owned_by(node: &Node, files: &[(String, Vec<u8>)]) -> usize {
    files.iter().filter(|(path, _)| node.owners(path).contains(&node.name)).count()
}

#[test]
fn content_read_once_is_stored_on_its_k_owners_only() {
    let origin = Origin::start();
    let files = origin.files(40, 3 * CHUNK);
    let cluster = Cluster::start(4, &origin, "");
    files.iter().zip(cluster.iter().cycle()).for_each(|((path, bytes), node)| drop(node.get(path).has_body(bytes)));
    cluster.settle();
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", 3 * owned_by(node, &files)));
    assert_eq!(cluster.total("zone_chunks"), 2 * 3 * files.len());
}

#[test]
fn a_newcomer_is_filled_by_its_peers_and_not_by_the_origin() {
    let origin = Origin::start();
    let files = origin.files(40, 2 * CHUNK);
    let mut cluster = Cluster::start(3, &origin, "");
    files.iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
    cluster.settle();
    let warm = origin.bytes_sent();

    let mut newcomer = Node::new("d", [127, 0, 0, 1].into(), &origin.url());
    newcomer.join(&[cluster[0].peer]).configure("cluster.weight = 4").run();
    files[..20].iter().for_each(|(path, bytes)| drop(newcomer.get(path).has_body(bytes)));
    cluster.push(newcomer);
    cluster.await_whole();
    cluster.settle();
    eventually("the newcomer has its share", || cluster[3].metric("zone_chunks") >= 2 * owned_by(&cluster[3], &files));
    assert!(owned_by(&cluster[3], &files[20..]) > 0);
    assert_eq!(origin.bytes_sent(), warm);
}

#[test]
fn hot_copies_keep_peer_traffic_below_a_twentieth() {
    let origin = Origin::start();
    let files = origin.files(200, CHUNK);
    let cluster = Cluster::start(3, &origin, "");
    files.iter().for_each(|(path, bytes)| drop(cluster[cluster.roles::<1>(path)[0]].get(path).has_body(bytes)));
    cluster.settle();

    let before = cluster.total("peer_received_bytes_total");
    for n in 0..1500 {
        let (path, bytes) = &files[if n % 10 == 9 { 1 + n / 10 } else { 0 }];
        cluster[n % 3].get(path).has_body(bytes);
    }
    let relayed = cluster.total("peer_received_bytes_total") - before;
    assert!(relayed * 20 < 1500 * CHUNK, "{relayed} bytes came from peers");
}

#[test]
fn a_node_that_is_leaving_gets_no_puts_and_a_brief_restart_moves_nothing() {
    let origin = Origin::start();
    let files = origin.files(40, CHUNK);
    let mut cluster = Cluster::start(3, &origin, QUICK_TO_NOTICE);
    cluster[2].kill().configure("node.drain_delay = '1h'").run();
    cluster.await_whole();
    files[..20].iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
    cluster.settle();
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", owned_by(node, &files[..20])));

    cluster[2].signal(Signal::TERM);
    cluster.iter().for_each(|node| node.await_state("c", "leaving"));
    assert_eq!(cluster[2].admin_get("/readyz").status, 503);
    files[20..].iter().for_each(|(path, bytes)| drop(cluster[2].get(path).has_body(bytes)));
    cluster.settle();
    assert_eq!(cluster[2].metric("zone_chunks"), owned_by(&cluster[2], &files[..20]));

    cluster[2].signal(Signal::TERM);
    cluster[2].await_exit().run();
    cluster.await_whole();
    cluster.settle();
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", owned_by(node, &files)));
    assert_eq!(origin.bytes_sent(), files.len() * CHUNK);
}

#[test]
fn a_node_whose_disk_fails_serves_on_and_its_fills_reach_the_other_owner() {
    let origin = Origin::start();
    let files = origin.files(40, CHUNK);
    let cluster = Cluster::start(2, &origin, "");
    let zone = cluster[1].path("data/zones/default");
    std::fs::remove_dir_all(&zone).unwrap();
    std::fs::write(&zone, "not a directory").unwrap();
    let (own, others): (Vec<_>, Vec<_>) = files.iter().partition(|(path, _)| cluster[0].owners(path)[0] == "b");

    cluster[1].get(&own[0].0).has_body(&own[0].1);
    cluster[1].await_metric("skipped_writes_total", 1);
    eventually("a hears of it", || cluster[0].log().contains("peer b is not storing"));
    let received = cluster[1].metric("peer_received_bytes_total");
    others.iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
    cluster.settle();
    assert_eq!(cluster[1].metric("peer_received_bytes_total"), received);

    let stored = cluster[0].metric("zone_chunks");
    cluster[1].get(&own[1].0).has_body(&own[1].1);
    eventually("a has b's fill", || cluster[0].metric("zone_chunks") > stored);
}

#[test]
fn serve_rate_and_reseed_rate_cap_what_a_node_sends() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 8 * CHUNK);
    let least = Duration::from_millis(800);
    let cluster = Cluster::start(2, &origin, "cluster = { replicas = 1, serve_rate = '512KiB' }");
    let began = Instant::now();
    cluster[cluster.roles::<2>("/clip")[1]].get("/clip").has_body(&clip);
    assert!(began.elapsed() > least);

    let mut cluster = Cluster::new(2, &origin.url(), "cluster = { peers = [], reseed_rate = '512KiB' }");
    cluster[0].run().get("/clip").has_body(&clip);
    let (began, first) = (Instant::now(), cluster[0].peer);
    cluster[1].join(&[first]).run().await_metric("zone_chunks", 8);
    assert!(began.elapsed() > least);
}

#[test]
fn a_node_without_the_site_is_stepped_over() {
    let origin = Origin::start();
    let files = origin.files(10, 100);
    let mut cluster = Cluster::new(3, &origin.url(), "");
    cluster[2].configure("sites.media.cache_key = 'other'");
    let cluster = cluster.run();
    files.iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
    cluster[1].await_metric("zone_chunks", 10);
    assert_eq!(cluster[2].metric("zone_chunks"), 0);
}

#[test]
fn copies_give_way_to_what_a_node_owns() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(2, &origin, "cluster.replicas = 1");
    let files = origin.files(80, CHUNK);
    let (own, others): (Vec<_>, Vec<_>) = files.iter().partition(|(path, _)| cluster[0].owners(path) == ["a"]);
    cluster[0].stop().configure(&format!("zones.default.max_chunks = {}", own.len() + 1)).run();
    cluster.await_whole();
    let read = |files: &[&(String, Vec<u8>)]| {
        files.iter().for_each(|(path, bytes)| drop(cluster[0].get(path).has_body(bytes)));
        cluster.settle();
    };

    (0..4).for_each(|_| read(&others[..10]));
    cluster[0].await_metric("zone_chunks", 10);
    read(&own);
    let fetched = origin.bytes_sent();
    read(&own);
    assert_eq!(origin.bytes_sent(), fetched);
}
