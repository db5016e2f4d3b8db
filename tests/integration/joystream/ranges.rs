//! Ranges and conditions, on verified objects and on those that are not.

use super::*;

/// A range, and the bytes of its 206; none for the whole object with 200.
const RANGES: [(&str, Option<(usize, usize)>); 11] = [
    ("bytes=0-99", Some((0, 99))),
    ("bytes=0-", Some((0, LEN - 1))),
    ("bytes=200000-", Some((200_000, LEN - 1))),
    ("bytes=-100", Some((LEN - 100, LEN - 1))),
    ("bytes=65530-65540", Some((65_530, 65_540))),
    ("bytes=300000-999999", Some((300_000, LEN - 1))),
    ("bytes=0-9,10-19", Some((0, 19))),
    ("bytes=50-99,0-60", Some((0, 99))),
    ("bytes=0-9,100-109", None),
    ("bytes=nonsense", None),
    ("nonsense", None),
];

#[track_caller]
fn check_range(node: &Node, path: &str, bytes: &[u8], (range, part): (&str, Option<(usize, usize)>)) {
    let reply = node.request("GET", path, &[("range", range)]);
    let (first, last) = part.unwrap_or((0, LEN - 1));
    let content_range = part.map_or(String::new(), |_| format!("bytes {first}-{last}/{LEN}"));
    let fields = [("content-range", &*content_range), ("content-length", &(last + 1 - first).to_string())];
    expect(reply, if part.is_some() { 206 } else { 200 }, &fields).has_body(&bytes[first..=last]);
}

#[track_caller]
fn expect_send_error(reply: Response, status: u16) {
    let body = expect_json(expect(reply, status, &[("cache-control", "no-store")]), status);
    assert!(body["type"] == "sendstream_error" && body["message"].is_string(), "{body}");
}

#[test]
fn ranges_are_exact_whether_cold_or_warm() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let (warm_path, warm_bytes) = network.object(1, LEN);
    warm(&cluster, &warm_path, &warm_bytes);
    let mut ids = 2..;
    for node in cluster.iter() {
        for row in RANGES {
            let (path, bytes) = network.object(ids.next().unwrap(), LEN);
            check_range(node, &path, &bytes, row);
            check_range(node, &warm_path, &warm_bytes, row);
        }
        for path in [&network.object(ids.next().unwrap(), LEN).0, &warm_path] {
            let reply = node.get_range(path, &format!("{LEN}-"));
            expect_send_error(expect(reply, 416, &[("content-range", &format!("bytes */{LEN}"))]), 416);
        }
    }
}

#[test]
fn conditions_on_a_hit_go_by_the_etag_alone() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let (path, bytes) = network.object(1, LEN);
    warm(&cluster, &path, &bytes);
    let (etag, range) = (&*etag(&bytes), ("range", "bytes=10-19"));
    for node in cluster.iter() {
        let get = |fields: Fields| node.request("GET", &path, fields);
        let unchanged = [("etag", etag), ("cache-control", FOR_A_YEAR), ("timing-allow-origin", "*")];
        expect(get(&[("if-none-match", etag)]), 304, &unchanged);
        expect(get(&[("if-none-match", &format!("\"other\", W/{etag}"))]), 304, &unchanged);
        expect(get(&[("if-none-match", "\"other\"")]), 200, &[]).has_body(&bytes);
        expect(get(&[("if-match", etag)]), 200, &[]).has_body(&bytes);
        expect_send_error(get(&[("if-match", "\"other\"")]), 412);
        expect(get(&[("if-range", etag), range]), 206, &[]).has_body(&bytes[10..20]);
        expect(get(&[("if-range", "\"other\""), range]), 200, &[]).has_body(&bytes);
        expect(get(&[("if-modified-since", "Fri, 01 Jan 2100 00:00:00 GMT")]), 200, &[]).has_body(&bytes);

        for field in [range, ("range", "bytes=999999-"), ("if-none-match", etag), ("if-match", "\"other\"")] {
            let whole = [("content-length", &*LEN.to_string()), ("content-range", "")];
            expect(node.request("HEAD", &path, &[field]), 200, &whole);
        }
    }
}

#[test]
fn conditions_cannot_vouch_for_unverified_bytes() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let mut ids = 1..;
    for node in cluster.iter() {
        for name in ["if-none-match", "if-match", "if-range"] {
            let (path, bytes) = network.object(ids.next().unwrap(), LEN);
            let value = if name == "if-match" { "\"other\"".into() } else { etag(&bytes) };
            let range = (name == "if-range").then_some(("range", "bytes=10-19"));
            let fields: Vec<_> = [(name, &*value)].into_iter().chain(range).collect();
            let gate = network.storage[0].pause_at(LEN - 1);
            let reply = expect(node.request("GET", &path, &fields), 200, &[("etag", ""), ("cache-control", BRIEFLY)]);
            gate.open();
            reply.has_body(&bytes);
        }
    }
}
