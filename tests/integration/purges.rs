//! Once a purge returns, the old bytes stay gone.

use rustix::process::Signal;

use crate::support::*;

/// Leaves a copy on every node, owner or not.
fn warm_everywhere(cluster: &Cluster, path: &str, bytes: &[u8]) {
    for node in cluster.iter() {
        eventually("the node has a copy", || {
            node.get(path).has_body(bytes).header("cache-status").ends_with("memory") && node.metric("zone_chunks") > 0
        });
    }
    cluster.settle();
}

/// New bytes under the old ETag, so that nothing but the purge can tell them apart.
fn fixed_etag(origin: &Server) {
    origin.script(|_, reply| _ = reply.set("etag", "\"fixed\""));
}

#[test]
fn a_purge_by_path_or_prefix_reaches_every_copy_and_frees_its_space() {
    let origin = Origin::start();
    fixed_etag(&origin);
    let cluster = Cluster::start(3, &origin, "");
    let paths = ["/films/a", "/films/b?q=1", "/films", "/one", "/one?q=1"];
    let old = paths.map(|path| origin.file(path, 1000));
    paths.iter().zip(&old).for_each(|(path, bytes)| warm_everywhere(&cluster, path, bytes));
    let new = paths.map(|path| origin.file(path, 1000));

    assert_eq!(cluster[0].purge("prefix", "/films/"), [vec!["a", "b", "c"], vec![]]);
    assert_eq!(cluster[1].purge("path", "/one"), [vec!["a", "b", "c"], vec![]]);
    cluster.iter().for_each(|node| eventually("the space is freed", || node.metric("zone_chunks") == 2));
    for node in cluster.iter() {
        paths
            .iter()
            .zip([&new[0], &new[1], &old[2], &new[3], &old[4]])
            .for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
    }
}

#[test]
fn a_fill_in_flight_does_not_undo_a_purge() {
    let origin = Origin::start();
    let old = origin.file("/clip", 2 * CHUNK);
    let gate = Gate::default();
    let pause = gate.clone();
    origin.script(move |request, reply| {
        reply.set("etag", "\"fixed\"").pause = (request.number == 0).then(|| (10, pause.clone()));
    });
    let cluster = Cluster::start(3, &origin, "");
    let early = cluster[0].get("/clip");
    let new = origin.file("/clip", 2 * CHUNK);
    cluster[1].purge("path", "/clip");
    cluster[2].get("/clip").has_body(&new);

    gate.open();
    early.has_body(&old);
    cluster.settle();
    cluster.iter().for_each(|node| drop(node.get("/clip").has_body(&new)));
}

#[test]
fn a_node_that_was_down_learns_of_a_purge_from_any_peer() {
    let origin = Origin::start();
    fixed_etag(&origin);
    let mut cluster = Cluster::start(3, &origin, "cluster.hedge_after = '1s'");
    warm_everywhere(&cluster, "/clip", &origin.file("/clip", 1000));
    eventually("c remembers its peers", || {
        std::fs::read_to_string(cluster[2].path("data/peers")).is_ok_and(|peers| peers.lines().count() == 2)
    });
    cluster[2].stop();
    let new = origin.file("/clip", 1000);
    assert_eq!(cluster[0].purge("path", "/clip"), [vec!["a", "b"], vec!["c"]]);
    cluster[0].kill();
    // The purge must have reached b's disk too.
    cluster[1].kill().configure("cluster.peers = []").spawn();

    cluster[2].configure("cluster.peers = []").spawn().get("/clip").has_body(&new);
}

#[test]
fn a_node_that_was_frozen_learns_of_a_purge_before_it_serves_again() {
    let origin = Origin::start();
    fixed_etag(&origin);
    let mut cluster = Cluster::start(3, &origin, "cluster = { hedge_after = '1s', ping_timeout = '2s' }");
    warm_everywhere(&cluster, "/clip", &origin.file("/clip", 1000));
    cluster[2].freeze();
    let new = origin.file("/clip", 1000);
    // The first fills c's socket; the second it can only learn of by asking.
    cluster[0].purge("path", "/other");
    cluster[0].await_state("c", "down");
    assert_eq!(cluster[0].purge("path", "/clip"), [vec!["a", "b"], vec!["c"]]);
    cluster[0].kill();

    let mut waiting = connect(cluster[2].http).unwrap();
    std::io::Write::write_all(&mut waiting, b"GET /clip HTTP/1.1\r\nhost: localhost\r\n\r\n").unwrap();
    cluster[2].signal(Signal::CONT);
    Response::read(waiting).unwrap().has_body(&new);
}

#[test]
fn a_purge_survives_a_crash_that_comes_before_the_sweep() {
    let origin = Origin::start();
    let mut node = Node::start(&origin, "");
    let old = origin.file("/clip", 1000);
    node.get("/clip").has_body(&old);
    node.await_metric("zone_chunks", 1);
    node.stop();
    let stored: Vec<_> = ["data/index", "data/zones"]
        .iter()
        .flat_map(|part| files_under(&node.path(part)))
        .map(|file| (std::fs::read(&file).unwrap(), file))
        .collect();
    node.run().purge("path", "/clip");
    node.kill();
    stored.iter().for_each(|(bytes, file)| std::fs::write(file, bytes).unwrap());
    let new = origin.file("/clip", 1000);
    node.run().get("/clip").has_body(&new);
}

#[test]
fn compaction_costs_only_a_node_that_was_away_its_content() {
    let origin = Origin::start();
    fixed_etag(&origin);
    let mut cluster = Cluster::start(2, &origin, "node.purge_retention = '1s'");
    let (kept, purged) = (origin.file("/kept", 1000), origin.file("/purged", 1000));
    warm_everywhere(&cluster, "/kept", &kept);
    warm_everywhere(&cluster, "/purged", &purged);
    cluster[1].stop();
    let new = origin.file("/purged", 1000);
    ["/purged", "/x", "/y"].iter().for_each(|path| drop(cluster[0].purge("path", path)));
    cluster[0].await_metric("purge_log_records", 1);

    let fetches = origin.requests().len();
    cluster[0].kill().spawn();
    cluster[1].run().get("/purged").has_body(&new);
    cluster.await_whole();
    cluster.iter().for_each(|node| drop(node.get("/kept").has_body(&kept)));
    assert_eq!(origin.requests().len(), fetches + 1);
}

#[test]
fn a_purge_needs_the_token_and_a_clear_order() {
    let origin = Origin::start();
    let node = Node::start(&origin, "");
    let post = |token: &str, body: &str| {
        send(connect(node.admin).unwrap(), "POST", "/api/v1/purge", &[("authorization", token)], body.as_bytes())
            .unwrap()
            .status
    };
    let (token, order) = (format!("bearer {ADMIN_SECRET}"), r#"{"site":"media","path":"/a"}"#);
    assert_eq!(["", "Bearer ", "Bearer wrong", ADMIN_SECRET].map(|token| post(token, order)), [401; 4]);
    let wrong = [
        r#"{"site":"media"}"#,
        r#"{"path":"/a","prefix":"/"}"#,
        r#"{"prefix":""}"#,
        "{",
        r#"{"site":"x","path":"/a"}"#,
    ];
    assert_eq!(wrong.map(|order| post(&token, order)), [400, 400, 400, 400, 404]);
    assert_eq!(node.metric("purge_log_records"), 0);
    assert_eq!(post(&token, order), 200);
}
