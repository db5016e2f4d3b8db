//! Purges by tag, soft purges, and `PURGE` on the public listener.

use std::thread;

use serde_json::json;

use crate::support::*;

const PATHS: [&str; 3] = ["/news/a", "/news/b", "/sport/c"];

fn tagging() -> Origin {
    let origin = Origin::start();
    PATHS.iter().for_each(|path| _ = origin.file(path, 2 * CHUNK + 1));
    origin.script(|request, reply| match &*request.target {
        "/news/a" => _ = reply.set("surrogate-key", "all  news a"),
        "/news/b" => _ = reply.set("cache-tag", "all, news,front page"),
        _ => _ = reply.set("surrogate-key", "all newsless"),
    });
    origin
}

/// Reads every path through every node, and returns for each how often the origin was asked.
fn fetches(origin: &Server, nodes: &[Node]) -> [usize; 3] {
    PATHS.map(|path| {
        let before = origin.requests().len();
        for node in nodes {
            let mut reply = node.get(path);
            assert_eq!(
                (reply.status, reply.header("surrogate-key"), reply.header("cache-tag")),
                (200, "".into(), "".into())
            );
            reply.try_body().unwrap();
        }
        origin.requests().len() - before
    })
}

#[test]
fn a_tag_purges_what_bears_it_on_every_node_and_on_one_that_was_down() {
    let origin = tagging();
    let mut cluster = Cluster::start(3, &origin, "cluster.replicas = 3");
    assert_eq!(fetches(&origin, &cluster), [1; 3]);
    cluster.settle();
    assert!(
        ringside(&["purge", "--config", &cluster[0].config(), "--tag", "front page", "--tag", "none"]).status.success()
    );
    assert_eq!(fetches(&origin, &cluster), [0, 1, 0]);

    cluster.settle();
    cluster[2].stop();
    assert_eq!(cluster[0].order_purge(json!({ "tags": ["news"] }))[1], ["c"]);
    cluster[2].run();
    assert_eq!(fetches(&origin, &cluster[2..]), [1, 1, 0]);

    cluster.settle();
    cluster[1].order_purge(json!({ "tags": ["all"] }));
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", 0));
}

#[test]
fn a_tag_purge_beats_a_fill_that_had_not_yet_shown_its_tags() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let (old, held) = (origin.file("/a", 1000), gate.clone());
    origin.script(move |request, reply| {
        reply.set("surrogate-key", "news");
        (request.number == 0).then(|| held.pass());
    });
    let node = Node::start(&origin, "");
    let new = thread::scope(|scope| {
        let early = scope.spawn(|| node.get("/a"));
        gate.await_arrivals(1);
        let new = origin.file("/a", 1001);
        node.order_purge(json!({ "tags": ["news"] }));
        let late = scope.spawn(|| node.get("/a"));
        eventually("both wait", || node.json("/api/v1/overview")["downloads"][0]["waiting"] == 2);
        gate.open();
        early.join().unwrap().has_body(&old);
        late.join().unwrap().has_body(&new);
        new
    });
    node.get("/a").has_body(&new);
}

#[test]
fn a_soft_purge_of_any_target_costs_a_304_and_outlasts_a_restart() {
    let origin = tagging();
    let mut cluster = Cluster::start(3, &origin, "");
    fetches(&origin, &cluster);
    let sent = origin.bytes_sent();
    for (order, expected) in [
        (json!({ "tags": ["news"] }), [1, 1, 0]),
        (json!({ "path": "/news/b" }), [0, 1, 0]),
        (json!({ "prefix": "/sport" }), [0, 0, 1]),
    ] {
        for restarts in [false, true] {
            cluster.settle();
            let mut order = order.clone();
            order["soft"] = true.into();
            cluster[0].order_purge(order);
            if restarts {
                cluster.iter_mut().for_each(|node| _ = node.stop());
                cluster = cluster.run();
            }
            assert_eq!(fetches(&origin, &cluster), expected);
            assert_eq!(origin.bytes_sent(), sent);
        }
    }
    let changed = origin.file("/news/a", 10);
    assert!(ringside(&["purge", "--config", &cluster[1].config(), "--soft", "/news/a"]).status.success());
    cluster.iter().for_each(|node| _ = node.get("/news/a").has_body(&changed));
}

#[test]
fn a_soft_purge_outlasts_the_compaction_of_the_log() {
    let origin = tagging();
    let mut node = [Node::start(&origin, "node.purge_retention = '1s'")];
    fetches(&origin, &node);
    node[0].stop().run();
    for order in [
        json!({ "path": "/news/a", "soft": true }),
        json!({ "path": "/x", "soft": true }),
        json!({ "path": "/y" }),
        json!({ "path": "/z" }),
    ] {
        node[0].order_purge(order);
    }
    node[0].await_metric("purge_log_records", 2);
    let sent = origin.bytes_sent();
    assert_eq!((fetches(&origin, &node)[0], origin.bytes_sent()), (1, sent));
}

#[test]
fn purge_is_a_method_for_the_addresses_that_the_site_names() {
    let origin = tagging();
    let mut cluster =
        Cluster::start(3, &origin, "sites.media.purge_from = ['127.0.0.1']\nhttp.trusted_proxies = ['127.0.0.1']");
    fetches(&origin, &cluster);
    let many = vec!["a"; 1001].join(" ");
    for (target, field, status, expected) in [
        ("/news/a", ("x-purge-method", "default"), 200, [1, 0, 0]),
        ("/news/*", ("a", "b"), 200, [1, 1, 0]),
        ("/news/.*", ("a", "b"), 200, [1, 1, 0]),
        ("/sport/.*", ("x-purge-method", "regex"), 200, [0, 0, 1]),
        ("/", ("surrogate-key", "a newsless"), 200, [1, 0, 1]),
        ("/news/b", ("fastly-soft-purge", "1"), 200, [0, 1, 0]),
        ("/(a|b).*", ("x-purge-method", "regex"), 400, [0; 3]),
        ("/", ("surrogate-key", &many), 400, [0; 3]),
        ("/news/a", ("x-forwarded-for", "192.0.2.1"), 403, [0; 3]),
    ] {
        cluster.settle();
        assert_eq!(cluster[0].request("PURGE", target, &[field]).status, status, "{target}");
        assert_eq!(fetches(&origin, &cluster), expected, "{target}");
    }
    assert!(origin.requests().iter().all(|request| request.method == "GET"));
    cluster[0].unconfigure_site("media", "purge_from").reload();
    cluster[0].request("PURGE", "/news/a", &[]);
    assert_eq!(origin.requests().pop().unwrap().method, "PURGE");
}
