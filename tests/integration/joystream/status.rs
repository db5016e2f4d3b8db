//! `/api/v1/status`, with and without the squid and the chain.

use serde_json::json;

use super::*;

fn status(node: &Node) -> Value {
    expect_json(node.get("/api/v1/status"), 200)
}

#[test]
fn the_status_has_every_field_and_follows_the_cache() {
    let (network, chain) = (Network::start(1), Chain::start(HEIGHT + 2));
    let mut cluster = network.new_cluster(&format!("sites.assets.chain = '{}'\ncluster.replicas = 3", chain.url()));
    cluster[0].configure("sites.assets = { worker_id = 3, status_id = 'first' }");
    cluster[0].launcher = vec!["env".into(), "NODE_ENV=production".into()];
    cluster[1].launcher = vec!["env".into(), "-u".into(), "NODE_ENV".into()];
    let cluster = cluster.run();

    let mut first = status(&cluster[0]);
    assert!(first["uptime"].take().is_u64() && first["storageUsed"].take().is_u64());
    let squid = json!({
        "url": network.squid.url(), "packageVersion": SQUID_VERSION, "blocksProcessed": HEIGHT, "chainHead": HEIGHT + 2,
    });
    let expected = json!({
        "id": "first", "version": env!("CARGO_PKG_VERSION"), "workerId": 3, "objectsInCache": 0,
        "downloadsInProgress": 0, "storageLimit": 1 << 30, "storageUsed": null, "uptime": null, "nodeEnv": "production",
        "queryNodeStatus": squid,
    });
    assert_eq!(first, expected);
    let second = status(&cluster[1]);
    assert!(second["id"] == "b" && second["nodeEnv"] == "" && second.get("workerId").is_none(), "{second}");

    let (path, bytes) = network.object(1, LEN);
    let [primary] = cluster.roles(&path);
    let gate = network.storage[0].pause_at(2 * CHUNK);
    let reply = cluster[primary].get(&path);
    gate.await_arrivals(1);
    let busy = status(&cluster[primary]);
    assert!(busy["downloadsInProgress"] == 1 && busy["objectsInCache"] == 0, "{busy}");
    gate.open();
    reply.has_body(&bytes);
    for node in cluster.iter() {
        eventually("the status counts the object", || {
            let status = status(node);
            let holds_it = status["storageUsed"].as_u64().unwrap() >= LEN as u64;
            holds_it && status["objectsInCache"] == 1 && status["downloadsInProgress"] == 0
        });
    }
}

#[test]
fn the_status_answers_without_the_squid_or_the_chain() {
    let (network, chain) = (Network::start(1), Chain::start(HEIGHT));
    let mut cluster = network.new_cluster(&format!("sites.assets.chain = '{}'", chain.url()));
    cluster[2].unconfigure_site("assets", "chain");
    network.squid.go_down();
    chain.go_down();
    let cluster = cluster.run();
    let blank = json!({ "url": network.squid.url(), "packageVersion": "", "blocksProcessed": 0, "chainHead": 0 });
    cluster.iter().for_each(|node| assert_eq!(status(node)["queryNodeStatus"], blank));

    chain.set_head(77);
    eventually("the chain is heard", || status(&cluster[0])["queryNodeStatus"]["chainHead"] == 77);
    network.squid.recover();
    eventually("the squid is heard", || status(&cluster[2])["queryNodeStatus"]["blocksProcessed"] == HEIGHT);
    assert_eq!(status(&cluster[2])["queryNodeStatus"]["chainHead"], 0);
    network.squid.edit(|catalogue| catalogue.height = None);
    eventually("a null height shows as 0", || status(&cluster[2])["queryNodeStatus"]["blocksProcessed"] == 0);
}
