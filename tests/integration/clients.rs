//! Clients misbehave, and meet a quick, clear limit.

use std::{
    io::{Read, Write},
    time::Duration,
};

use crate::support::*;

fn is_closed(stream: &mut impl Read) -> bool {
    match std::io::copy(stream, &mut std::io::sink()) {
        Ok(_) => true,
        Err(error) => error.kind() == std::io::ErrorKind::ConnectionReset,
    }
}

#[test]
fn oversized_heads_and_too_many_ranges_are_refused_before_the_origin_is_asked() {
    let origin = Origin::start();
    let node = Node::start(&origin, "http = { max_header_size = '2KiB', max_ranges = 2 }");
    let long = "x".repeat(3000);
    assert_eq!(node.request("GET", "/", &[("cookie", &long)]).status, 431);
    assert_eq!(node.get(&format!("/{long}")).status, 414);
    assert_eq!(node.get_range("/", "0-1,3-4,6-7").text(), "more than 2 ranges\n");
    assert_eq!(origin.requests().len(), 0);
}

#[test]
fn connections_are_limited_in_all_and_for_each_address() {
    let origin = Origin::start();
    origin.file("/clip", 100);
    for (settings, status) in [
        ("max_connections = 2", 503),
        ("max_connections_per_address = 2", 429),
        ("max_connections_per_address = 2, trusted_proxies = ['127.0.0.0/8']", 200),
    ] {
        let node = Node::start(&origin, &format!("http = {{ {settings} }}"));
        let held = [node.get("/clip"), node.get("/clip")];
        assert_eq!([held[0].status, held[1].status, node.get("/clip").status], [200, 200, status], "{settings}");
        drop(held);
        eventually("there is room again", || node.get("/clip").status == 200);
    }
}

#[test]
fn a_head_or_body_that_trickles_or_stops_is_cut_off() {
    let origin = Origin::start();
    origin.file("/clip", 100);
    let node = Node::start(&origin, "http = { read_timeout = '1s', keep_alive = '1h' }");
    let mut fresh = connect(node.http).unwrap();
    fresh.write_all(b"GET /clip HT").unwrap();
    let mut upload = connect(node.http).unwrap();
    upload.write_all(b"POST /form HTTP/1.1\r\nhost: a\r\ncontent-length: 10\r\n\r\nabc").unwrap();
    let mut idle = node.get("/clip");
    idle.try_body().unwrap();

    let mut reused = node.get("/clip").stream.into_inner();
    reused.write_all(b"GET /clip HTTP/1.1\r\nx: ").unwrap();
    eventually("the trickle is cut off", || reused.write_all(b"x").is_err());
    assert!(is_closed(&mut fresh));
    assert_eq!(Response::read(upload).unwrap().status, 408);
    // A connection that is merely idle is not.
    assert_eq!(send(idle.stream.into_inner(), "GET", "/clip", &[], b"").unwrap().status, 200);

    let brief = Node::start(&origin, "http.keep_alive = '1s'");
    assert!(is_closed(&mut brief.get("/clip").stream));
}

#[test]
fn a_stalled_reader_is_cut_off_and_a_slow_one_is_not() {
    let origin = Origin::start();
    let film = origin.file("/film", 24 * MIB);
    let node = Node::start(&origin, "http.write_timeout = '2s'\nzones.default.chunk_size = '1MiB'");
    node.get("/film").has_body(&film);
    let (mut stalled, mut slow) = (node.get("/film"), node.get("/film"));
    // Too slow to make the node's socket writable again within the timeout.
    for _ in 0..100 {
        slow.take(20_000);
        std::thread::sleep(Duration::from_millis(50));
    }
    slow.has_body(&film[2_000_000..]);
    eventually("the stalled reader is reset", || stalled.stream.get_ref().take_error().unwrap().is_some());
    assert!(stalled.try_body().is_err());
}

#[test]
fn forwarded_for_counts_only_from_a_trusted_proxy() {
    let origin = Origin::start();
    let claims = [
        ("x-forwarded-for", "203.0.113.1, 203.0.113.2, 192.0.2.7"),
        ("x-forwarded-host", "evil"),
        ("forwarded", "for=evil"),
    ];
    for (proxies, expected) in [("[]", "127.0.0.1"), ("['127.0.0.1', '192.0.2.0/24']", "203.0.113.2")] {
        let node = Node::start(&origin, &format!("http.trusted_proxies = {proxies}\nlog.access = 'access.log'"));
        node.request("GET", "/a\"b?token=secret", &claims);
        let seen = origin.requests().pop().unwrap();
        assert_eq!(claims.map(|(name, _)| seen.header(name)), [expected, "", ""]);

        let log = || std::fs::read_to_string(node.path("access.log")).unwrap();
        eventually("the request is logged", || log().ends_with('\n'));
        let entry: serde_json::Value = serde_json::from_str(&log()).unwrap();
        assert!(entry["client"] == expected && entry["path"] == "/a\"b" && entry["status"] == 404, "{entry}");
    }
}

#[test]
fn nothing_in_a_request_steers_a_fetch_to_another_host() {
    let (origin, other) = (Origin::start(), Origin::start());
    let node = Node::start(&origin, "");
    let host = other.address.to_string();
    for target in
        [format!("http://{host}/"), format!("//{host}/"), format!("/@{host}/"), format!("@{host}/"), host.clone()]
    {
        for method in ["GET", "POST", "CONNECT"] {
            let _ = send(connect(node.http).unwrap(), method, &target, &[("host", &host)], b"");
        }
    }
    assert!(other.connections() == 0 && !origin.requests().is_empty());
}

#[test]
fn slow_uploads_do_not_use_up_an_origins_connections() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 100);
    let node = Node::start(&origin, "sites.media.origin_connections = 1\nhttp.read_timeout = '1h'");
    let mut upload = connect(node.http).unwrap();
    upload.write_all(b"POST /form HTTP/1.1\r\nhost: a\r\ncontent-length: 10\r\n\r\nabc").unwrap();
    eventually("the upload has begun", || origin.connections() == 1);
    node.get("/clip").has_body(&clip);
}

#[test]
fn slow_viewers_of_a_relay_do_not_use_up_the_memory() {
    let origin = Origin::start();
    let films = origin.files(1, 12 * MIB);
    let (path, film) = &films[0];
    let mut cluster = Cluster::start(2, &origin, "cluster.replicas = 1");
    let [owner, other] = cluster.roles(path);
    // The zone is too small for hot copies to take over.
    cluster[other].kill().configure("node.memory = '8MiB'\nzones.default.size = '256KiB'").run();
    cluster.await_whole();
    cluster[owner].get(path).has_body(film);

    let viewers: Vec<_> = (0..16).map(|_| cluster[other].get(path)).collect();
    assert!(viewers.iter().all(|viewer| viewer.status == 200));
    let page = origin.file("/page", 100);
    cluster[other].get("/page").has_body(&page);
    viewers.into_iter().step_by(5).for_each(|viewer| drop(viewer.has_body(film)));
}

#[test]
fn pipelined_requests_each_get_their_own_framing() {
    let origin = Origin::start();
    let node = Node::start(&origin, "");
    for methods in [["GET", "HEAD", "GET"], ["HEAD", "GET", "HEAD"]] {
        let files = methods.map(|method| (format!("/{}/{method}", methods[0]), method));
        let bodies: Vec<_> = files[..2].iter().map(|(path, _)| origin.file(path, 2 * CHUNK)).collect();
        let mut socket = connect(node.http).unwrap();
        let requests = files.each_ref().map(|(path, method)| format!("{method} {path} HTTP/1.1\r\nhost: a\r\n\r\n"));
        socket.write_all(requests.concat().as_bytes()).unwrap();
        let mut stream = std::io::BufReader::new(socket);
        for (method, expected) in methods.into_iter().zip(bodies.iter().cycle()) {
            let (head, mut body) = (MessageHead::read(&mut stream).unwrap(), Vec::new());
            assert_eq!(
                (&*head.first_line, head.header("content-length")),
                ("HTTP/1.1 200 OK", expected.len().to_string())
            );
            if method == "GET" {
                head.read_body(&mut stream, &mut body).unwrap();
                assert!(body == *expected);
            }
        }
    }
}

#[test]
fn a_reply_of_unknown_length_is_framed_for_any_request() {
    let origin = Origin::start();
    let (clip, node) = (origin.file("/clip", 2 * CHUNK), Node::start(&origin, ""));
    origin.script(|_, reply| reply.ignore_range().set("cache-control", "private").chunked = true);
    let upgrade = [("connection", "Upgrade"), ("upgrade", "websocket")];
    assert_eq!(node.request("GET", "/clip", &upgrade).has_body(&clip).header("transfer-encoding"), "chunked");

    let (mut old, mut reply) = (connect(node.http).unwrap(), Vec::new());
    old.write_all(b"GET /clip HTTP/1.0\r\n\r\n").unwrap();
    old.read_to_end(&mut reply).unwrap();
    let head = String::from_utf8(reply.strip_suffix(&clip[..]).unwrap().to_vec()).unwrap();
    assert!(head.ends_with("\r\n\r\n") && head.contains("\r\nContent-Type: ") && head.contains("\r\nETag: "), "{head}");
}

#[test]
fn a_request_body_that_nobody_wants_does_not_become_the_next_request() {
    let origin = Origin::start();
    let (clip, node) = (origin.file("/clip", 100), Node::start(&origin, ""));
    node.get("/clip").has_body(&clip);
    let smuggled = b"GET /smuggled HTTP/1.1\r\nhost: a\r\n\r\n";
    let first = send(connect(node.http).unwrap(), "GET", "/clip", &[], smuggled).unwrap().has_body(&clip);
    send(first.stream.into_inner(), "GET", "/clip", &[], b"").unwrap().has_body(&clip);

    let mut upload = connect(node.http).unwrap();
    upload.write_all(b"POST /form HTTP/1.1\r\nhost: a\r\nexpect: 100-continue\r\ncontent-length: 3\r\n\r\n").unwrap();
    assert_eq!(Response::read(&upload).unwrap().status, 100);
    upload.write_all(b"a=b").unwrap();
    assert_eq!(Response::read(&upload).unwrap().status, 404);
    let seen: Vec<_> = origin.requests().into_iter().map(|request| (request.target, request.body)).collect();
    assert_eq!(seen, [("/clip".into(), Vec::new()), ("/form".into(), b"a=b".into())]);
}
