//! The squid is asked sparingly, and hits do not depend on it.

use super::*;

#[track_caller]
fn expect_unavailable(node: &Node, path: &str) -> String {
    let reply = node.get(path);
    assert_ne!(reply.header("retry-after"), "", "{:?}", reply.head);
    let message = expect_exception(reply, 503);
    assert!(message.contains("squid"), "{message}");
    expect(head(node, path), 503, &[]);
    message
}

#[test]
fn look_ups_are_merged_and_cached() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let (path, bytes) = network.object(1, LEN);
    let gate = network.squid.hang();
    let waiting: Vec<_> = (0..30)
        .map(|n| {
            let mut stream = connect(cluster[n % 3].http).unwrap();
            let request = format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n");
            std::io::Write::write_all(&mut stream, request.as_bytes()).unwrap();
            stream
        })
        .collect();
    eventually("the squid is asked", || network.squid.lookups(1) > 0);
    gate.open();
    waiting.into_iter().for_each(|stream| _ = Response::read(stream).unwrap().has_body(&bytes));
    assert!(network.squid.lookups(1) <= 3, "{} look-ups on three nodes", network.squid.lookups(1));

    let (path, bytes) = network.object(2, LEN);
    (0..30).for_each(|n| assert_eq!(head(&cluster[n % 3], &path).status, 200));
    cluster[0].get(&path).has_body(&bytes);
    assert!(network.squid.lookups(2) <= 3, "{} look-ups on three nodes", network.squid.lookups(2));
}

#[test]
fn a_cached_look_up_expires() {
    let network = Network::start(1);
    let node = network.node("sites.assets.lookup_ttl = '1s'");
    let (path, _) = network.object(1, 100);
    assert_eq!(head(&node, &path).status, 200);
    network.squid.edit(|catalogue| catalogue.delete(1));
    eventually("HEAD finds the object gone", || head(&node, &path).status == 404);
}

#[test]
fn without_the_squid_nodes_start_and_serve_verified_hits_and_misses_say_why() {
    let network = Network::start(1);
    let mut cluster = network.cluster("");
    let ((hit, bytes), (miss, missed_bytes)) = (network.object(1, LEN), network.object(2, LEN));
    warm(&cluster, &hit, &bytes);
    network.squid.go_down();
    network.storage[0].go_down();
    let check = |cluster: &Cluster| {
        for node in cluster.iter() {
            let verified = [("x-cache", "hit"), ("cache-control", FOR_A_YEAR), ("etag", &etag(&bytes))];
            expect(node.get(&hit), 200, &verified).has_body(&bytes);
            expect(head(node, &hit), 200, &[("x-cache", "hit")]);
            expect_unavailable(node, &miss);
        }
    };
    check(&cluster);
    cluster.iter_mut().for_each(|node| _ = node.stop());
    let cluster = cluster.run();
    check(&cluster);

    network.squid.recover();
    network.storage[0].come_back();
    eventually("misses are served again", || cluster[0].get(&miss).status == 200);
    cluster[0].get(&miss).has_body(&missed_bytes);
}

#[test]
fn a_hit_never_waits_for_the_squid() {
    let network = Network::start(1);
    // Longer than a client waits.
    let mut cluster = network.cluster("sites.assets.lookup_timeout = '100s'");
    let (path, bytes) = network.object(1, LEN);
    warm(&cluster, &path, &bytes);
    cluster.iter_mut().for_each(|node| _ = node.stop());
    let gate = network.squid.hang();
    for node in cluster.run().iter() {
        expect(node.get(&path), 200, &[("x-cache", "hit")]).has_body(&bytes);
        expect(head(node, &path), 200, &[("x-cache", "hit")]);
    }
    gate.open();
}

#[test]
fn a_squid_that_hangs_or_reports_errors_is_not_taken_to_say_no_such_object() {
    let network = Network::start(1);
    let cluster = network.cluster("sites.assets.lookup_timeout = '1s'");
    let (path, bytes) = network.object(1, LEN);
    network.squid.fail("");
    for node in cluster.iter() {
        expect_unavailable(node, &path);
        assert!(node.log().contains("the database is on fire"));
    }
    network.squid.recover();
    network.squid.hang();
    concurrently(3, |n| {
        expect_unavailable(&cluster[n], &path);
        expect(cluster[n].get("/api/v1/status"), 200, &[]);
    });
    network.squid.recover();
    eventually("the object is served", || cluster[0].get(&path).status == 200);
    cluster[0].get(&path).has_body(&bytes);

    network.squid.answer("Assets", |_| serde_json::json!({ "storageDataObjects": null }));
    expect_unavailable(&cluster[0], &asset(2));
}
