//! Access of kind `request`.

use super::*;

fn start(origin: &Server, service: &Server, more: &str) -> Node {
    service.script(|request, reply| match &*request.header("x-api-key") {
        "good" => _ = reply.replace(204, ""),
        "" => _ = reply.replace(401, "").set("www-authenticate", "Basic"),
        status => _ = reply.replace(status.parse().unwrap(), ""),
    });
    Node::start(origin, &format!("sites.media.access = {{ kind = 'request', url = '{}/auth'{more} }}", service.url()))
}

#[test]
fn the_service_decides_every_request_and_alone_sees_its_credentials() {
    let (origin, service) = (Origin::start(), Origin::start());
    let (file, node) = (origin.file("/a?v=1", 1000), start(&origin, &service, ""));
    let member = [("x-api-key", "good"), ("cookie", "a=b"), ("authorization", "Basic x"), ("x-original-uri", "/open")];
    for _ in 0..2 {
        assert!(
            node.request("GET", "/a?token=t&v=1", &member)
                .has_body(&file)
                .header("cache-control")
                .starts_with("private")
        );
    }
    let told = |name| service.requests()[1].header(name);
    assert_eq!(["x-original-uri", "cookie", "x-forwarded-for"].map(told), ["/a?token=t&v=1", "a=b", "127.0.0.1"]);
    let [request] = &origin.requests()[..] else { panic!("{:?}", origin.requests()) };
    assert!(member.iter().all(|(name, _)| request.header(name).is_empty()));

    assert_eq!(node.get("/a?v=1").header("www-authenticate"), "Basic");
    for answer in ["403", "302", "404", "500"] {
        assert_eq!(node.request("GET", "/a?v=1", &[("x-api-key", answer)]).status, 403);
    }
    drop(service);
    assert_eq!(node.request("GET", "/a?v=1", &member).status, 403);
    let (shown, code) = status_of(&node);
    assert!(shown.contains("access service") && shown.contains("refused") && code == 3, "{shown}");
}

#[test]
fn an_answer_is_reused_only_for_the_same_request() {
    let (origin, service) = (Origin::start(), Origin::start());
    let node = start(&origin, &service, ", reuse_for = '1h'");
    ["/a", "/b"].iter().for_each(|path| origin.put(path, b"file"));
    for (path, key, range, status, asked) in [
        ("/a", "good", "bytes=0-", 206, 1),
        ("/a", "good", "bytes=1-", 206, 1),
        ("/b", "good", "bytes=0-", 206, 2),
        ("/a", "403", "bytes=0-", 403, 3),
    ] {
        assert_eq!(node.request("GET", path, &[("x-api-key", key), ("range", range)]).status, status);
        assert_eq!(service.requests().len(), asked);
    }
}
