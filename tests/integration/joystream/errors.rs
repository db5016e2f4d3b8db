//! Requests that are wrong, and objects that cannot be had.

use super::*;

#[track_caller]
fn expect_invalid(reply: Response, status: u16) -> Value {
    let body = expect_json(reply, status);
    assert!(body["type"] == "request_validation" && body["message"].is_string(), "{body}");
    assert!(body["errors"][0]["path"].is_string() && body["errors"][0]["message"].is_string(), "{body}");
    body
}

#[test]
fn a_wrong_request_is_refused_before_any_look_up() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let (path, _) = network.object(1, 100);
    for node in cluster.iter() {
        for id in ["abc", "a1", "1a", "-1", "+1", "1.0", "1%20", "..%2f1", "18446744073709551616", "%221%22"] {
            let path = format!("/api/v1/assets/{id}");
            expect_invalid(node.get(&path), 400);
            expect(head(node, &path), 400, &[]);
        }
        for route in [&*path, "/api/v1/status", "/api/v1/buckets"] {
            expect_invalid(node.get(&format!("{route}?download=1")), 400);
            ["POST", "PUT", "DELETE"]
                .into_iter()
                .for_each(|method| _ = expect_invalid(node.request(method, route, &[]), 405));
        }
        ["/api/v1/status", "/api/v1/buckets"].into_iter().for_each(|route| _ = expect(head(node, route), 405, &[]));
        for unknown in ["/api/v1/nothing", "/api/v1/assets", "/api/v1/assets/1/2"] {
            assert_eq!(expect_invalid(node.get(unknown), 404)["message"], "not found");
        }
        ["/", "/assets/1"].into_iter().for_each(|outside| _ = expect(node.get(outside), 404, &[]));
    }
    assert_eq!(network.squid.queries("Assets").len(), 0);

    let (path, bytes) = network.object(u64::MAX, 100);
    cluster[0].get(&path).has_body(&bytes);
}

#[test]
fn a_malformed_hash_or_size_fails_that_object_alone() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    let sha256 = bs58::encode([&[0x12, 0x20][..], &[7; 32]].concat()).into_string();
    let hashes = ["", "0OIl", "gW9T5gSXhg", &sha256, "\"\r\nx-injected: 1", &"g".repeat(100_000)];
    let faults = hashes.map(|text| ("hash", text)).into_iter().chain(["", "-1", "1e3"].map(|text| ("size", text)));
    for (id, (field, text)) in (1..).zip(faults) {
        let ((path, _), (sound_path, sound_bytes)) = (network.object(id, 100), network.object(id + 100, 100));
        network.squid.edit(|catalogue| {
            let object = catalogue.object(id);
            *(if field == "hash" { &mut object.ipfs_hash } else { &mut object.size }) = text.into();
        });
        concurrently(3, |n| {
            let message = expect_exception(cluster[n].get(&path), 502);
            assert!(message.to_lowercase().contains(field) && message.len() < 1000, "{message}");
            cluster[n].get(&sound_path).has_body(&sound_bytes);
        });
        assert_eq!(network.storage_requests(id), 0);
    }
}

#[test]
fn an_object_that_no_storage_node_gives_is_a_bad_gateway() {
    let network = Network::start(3);
    let cluster = network.cluster("");
    network.storage[1].go_down();
    network.storage[2].script(|_, reply| _ = reply.replace(500, r#"{"type":"error","message":"disk"}"#));
    network.squid.edit(|catalogue| catalogue.objects.insert(1, DataObject::of(b"held by nobody")));
    network.object(2, 100);
    network.place(2, &[], &[BUCKET]);
    for node in cluster.iter() {
        for id in [1, 2] {
            let message = expect_exception(node.get(&asset(id)), 502);
            assert!(message.contains("storage"), "{message}");
            expect(head(node, &asset(id)), 200, &[("x-cache", "miss")]);
        }
    }
    network.storage[0].hold(1, b"held by nobody");
    cluster[0].get(&asset(1)).has_body(b"held by nobody");
}

#[test]
fn a_download_is_no_longer_pending_once_its_failure_is_known() {
    let network = Network::start(1);
    let node = network.node("");
    let (path, _) = network.object(1, 100);
    network.place(1, &[], &[BUCKET]);
    // Each round is a race between the next request and the download's last steps.
    for _ in 0..300 {
        expect_exception(node.get(&path), 502);
        expect(head(&node, &path), 200, &[("x-cache", "miss")]);
    }
}

#[test]
fn storage_that_never_answers_is_a_gateway_timeout() {
    let network = Network::start(1);
    let node = network.node("sites.assets.origin_timeout = '500ms'");
    for (id, method) in [(1, "HEAD"), (2, "GET")] {
        let gate = network.storage[0].stall(method);
        expect_exception(node.get(&network.object(id, LEN).0), 504);
        gate.open();
    }
}
