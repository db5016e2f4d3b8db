//! Nothing is believed that an origin has not shown, and nothing goes to a client that it was not meant for.

use super::{Quirk::*, *};

#[test]
fn what_a_head_says_is_not_believed_of_the_body() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    type Lie = fn(&mut Reply);
    let lies: [(&str, Lie); 3] = [
        ("empty", |reply| reply.body.clear()),
        ("short", |reply| reply.body.truncate(10)),
        ("untyped", |reply| _ = reply.set("content-type", "text/html")),
    ];
    for (name, lie) in lies {
        origin.script(move |request, reply| {
            if request.method == "HEAD" {
                lie(reply)
            }
        });
        through_each_role(&cluster, name, |node, path| {
            let clip = origin.file(path, 70_000);
            assert_eq!(node.request("HEAD", path, &[]).status, 200);
            node.get_range(path, "100-199").has_body(&clip[100..200]);
            for node in cluster.iter() {
                assert_eq!(node.get(path).has_body(&clip).header("content-type"), "video/mp4");
            }
        });
    }
}

#[test]
fn a_304_for_other_bytes_renews_nothing() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    // One says "not modified" to any condition. The other goes by the date, and does not say what it has.
    for goes_by_date in [false, true] {
        origin.script(move |request, reply| {
            NoCache.apply(request, reply);
            if goes_by_date && request.header("if-modified-since") == LAST_MODIFIED {
                reply.replace(304, "").unset("etag");
            } else if !goes_by_date && !request.header("if-none-match").is_empty() {
                reply.replace(304, "");
            }
        });
        through_each_role(&cluster, &goes_by_date.to_string(), |node, path| {
            for _ in 0..3 {
                let clip = origin.file(path, 1000);
                node.get(path).has_body(&clip);
                cluster.settle();
            }
        });
    }
}

#[test]
fn a_followed_redirect_is_shared_no_wider_and_lives_no_longer_than_its_hops() {
    let origin = Origin::start();
    let file = origin.file("/file", LEN);
    let cluster = Cluster::start(3, &origin, "sites.media.follow_redirects = true");
    let member = [("cookie", "member")];
    for (name, field, value) in [
        ("private", "cache-control", "private"),
        ("unstored", "cache-control", "no-store"),
        ("checked", "cache-control", "no-cache"),
        ("brief", "cache-control", "max-age=0"),
        ("session", "set-cookie", "a=b"),
        ("varied", "vary", "Cookie"),
        ("bare", "x-says", "nothing"),
    ] {
        origin.script(move |request, reply| match (&*request.target, &*request.header("cookie")) {
            ("/file", _) => {}
            (_, "member") => _ = reply.replace(302, "").set("location", "/file").set(field, value),
            _ => _ = reply.replace(403, "members only"),
        });
        through_each_role(&cluster, name, |node, path| {
            let reply = node.request("GET", path, &member).has_body(&file);
            assert!(reply.header("cache-control") != "max-age=3600" || reply.header("vary") == "Cookie", "{path}");
            cluster.settle();
            cluster.iter().for_each(|node| assert_eq!(node.get(path).status, 403, "{path}"));
        });
    }

    origin.script(|request, reply| {
        if request.target != "/file" {
            reply.replace(if request.target == "/moved" { 301 } else { 302 }, "").set("location", "/file");
            reply.fields.extend((request.target == "/minute").then(|| ("cache-control".into(), "max-age=60".into())));
        }
    });
    for (path, lifetime) in [("/minute", "max-age=60"), ("/moved", "max-age=3600"), ("/unsaid", "max-age=0")] {
        cluster[0].get(path).has_body(&file);
        let hit = cluster[0].get(path);
        assert_eq!([hit.header("x-cache"), hit.header("cache-control")], ["hit", lifetime]);
    }
}

#[test]
fn a_checksum_goes_only_with_the_bytes_that_it_is_of() {
    let origin = Origin::start();
    let node = Node::start(&origin, "");
    const FIELDS: [&str; 3] = ["content-md5", "x-amz-checksum-crc32", "content-digest"];
    origin.script(|request, reply| {
        FIELDS.iter().for_each(|field| _ = reply.set(field, "sum"));
        if request.target == "/text" {
            reply.set("content-encoding", "gzip");
        }
    });
    let sums = |reply: Response| FIELDS.iter().filter(|field| reply.header(field) == "sum").count();
    origin.file("/small", 1000);
    assert_eq!(
        [node.get("/small"), node.get_range("/small", "0-9"), node.get_range("/small", "0-9,20-29")].map(sums),
        [3, 0, 0]
    );

    // Azure gives a range the checksum of that range.
    origin.file("/large", LEN);
    assert_eq!([node.get_range("/large", "0-9"), node.get("/large")].map(sums), [0, 0]);
    origin.put("/text", &gzip(b"text"));
    assert_eq!([node.request("GET", "/text", &[("accept-encoding", "gzip")]), node.get("/text")].map(sums), [3, 0]);
}

#[test]
fn what_may_not_be_transformed_is_sent_as_it_is() {
    let origin = Origin::start();
    let (node, packed) = (Node::start(&origin, ""), gzip(b"text"));
    origin.put("/text", &packed);
    origin
        .script(|_, reply| _ = reply.set("content-encoding", "gzip").set("cache-control", "max-age=60, no-transform"));
    assert_eq!(node.get("/text").has_body(&packed).header("content-encoding"), "gzip");
    node.get_range("/text", "0-3").has_body(&packed[..4]);
}

#[test]
fn a_purge_takes_every_spelling_and_a_restart_brings_none_back() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(3, &origin, "");
    let spellings = ["/caf%c3%a9.jpg", "/caf%C3%A9.jpg", "/c%61f%C3%a9%2Ejpg"];
    let other = origin.file("/cafe.jpg", 100);
    cluster[0].get("/cafe.jpg").has_body(&other);
    for (what, written) in [("path", "/café.jpg"), ("path", spellings[0]), ("prefix", "/café"), ("prefix", "/caf%C3")]
    {
        for path in spellings {
            let picture = origin.file(path, 100);
            cluster.iter().for_each(|node| drop(node.get(path).has_body(&picture)));
        }
        cluster.settle();
        cluster[1].purge(what, written);
        eventually("their space is free", || cluster.total("zone_chunks") == 2);
        cluster[2].stop().run();
        cluster.await_whole();
    }
    assert_eq!(requests_for(&origin, "/cafe.jpg").len(), 1);
}

#[test]
fn a_status_that_means_missing_is_a_plain_404_and_no_fault_of_the_origin() {
    let origin = Origin::start();
    origin.script(|_, reply| _ = reply.replace(403, "<Error><BucketName>secret</BucketName></Error>"));
    let node = Node::start(&origin, "sites.media.missing_status = [403]");
    for n in 0..5 {
        assert_eq!(node.get(&format!("/{n}")).has_body(b"not found\n").status, 404);
    }
    assert_eq!([node.request("HEAD", "/5", &[]).status, node.request("POST", "/0", &[]).status], [404, 403]);
    assert_eq!(node.metric("origin_up"), 1);
}

#[test]
fn cache_status_says_why_a_reply_is_not_cached() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "zones.default.max_object_size = '100KiB'");
    type Habit = fn(&mut Reply);
    let cases: [(&str, &str, Fields, Habit); 9] = [
        ("private", "GET", &[], |reply| _ = reply.set("cache-control", "private")),
        ("no-store", "GET", &[], |reply| _ = reply.set("cache-control", "no-store")),
        ("set-cookie", "GET", &[], |reply| _ = reply.set("set-cookie", "a=b")),
        ("vary", "GET", &[], |reply| _ = reply.set("vary", "*")),
        ("no-lifetime", "GET", &[], |reply| _ = reply.unset("cache-control").unset("etag").unset("last-modified")),
        ("status", "GET", &[], |reply| _ = reply.replace(403, "").unset("cache-control")),
        ("authorization", "GET", &[("authorization", "Basic YTpi")], |_| {}),
        ("method", "POST", &[], |_| {}),
        ("too-large", "GET", &[], |reply| _ = reply.replace(200, vec![0; 2 * CHUNK])),
    ];
    for (reason, method, fields, habit) in cases {
        origin.script(move |_, reply| habit(reply));
        through_each_role(&cluster, reason, |node, path| {
            origin.file(path, 100);
            // The second is passed straight through.
            for _ in 0..2 {
                let mut reply = node.request(method, path, fields);
                reply.try_body().unwrap();
                let status = reply.header("cache-status");
                assert!(status.ends_with(&format!("; reason={reason}")), "{path}: {status}");
                cluster.settle();
            }
        });
    }
}
