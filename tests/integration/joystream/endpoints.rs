//! Storage endpoints are text that strangers publish.

use super::*;

#[test]
fn a_malformed_or_inactive_endpoint_fails_alone() {
    let (network, unused) = (Network::start(1), Colossus::start());
    let malformed = ["", "not a url", "http://[", "javascript:1", &format!("ftp://{}/storage/", unused.address)];
    let count = network.squid.edit(|catalogue| {
        let buckets = &mut catalogue.storage_buckets;
        buckets[0].endpoint = Some(network.storage[0].endpoint().trim_end_matches('/').into());
        buckets.extend(malformed.map(StorageBucket::active));
        buckets.push(StorageBucket { endpoint: None, is_active: true });
        buckets.push(StorageBucket { endpoint: Some(unused.endpoint()), is_active: false });
        buckets.len()
    });
    let cluster = network.cluster("");
    let ((path, bytes), (unreachable, unreachable_bytes)) = (network.object(1, LEN), network.object(2, LEN));
    unused.hold(2, &unreachable_bytes);
    network.place(1, &Vec::from_iter((0..count).rev()), &[BUCKET]);
    network.place(2, &Vec::from_iter(1..count), &[BUCKET]);
    for node in cluster.iter() {
        expect_exception(node.get(&unreachable), 502);
        node.get(&path).has_body(&bytes);
    }
    eventually("the sound endpoint is probed", || network.storage[0].probes() >= 3);
    assert_eq!(unused.connections(), 0);
}

#[test]
fn a_loopback_endpoint_is_refused_by_literal_and_by_name_unless_allowed() {
    let network = Network::start(2);
    let by_name = network.storage[1].endpoint().replace("127.0.0.1", "localhost");
    network.squid.edit(|catalogue| catalogue.storage_buckets[1].endpoint = Some(by_name));
    let objects = [1, 2].map(|id| network.object(id, LEN));
    network.place(1, &[0], &[BUCKET]);
    network.place(2, &[1], &[BUCKET]);

    let mut cluster = network.new_cluster("sites.assets.probe_interval = '100ms'");
    cluster.iter_mut().for_each(|node| _ = node.unconfigure_site("assets", "allow_private_origins"));
    let cluster = cluster.run();
    for node in cluster.iter() {
        for (path, _) in &objects {
            let message = expect_exception(node.get(path), 502);
            assert!(message.contains("allow_private_origins"), "{message}");
        }
    }
    eventually("rounds of probes have passed", || network.squid.queries("StorageNodes").len() > 12);
    assert!(network.storage.iter().all(|storage| storage.connections() == 0));

    let allowed = network.node("");
    objects.iter().for_each(|(path, bytes)| _ = allowed.get(path).has_body(bytes));
}
