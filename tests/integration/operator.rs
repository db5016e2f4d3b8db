//! Argus's operator API and its tokens.

use std::{
    io::{ErrorKind, Read},
    net::{SocketAddr, TcpListener},
};

use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp as now};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{certificates::Authority, joystream::*, *};

const JSON: (&str, &str) = ("content-type", "application/json");

fn sign(algorithm: Algorithm, secret: &str, claims: &Value) -> String {
    jsonwebtoken::encode(&Header::new(algorithm), claims, &EncodingKey::from_secret(secret.as_bytes())).unwrap()
}

/// As the stock CLI makes them.
fn claims(route: &str, body: &Value) -> Value {
    json!({ "reqUrl": format!("/api/v1/{route}"), "reqBody": body, "iat": now(), "exp": now() + 60 })
}

/// The status and the JSON body, which is null if the body is empty.
fn post(node: &Node, route: &str, token: &str, fields: Fields, body: &str) -> (u16, Value) {
    let token = format!("bearer {token}");
    let fields = [fields, &[("authorization", &token)]].concat();
    let reply = send(connect(node.admin).unwrap(), "POST", &format!("/api/v1/{route}"), &fields, body.as_bytes());
    let reply = reply.unwrap();
    let (status, text) = (reply.status, reply.text());
    (status, if text.is_empty() { Value::Null } else { serde_json::from_str(&text).unwrap() })
}

fn order(node: &Node, route: &str, body: Value) -> (u16, Value) {
    post(node, route, &sign(Algorithm::HS256, ADMIN_SECRET, &claims(route, &body)), &[JSON], &body.to_string())
}

const DONE: (u16, Value) = (200, Value::Null);

fn conflict(message: &str) -> (u16, Value) {
    (409, json!({ "message": message }))
}

#[track_caller]
fn assert_invalid((status, body): (u16, Value), expected: u16, words: &str) {
    assert_eq!((status, &body["type"]), (expected, &json!("request_validation")), "{body}");
    assert!(body["message"].as_str().unwrap().contains(words) && body["errors"][0]["path"].is_string(), "{body}");
}

fn buckets(node: &Node) -> Value {
    serde_json::from_str(&node.get("/api/v1/buckets").text()).unwrap()
}

fn is_closed(node: &Node) -> bool {
    connect(node.http).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
}

#[test]
fn a_stopped_node_refuses_clients_and_serves_its_peers_until_it_is_started() {
    let origin = Origin::start();
    let bytes = origin.file("/clip", 3 * CHUNK);
    let cluster = Cluster::start(3, &origin, "cluster.replicas = 1");
    let [owner, other] = cluster.roles("/clip").map(|n| &cluster[n]);
    owner.get("/clip").has_body(&bytes);
    let fetches = origin.requests().len();

    assert_eq!(order(owner, "start-api", json!({})), conflict("Already started"));
    assert_eq!(order(owner, "stop-api", json!({})), DONE);
    assert!(is_closed(owner));
    assert_eq!(order(owner, "stop-api", json!({})), conflict("Already stopped"));
    assert_eq!(["/readyz", "/healthz"].map(|route| owner.admin_get(route).status), [503, 200]);
    other.get("/clip").has_body(&bytes);

    for _ in 0..3 {
        assert_eq!(order(owner, "start-api", json!({})), DONE);
        assert_eq!(owner.admin_get("/readyz").status, 200);
        owner.get("/clip").has_body(&bytes);
        assert_eq!(order(owner, "stop-api", json!({})), DONE);
        assert!(is_closed(owner));
    }
    assert_eq!(origin.requests().len(), fetches);
}

#[test]
fn a_transfer_outlasts_a_stop_and_a_start() {
    let origin = Origin::start();
    let bytes = origin.file("/clip", CHUNK);
    let gate = origin.pause_at(1024);
    let mut node = Node::start(&origin, "node.drain_timeout = '1m'");
    let mut transfer = node.get("/clip");
    assert_eq!(transfer.take(1024), bytes[..1024]);

    assert_eq!(order(&node, "stop-api", json!({})), DONE);
    assert!(is_closed(&node));
    assert_eq!(order(&node, "start-api", json!({})), DONE);
    let later = node.get("/clip");
    gate.open();
    transfer.has_body(&bytes[1024..]);
    later.has_body(&bytes);

    assert_eq!(order(&node, "stop-api", json!({})), DONE);
    node.stop();
}

#[test]
fn a_stop_ends_idle_connections_and_a_start_brings_tls_back() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let bytes = origin.file("/page", 10);
    let secure = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let mut node = Node::new("a", secure.ip(), &origin.url());
    authority.issue("one.example").write(&node.path("one.example"));
    let certificates = "[{ cert_file = 'one.crt', key_file = 'one.key' }]";
    node.configure(&format!(
        "http = {{ tls_listen = ['{secure}'], certificates = {certificates}, keep_alive = '10m' }}"
    ));
    let mut idle = node.configure("node.drain_timeout = '10m'").run().get("/page").has_body(&bytes);

    assert_eq!(order(&node, "stop-api", json!({})), DONE);
    assert!(connect(secure).is_err());
    assert_eq!(idle.stream.read(&mut [0]).unwrap(), 0);
    assert_eq!(order(&node, "start-api", json!({})), DONE);
    let stream = authority.connect("one.example", connect(secure).unwrap());
    send(stream, "GET", "/page", &[], b"").unwrap().has_body(&bytes);
}

#[test]
fn a_second_signal_cuts_off_what_a_stop_left_draining() {
    let origin = Origin::start();
    origin.file("/clip", CHUNK);
    let _gate = origin.pause_at(1024);
    let mut node = Node::start(&origin, "node.drain_timeout = '10m'");
    let mut transfer = node.get("/clip");
    assert_eq!(order(&node, "stop-api", json!({})), DONE);

    node.signal(Signal::TERM);
    eventually("the node is leaving", || node.admin_get("/readyz").text() == "leaving\n");
    assert_eq!(order(&node, "shutdown", json!({})), conflict("Already shutting down"));
    node.signal(Signal::TERM);
    assert_eq!(transfer.try_body().unwrap_err().kind(), ErrorKind::UnexpectedEof);
    node.await_exit();
}

#[test]
fn a_port_taken_meanwhile_is_named_and_keeps_all_ports_closed() {
    let origin = Origin::start();
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    let second = format!("127.0.0.1:{}", free_port());
    node.configure(&format!("http.listen = ['{}', '{second}']", node.http)).run();
    assert_eq!(order(&node, "stop-api", json!({})), DONE);

    let squatter = TcpListener::bind(&second).unwrap();
    let (status, body) = order(&node, "start-api", json!({}));
    assert_eq!((status, &body["type"]), (500, &json!("exception")));
    assert!(body["message"].as_str().unwrap().contains(&format!("cannot listen on {second}")) && is_closed(&node));
    drop(squatter);
    // A node that another test is spawning may hold a copy of the socket for a moment.
    eventually("the ports open", || order(&node, "start-api", json!({})) == DONE);
    assert_eq!(send(connect(second.parse().unwrap()).unwrap(), "GET", "/none", &[], b"").unwrap().status, 404);
}

#[test]
fn shutdown_tells_the_peers_finishes_transfers_and_exits() {
    let origin = Origin::start();
    let bytes = origin.file("/clip", CHUNK);
    let gate = origin.pause_at(1024);
    let mut cluster = Cluster::start(3, &origin, "node.drain_timeout = '1m'");
    let transfer = cluster[0].get("/clip");

    assert_eq!(order(&cluster[0], "shutdown", json!({})), DONE);
    assert_eq!(order(&cluster[0], "shutdown", json!({})), conflict("Already shutting down"));
    cluster[1].await_state("a", "leaving");
    eventually("the port closes", || is_closed(&cluster[0]));
    assert_eq!(order(&cluster[0], "start-api", json!({})), conflict("Already shutting down"));
    gate.open();
    transfer.has_body(&bytes);
    cluster[0].await_exit();
    cluster[1].get("/clip").has_body(&bytes);
}

#[test]
fn a_new_assignment_holds_on_that_node_alone_until_it_restarts() {
    let network = Network::start(1);
    let (path, bytes) = network.object(7, 1000);
    let mut cluster = network.cluster("");
    cluster[0].get(&path).has_body(&bytes);
    let statuses = |cluster: &Cluster| cluster.iter().map(|node| node.get(&path).status).collect::<Vec<_>>();

    assert_eq!(order(&cluster[0], "set-buckets", json!({ "buckets": ["0:2", "1:0"], "unknown": 1 })), DONE);
    assert_eq!(order(&cluster[0], "set-worker", json!({ "workerId": WORKER, "unknown": 1 })), DONE);
    assert_eq!(buckets(&cluster[0]), json!({ "bucketIds": ["0:2", "1:0"] }));
    assert_eq!(buckets(&cluster[1]), json!({ "bucketIds": [BUCKET] }));
    assert_eq!(statuses(&cluster), [421, 200, 200]);

    assert_eq!(order(&cluster[0], "set-buckets", json!({})), DONE);
    assert_eq!(buckets(&cluster[0]), json!({ "allByWorkerId": WORKER }));
    assert_eq!(statuses(&cluster), [200, 200, 200]);
    assert_eq!(order(&cluster[0], "set-worker", json!({ "workerId": 0 })), DONE);
    assert_eq!(statuses(&cluster), [421, 200, 200]);

    cluster[0].configure("sites.assets.lookup_ttl = '2m'").reload();
    assert_eq!(buckets(&cluster[0]), json!({ "allByWorkerId": 0 }));
    cluster[0].stop().run();
    assert_eq!(buckets(&cluster[0]), json!({ "bucketIds": [BUCKET] }));
}

#[test]
fn a_bad_body_is_refused_and_changes_nothing() {
    let network = Network::start(0);
    let node = network.node("");
    for worker in [json!(-1), json!(1.5), json!("3"), json!(null), json!(1u64 << 40)] {
        assert_invalid(order(&node, "set-worker", json!({ "workerId": worker })), 400, "workerId");
    }
    assert_invalid(order(&node, "set-worker", json!({})), 400, "workerId");
    assert_invalid(order(&node, "set-worker", json!([3])), 400, "expected an object");
    for list in [json!([]), json!(null), json!("0:1"), json!(["0:2", "x"]), json!([1]), json!(vec!["0:2"; 1001])] {
        assert_invalid(order(&node, "set-buckets", json!({ "buckets": list })), 400, "buckets");
    }
    assert_invalid(post(&node, "stop-api", ADMIN_SECRET, &[JSON], "{"), 400, "bad JSON");
    assert_invalid(post(&node, "stop-api", ADMIN_SECRET, &[JSON], &" ".repeat((64 << 10) + 1)), 413, "64KiB");
    for route in ["set-worker", "set-buckets"] {
        for fields in [&[][..], &[("content-type", "text/plain")]] {
            assert_invalid(post(&node, route, ADMIN_SECRET, fields, r#"{"workerId":1}"#), 415, "application/json");
        }
    }
    assert_eq!(buckets(&node), json!({ "bucketIds": [BUCKET] }));
    assert_invalid(order(&Node::start(&Origin::start(), ""), "set-buckets", json!({})), 404, "no joystream site");
}

#[test]
fn a_faulty_token_is_401_on_every_route() {
    let origin = Origin::start();
    let node = Node::start(&origin, "");
    let body = json!({ "path": "/a" });
    for route in ["stop-api", "start-api", "shutdown", "set-worker", "set-buckets", "purge", "warm"] {
        let good = claims(route, &body);
        let with = |claim: &str, value: Value| {
            let mut claims = good.as_object().unwrap().clone();
            claims.insert(claim.into(), value);
            claims.retain(|_, value| !value.is_null());
            sign(Algorithm::HS256, ADMIN_SECRET, &claims.into())
        };
        let signed = sign(Algorithm::HS256, ADMIN_SECRET, &good);
        let [header, payload, _] = signed.split('.').collect::<Vec<_>>()[..] else { panic!("{signed}") };
        // {"alg":"none"}
        let no_algorithm = "eyJhbGciOiJub25lIn0";
        for (token, words) in [
            (String::new(), "expected Authorization"),
            ("wrong".into(), "neither"),
            (format!("{no_algorithm}.{payload}."), "neither"),
            (format!("{header}.{payload}."), "another secret"),
            (sign(Algorithm::HS256, "another", &good), "another secret"),
            (with("exp", json!(now())), "expired"),
            (with("exp", json!("never")), "bad claims"),
            (with("iat", json!(now() - 300)), "expired"),
            (with("iat", Value::Null), "iat"),
            (with("nbf", json!(now() + 3600)), "not valid yet"),
            (with("reqUrl", json!("/api/v1/other")), "another URL"),
            (with("reqUrl", json!(format!("/api/v1/{route}?a"))), "another URL"),
            (with("reqBody", json!({ "path": "/b" })), "another body"),
            (with("reqBody", json!(body.to_string())), "another body"),
            (with("reqBody", Value::Null), "reqBody"),
        ] {
            assert_invalid(post(&node, route, &token, &[JSON], &body.to_string()), 401, words);
        }
    }
    assert!(node.admin_get("/readyz").status == 200 && !node.log().contains("an operator"));
}

#[test]
fn every_form_of_a_good_token_is_taken() {
    let origin = Origin::start();
    origin.file("/a", 10);
    let node = Node::start(&origin, "");
    for algorithm in [Algorithm::HS256, Algorithm::HS384, Algorithm::HS512] {
        let body = json!({ "path": "/a", "site": "media" });
        let claims = json!({ "reqUrl": "/api/v1/warm?x=1", "reqBody": body, "iat": now() - 100, "nbf": now() });
        let token = sign(algorithm, ADMIN_SECRET, &claims);
        let warmed = post(&node, "warm?x=1", &token, &[], r#"{ "site": "media", "path": "/a" }"#);
        assert_eq!(warmed, (200, json!({ "bytes": 10 })));
    }
    assert_eq!(order(&node, "purge", json!({ "path": "/a" })), (200, json!({ "applied": ["a"], "pending": [] })));
    let for_no_body = sign(Algorithm::HS256, ADMIN_SECRET, &claims("stop-api", &json!({})));
    assert_eq!(post(&node, "stop-api", &for_no_body, &[], ""), DONE);
    assert_eq!(post(&node, "start-api", ADMIN_SECRET, &[], ""), DONE);
}

#[test]
fn the_node_commands_reach_every_route() {
    let network = Network::start(0);
    let mut node = network.node("");
    let config = node.config();
    let run = |words: &str| {
        let output = ringside(&[&["node"], &words.split(' ').collect::<Vec<_>>()[..], &["-c", &config]].concat());
        (output.status.code().unwrap(), String::from_utf8(output.stderr).unwrap())
    };
    let done = (0, String::new());
    for (words, expected) in [
        ("set-buckets --bucketIds 0:2 0:3", json!({ "bucketIds": ["0:2", "0:3"] })),
        ("set-buckets --bucket-ids 1:1,1:2", json!({ "bucketIds": ["1:1", "1:2"] })),
        ("set-worker -w 9", json!({ "bucketIds": ["1:1", "1:2"] })),
        ("set-buckets --all", json!({ "allByWorkerId": 9 })),
    ] {
        assert_eq!((run(words), buckets(&node)), (done.clone(), expected));
    }
    for words in ["set-buckets", "set-buckets --all --bucketIds 0:1", "set-buckets --bucketIds x", "shutdown -s wrong"]
    {
        assert_eq!(run(words).0, 2, "{words}");
    }
    assert!(run("stop-public-api") == done && is_closed(&node));
    assert_eq!(run("stop-public-api"), (1, "ringside: Already stopped\n".into()));
    assert!(run("start-public-api") == done && !is_closed(&node));
    assert_eq!(run("shutdown"), done);
    node.await_exit();
}

#[test]
fn the_commands_never_send_the_secret() {
    let listener = Origin::start();
    listener.script(|_, reply| _ = reply.replace(200, ""));
    assert!(ringside(&["node", "shutdown", "-u", &listener.url(), "-s", ADMIN_SECRET]).status.success());
    let token = listener.requests()[0].header("authorization");
    assert!(token.starts_with("Bearer ey") && !token.contains(ADMIN_SECRET), "{token}");
}
