//! How an asset request is classified, and the header fields of each case.

use serde_json::json;

use super::*;

const ON_EVERY_ASSET_REPLY: Fields =
    &[("timing-allow-origin", "*"), ("access-control-expose-headers", "x-cache, x-data-source")];

#[track_caller]
fn expect_content(reply: Response, status: u16, fields: Fields) -> Response {
    assert_ne!(reply.header("cache-status"), "");
    let always = [("accept-ranges", "bytes"), ("content-disposition", "inline"), ("last-modified", "")];
    expect(reply, status, &[ON_EVERY_ASSET_REPLY, &always, fields].concat())
}

#[test]
fn an_object_goes_from_miss_to_pending_to_hit() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let (path, bytes) = network.object(1, LEN);
    let [primary, second, other] = cluster.roles(&path);
    let (length, etag) = (LEN.to_string(), etag(&bytes));
    let unverified =
        |state| [("x-cache", state), ("cache-control", BRIEFLY), ("etag", ""), ("content-length", &length)];

    for node in cluster.iter() {
        expect_content(head(node, &path), 200, &unverified("miss"));
    }
    assert_eq!(network.storage_requests(1), 0, "HEAD reached a storage node");

    let gate = network.storage[0].pause_at(CHUNK / 2);
    let mut first = expect_content(cluster[primary].get(&path), 200, &unverified("miss"));
    assert_eq!(first.header("x-data-source"), "local");
    assert_eq!(first.header("content-type"), "application/octet-stream");
    assert_eq!(first.take(CHUNK / 4), bytes[..CHUNK / 4], "bytes flow before their chunk is whole");
    let joined = [primary, second, other].map(|n| expect_content(cluster[n].get(&path), 200, &unverified("pending")));
    assert_eq!(joined[2].header("x-data-source"), "external");
    for node in cluster.iter() {
        expect_content(head(node, &path), 200, &unverified("pending"));
    }
    gate.open();
    first.has_body(&bytes[CHUNK / 4..]);
    joined.into_iter().for_each(|reply| _ = reply.has_body(&bytes));
    cluster.settle();

    let before = (network.storage_requests(1), network.squid.lookups(1));
    let hit = [("x-cache", "hit"), ("content-length", &length), ("content-type", "application/octet-stream")];
    for (n, source) in [(primary, "local"), (second, "local"), (other, "external")] {
        let fields = [("x-data-source", source), ("cache-control", FOR_A_YEAR), ("etag", &etag)];
        expect_content(cluster[n].get(&path), 200, &[hit, fields].concat()).has_body(&bytes);
        let reply = expect_content(head(&cluster[n], &path), 200, &hit);
        assert!(reply.header("cache-control").ends_with("max-age=31536000"));
    }
    cluster[other].get(&format!("{path}/")).has_body(&bytes);
    assert_eq!((network.storage_requests(1), network.squid.lookups(1)), before);
    assert!(network.storage[0].bytes_sent() < LEN + CHUNK, "the object was fetched more than once");
}

#[test]
fn unknown_unassigned_and_unaccepted_objects_are_refused_in_that_order() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let [_, (_, bytes), _] = [2, 3, 4].map(|id| network.object(id, 100));
    [2, 4].into_iter().for_each(|id| network.place(id, &[0], &["0:2"]));
    [3, 4].into_iter().for_each(|id| network.squid.edit(|catalogue| catalogue.object(id).is_accepted = false));
    let refusals = [
        (1, 404, "Data object does not exist"),
        (2, 421, "Data object not served by this node"),
        (3, 404, "Data object has not been uploaded yet"),
        (4, 421, "Data object not served by this node"),
    ];
    let fields = [ON_EVERY_ASSET_REPLY, &[("x-cache", ""), ("cache-control", "")]].concat();
    for node in cluster.iter() {
        for (id, status, message) in refusals {
            let reply = expect(node.get(&asset(id)), status, &fields);
            assert_eq!(expect_json(reply, status), json!({ "message": message }));
            expect(head(node, &asset(id)), status, &fields);
            assert_eq!(network.storage_requests(id), 0);
        }
    }

    // An uploader asks for its object the moment that it is accepted.
    network.squid.edit(|catalogue| catalogue.object(3).is_accepted = true);
    network.put(1, &bytes);
    network.place(2, &[0], &[BUCKET]);
    for node in cluster.iter() {
        [1, 3].into_iter().for_each(|id| _ = node.get(&asset(id)).has_body(&bytes));
        assert_eq!(node.get(&asset(2)).status, 200);
    }
}

#[test]
fn an_oversized_object_is_relayed_and_never_stored() {
    let network = Network::start(1);
    let cluster = network.cluster("zones.default.max_object_size = '128KiB'");
    let (path, bytes) = network.object(1, LEN);
    let relayed = [("x-data-source", "external"), ("cache-control", BRIEFLY), ("etag", "")];
    for node in cluster.iter() {
        let reply = expect_content(node.get(&path), 200, &relayed).has_body(&bytes);
        assert_ne!(reply.header("x-cache"), "hit");
        expect_content(node.get_range(&path, "200000-200099"), 206, &relayed).has_body(&bytes[200_000..200_100]);
        cluster.settle();
    }
    assert!(cluster.iter().all(|node| node.chunk_files().is_empty()));
}

#[test]
fn the_published_hash_vectors_verify() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let vectors = [
        (Vec::new(), "gW9T5gSXhgQB5LaqmnJrLVVpHawhM7youzHnuY6HyGBDy3"),
        (b"hello world".into(), "gWCA3wX5Rz16W3wimxKgbqsjNgmMSxohnXVDHnZY8dTVk7"),
        (vec![0; MIB], "gW2Yt7REe1H7N3935GxEhJUbKmTwaknD7vPpCeDL5WGpRu"),
    ];
    for (id, (bytes, hash)) in (1..).zip(vectors) {
        let path = network.put(id, &bytes);
        network.squid.edit(|catalogue| catalogue.object(id).ipfs_hash = hash.into());
        warm(&cluster, &path, &bytes);
        for node in cluster.iter() {
            expect(node.get(&path), 200, &[("etag", &format!("\"{hash}\""))]).has_body(&bytes);
        }
    }
    for (id, len) in (10..).zip([1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 3 * CHUNK, 7 * CHUNK + 1]) {
        let (path, bytes) = network.object(id, len);
        warm(&cluster, &path, &bytes);
    }
}
