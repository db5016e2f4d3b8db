//! Eviction of objects with no validator, which leave a zone whole, while they are being filled.

use crate::support::*;

fn without_validators(reply: &mut Reply) -> &mut Reply {
    reply.ignore_range().unset("etag").unset("last-modified")
}

/// Whatever outlasts a purge of everything is charged to the zone and belongs to no object.
#[track_caller]
fn assert_a_purge_frees_everything(node: &Node, empty_bytes: usize) {
    node.await_metric("downloads", 0);
    node.purge("prefix", "/");
    eventually("the zone is empty", || {
        (node.chunk_files().len(), node.metric("zone_chunks"), node.metric("zone_bytes")) == (0, 0, empty_bytes)
    });
}

#[test]
fn a_chunk_whose_write_evicts_its_own_object_is_not_charged_for_ever() {
    let origin = Origin::start();
    let (film, others) = (origin.file("/film", 3 * CHUNK), origin.files(7, CHUNK));
    let node = Node::start(&origin, "zones.default = { max_chunks = 8, policy = 'lru' }");
    let (empty_bytes, gate) = (node.metric("zone_bytes"), Gate::default());
    let shared = gate.clone();
    origin.script(move |request, reply| {
        if request.target == "/film" {
            without_validators(reply).pause = Some((CHUNK + 1, shared.clone()));
        }
    });

    // The film's first chunk is the oldest in a full zone when its second arrives.
    let viewer = node.get("/film");
    node.await_metric("zone_chunks", 1);
    others.iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
    node.await_metric("zone_chunks", 8);
    gate.open();
    viewer.has_body(&film);
    eventually("room has been made", || node.metric("evictions_total") > 0);
    assert_a_purge_frees_everything(&node, empty_bytes);
}

#[test]
fn readers_who_crowd_a_small_zone_get_whole_replies_and_cost_it_no_room() {
    let origin = Origin::start();
    let files = origin.files(30, 3 * CHUNK);
    origin.script(|_, reply| _ = without_validators(reply));
    let node = Node::start(&origin, "zones.default.size = '2MiB'");
    let empty_bytes = node.metric("zone_bytes");
    let broken = concurrently(6, |client| {
        let mut random = fastrand::Rng::with_seed(client as u64);
        let is_broken = |(path, bytes): &(String, Vec<u8>)| !node.get(path).try_body().is_ok_and(|body| body == *bytes);
        (0..300).filter(|_| is_broken(random.choice(&files).unwrap())).count()
    });
    assert_eq!(broken, [0; 6], "replies that were not whole, for each client");
    assert_a_purge_frees_everything(&node, empty_bytes);
}
