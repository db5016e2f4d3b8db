//! What reaches a bucket, and what comes back from it. The interop suite has a real one check the signatures.

use super::*;

fn start(bucket: &Server, more: &str) -> Node {
    Node::start(bucket, &format!("{S3}\nsites.media.origins = ['{}/my-bucket/films']\n{more}", bucket.url()))
}

fn refuse(bucket: &Server, status: u16, code: &'static str) {
    bucket.script(move |_, reply| {
        let page = format!("<Error><Code>{code}</Code><Region>eu-north-1</Region><BucketName>my-bucket</BucketName><AWSAccessKeyId>AKID</AWSAccessKeyId></Error>");
        reply.replace(status, page).set("x-minio-error-desc", "my-bucket");
    });
}

#[test]
fn a_client_has_a_say_in_the_key_and_nothing_else() {
    let bucket = Origin::start();
    let (film, node) = (
        bucket.file("/my-bucket/films/a%2Bb%20%26.mp4", 1000),
        start(&bucket, "sites.media.origin_headers.x-key = 'k'"),
    );
    let theirs = [
        ("authorization", "Basic x"),
        ("x-amz-request-payer", "requester"),
        ("cookie", "a=b"),
        ("x-ms-range", "bytes=0-1"),
        ("x-key", "mine"),
    ];
    for _ in 0..2 {
        node.request("GET", "/a+b%20&.mp4?acl&versionId=1", &theirs).has_body(&film);
    }
    for path in ["/", "//", "/?list-type=2", "/.", "/%2e", "/a/..", "/..%2F", "/../secret", "/a/", "/%2F"] {
        assert!(matches!(node.get(path).status, 400 | 404), "{path}");
    }
    for method in ["PUT", "POST", "DELETE", "OPTIONS"] {
        assert_eq!(node.request(method, "/a", &[]).status, 405);
    }
    let [request] = &bucket.requests()[..] else { panic!("{:?}", bucket.requests()) };
    let signature = request.header("authorization");
    assert!(
        signature.starts_with("AWS4-HMAC-SHA256 Credential=AKID/") && signature.contains("/eu-west-1/s3/"),
        "{signature}"
    );
    assert_eq!(
        ["x-amz-request-payer", "cookie", "x-ms-range", "x-key"].map(|name| request.header(name)),
        ["", "", "", "k"]
    );
}

#[test]
fn a_key_need_not_be_escaped() {
    let bucket = Origin::start();
    let (film, node) = (bucket.file("/my-bucket/films/%C3%A9%205%25", 10), start(&bucket, ""));
    node.get("/é%205%").has_body(&film);
}

#[test]
fn a_missing_key_is_a_plain_404_and_so_is_a_listing() {
    let bucket = Origin::start();
    let node = start(&bucket, "sites.media.missing_status = [403]");
    for (status, code) in [(404, "NoSuchKey"), (403, "AccessDenied")] {
        refuse(&bucket, status, code);
        assert_eq!(node.request("HEAD", &format!("/{code}.jpg"), &[]).status, 404);
        let reply = node.get(&format!("/{code}"));
        assert_eq!(
            (reply.status, reply.header("x-minio-error-desc"), reply.text()),
            (404, "".into(), "not found\n".into())
        );
    }
    bucket.script(|_, reply| _ = reply.replace(200, "<ListBucketResult/>").set("content-type", "application/xml"));
    assert_eq!(node.get("/another-bucket").text(), "not found\n");
    assert_eq!(status_of(&node).1, 0);
}

#[test]
fn a_wrong_secret_region_or_clock_is_named_and_never_taken_for_a_missing_key() {
    for (status, code, named) in [
        (403, "SignatureDoesNotMatch", "the secret access key is wrong"),
        (403, "InvalidAccessKeyId", "the access key id"),
        (403, "RequestTimeTooSkewed", "clock"),
        (400, "AuthorizationHeaderMalformed", "it is in eu-north-1"),
        (301, "PermanentRedirect", "the region is wrong"),
        (404, "NoSuchBucket", "no such bucket"),
    ] {
        let bucket = Origin::start();
        let (film, node) =
            (bucket.file("/my-bucket/films/a", 10), start(&bucket, "sites.media.missing_status = [403]"));
        refuse(&bucket, status, code);
        assert_eq!(node.request("HEAD", "/a", &[]).status, 502, "{code}");
        let reply = node.get("/a");
        assert_eq!((reply.status, &*reply.text()), (502, "the origin does not let this cache in\n"));
        let (shown, exit_code) = status_of(&node);
        assert!(shown.contains(code) && shown.contains(named) && exit_code == 3, "{shown}");
        eventually("it is logged", || node.log().contains(named));
        bucket.script(|_, _| {});
        node.get("/a").has_body(&film);
    }
}

#[test]
fn secret_fields_and_signatures_do_not_follow_a_redirect_to_another_host() {
    let (origin, other) = (Origin::start(), Origin::start());
    let (film, location) = (other.file("/a", 10), other.url() + "/a");
    origin.script(move |_, reply| _ = reply.replace(302, "").set("location", &location));
    let keys = format!("origin_headers.X-Key = 'k', follow_redirects = true, redirect_origins = ['{}']", other.url());
    let node = Node::start(&origin, &format!("sites.media = {{ {keys} }}"));
    node.get("/a").has_body(&film);
    assert_eq!((node.request("TRACE", "/a", &[]).status, origin.requests().len()), (400, 1));
    assert_eq!([&origin, &other].map(|server| server.requests()[0].header("x-key")), ["k", ""]);
}

#[test]
fn tiles_come_from_the_mirror_that_lets_the_node_in() {
    let (locked, open) = (Origin::start(), Origin::start());
    refuse(&locked, 403, "InvalidAccessKeyId");
    let tile = wms::encode(&image::RgbImage::new(256, 256), image::ImageFormat::Png);
    open.put("/tiles/0/0/0%402x.png", &tile);
    let origins = [&locked, &open].map(|bucket| bucket.url() + "/tiles/{z}/{x}/{y}@2x.png");
    let node = Node::start(
        &open,
        &format!("sites.world.kind = 'tiles'\nsites.world.origins = {origins:?}\n{}", S3.replace("media", "world")),
    );
    node.get("/tiles/world/0/0/0.png").has_body(&tile);
    assert!(open.requests()[0].header("authorization").starts_with("AWS4-HMAC-SHA256"));
}
