//! Storage nodes that send wrong bytes of the right length.

use super::*;

const MISMATCHES: &str = "verifications_total{result=\"mismatched\"}";

#[track_caller]
fn expect_no_whole_body(mut reply: Response) {
    assert!(reply.status == 502 || (reply.status < 300 && reply.try_body().is_err()), "{:?}", reply.head);
}

#[track_caller]
fn await_blame(nodes: &[Node], liar: &Colossus, honest: &Colossus) {
    let is_blamed = |storage: &Colossus| {
        let address = storage.address.to_string();
        let blames = |line: &str| line.contains("sent wrong bytes") && line.contains(&address);
        nodes.iter().any(|node| node.log().lines().any(blames))
    };
    eventually("the liar is named", || is_blamed(liar));
    eventually("the lie is counted", || nodes.iter().any(|node| count(node, "origin_lies_total") > 0));
    assert!(!is_blamed(honest));
}

#[test]
fn a_whole_reply_of_wrong_bytes_never_ends_well() {
    let network = Network::start(0);
    let cluster = network.cluster("");
    let asks: [Fields; 3] = [&[], &[("range", "bytes=0-")], &[("range", "bytes=0-99999999")]];
    let mut ids = 1..;
    for role in 0..3 {
        for (fields, len) in asks.into_iter().map(|fields| (fields, LEN)).chain([(asks[0], 1000), (asks[1], 1)]) {
            // A liar of its own, so that no earlier lie counts.
            let (id, liar) = (ids.next().unwrap(), Colossus::start());
            let (path, bytes) = network.object(id, len);
            network.squid.edit(|catalogue| catalogue.storage_buckets.push(StorageBucket::active(&liar.endpoint())));
            network.place(id, &[id as usize - 1], &[BUCKET]);
            let wrong = liar.lie(id, &bytes, len / 9..len / 9 + 1);
            let gate = liar.pause_at(3 * CHUNK);
            let mut reply = cluster[cluster.roles::<3>(&path)[role]].request("GET", &path, fields);
            if len == LEN {
                assert_eq!(reply.take(CHUNK), wrong[..CHUNK], "only the last bytes are held back");
                assert_eq!(reply.header("etag"), "");
            }
            gate.open();
            expect_no_whole_body(reply);
        }
    }
}

#[test]
fn a_falsified_object_is_dropped_everywhere_and_fetched_from_another() {
    let network = Network::start(2);
    let [liar, honest] = &network.storage[..] else { unreachable!() };
    let cluster = network.cluster("");
    let (path, bytes) = network.object(1, LEN);
    let wrong = liar.lie(1, &bytes, 0..LEN);
    let gate = Gate::default();
    let pause = gate.clone();
    prefer(liar, honest, move |reply| reply.pause = (4 * CHUNK).checked_sub(reply.start).map(|at| (at, pause.clone())));
    let viewers: Vec<_> = cluster.iter().map(|node| node.get(&path)).collect();
    // Often enough for the node that is no owner to keep a copy.
    (0..30).for_each(|n| _ = cluster[n % 3].get_range(&path, "0-99").has_body(&wrong[..100]));
    gate.open();
    viewers.into_iter().for_each(expect_no_whole_body);

    cluster.iter().for_each(|node| _ = node.get_range(&path, "0-99").has_body(&bytes[..100]));
    for node in cluster.iter() {
        node.await_verified(&path);
        expect(node.get(&path), 200, &[("etag", &etag(&bytes))]).has_body(&bytes);
    }
    await_blame(&cluster, liar, honest);
    assert!(total(&cluster, MISMATCHES) > 0 && total(&cluster, "verifications_total{result=\"matched\"}") > 0);
}

#[test]
fn of_two_sources_of_one_object_only_the_liar_is_blamed() {
    for liar_goes_first in [true, false] {
        let network = Network::start(2);
        let [first, second] = &network.storage[..] else { unreachable!() };
        let (liar, honest) = if liar_goes_first { (first, second) } else { (second, first) };
        let cluster = network.cluster("");
        let (path, bytes) = network.object(1, LEN);
        liar.lie(1, &bytes, 0..LEN);
        // The first hands over within a chunk, and is sound once the second has taken over.
        let (gate, handed_over) = (second.stall("HEAD"), std::sync::atomic::AtomicUsize::new(0));
        first.script(move |request, reply| {
            let cut = (2 * CHUNK + 100).saturating_sub(reply.start);
            if request.method == "GET" && request.target.contains("/files/") && cut < reply.body.len() {
                gate.open();
                reply.cut_after = (handed_over.fetch_add(1, std::sync::atomic::Ordering::SeqCst) == 0).then_some(cut);
            }
        });
        expect_no_whole_body(cluster[0].get(&path));
        assert!(network.storage.iter().all(|storage| !storage.requests_for("GET", 1).is_empty()));
        cluster.iter().for_each(|node| node.await_verified(&path));
        cluster.iter().for_each(|node| _ = node.get(&path).has_body(&bytes));
        await_blame(&cluster, liar, honest);
    }
}

#[test]
fn if_all_lie_the_error_names_both_hashes_and_retries_back_off() {
    let network = Network::start(2);
    let cluster = network.cluster("");
    let (path, bytes) = network.object(1, LEN);
    let lies: Vec<_> = network.storage.iter().map(|liar| ipfs_hash(&liar.lie(1, &bytes, 0..LEN))).collect();
    eventually("every storage node has been tried", || {
        let mut reply = cluster[0].get(&path);
        assert!(reply.status == 502 || reply.try_body().is_err());
        reply.status == 502 && network.storage.iter().all(|liar| !liar.requests_for("GET", 1).is_empty())
    });
    cluster.settle();
    let requests = network.storage_requests(1);
    for node in cluster.iter() {
        for reply in [node.get(&path), node.get_range(&path, "0-99")] {
            let message = expect_exception(reply, 502);
            assert!(message.contains(&ipfs_hash(&bytes)) && lies.iter().any(|lie| message.contains(lie)), "{message}");
        }
    }
    assert_eq!(network.storage_requests(1), requests);
    eventually("the wrong bytes are gone", || cluster.iter().all(|node| node.chunk_files().is_empty()));
    assert_eq!(total(&cluster, "origin_lies_total"), 0, "the uploader's hash may be what is wrong");

    let (sound, sound_bytes) = network.object(2, LEN);
    cluster[0].get(&sound).has_body(&sound_bytes);
    network.put(1, &bytes);
    eventually("the back-off ends", || cluster[0].get(&path).status == 200);
    cluster[0].get(&path).has_body(&bytes);
}

#[test]
fn the_background_pass_finds_a_lie_in_a_part_that_nobody_watches() {
    for role in 0..3 {
        let network = Network::start(2);
        let [liar, honest] = &network.storage[..] else { unreachable!() };
        let cluster = network.cluster(&ONLY_WHAT_IS_ASKED.replace("100000", "2"));
        let (path, bytes) = network.object(1, 20 * CHUNK);
        liar.lie(1, &bytes, 15 * CHUNK..15 * CHUNK + 1);
        let watched = &cluster[cluster.roles::<3>(&path)[role]];
        let gate = honest.stall("HEAD");
        let watch = || watched.get_range(&path, "0-99").try_body().is_ok();
        watch();
        cluster.settle();
        (0..2).for_each(|_| _ = watch());
        eventually("the lie is found", || total(&cluster, MISMATCHES) > 0);
        gate.open();
        eventually("the object is verified", || watch() && head(watched, &path).header("x-cache") == "hit");
        cluster.iter().for_each(|node| _ = node.get(&path).has_body(&bytes));
        await_blame(&cluster, liar, honest);
    }
}

#[test]
fn an_evicted_chunk_of_a_verified_object_is_checked_before_it_is_sent() {
    const LARGE: usize = 48 * CHUNK;
    let network = Network::start(2);
    let [liar, honest] = &network.storage[..] else { unreachable!() };
    let cluster =
        network.cluster(&format!("{ONLY_WHAT_IS_ASKED}\nzones.default = {{ size = '1MiB', policy = 'lru' }}"));
    let (path, bytes) = network.object(1, LARGE);
    let gate = honest.stall("HEAD");
    warm(&cluster, &path, &bytes);
    liar.lie(1, &bytes, 0..LARGE);
    liar.script(move |request, _| {
        if request.method == "GET" {
            gate.open();
        }
    });
    let verified = [("cache-control", FOR_A_YEAR), ("etag", &etag(&bytes))];
    for (node, first) in cluster.iter().zip([2 * CHUNK, 6 * CHUNK, 10 * CHUNK]) {
        let reply = node.get_range(&path, &format!("{first}-{}", first + 99));
        expect(reply, 206, &verified).has_body(&bytes[first..first + 100]);
    }
    await_blame(&cluster, liar, honest);

    honest.go_down();
    for node in cluster.iter() {
        expect_no_whole_body(node.get_range(&path, &format!("{}-{}", 14 * CHUNK, 14 * CHUNK + 99)));
    }
}

#[test]
fn a_liar_that_breaks_off_within_a_chunk_cannot_keep_an_object_from_being_verified() {
    let network = Network::start(2);
    let node = network.node("");
    let (path, bytes) = network.object(1, LEN);
    network.storage[0].lie(1, &bytes, 1000..LEN);
    prefer(&network.storage[0], &network.storage[1], |reply| reply.cut_after = Some(2000));

    assert_ne!(node.get(&path).try_body().ok().map(|body| body.len()), Some(LEN));
    node.await_verified(&path);
    node.get(&path).has_body(&bytes);
}
