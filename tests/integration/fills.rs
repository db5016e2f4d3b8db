//! One fetch serves everyone, and fetches no more than is asked for.

use crate::support::*;

const LARGE_CHUNKS: &str = "zones.default.chunk_size = '1MiB'";

#[test]
fn thirty_clients_on_three_nodes_follow_one_fetch() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 3 * CHUNK);
    let gate = origin.pause_at(1000);
    let cluster = Cluster::start(3, &origin, "");
    let viewers = concurrently(30, |n| {
        let mut viewer = cluster[n % 3].get("/clip");
        assert_eq!(viewer.take(1000), clip[..1000]);
        viewer
    });
    let count = |mark| viewers.iter().filter(|viewer| viewer.header("x-cache") == mark).count();
    assert_eq!((count("miss"), count("pending")), (1, 29));
    gate.open();
    viewers.into_iter().for_each(|viewer| drop(viewer.has_body(&clip[1000..])));
    assert_eq!((origin.requests().len(), origin.bytes_sent()), (1, clip.len()));
}

#[test]
fn a_stalled_or_departed_first_client_affects_no_other() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, LARGE_CHUNKS);
    for (path, departs) in [("/stalls", false), ("/departs", true)] {
        let clip = origin.file(path, 24 * MIB);
        let gate = origin.pause_at(1000);
        let first = Some(cluster[0].get(path));
        let others: Vec<_> = cluster.iter().map(|node| node.get(path)).collect();
        let first = first.filter(|_| !departs);
        gate.open();
        others.into_iter().for_each(|other| drop(other.has_body(&clip)));
        first.map(|first| first.has_body(&clip));
    }
    assert_eq!(origin.bytes_sent(), 48 * MIB);
}

#[test]
fn a_cold_range_fetches_only_the_chunks_it_touches() {
    let origin = Origin::start();
    let film = origin.file("/film", 48 * MIB);
    let cluster = Cluster::start(3, &origin, LARGE_CHUNKS);
    let start = 40 * MIB - 50_000;
    cluster[0].get_range("/film", &format!("{start}-{}", start + 99_999)).has_body(&film[start..start + 100_000]);
    cluster[1].get_range("/film", "-100").has_body(&film[film.len() - 100..]);
    cluster.settle();
    let ranges: Vec<_> = origin.requests().iter().map(|request| request.header("range")).collect();
    assert_eq!(ranges, [(39, 41), (47, 48)].map(|(from, to)| format!("bytes={}-{}", from * MIB, to * MIB - 1)));
}

#[test]
fn a_dropped_open_ended_range_costs_at_most_the_read_ahead() {
    let origin = Origin::start();
    let film = origin.file("/film", 96 * MIB);
    let cluster = Cluster::start(3, &origin, LARGE_CHUNKS);
    let [primary, _, other] = cluster.roles("/film");
    for (node, start) in [(primary, 0), (other, 48 * MIB)] {
        let before = origin.bytes_sent();
        assert_eq!(cluster[node].get_range("/film", &format!("{start}-")).take(100_000), film[start..start + 100_000]);
        cluster.settle();
        assert!(origin.bytes_sent() - before <= 16 * MIB, "{} bytes", origin.bytes_sent() - before);
    }
}

#[test]
fn read_ahead_stops_growing_at_its_limit() {
    let origin = Origin::start();
    origin.file("/film", 96 * MIB);
    let node = Node::start(&origin, LARGE_CHUNKS);
    let mut viewer = node.get_range("/film", "0-");
    socket2::SockRef::from(viewer.stream.get_ref()).set_recv_buffer_size(CHUNK).unwrap();
    viewer.take(40 * MIB);
    eventually("the node has read ahead", || origin.bytes_sent() >= 48 * MIB);
    drop(viewer);
    node.await_metric("downloads", 0);
    // The node counts from what it has handed to the kernel, whose send buffer holds up to 4 MiB.
    assert!(origin.bytes_sent() <= (40 + 16 + 5) * MIB, "{} bytes", origin.bytes_sent());
}

#[test]
fn a_seek_does_not_queue_behind_another_reader() {
    let origin = Origin::start();
    let film = origin.file("/film", 8 * MIB);
    let _never_opened = origin.pause_at(10);
    let node = Node::start(&origin, "");
    let _stuck = node.get("/film");
    node.get_range("/film", "7000000-7000099").has_body(&film[7_000_000..7_000_100]);
}

#[test]
fn downloads_beyond_the_limit_wait_their_turn() {
    let origin = Origin::start();
    let files = origin.files(5, 100);
    let gate = origin.pause_at(10);
    let node = Node::start(&origin, "sites.media.max_downloads = 2");
    concurrently(6, |n| match files.get(n) {
        Some((path, bytes)) => drop(node.get(path).has_body(bytes)),
        None => {
            gate.await_arrivals(2);
            node.await_metric("downloads{state=\"waiting\"}", 3);
            assert_eq!(node.metric("origin_requests_total"), 2);
            gate.open();
        }
    });
}

#[test]
fn a_failed_fill_is_a_status_or_a_broken_transfer_and_never_a_short_body() {
    let origin = Origin::start();
    origin.file("/clip", 3 * CHUNK);
    let cluster = Cluster::start(3, &origin, "sites.media.origin_timeout = '500ms'");
    for chunked in [false, true] {
        origin.script(move |_, reply| {
            reply.ignore_range().unset("etag").unset("last-modified");
            (reply.chunked, reply.cut_after) = (chunked, Some(CHUNK + 5));
        });
        for node in cluster.iter() {
            let outcome = send(connect(node.http).unwrap(), "GET", "/clip", &[], b"")
                .and_then(|mut response| Ok((response.status, response.try_body()?)));
            assert!(!matches!(outcome, Ok((..500, _))), "a cut reply looked complete");
        }
    }

    let gate = Gate::default();
    let silent = gate.clone();
    origin.script(move |_, _| silent.pass());
    assert_eq!(concurrently(3, |n| cluster[n].get("/silent").status), [504; 3]);
    gate.open();
    drop(origin);
    assert_eq!(concurrently(3, |n| cluster[n].get("/refused").status), [502; 3]);
}

#[test]
fn a_cut_reply_of_unknown_length_resets_an_http_1_0_client() {
    use std::io::{Read, Write};
    let origin = Origin::start();
    origin.file("/clip", 1000);
    let gate = Gate::default();
    let pause = gate.clone();
    origin.script(move |_, reply| {
        reply.ignore_range();
        (reply.chunked, reply.pause, reply.cut_after) = (true, Some((500, pause.clone())), Some(500));
    });
    let node = Node::start(&origin, "");
    let mut stream = connect(node.http).unwrap();
    stream.write_all(b"GET /clip HTTP/1.0\r\n\r\n").unwrap();
    let mut response = Response::read(stream).unwrap();
    assert_eq!(response.header("transfer-encoding"), "");
    gate.open();
    assert!(response.stream.read_to_end(&mut Vec::new()).is_err());
}
