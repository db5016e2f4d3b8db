//! Choosing among a bag's storage nodes, and leaving one that fails.

use std::{
    collections::HashSet,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use super::*;

/// Publishes `count` storage nodes that are all paths on `server`.
fn publish_many(network: &Network, server: &Server, count: usize) {
    let bucket = |n| StorageBucket::active(&format!("{}/{n}", server.url()));
    network.squid.edit(|catalogue| catalogue.storage_buckets = (0..count).map(bucket).collect());
}

#[test]
fn the_first_storage_node_to_confirm_is_the_source() {
    let network = Network::start(5);
    let [slow, dead, empty, wrong_size, honest] = &network.storage[..] else { unreachable!() };
    let cluster = network.cluster("");
    let gate = slow.stall("HEAD");
    dead.go_down();
    empty.script(|request, reply| {
        if request.target.contains("/files/") {
            reply.replace(404, "");
        }
    });
    for (id, node) in (1..).zip(cluster.iter()) {
        let (path, bytes) = network.object(id, LEN);
        wrong_size.hold(id, &bytes[1..]);
        let private = [("cookie", "a=b"), ("authorization", "Bearer a")];
        node.request("GET", &path, &private).has_body(&bytes);
        assert_eq!(honest.requests_for("HEAD", id).len(), 1);
        let downloads = honest.requests_for("GET", id);
        assert_eq!(network.downloads(id), downloads.len());
        assert!(downloads.iter().all(|get| private.iter().all(|field| get.header(field.0).is_empty())));
    }
    gate.open();
}

#[test]
fn a_source_that_fails_is_replaced_at_the_byte_reached() {
    let network = Network::start(2);
    type Habit = fn(&mut Reply);
    let habits: [Habit; 3] = [
        |reply| _ = reply.replace(500, "{}"),
        |reply| _ = reply.replace(404, ""),
        |reply| reply.cut_after = Some((2 * CHUNK + 100).saturating_sub(reply.start)),
    ];
    let cluster = network.cluster("");
    for ((id, habit), node) in (1..).zip(habits).zip(cluster.iter()) {
        let (failing, sound) = (&network.storage[id as usize % 2], &network.storage[(id as usize + 1) % 2]);
        prefer(failing, sound, habit);
        let (path, bytes) = network.object(id, LEN);
        let sent_before = sound.bytes_sent();
        node.get(&path).has_body(&bytes);
        node.await_verified(&path);
        assert!(!failing.requests_for("GET", id).is_empty());
        assert!(id < 3 || sound.bytes_sent() - sent_before < LEN - CHUNK, "the download began again");
    }
    assert_eq!(total(&cluster, "origin_lies_total"), 0);
}

#[test]
fn a_source_that_stalls_in_mid_body_is_replaced() {
    let network = Network::start(2);
    let node = network.node("sites.assets.origin_timeout = '2s'");
    let gate = Gate::default();
    let stall = gate.clone();
    prefer(&network.storage[0], &network.storage[1], move |reply| {
        reply.pause = Some(((2 * CHUNK + 100).saturating_sub(reply.start), stall.clone()));
    });
    let (path, bytes) = network.object(1, LEN);
    node.get(&path).has_body(&bytes);
    gate.await_arrivals(1);
    gate.open();
}

#[test]
fn redirects_are_followed_but_not_for_ever() {
    let (network, bucket) = (Network::start(1), Origin::start());
    let cluster = network.cluster("");
    let ((path, bytes), (looping, _)) = (network.object(1, LEN), network.object(2, LEN));
    bucket.put("/presigned?signature=a%2Fb", &bytes);
    let presigned = format!("{}/presigned?signature=a%2Fb", bucket.url());
    network.storage[0].script(move |request, reply| {
        if request.method == "GET" && request.target.contains("/files/") {
            let location = if request.target == Colossus::target(1) { &presigned } else { &request.target };
            reply.replace(302, "").set("location", location);
        }
    });
    cluster[1].get_range(&path, "200000-").has_body(&bytes[200_000..]);
    warm(&cluster, &path, &bytes);
    assert!(expect_exception(cluster[0].get(&looping), 502).contains("redirect"));
}

#[test]
fn ten_storage_nodes_are_asked_at_once_and_the_rest_after_them() {
    const COUNT: usize = 14;
    let (network, server) = (Network::start(0), Origin::start());
    publish_many(&network, &server, COUNT);
    let (path, bytes) = network.object(1, LEN);
    network.place(1, &Vec::from_iter(0..COUNT), &[BUCKET]);
    (0..COUNT).for_each(|n| server.put(&format!("/{n}/api/v1/files/1"), &bytes));
    let (gate, arrivals) = (Gate::default(), AtomicUsize::new(1));
    let shared = gate.clone();
    server.script(move |request, reply| match &*request.method {
        "HEAD" if arrivals.fetch_add(1, SeqCst) < COUNT => {
            shared.pass();
            reply.replace(404, "");
        }
        _ if request.target.ends_with("/version") => _ = reply.replace(200, "{}"),
        _ => {}
    });
    let node = network.node("");
    std::thread::scope(|scope| {
        scope.spawn(|| node.get(&path).has_body(&bytes));
        gate.await_arrivals(10);
        head(&node, &path);
        let asked = server.requests().iter().filter(|request| request.method == "HEAD").count();
        gate.open();
        assert_eq!(asked, 10);
    });
}

#[test]
fn every_page_of_storage_nodes_is_probed_ten_at_a_time() {
    const COUNT: usize = 1010;
    let (network, server) = (Network::start(0), Origin::start());
    publish_many(&network, &server, COUNT);
    network.squid.edit(|catalogue| catalogue.storage_buckets[5].is_active = false);
    let gate = Gate::default();
    let shared = gate.clone();
    server.script(move |_, reply| {
        shared.pass();
        reply.replace(200, r#"{"version":"4.5.0","userAgent":"storage-node"}"#);
    });
    let node = network.node("");
    gate.await_arrivals(10);
    node.get("/api/v1/status");
    assert_eq!(server.requests().len(), 10);
    gate.open();
    let expected: HashSet<_> = (0..COUNT).filter(|&n| n != 5).map(|n| format!("/{n}/api/v1/version")).collect();
    eventually("all are probed", || HashSet::from_iter(server.requests().into_iter().map(|r| r.target)) == expected);
    assert!(network.squid.queries("StorageNodes").len() > 1);
}

#[test]
fn probes_repeat_and_find_new_storage_nodes() {
    let (network, newcomer) = (Network::start(1), Colossus::start());
    let _node = network.node("sites.assets.probe_interval = '100ms'");
    eventually("probes repeat", || network.storage[0].probes() > 1);
    network.squid.edit(|catalogue| catalogue.storage_buckets.push(StorageBucket::active(&newcomer.endpoint())));
    eventually("the newcomer is probed", || newcomer.probes() > 0);
}
