//! What no member distributes any longer goes; in doubt, everything stays.

use super::*;

const OFTEN: &str = "sites.assets = { cleanup_interval = '200ms', lookup_ttl = '1s' }";
const CHUNKS: usize = LEN.div_ceil(CHUNK);

/// Waits until each node has begun and ended a round with this result; with any, if it is empty.
#[track_caller]
fn await_round(nodes: &[Node], result: &str) {
    let label = if result.is_empty() { String::new() } else { format!("{{result=\"{result}\"}}") };
    let rounds = |node| count(node, &format!("cleanup_rounds_total{label}"));
    let before: Vec<_> = nodes.iter().map(rounds).collect();
    for (node, before) in nodes.iter().zip(before) {
        eventually(&format!("{} has had a round that is {result}", node.name), || rounds(node) >= before + 2);
    }
}

fn stored_chunks(cluster: &Cluster) -> usize {
    cluster.iter().map(|node| node.chunk_files().len()).sum()
}

#[test]
fn deleted_and_unassigned_objects_go_however_hot_they_are() {
    let network = Network::start(1);
    let mut cluster = network.new_cluster(OFTEN);
    cluster[2].configure("sites.assets.buckets = ['0:1', '0:2']");
    let cluster = cluster.run();
    let [kept, deleted, unassigned, moved] = [1, 2, 3, 4].map(|id| network.object(id, LEN));
    [&kept, &deleted, &unassigned, &moved].into_iter().for_each(|(path, bytes)| warm(&cluster, path, bytes));
    for (path, bytes) in [&deleted, &unassigned] {
        (0..30).for_each(|n| _ = cluster[n % 3].get(path).has_body(bytes));
    }

    network.squid.edit(|catalogue| catalogue.delete(2));
    network.place(3, &[0], &["0:9"]);
    network.place(4, &[0], &["0:2"]);
    let refusals = [(&deleted.0, 404), (&unassigned.0, 421)];
    eventually("every node refuses both", || {
        let statuses = cluster.iter().flat_map(|node| refusals.map(|(path, status)| node.get(path).status == status));
        statuses.filter(|&is_refused| is_refused).count() == 6
    });
    await_round(&cluster, "done");
    eventually("two objects are left, each on two nodes", || stored_chunks(&cluster) == 2 * 2 * CHUNKS);
    assert!(total(&cluster, "cleaned_objects_total") >= 4);

    network.storage[0].go_down();
    expect(cluster[2].get(&moved.0), 200, &[("x-cache", "hit")]).has_body(&moved.1);
    cluster[..2].iter().for_each(|node| _ = expect(node.get(&moved.0), 421, &[]));
    cluster.iter().for_each(|node| _ = node.get(&kept.0).has_body(&kept.1));
}

#[test]
fn a_remembered_look_up_does_not_undo_a_move_that_the_owners_have_seen() {
    let network = Network::start(1);
    let mut cluster = network.new_cluster("sites.assets = { cleanup_interval = '200ms', lookup_ttl = '1h' }");
    cluster[2].configure("sites.assets.buckets = ['0:1', '0:2']");
    let cluster = cluster.run();
    let mut relayed_by_the_first = (1..).filter(|&id| cluster.roles::<3>(&asset(id))[2] == 0);
    for (method, blocks_later) in [("GET", 0), ("HEAD", 0), ("GET", 1), ("HEAD", 1)] {
        let id = relayed_by_the_first.next().unwrap();
        let (path, bytes) = network.object(id, LEN);
        warm(&cluster, &path, &bytes);

        network.place(id, &[0], &["0:2"]);
        network.squid.edit(|catalogue| catalogue.height = catalogue.height.map(|height| height + blocks_later));
        await_round(&cluster, "done");
        expect(cluster[2].get(&path), 200, &[("x-cache", "hit")]).has_body(&bytes);
        cluster[..2].iter().for_each(|node| _ = expect(node.request(method, &path, &[]), 421, &[]));
    }
}

#[test]
fn a_squid_that_fails_or_is_behind_or_empty_deletes_nothing() {
    let (network, chain) = (Network::start(1), Chain::start(HEIGHT));
    let mut cluster = network.cluster(&format!("{OFTEN}\ncluster.replicas = 3"));
    let (path, bytes) = network.object(1, LEN);
    warm(&cluster, &path, &bytes);
    await_round(&cluster, "done");
    let squid = &network.squid;
    let nothing_goes = |cluster: &Cluster, result, when: &str| {
        await_round(cluster, result);
        assert_eq!((stored_chunks(cluster), total(cluster, "cleaned_objects_total")), (3 * CHUNKS, 0), "{when}");
    };

    squid.edit(|catalogue| catalogue.objects.clear());
    nothing_goes(&cluster, "", "the squid is empty");
    cluster.iter().for_each(|node| _ = node.get(&path).has_body(&bytes));

    squid.fail("Deletions");
    squid.edit(|catalogue| catalogue.delete(1));
    nothing_goes(&cluster, "skipped", "the query for deletions fails");
    squid.fail("");
    nothing_goes(&cluster, "skipped", "every query fails");
    squid.go_down();
    nothing_goes(&cluster, "skipped", "the squid is down");

    // A squid that is replaying the chain shows the bag as it was before it came to this bucket.
    squid.edit(|catalogue| (catalogue.height, catalogue.deletions) = (None, Vec::new()));
    network.put(1, &bytes);
    network.place(1, &[0], &["0:9"]);
    squid.recover();
    nothing_goes(&cluster, "skipped", "the height is null");
    squid.edit(|catalogue| catalogue.height = Some(HEIGHT - 1));
    nothing_goes(&cluster, "skipped", "the height fell");
    cluster.iter_mut().for_each(|node| _ = node.stop());
    let mut cluster = cluster.run();
    nothing_goes(&cluster, "skipped", "the height fell before a restart");

    cluster.iter_mut().for_each(|node| _ = node.stop().configure(&format!("sites.assets.chain = '{}'", chain.url())));
    chain.set_head(HEIGHT + 5000);
    squid.edit(|catalogue| catalogue.height = Some(HEIGHT + 1));
    let cluster = cluster.run();
    nothing_goes(&cluster, "skipped", "the squid is behind the chain");

    squid.edit(|catalogue| catalogue.height = Some(HEIGHT + 4999));
    eventually("the object goes once the squid has caught up", || stored_chunks(&cluster) == 0);
}

#[test]
fn what_only_an_absent_member_distributes_stays() {
    let network = Network::start(1);
    let mut cluster = network.new_cluster(&format!("{OFTEN}\ncluster.replicas = 3"));
    cluster[0].configure("sites.assets.buckets = ['0:2']");
    let mut cluster = cluster.run();
    let (path, bytes) = network.object(1, LEN);
    network.place(1, &[0], &["0:2"]);
    cluster[0].get(&path).has_body(&bytes);
    cluster.settle();
    cluster[0].stop();
    await_round(&cluster[1..], "");
    assert_eq!(stored_chunks(&cluster), 3 * CHUNKS);
}

#[test]
fn cleanup_pages_through_more_objects_than_one_query_takes() {
    const COUNT: u64 = 1050;
    let network = Network::start(1);
    let node = network.node(&format!("{OFTEN}\nzones.default.storage = 'memory'\nlog.level = 'info'"));
    let objects: Vec<_> = (0..COUNT).map(|id| network.object(id, 20)).collect();
    concurrently(4, |n| objects.iter().skip(n).step_by(4).for_each(|(path, bytes)| _ = node.get(path).has_body(bytes)));
    let cached = || node.get("/api/v1/status").json()["objectsInCache"].clone();
    eventually("all are stored", || cached() == COUNT);
    network.squid.edit(|catalogue| (1..COUNT).for_each(|id| catalogue.delete(id)));
    eventually("all but one are gone", || cached() == 1);
    let queries = [network.squid.queries("Assets"), network.squid.queries("Deletions")].concat();
    assert!(queries.iter().all(|variables| variables["ids"].as_array().unwrap().len() <= 1000));
}

#[test]
fn an_absent_members_objects_stay_even_after_a_restart() {
    let network = Network::start(1);
    let mut cluster = network.new_cluster(&format!("{OFTEN}\ncluster.replicas = 3"));
    cluster[2].configure("sites.assets.buckets = ['0:2']");
    let mut cluster = cluster.run();
    let (path, bytes) = network.object(1, LEN);
    network.place(1, &[0], &["0:2"]);
    cluster[2].get(&path).has_body(&bytes);
    cluster.settle();
    await_round(&cluster, "done");

    cluster[2].stop();
    cluster[0].stop().run();
    await_round(&cluster[..2], "done");
    assert_eq!(cluster[0].chunk_files().len(), CHUNKS);
}
