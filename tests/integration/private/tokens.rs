//! Access of kind `jwt`.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use jsonwebtoken::Algorithm;

use super::*;
use crate::support::wms::Wms;

#[test]
fn every_carrier_opens_one_shared_copy_and_nothing_else_does() {
    let origin = Origin::start();
    let film = origin.file("/films/a.mp4?v=1", 1000);
    origin.script(|_, reply| {
        _ = reply.set("cache-control", "public, s-maxage=99, max-age=60").set("surrogate-control", "max-age=9")
    });
    let cluster = Cluster::start(3, &origin, JWT);
    for (viewer, node) in cluster.iter().enumerate() {
        let token = signed(SECRET, json!({ "exp": in_an_hour(), "path": "/films", "sub": viewer }));
        let (bearer, cookie) = (format!("bearer {token}"), format!("a=b; token={token}"));
        for (target, fields) in [
            ("/films/a.mp4?v=1".into(), &[("cookie", &*cookie)][..]),
            ("/films/a.mp4?v=1".into(), &[("authorization", &*bearer)]),
            (format!("/films/a.mp4?token={token}&v=1"), &[("cookie", "token=stale")]),
            (format!("/token={token}/films/a.mp4?v=1"), &[]),
        ] {
            let reply = node.request("GET", &target, fields).has_body(&film);
            assert_eq!([reply.header("cache-control"), reply.header("surrogate-control")], ["private, max-age=60", ""]);
        }
        for (method, field) in [
            ("GET", ("a", "b")),
            ("HEAD", ("a", "b")),
            ("GET", ("range", "bytes=0-9")),
            ("GET", ("if-none-match", "*")),
            ("POST", ("a", "b")),
        ] {
            let reply = node.request(method, "/films/a.mp4?v=1", &[field]);
            assert_eq!(
                (reply.status, reply.header("www-authenticate"), reply.header("etag")),
                (401, "Bearer".into(), "".into())
            );
        }
    }
    let [request] = &origin.requests()[..] else { panic!("{:?}", origin.requests()) };
    assert_eq!(request.header("cookie"), "a=b");
}

#[test]
fn a_token_must_be_signed_dated_and_for_this_path() {
    let origin = Origin::start();
    origin.script(|_, reply| _ = reply.replace(200, "file"));
    let (node, now) = (Node::start(&origin, JWT), get_current_timestamp());
    let unsigned = |algorithm: &str| {
        let parts = [json!({ "alg": algorithm }), json!({ "exp": in_an_hour() })]
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
        format!("{}.{}.", parts[0], parts[1])
    };
    let longer_hash = Header::new(Algorithm::HS512);
    let other_algorithm = jsonwebtoken::encode(
        &longer_hash,
        &json!({ "exp": in_an_hour() }),
        &EncodingKey::from_secret(SECRET.as_bytes()),
    );
    for (token, status) in [
        (signed(SECRET, json!({ "exp": in_an_hour(), "aud": "anyone" })), 200),
        (signed("another", json!({ "exp": in_an_hour() })), 401),
        (signed(SECRET, json!({})), 401),
        (signed(SECRET, json!({ "exp": now - 1 })), 401),
        (signed(SECRET, json!({ "exp": "never" })), 401),
        (signed(SECRET, json!({ "exp": in_an_hour(), "nbf": now + 600 })), 401),
        (signed(SECRET, json!({ "exp": in_an_hour(), "path": null })), 401),
        (token_for(""), 403),
        (unsigned("none"), 401),
        (unsigned("HS256"), 401),
        (other_algorithm.unwrap(), 401),
        ("a.b".into(), 401),
    ] {
        assert_eq!(status_with(&node, "/a", &token), status, "{token}");
    }

    let token = token_for("/my films/été");
    for (path, status) in [
        ("/my%20films/%C3%A9t%c3%a9", 200),
        ("/my%20films/%C3%A9t%C3%A9/a/b.ts", 200),
        ("/my%20films/%C3%A9t%C3%A92", 403),
        ("/my%20films", 403),
        ("//my%20films/%C3%A9t%C3%A9/a", 403),
    ] {
        assert_eq!(status_with(&node, path, &token), status, "{path}");
    }
    for climb in ["..", "%2e%2E", ".%2e", "%252e%252e", "..;x", "a%2f..%2f..", "a\\..\\..", "/.."] {
        assert_eq!(status_with(&node, &format!("/a/{climb}/secret"), &token_for("/a")), 403, "{climb}");
    }
}

#[test]
fn a_token_that_was_good_is_refused_once_it_has_expired() {
    let origin = Origin::start();
    origin.file("/a", 10);
    let node = Node::start(&origin, JWT);
    let mut token = String::new();
    eventually("a brief token is taken", || {
        token = signed(SECRET, json!({ "exp": get_current_timestamp() + 2 }));
        status_with(&node, "/a", &token) == 200
    });
    eventually("it is refused", || status_with(&node, "/a", &token) == 401);
}

#[test]
fn no_spelling_reaches_a_protected_path_through_an_open_site() {
    let origin = Origin::start();
    origin.script(|_, reply| _ = reply.replace(200, "file"));
    let open = format!("sites.open = {{ kind = 'http', origins = ['{}'] }}", origin.url());
    let node = Node::start(&origin, &format!("{JWT}\nsites.media.path_prefix = '/private'\n{open}"));
    for path in [
        "//private/a",
        "/%70rivate/a",
        "/./private/a",
        "/x/../private/a",
        "/private%2Fa",
        "/private;x/a",
        "//private/..;/../a",
    ] {
        assert_eq!(node.get(path).status, 403, "{path}");
    }
    assert!(origin.requests().is_empty());
    for path in ["/privateer", "//a%20b", "/token=x/a"] {
        assert_eq!((node.get(path).status, &*origin.requests().pop().unwrap().target), (200, path));
    }
}

#[test]
fn secrets_rotate_at_a_reload_and_take_their_tokens_with_them() {
    let origin = Origin::start();
    origin.file("/a", 10);
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    let write = |node: &Node, secrets: [&str; 2]| {
        ["0", "1"]
            .iter()
            .zip(secrets)
            .for_each(|(file, secret)| std::fs::write(node.path(file), format!("{secret}\r\n")).unwrap())
    };
    write(&node, ["second", "first"]);
    node.configure("sites.media.access = { kind = 'jwt', secret_files = ['0', '1'] }").run();
    let tokens = ["first", "second", "third"].map(|secret| signed(secret, json!({ "exp": in_an_hour() })));
    assert_eq!(tokens.each_ref().map(|token| status_with(&node, "/a", token)), [200, 200, 401]);
    write(&node, ["third", "second"]);
    node.reload();
    assert_eq!(tokens.each_ref().map(|token| status_with(&node, "/a", token)), [401, 200, 200]);
    assert_eq!(origin.requests().len(), 1);
}

struct Issuer(&'static str, rcgen::KeyPair);

impl Issuer {
    fn new(id: &'static str) -> Self {
        Self(id, rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap())
    }

    fn token(&self, audience: &str) -> String {
        let header = Header { kid: Some(self.0.into()), ..Header::new(Algorithm::ES256) };
        let key = EncodingKey::from_ec_der(self.1.serialized_der());
        jsonwebtoken::encode(&header, &json!({ "exp": in_an_hour(), "aud": audience }), &key).unwrap()
    }

    fn publish(&self, server: &Server) {
        let [x, y] = [1, 33].map(|at| BASE64_URL_SAFE_NO_PAD.encode(&self.1.public_key_raw()[at..at + 32]));
        let secret = json!({ "kty": "oct", "alg": "HS256", "k": BASE64_URL_SAFE_NO_PAD.encode(SECRET) });
        let keys = json!({ "keys": [{ "kty": "new" }, secret, { "kty": "EC", "crv": "P-256", "kid": self.0, "x": x, "y": y }] });
        server.put("/keys", keys.to_string().as_bytes());
    }
}

#[test]
fn a_public_key_verifies_a_token_once_and_never_serves_as_a_secret() {
    let (origin, issuer) = (Origin::start(), Issuer::new("one"));
    let segments = origin.files(20, 10);
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    std::fs::write(node.path("key.pem"), issuer.1.public_key_pem()).unwrap();
    node.configure("sites.media.access = { kind = 'jwt', public_keys = ['key.pem'], audience = 'films' }").run();
    let token = issuer.token("films");
    segments.iter().for_each(|(path, bytes)| _ = node.get(&format!("/token={token}{path}")).has_body(bytes));
    assert_eq!(node.metric("signature_checks_total"), 1);

    let confused = signed(&issuer.1.public_key_pem(), json!({ "exp": in_an_hour(), "aud": "films" }));
    for token in [confused, issuer.token("mail"), Issuer::new("one").token("films")] {
        assert_eq!(status_with(&node, &segments[0].0, &token), 401);
    }
}

#[test]
fn published_keys_follow_their_set_and_outlast_its_server() {
    let (origin, server, [old, new]) = (Origin::start(), Origin::start(), ["old", "new"].map(Issuer::new));
    origin.file("/a", 10);
    old.publish(&server);
    let node =
        Node::start(&origin, &format!("sites.media.access = {{ kind = 'jwt', jwks_url = '{}/keys' }}", server.url()));
    let old_token = old.token("any");
    assert_eq!([status_with(&node, "/a", &old_token), status_with(&node, "/a", &token_for("/"))], [200, 401]);

    new.publish(&server);
    eventually("the new key is taken", || status_with(&node, "/a", &new.token("any")) == 200);
    assert_eq!(status_with(&node, "/a", &old_token), 401);
    node.await_metric("problems", 0);

    server.script(|_, reply| _ = reply.replace(500, ""));
    eventually("the status says so", || {
        assert_eq!(status_with(&node, "/a", &old_token), 401);
        status_of(&node).0.contains("is failing: it answered 500")
    });
    assert_eq!(status_with(&node, "/a", &new.token("again")), 200);
}

#[test]
fn every_route_of_a_layer_is_guarded_and_its_documents_carry_the_token() {
    let (origin, wms) = (Origin::start(), Wms::start());
    let layer = |name| {
        format!(
            "sites.{name} = {{ kind = 'tiles', origins = ['{}/wms'], wms_layers = 'land', metatile = 1 }}\n",
            wms.url()
        )
    };
    // Whichever of them answers the routes that they share.
    for (closed, open) in [("alpha", "omega"), ("omega", "alpha")] {
        let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
        node.configure(&(layer(closed) + &layer(open))).configure(&JWT.replace("media", closed)).run();
        let (token, get_tile) = (token_for("/"), "/wmts?request=GetTile&tilematrix=0&tilerow=0&tilecol=0&LAYER=");
        let routes = [
            "/tiles/*/0/0/0.png",
            "/tms/1.0.0/*/0/0/0.png",
            "/tiles/*.json",
            "/tiles/*/",
            "/tms/1.0.0/*",
            &format!("{get_tile}*"),
        ];
        for route in routes {
            let [guarded, free] = [closed, open].map(|name| route.replace('*', name));
            let statuses = [
                node.get(&guarded).status,
                node.get(&format!("/token={token}{guarded}")).status,
                node.get(&free).status,
            ];
            assert_eq!(statuses, [401, 200, 200], "{guarded}");
        }
        for listing in ["/tms/1.0.0/", "/wmts/1.0.0/WMTSCapabilities.xml", "/wmts?request=GetCapabilities"] {
            let [strangers, members] =
                [String::new(), format!("/token={token}")].map(|start| node.get(&(start + listing)).text());
            assert!(strangers.contains(open) && !strangers.contains(closed), "{strangers}");
            assert!(members.contains(open) && members.contains(closed), "{members}");
        }
        let template = node.get(&format!("/tiles/{closed}.json?token={token}")).json()["tiles"][0].clone();
        assert_eq!(template, format!("http://localhost/token={token}/tiles/{closed}/{{z}}/{{x}}/{{y}}.png"));
        let link = sign(&node, &[&format!("/tiles/{closed}.json")]);
        assert_eq!([link.clone(), link.replace("tile.json", "0/0/0.png")].map(|link| node.get(&link).status), [200; 2]);
        let preflight = [("origin", "https://a.test"), ("access-control-request-method", "GET")];
        assert_eq!(node.request("OPTIONS", &format!("/tiles/{closed}/0/0/0.png"), &preflight).status, 204);
    }
}

#[test]
fn a_joystream_site_is_guarded_too() {
    let network = crate::support::joystream::Network::start(1);
    let ((path, bytes), node) = (network.object(1, 1000), network.node(&JWT.replace("media", "assets")));
    node.get(&format!("{path}?token={}", token_for("/"))).has_body(&bytes);
    assert_eq!([&*path, "/api/v1/status", "/api/v1/buckets"].map(|path| node.get(path).status), [401; 3]);
}

#[test]
fn sign_prints_a_link_for_one_file_or_for_a_playlists_folder() {
    let origin = Origin::start();
    let files = ["/my%20film/index.m3u8", "/my%20film/0.ts", "/other.ts"].map(|path| (path, origin.file(path, 10)));
    let node = Node::start(&origin, JWT);
    for (arguments, statuses) in [
        (&["--site", "media", "--expires", "1h", "/my film/index.m3u8"][..], [200, 200, 403]),
        (&["/my%20film/0.ts"], [403, 200, 403]),
        (&["/other.ts", "--scope", "/"], [200; 3]),
    ] {
        let link = sign(&node, arguments);
        assert_eq!(node.get(&link).status, 200);
        let start = &link[..=link[1..].find('/').unwrap()];
        assert_eq!(
            files.each_ref().map(|(path, _)| node.get(&format!("{start}{path}")).status),
            statuses,
            "{arguments:?}"
        );
    }
}
