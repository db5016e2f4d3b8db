//! No secret or token is shown, stored or sent on.

use std::fs;

use super::*;

#[test]
fn no_secret_or_token_appears_anywhere() {
    let (origin, collector) = (Origin::start(), Origin::start());
    collector.script(|_, reply| _ = reply.replace(200, ""));
    let settings = format!(
        "{JWT}\nsites.media.origin_headers.x-key = 'hunter2-for-the-origin'\nlog.access = 'access.log'\ntrace.endpoint = '{}'
         sites.bucket.kind = 'http'\nsites.bucket.origins = ['{}']\nsites.bucket.path_prefix = '/bucket'\n{}",
        collector.url(),
        origin.url(),
        S3.replace("media", "bucket"),
    );
    let mut cluster = Cluster::start(3, &origin, &settings);
    let (good, bad) = (token_for("/"), signed("another", json!({ "exp": 1 })));
    let mut seen = Vec::new();
    for (number, token) in [&good, &bad].into_iter().flat_map(|token| [token; 3]).enumerate() {
        let path = format!("/{number}");
        origin.put(&path, b"file");
        // This node only relays, so all that the origin gets has been in a peer's message, and nothing else of the client's has.
        let [.., relay] = cluster.roles::<3>(&path).map(|at| &cluster[at]);
        let (link, bearer, cookie) =
            (format!("/token={token}{path}?token={token}"), format!("Bearer {token}"), format!("token={token}"));
        let reply = relay.request("GET", &link, &[("authorization", &bearer), ("cookie", &cookie), ("referer", &link)]);
        assert_eq!(reply.status, if *token == good { 200 } else { 401 });
        seen.extend([
            reply.text(),
            relay.get(&format!("/token={token}")).text(),
            relay.get(&format!("//token={token}/a")).text(),
            relay.get(&format!("/bucket{path}")).text(),
        ]);
    }
    cluster.settle();
    for node in cluster.iter_mut() {
        seen.extend(["/", "/metrics", "/api/v1/overview", "/api/v1/cluster"].map(|route| node.admin_get(route).text()));
        seen.extend([
            status_of(node).0,
            String::from_utf8(ringside(&["check", "--config", &node.config()]).stdout).unwrap(),
        ]);
        assert!(seen.last().unwrap().contains("secret_access_key = \"<hidden>\""));
        let written =
            files_under(&node.stop().path("")).into_iter().filter(|file| file.to_str() != Some(&node.config()));
        seen.extend(written.map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()));
    }
    assert!(!collector.requests().is_empty());
    seen.extend(collector.requests().iter().map(|request| String::from_utf8_lossy(&request.body).into_owned()));
    seen.extend(origin.requests().iter().map(|request| format!("{request:?}").replace("hunter2-for-the-origin", "")));
    for secret in [&good, &bad].map(|token| token.rsplit('.').next().unwrap()).into_iter().chain(["hunter2"]) {
        assert_eq!(seen.iter().find(|text| text.contains(secret)), None);
    }
}

#[test]
fn a_wrong_setting_is_named_without_its_value() {
    for (settings, named) in [
        ("access = { kind = 'jwt', secrets = 'hunter2' }", "access.secrets: invalid type, expected a list"),
        ("access = { kind = 'jwt' }", "access.secrets: expected secrets, secret_files"),
        ("access = { secrets = ['hunter2'] }", "access.kind: missing"),
        (
            "access = { kind = 'request', url = 'http://a', secrets = ['hunter2'] }",
            "access.secrets: access of kind \"request\" has no such key",
        ),
        (
            "access = { kind = 'secure-link', secrets = ['a'], template = '$secure_link_expires$uri hunter2' }",
            "access.template: expected",
        ),
        ("access = { kind = 'cloudfront', public_keys = { K = 'node.toml' } }", "access.public_keys: "),
        ("s3 = { secret_access_key = 'hunter2' }", "s3.access_key_id: set both"),
        ("s3 = { secret_access_key = ['hunter2'] }", "s3.secret_access_key: invalid type"),
        ("origin_headers = 'x-key: hunter2'", "origin_headers: invalid type, expected a table"),
        ("origin_headers = { range = 'hunter2' }", "origin_headers: expected a header"),
        ("origins = ['https://s3.eu-west-1.amazonaws.com'], s3 = {}", "origins: expected the bucket"),
        (
            "access = { kind = 'jwt', secrets = ['hunter2'] } }\nsites.twin = { kind = 'http', origins = ['http://a'], hosts = ['b'], cache_key = 'media'",
            "the one without access",
        ),
    ] {
        let mut node = Node::new("a", [127, 0, 0, 1].into(), "http://127.0.0.1:1");
        let output =
            ringside(&["check", "--config", &node.configure(&format!("sites.media = {{ {settings} }}")).config()]);
        let complaint = String::from_utf8(output.stderr).unwrap();
        assert!(
            output.status.code() == Some(2) && complaint.contains(named) && !complaint.contains("hunter2"),
            "{complaint}"
        );
    }
}
