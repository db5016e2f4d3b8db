//! Ranges and conditions give one answer, however the object happens to be held.

use crate::support::*;

const LEN: usize = 5 * CHUNK + 123;

/// Status, `Content-Range` and body, with the random multipart boundary taken out.
fn answer(mut response: Response) -> (u16, String, Vec<u8>) {
    let mut body = if response.status == 304 { Vec::new() } else { response.try_body().unwrap() };
    if let Some((_, boundary)) = response.header("content-type").split_once("boundary=") {
        while let Some(at) = body.windows(boundary.len()).position(|window| window == boundary.as_bytes()) {
            body.drain(at..at + boundary.len());
        }
    }
    (response.status, response.header("content-range"), if response.status < 400 { body } else { Vec::new() })
}

#[test]
fn cold_filling_relayed_and_warm_objects_answer_alike() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    let file = pattern(1, LEN);
    origin.put("/probe", &file);
    let etag = cluster[0].request("HEAD", "/probe", &[]).header("etag");
    let part = |first: usize, last: usize| (206, format!("bytes {first}-{last}/{LEN}"), file[first..=last].to_vec());
    let (whole, bare) = ((200, String::new(), file.clone()), |status| (status, String::new(), Vec::new()));
    let preamble =
        |range| format!("\r\n--\r\nContent-Type: video/mp4\r\nContent-Range: bytes {range}/{LEN}\r\n\r\n").into_bytes();
    let multipart =
        [&preamble("200000-299999")[..], &file[200_000..300_000], &preamble("0-9"), &file[..10], b"\r\n----\r\n"]
            .concat();
    let earlier = "Mon, 13 Nov 2023 00:00:00 GMT";
    let cases: [(Fields, _); 16] = [
        (&[], whole.clone()),
        (&[("range", "bytes=70000-200000")], part(70_000, 200_000)),
        (&[("range", "bytes=70000-")], part(70_000, LEN - 1)),
        (&[("range", "bytes=-70000")], part(LEN - 70_000, LEN - 1)),
        (&[("range", "bytes=200000-299999,0-9")], (206, String::new(), multipart)),
        (&[("range", "bytes=9000000-,5-6")], part(5, 6)),
        (&[("range", "bytes=9000000-")], (416, format!("bytes */{LEN}"), Vec::new())),
        (&[("range", "bytes=18446744073709551615-")], (416, format!("bytes */{LEN}"), Vec::new())),
        (&[("range", "bytes=oops")], whole.clone()),
        (&[("range", "bytes=70000-70001"), ("if-range", &etag)], part(70_000, 70_001)),
        (&[("range", "bytes=70000-70001"), ("if-range", "\"other\"")], whole.clone()),
        (&[("if-match", "\"other\"")], bare(412)),
        (&[("if-match", &etag), ("if-none-match", "\"other\"")], whole.clone()),
        (&[("if-none-match", &etag)], bare(304)),
        (&[("if-modified-since", LAST_MODIFIED)], bare(304)),
        (&[("if-unmodified-since", earlier)], bare(412)),
    ];

    for (n, (fields, expected)) in cases.iter().enumerate() {
        let check = |state, response| assert!(answer(response) == *expected, "{state}: {fields:?}");
        for role in 0..3 {
            let path = format!("/{n}/{role}");
            origin.put(&path, &file);
            let node = &cluster[cluster.roles::<3>(&path)[role]];
            check("cold", node.request("GET", &path, fields));
            node.get(&path).has_body(&file);
            check("warm", node.request("GET", &path, fields));
        }

        let path = format!("/{n}/filling");
        origin.put(&path, &file);
        let gate = origin.pause_at(LEN - 1);
        let mut first = cluster[0].get(&path);
        assert_eq!(first.take(100), file[..100]);
        let second = cluster[1].request("GET", &path, fields);
        gate.open();
        check("filling", second);
        first.has_body(&file[100..]);
    }
}

#[test]
fn any_range_of_any_size_equals_the_same_slice_of_the_source() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "node.read_ahead = '256KiB'");
    let mut random = fastrand::Rng::with_seed(2);
    let edges = [1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 32 << 10];
    let sizes: Vec<_> = edges.into_iter().chain((0..14).map(|_| random.usize(1..20 * CHUNK))).collect();
    for (n, len) in sizes.into_iter().enumerate() {
        let path = format!("/{n}");
        let file = origin.file(&path, len);
        for _ in 0..12 {
            // Half of the ends fall on or beside a chunk's edge.
            let mut offset = || match random.usize(..len) {
                at if random.bool() => (at / CHUNK * CHUNK + random.usize(..3)).saturating_sub(1).min(len - 1),
                at => at,
            };
            let (a, b) = (offset(), offset());
            let (first, last) = (a.min(b), a.max(b));
            let (range, expected) = match random.u8(..3) {
                0 => (format!("{first}-{last}"), &file[first..=last]),
                1 => (format!("{first}-"), &file[first..]),
                _ => (format!("-{}", len - first), &file[first..]),
            };
            assert_eq!(cluster[random.usize(..3)].get_range(&path, &range).has_body(expected).status, 206);
        }
    }
}

#[test]
fn an_empty_object_is_cached_and_has_no_ranges() {
    let origin = Origin::start();
    origin.put("/empty", b"");
    let node = Node::start(&origin, "");
    assert_eq!(node.get("/empty").has_body(b"").status, 200);
    assert_eq!(node.get("/empty").has_body(b"").header("x-cache"), "hit");
    assert_eq!(node.get_range("/empty", "0-").status, 416);
}

#[test]
fn head_fetches_no_body() {
    let origin = Origin::start();
    origin.file("/clip", LEN);
    let cluster = Cluster::start(3, &origin, "");
    for node in cluster.iter() {
        let response = node.request("HEAD", "/clip", &[]);
        assert_eq!((response.status, response.header("content-length")), (200, LEN.to_string()));
    }
    assert_eq!((origin.requests().len(), origin.bytes_sent()), (1, 0));
}

#[test]
fn replies_say_where_their_bytes_came_from() {
    let origin = Origin::start();
    let (large, small) = (origin.file("/large", CHUNK), origin.file("/small", 100));
    let cluster = Cluster::start(3, &origin, "");
    let marks = |response: Response| ["x-cache", "x-data-source", "cache-status"].map(|name| response.header(name));
    let [primary, secondary, other] = cluster.roles("/large").map(|n| &cluster[n]);
    assert_eq!(marks(primary.get("/large").has_body(&large)), ["miss", "local", "ringside; fwd=miss; detail=origin"]);
    secondary.await_metric("zone_chunks", 1);
    assert_eq!(marks(secondary.get("/large")), ["hit", "local", "ringside; hit; detail=disk"]);
    assert_eq!(marks(other.get("/large")), ["hit", "external", "ringside; hit; detail=peer"]);

    let [primary, _, other] = cluster.roles("/small").map(|n| &cluster[n]);
    assert_eq!(marks(other.get("/small").has_body(&small)), ["miss", "external", "ringside; fwd=miss; detail=origin"]);
    cluster.settle();
    assert_eq!(marks(primary.get("/small")), ["hit", "local", "ringside; hit; detail=memory"]);
}

#[test]
fn different_spellings_never_share_an_entry_or_leave_the_store() {
    let origin = Origin::start();
    origin.script(|request, reply| _ = reply.replace(200, &*request.target).set("cache-control", "max-age=60"));
    let node = Node::start(&origin, "");
    let targets = [
        "/a",
        "/A",
        "/a/",
        "//a",
        "/./a",
        "/b/../a",
        "/%61",
        "/a?",
        "/a?x=1",
        "/a?x=2",
        "/a%3Fx=1",
        "/a%00",
        "/../../node.toml",
        "/%2e%2e/x",
    ];
    for expected in ["miss", "hit"] {
        for target in targets {
            assert_eq!(node.get(target).has_body(target.as_bytes()).header("x-cache"), expected, "{target}");
        }
    }
    node.await_metric("zone_chunks", targets.len());
    let is_numbered =
        |file: &std::path::PathBuf| u64::from_str_radix(file.file_stem().unwrap().to_str().unwrap(), 16).is_ok();
    assert!(files_under(&node.path("data/zones")).iter().all(is_numbered));
}
