//! Access of the kinds `secure-link` and `cloudfront`. The interop suite has links that other programs make and take.

use base64::{Engine, prelude::BASE64_STANDARD};
use rcgen::SigningKey;

use super::*;

#[test]
fn a_secure_link_is_for_its_decoded_path_and_its_time() {
    let origin = Origin::start();
    origin.script(|_, reply| _ = reply.replace(200, "file"));
    let access = "kind = 'secure-link', secrets = ['newer', 'secret'], template = '{expires}{path}{address} {secret}'";
    let node = Node::start(&origin, &format!("sites.media.access = {{ {access} }}"));
    // The example of nginx's manual.
    let hash = "md5=_e4Nc3iduzkWRm01TBBNYw";
    for (link, served) in [
        (format!("/s/link?{hash}&expires=2147483647"), Some("/s/link")),
        (format!("//s//%6cink?a=1&expires=2147483647&{hash}%3D%3D&b"), Some("/s/%6cink?a=1&b")),
        (format!("/s/./link?c&{}&Expires=2147483647", hash.replace("md5", "MD5")), Some("/s/link?c")),
        (format!("/s/link2?{hash}&expires=2147483647"), None),
        (format!("/s/link?{hash}&expires=2147483648"), None),
        (format!("/s/link?{hash}"), None),
        ("/s/link?md5=&expires=2147483647".into(), None),
        ("/s/link".into(), None),
    ] {
        let before = origin.requests().len();
        assert_eq!(node.get(&link).status, if served.is_some() { 200 } else { 403 }, "{link}");
        assert_eq!(origin.requests().get(before).map(|request| &*request.target), served);
    }
    assert_eq!(node.get(&sign(&node, &["/é +.mp4?v=1", "--address", "127.0.0.1"])).status, 200);
    assert_eq!(node.get(&sign(&node, &["/a", "--address", "127.0.0.2"])).status, 403);
    let brief = sign(&node, &["/a", "--address", "127.0.0.1", "--expires", "0s"]);
    eventually("the link expires", || node.get(&brief).text() == "the link has expired\n");
}

#[test]
fn a_cloudfront_policy_holds_for_its_resource_its_dates_and_its_address() {
    let (origin, key) = (Origin::start(), rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    origin.script(|_, reply| _ = reply.replace(200, "file").set("cache-control", "max-age=60"));
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    std::fs::write(node.path("key.pem"), key.public_key_pem()).unwrap();
    node.configure("sites.media.access = { kind = 'cloudfront', public_keys = { K1 = 'key.pem' } }").run();
    let encoded = |bytes: &[u8]| BASE64_STANDARD.encode(bytes).replace('+', "-").replace('/', "~").replace('=', "_");
    let cookies = |more: Value| {
        let mut condition = json!({ "DateLessThan": { "AWS:EpochTime": in_an_hour() } });
        condition.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let policy =
            json!({ "Statement": [{ "Resource": "https://localhost/films/*", "Condition": condition }] }).to_string();
        let (policy, signature) = (encoded(policy.as_bytes()), encoded(&key.sign(policy.as_bytes()).unwrap()));
        format!(
            "CloudFront-Policy={policy}; CloudFront-Signature={signature}; CloudFront-Key-Pair-Id=K1; CloudFront-Hash-Algorithm=SHA256"
        )
    };
    let status = |path, cookies: &str| node.request("GET", path, &[("cookie", cookies)]).status;

    let good = cookies(json!({ "IpAddress": { "AWS:SourceIp": "127.0.0.0/8" } }));
    assert_eq!(
        ["/films/a", "/films/b?c", "/film", "/films/../a"].map(|path| status(path, &good)),
        [200, 200, 403, 403]
    );
    assert_eq!(node.metric("signature_checks_total"), 1);
    assert_eq!(node.get(&format!("/films/a?{}", good.replace("CloudFront-", "").replace("; ", "&"))).status, 200);
    assert!(
        origin.requests().len() == 2 && origin.requests().iter().all(|request| request.header("cookie").is_empty())
    );
    for bad in [
        cookies(json!({ "IpAddress": { "AWS:SourceIp": "10.0.0.1/32" } })),
        cookies(json!({ "DateLessThan": { "AWS:EpochTime": 1 } })),
        cookies(json!({ "DateGreaterThan": { "AWS:EpochTime": in_an_hour() - 60 } })),
        cookies(json!({ "Unheard": 1 })),
        good.replace("=K1", "=K2"),
        good.replace("Policy=ey", "Policy=ex"),
    ] {
        assert_eq!(status("/films/a", &bad), 403, "{bad}");
    }
}
