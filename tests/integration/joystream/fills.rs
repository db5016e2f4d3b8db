//! What is fetched when, and how an object comes to be verified.

use super::*;

const LARGE: usize = 48 * CHUNK + 5;

#[test]
fn a_small_object_is_fetched_whole_for_one_range_or_a_client_that_left() {
    let network = Network::start(1);
    let cluster = network.cluster("node.read_ahead = '64KiB'");
    for (id, node) in (1..).zip(cluster.iter()) {
        let (path, bytes) = network.object(id, LARGE);
        match id {
            1 => drop(node.get_range(&path, "0-1").has_body(&bytes[..2])),
            2 => drop(node.get_range(&path, "-10").has_body(&bytes[LARGE - 10..])),
            _ => drop(node.get(&path)),
        }
        cluster.iter().for_each(|node| node.await_verified(&path));
        cluster.settle();
        let downloads = network.downloads(id);
        cluster.iter().for_each(|node| _ = expect(node.get(&path), 200, &[("x-cache", "hit")]).has_body(&bytes));
        assert_eq!(network.downloads(id), downloads);
    }
    assert!(network.storage[0].bytes_sent() < 3 * LARGE + CHUNK);
}

#[test]
fn a_range_beyond_the_downloaded_part_is_fetched_at_once() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let (path, bytes) = network.object(1, LARGE);
    let gate = network.storage[0].pause_at(CHUNK + 10);
    let mut viewer = cluster[0].get(&path);
    assert_eq!(viewer.take(CHUNK), bytes[..CHUNK]);
    gate.await_arrivals(1);
    for (node, first) in cluster.iter().zip([44 * CHUNK, 30 * CHUNK + 9, 18 * CHUNK - 9]) {
        let reply = node.get_range(&path, &format!("{first}-{}", first + 99));
        expect(reply, 206, &[("cache-control", BRIEFLY), ("etag", "")]).has_body(&bytes[first..first + 100]);
    }
    gate.open();
    viewer.has_body(&bytes[CHUNK..]);
    cluster[0].await_verified(&path);
}

#[test]
fn a_large_object_is_verified_in_the_background_only_if_it_keeps_being_watched() {
    let network = Network::start(1);
    let cluster = network.cluster(&ONLY_WHAT_IS_ASKED.replace("100000", "5"));
    let ((glanced, glanced_bytes), (watched, bytes)) = (network.object(1, LARGE), network.object(2, LARGE));
    cluster[0].get_range(&glanced, "0-99").has_body(&glanced_bytes[..100]);
    // Viewers that never ask an owner count too.
    let [_, _, other] = cluster.roles(&watched);
    (0..12).for_each(|_| _ = cluster[other].get_range(&watched, "0-99").has_body(&bytes[..100]));
    cluster.iter().for_each(|node| node.await_verified(&watched));
    let verified = [("cache-control", FOR_A_YEAR), ("etag", &etag(&bytes))];
    expect(cluster[other].get_range(&watched, "0-99"), 206, &verified);

    cluster.settle();
    cluster.iter().for_each(|node| _ = expect(head(node, &glanced), 200, &[("x-cache", "pending")]));
    assert!(network.storage[0].bytes_sent() < LARGE + 4 * CHUNK);
}

#[test]
fn the_background_pass_keeps_to_its_rate_and_holds_up_no_viewer() {
    let network = Network::start(1);
    let mut node = network.new_node(ONLY_WHAT_IS_ASKED);
    node.configure("sites.assets = { verify_after = 2, verify_rate = '64KiB' }").run();
    // Four minutes' worth.
    let (path, bytes) = network.object(1, 16 * MIB);
    (0..3).for_each(|_| _ = node.get_range(&path, "0-99").has_body(&bytes[..100]));
    eventually("the pass is under way", || network.storage[0].bytes_sent() > 3 * CHUNK);
    let (small, small_bytes) = network.object(2, CHUNK);
    node.get(&small).has_body(&small_bytes);
    node.get_range(&path, "-100").has_body(&bytes[16 * MIB - 100..]);
    assert!(network.storage[0].bytes_sent() < 8 * MIB);
    node.get(&path).has_body(&bytes);
    node.await_verified(&path);
}

#[test]
fn an_object_is_verified_although_its_chunks_were_evicted_on_the_way() {
    let network = Network::start(1);
    let cluster =
        network.cluster(&format!("{ONLY_WHAT_IS_ASKED}\nzones.default = {{ size = '1MiB', policy = 'lru' }}"));
    let (path, bytes) = network.object(1, LARGE);
    for (n, part) in bytes.chunks(4 * CHUNK).enumerate() {
        let first = n * 4 * CHUNK;
        cluster[n % 3].get_range(&path, &format!("{first}-{}", first + part.len() - 1)).has_body(part);
    }
    cluster.iter().for_each(|node| node.await_verified(&path));
    assert!(cluster.iter().all(|node| node.chunk_files().len() <= MIB / CHUNK));
    assert!(network.storage[0].bytes_sent() < LARGE + 8 * CHUNK, "chunks were fetched again for their checksums");

    let (path, bytes) = network.object(2, LARGE);
    warm(&cluster, &path, &bytes);
}

#[test]
fn a_restart_keeps_the_verdict_and_the_work_towards_one() {
    let network = Network::start(1);
    let mut node = network.node(ONLY_WHAT_IS_ASKED);
    let ((whole, whole_bytes), (half, half_bytes)) = (network.object(1, LEN), network.object(2, LARGE));
    node.get(&whole).has_body(&whole_bytes);
    node.get_range(&half, &format!("0-{}", 24 * CHUNK - 1)).has_body(&half_bytes[..24 * CHUNK]);
    node.await_metric("downloads", 0);
    node.stop().run();

    let sent = network.storage[0].bytes_sent();
    let verified = [("x-cache", "hit"), ("cache-control", FOR_A_YEAR), ("etag", &etag(&whole_bytes))];
    expect(node.get(&whole), 200, &verified).has_body(&whole_bytes);
    expect(node.get_range(&half, "0-99"), 206, &[("cache-control", BRIEFLY), ("etag", "")]);
    node.get(&half).has_body(&half_bytes);
    node.await_verified(&half);
    assert!(network.storage[0].bytes_sent() - sent < LARGE - 23 * CHUNK);
}
