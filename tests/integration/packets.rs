//! Packet sizes on paths that carry more or less than Ethernet does, and what crosses them.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use crate::support::{path::Conditions, *};

/// Two nodes that reach each other only over the path, and the one of them that relays `/clip`.
fn pair(origin: &Server, mtu: usize, loss: f64) -> (Cluster, Arc<Conditions>, usize) {
    let conditions = Arc::new(Conditions { mtu: mtu.into(), loss, ..Default::default() });
    let mut cluster = Cluster::new(2, &origin.url(), "cluster.replicas = 1");
    let public: Vec<_> = cluster.iter().map(|node| path::open(node.peer, &conditions)).collect();
    for (node, address) in cluster.iter_mut().zip(&public) {
        node.join(&public).configure(&format!("cluster.advertise = '{address}'"));
    }
    let cluster = cluster.run();
    let [_, relay] = cluster.roles("/clip");
    (cluster, conditions, relay)
}

fn packet_size(node: &Node) -> usize {
    node.metric("peer_packet_bytes")
}

#[test]
fn packets_grow_to_what_the_path_carries() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 4 * MIB);
    for (mtu, sizes) in [(1280, 1200..=1252), (1500, 1430..=1472), (9000, 8900..=8952)] {
        let ((cluster, _path, relay), asked) = (pair(&origin, mtu, 0.0), origin.bytes_sent());
        cluster[relay].get("/clip").has_body(&clip);
        eventually("the probing has ended", || cluster.iter().all(|node| sizes.contains(&packet_size(node))));
        cluster[relay].get("/clip").has_body(&clip);
        assert_eq!((origin.bytes_sent() - asked, cluster.total("hedges_total")), (clip.len(), 0), "MTU {mtu}");
    }
}

#[test]
fn a_relay_goes_on_when_its_path_begins_to_drop_large_packets() {
    let origin = Origin::start();
    let (clip, gate) = (origin.file("/clip", 4 * MIB), origin.pause_at(MIB));
    let (cluster, path, relay) = pair(&origin, 9000, 0.0);
    eventually("packets are large", || cluster.iter().all(|node| packet_size(node) > 6000));
    let mut viewer = cluster[relay].get("/clip");
    assert!(viewer.take(MIB) == clip[..MIB]);

    path.mtu.store(1500, Relaxed);
    gate.open();
    viewer.has_body(&clip[MIB..]);
    assert!(packet_size(&cluster[1 - relay]) <= 1472);
    assert_eq!((origin.bytes_sent(), cluster.total("hedges_total")), (clip.len(), 0));
}

#[test]
fn each_worker_relays_over_a_connection_of_its_own() {
    let origin = Origin::start();
    let (cluster, path, relay) = pair(&origin, 9000, 0.0);
    let mut relayed = (0..).map(|n| format!("/{n}")).filter(|name| cluster.roles::<2>(name)[1] == relay);
    eventually("both of the relay's ports have been sent objects", || {
        let name = relayed.next().unwrap();
        let bytes = origin.file(&name, MIB);
        cluster[relay].get(&name).has_body(&bytes);
        let delivered = path.delivered.lock().unwrap();
        let busy = delivered.iter().filter(|&(&to, &bytes)| to != cluster[1 - relay].peer && bytes > MIB);
        busy.count() == 2
    });
    assert_eq!(cluster.total("hedges_total"), 0);
}

#[test]
fn the_status_shows_a_link_that_loses_packets() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 4 * MIB);
    let (cluster, _path, relay) = pair(&origin, 1500, 0.05);
    cluster[relay].get("/clip").has_body(&clip);
    eventually("the loss is shown", || {
        let members = cluster[1 - relay].admin_get("/api/v1/cluster").json()["members"].clone();
        members[relay]["loss"].as_f64().is_some_and(|loss| (0.02..0.5).contains(&loss))
    });
}

#[test]
fn a_settled_cluster_moves_each_cold_byte_once_to_each_node_that_needs_it() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    cluster.settle();
    for (name, len) in [("small", 1000), ("large", 5 * CHUNK)] {
        for (role, transfers) in [(0, 1), (1, 1), (2, 2)] {
            let path = format!("/{name}/{role}");
            let (bytes, before) = (origin.file(&path, len), cluster.total("peer_sent_bytes_total"));
            let roles: [usize; 3] = cluster.roles(&path);
            cluster[roles[role]].get(&path).has_body(&bytes);
            cluster.settle();
            assert_eq!(cluster.total("peer_sent_bytes_total") - before, transfers * len, "{path}");
        }
    }
    eventually("each has two copies", || cluster.total("zone_chunks") == 2 * 3 * (1 + 5));
}
