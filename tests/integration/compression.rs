//! `compress`.

use std::io::Read;

use crate::support::*;

fn text(edition: usize) -> Vec<u8> {
    (0..20_000).flat_map(|line| format!("{{\"edition\": {edition}, \"line\": {line}}}\n").into_bytes()).collect()
}

fn decoded(mut reply: Response) -> Vec<u8> {
    let (body, mut plain) = (reply.try_body().unwrap(), Vec::new());
    match &*reply.header("content-encoding") {
        "gzip" => flate2::read::GzDecoder::new(&body[..]).read_to_end(&mut plain),
        "br" => brotli::Decompressor::new(&body[..], 4096).read_to_end(&mut plain),
        _ => return body,
    }
    .unwrap();
    assert!(body.len() * 4 < plain.len());
    plain
}

#[test]
fn each_form_has_its_own_etag_and_ranges_are_of_the_plain_bytes() {
    let origin = Origin::start();
    origin.put("/a", &text(1));
    origin.script(|_, reply| _ = reply.set("content-type", "application/geo+json; charset=utf-8").set("etag", "\"a\""));
    let cluster = Cluster::start(3, &origin, "sites.media = { compress = true }");
    for node in cluster.iter() {
        for (taken, coding, etag) in
            [("gzip, br, zstd", "br", "\"a-br\""), ("br;q=0, *", "gzip", "\"a-gzip\""), ("gzip;q=0", "", "\"a\"")]
        {
            let ask = |method, field| node.request(method, "/a", &[("accept-encoding", taken), field]);
            for method in ["GET", "HEAD"] {
                let reply = ask(method, ("if-none-match", "\"a-other\""));
                assert_eq!(
                    ["content-encoding", "etag", "vary"].map(|name| reply.header(name)),
                    [coding, etag, "Accept-Encoding"]
                );
            }
            assert!(decoded(ask("GET", ("a", "b"))) == text(1));
            let unchanged = ask("GET", ("if-none-match", etag));
            assert_eq!((unchanged.status, &*unchanged.header("etag")), (304, etag));
            assert_eq!(ask("GET", ("range", "bytes=10-99")).has_body(&text(1)[10..100]).header("content-encoding"), "");
        }
    }
    assert_eq!(origin.bytes_sent(), text(1).len());

    // Even under the same validator.
    origin.put("/a", &text(2));
    cluster[0].purge("path", "/a");
    cluster
        .iter()
        .for_each(|node| assert!(decoded(node.request("GET", "/a", &[("accept-encoding", "br")])) == text(2)));
}

#[test]
fn a_form_is_made_once_for_all_who_ask() {
    let origin = Origin::start();
    origin.put("/a", &text(1));
    origin.script(|_, reply| _ = reply.set("content-type", "text/plain"));
    let node = Node::start(&origin, "sites.media.compress = true");
    concurrently(20, |_| assert!(decoded(node.request("GET", "/a", &[("accept-encoding", "gzip")])) == text(1)));
    assert_eq!(node.metric("compressions_total"), 1);
}

#[test]
fn only_text_that_may_be_shared_and_transformed_is_compressed() {
    let origin = Origin::start();
    origin.script(|request, reply| {
        let (name, value) = request.target[1..].split_once(':').unwrap();
        reply.replace(200, text(1)).set("content-type", "text/css").set("cache-control", "max-age=60").set(name, value);
    });
    let node = Node::start(&origin, "sites.media.compress = true");
    for (field, coding) in [
        ("content-type:image/svg+xml", "gzip"),
        ("content-type:application/vnd.apple.mpegurl", "gzip"),
        ("content-type:application/vnd.mapbox-vector-tile", "gzip"),
        ("content-type:video/mp4", ""),
        ("cache-control:max-age=60,no-transform", ""),
        ("cache-control:private", ""),
        ("set-cookie:a=b", ""),
    ] {
        let reply = node.request("GET", &format!("/{field}"), &[("accept-encoding", "gzip")]);
        assert_eq!(reply.header("content-encoding"), coding, "{field}");
        assert!(decoded(reply) == text(1));
    }
}
