//! Slicing, resuming or storing cannot work, and the client gets its bytes all the same.

use super::{Quirk::*, *};

#[test]
fn a_whole_file_and_its_ranges_are_right_whatever_the_origin_makes_of_a_range() {
    let origin = Origin::start();
    let habits: [&[Quirk]; 8] = [
        &[LabelsRanges200],
        &[GzipsRanges],
        &[RefusesRanges],
        &[OverstatesRanges],
        &[NewEtagEachTime],
        &[Private, CapsRanges],
        &[Private, NewEtagEachTime],
        &[CapsRanges, NewEtagEachTime],
    ];
    for quirks in habits {
        let cluster = Cluster::start(3, &origin, SLICED);
        behave(&origin, quirks);
        through_each_role(&cluster, "clip", |node, path| {
            let clip = origin.file(path, LEN);
            assert_eq!(node.get(path).has_body(&clip).status, 200, "{quirks:?}");
            if !quirks.contains(&Private) {
                cluster.settle();
                assert_eq!(node.get(path).has_body(&clip).header("x-cache"), "hit", "{quirks:?}");
                node.get_range(path, "70000-").has_body(&clip[70_000..]);
            }
        });
        assert_eq!(cluster.total("origin_up"), 3, "{quirks:?}");
    }
}

#[test]
fn a_new_etag_is_never_taken_for_the_same_bytes_without_proof() {
    let origin = Origin::start();
    for cache_control in ["max-age=60", "private"] {
        let node = Node::start(&origin, SLICED);
        origin.script(move |request, reply| {
            let edition = pattern(request.number as u64, LEN);
            reply.serve(&edition, &request.header("range")).set("cache-control", cache_control);
            NewEtagEachTime.apply(request, reply);
        });
        assert!(node.get("/dynamic").try_body().is_err(), "{cache_control}");
    }
}

/// A suffix is relayed as a part of one version, in which the owner cannot go on by itself.
#[test]
fn a_relay_goes_on_after_a_new_etag_only_if_its_owner_had_sent_the_same_bytes() {
    for is_dynamic in [false, true] {
        let origin = Origin::start();
        let cluster = Cluster::start(3, &origin, SLICED);
        origin.script(move |request, reply| {
            reply.serve(&pattern(if is_dynamic { request.number as u64 } else { 0 }, LEN), &request.header("range"));
            NewEtagEachTime.apply(request, reply);
        });
        let [primary, _, relay] = cluster.roles("/clip").map(|role| &cluster[role]);
        assert_eq!(primary.get_range("/clip", "0-8").try_body().unwrap().len(), 9);
        cluster.settle();
        let mut reply = relay.get_range("/clip", &format!("-{}", LEN - 9));
        assert_eq!(reply.status, 206);
        assert!(reply.try_body().ok() == (!is_dynamic).then(|| pattern(0, LEN).split_off(9)), "{is_dynamic}");
    }
}

#[test]
fn an_origin_that_breaks_ranges_is_remembered_but_not_for_one_odd_url() {
    let origin = Origin::start();
    let node = Node::start(&origin, "");
    origin.script(|request, reply| {
        if request.target.starts_with("/odd") {
            RefusesRanges.apply(request, reply);
        }
    });
    let ranges_sent = |path: &str| {
        let (clip, before) = (origin.file(path, 100), origin.requests().len());
        node.purge("path", path);
        node.get(path).has_body(&clip);
        origin.requests()[before..].iter().filter(|request| !request.header("range").is_empty()).count()
    };
    let paths = ["/odd/1", "/odd/1", "/usual/1", "/odd/2", "/usual/2", "/odd/3", "/odd/4", "/odd/5"];
    assert_eq!(paths.map(ranges_sent), [1, 0, 1, 1, 1, 1, 1, 0]);
}

#[test]
fn a_range_that_is_longer_than_it_says_is_not_cut_to_size() {
    let origin = Origin::start();
    let (clip, node) = (origin.file("/clip", 1000), Node::start(&origin, ""));
    origin.script(|_, reply| {
        if reply.status == 206 {
            (reply.body, reply.chunked) = ([b"a banner", &reply.body[..]].concat(), true);
        }
    });
    node.get("/clip").has_body(&clip);
}

#[test]
fn a_passing_error_on_a_later_range_is_waited_out() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, SLICED);
    for status in [500, 503, 429] {
        through_each_role(&cluster, &status.to_string(), |node, path| {
            let (clip, failed_at) = (origin.file(path, LEN), std::sync::OnceLock::new());
            origin.script(move |request, reply| {
                // It fails whoever does not heed its `Retry-After`.
                let is_later = !request.header("range").starts_with("bytes=0-");
                if is_later && failed_at.get_or_init(std::time::Instant::now).elapsed().as_millis() < 900 {
                    reply.replace(status, "busy").unset("cache-control").set("retry-after", 1);
                }
            });
            node.get(path).has_body(&clip);
        });
    }
}

#[test]
fn a_vary_that_comes_only_with_origin_neither_cuts_a_reply_nor_drops_the_object() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, SLICED);
    let page = [("origin", "https://page.test")];
    for quirks in [&[VariesOnlyWithOrigin][..], &[VariesOnlyWithOrigin, NoCache]] {
        behave(&origin, quirks);
        through_each_role(&cluster, &quirks.len().to_string(), |node, path| {
            let (clip, before) = (origin.file(path, LEN), origin.bytes_sent());
            node.get_range(path, "0-9").has_body(&clip[..10]);
            cluster.settle();
            node.request("GET", path, &page).has_body(&clip);
            cluster.settle();
            assert_eq!(node.get(path).has_body(&clip).header("access-control-allow-origin"), "");
            assert_eq!(origin.bytes_sent() - before, LEN, "{path}");
        });
    }
}

#[test]
fn a_stream_that_is_too_large_to_store_reaches_readers_that_pause() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "zones.default = { size = '16MiB', chunk_size = '1MiB' }");
    behave(&origin, &[SendsNoLength]);
    through_each_role(&cluster, "film", |node, path| {
        let film = origin.file(path, 24 * MIB);
        let paused = node.get(path);
        let owner = &cluster[cluster.roles::<1>(path)[0]];
        eventually("half the zone has passed", || owner.metric("origin_bytes_total") > 9 * MIB);
        paused.has_body(&film);
    });
}

#[test]
fn a_slow_reader_of_a_stream_is_not_cut_by_a_fast_one() {
    let origin = Origin::start();
    let node = Node::start(&origin, "zones.default = { size = '16MiB', chunk_size = '1MiB' }");
    let (film, gate) = (origin.file("/film", 40 * MIB), Gate::default());
    let pause = gate.clone();
    origin.script(move |request, reply| {
        SendsNoLength.apply(request, reply);
        reply.pause = Some((100, pause.clone()));
    });
    let [slow, fast] = [(); 2].map(|()| node.get("/film"));
    gate.open();
    fast.has_body(&film);
    slow.has_body(&film);
}

#[test]
fn a_range_field_of_the_origins_own_harms_no_other_client() {
    let origin = Origin::start();
    let node = Node::start(&origin, "");
    origin.script(|request, reply| {
        PrefersOwnRangeField.apply(request, reply);
        if !request.header("x-ms-range").is_empty() {
            reply.answer_range(100, 200);
        }
    });
    for (path, clip) in origin.files(8, LEN) {
        let part = node.request("GET", &path, &[("x-ms-range", "bytes=100-199")]).has_body(&clip[100..200]);
        assert_eq!(part.status, 206);
        node.request("GET", &path, &[("x-own-range", "first"), ("range", "bytes=70000-")]).has_body(&clip[..1]);
        node.get(&path).has_body(&clip);
        assert_eq!(node.get(&path).header("x-cache"), "hit");
    }
    assert_eq!(node.metric("origin_up"), 1);
}

#[test]
fn a_get_is_never_turned_into_a_head() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    behave(&origin, &[RefusesHead]);
    through_each_role(&cluster, "past", |node, path| {
        origin.file(path, LEN);
        let refused = node.get_range(path, "9000000-");
        assert_eq!((refused.status, refused.header("content-range")), (416, format!("bytes */{LEN}")));
    });
    through_each_role(&cluster, "end", |node, path| {
        let clip = origin.file(path, LEN);
        node.get_range(path, "-10").has_body(&clip[LEN - 10..]);
    });
    assert!(origin.requests().iter().all(|request| request.method == "GET"));
}

#[test]
fn an_open_range_of_a_growing_stream_begins_at_once() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    through_each_role(&cluster, "live", |node, path| {
        let (stream, gate) = (origin.file(path, LEN), Gate::default());
        let pause = gate.clone();
        origin.script(move |request, reply| {
            SendsNoLength.apply(request, reply);
            reply.pause = Some((100, pause.clone()));
        });
        // The node would wait ten seconds for the length.
        let socket = connect(node.http).unwrap();
        socket.set_read_timeout(Some(std::time::Duration::from_secs(8))).unwrap();
        let mut viewer = send(socket, "GET", path, &[("range", "bytes=0-")], b"").unwrap();
        assert!(std::io::BufRead::fill_buf(&mut viewer.stream).is_ok_and(|bytes| !bytes.is_empty()));
        gate.open();
        viewer.has_body(&stream);
    });
}

#[test]
fn twenty_ranges_are_one_reply() {
    let origin = Origin::start();
    let (clip, node) = (origin.file("/clip", LEN), Node::start(&origin, ""));
    let ranges: Vec<_> = (0..20).map(|n| n * 30_000..n * 30_000 + 100).collect();
    let field: Vec<_> = ranges.iter().map(|range| format!("{}-{}", range.start, range.end - 1)).collect();
    let mut reply = node.get_range("/clip", &field.join(","));
    let body = reply.try_body().unwrap();
    assert_eq!(reply.status, 206);
    assert!(ranges.into_iter().all(|range| memchr::memmem::find(&body, &clip[range]).is_some()));
}

#[test]
fn an_origins_head_may_have_128_kib_and_no_more() {
    let origin = Origin::start();
    let node = Node::start(&origin, "");
    origin.script(|request, reply| {
        _ = reply.set("connection", "x".repeat(if request.target == "/long" { 127 << 10 } else { 129 << 10 }))
    });
    let bytes = origin.file("/long", 100);
    origin.file("/too-long", 100);
    node.get("/long").has_body(&bytes);
    assert_eq!(node.get("/too-long").status, 502);
}
