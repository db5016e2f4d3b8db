//! RFC 9111, the same through every node. An `Age` from the origin stands in for waiting.

use crate::support::*;

/// Makes the origin's 200s and 206s stale on arrival, with these further directives.
fn stale_on_arrival(origin: &Server, directives: &'static str) {
    origin.script(move |_, reply| {
        if reply.status != 304 {
            reply.set("cache-control", format!("max-age=60{directives}")).set("age", 100);
        }
    });
}

#[test]
fn revalidating_a_thousand_chunks_is_one_conditional_request_for_the_cluster() {
    let origin = Origin::start();
    let film = origin.file("/film", 1000 * CHUNK);
    stale_on_arrival(&origin, "");
    let cluster = Cluster::start(3, &origin, "");
    cluster[0].get("/film").has_body(&film);
    cluster.settle();

    let (requests, bytes) = (origin.requests().len(), origin.bytes_sent());
    concurrently(6, |n| {
        let start = n * 150 * CHUNK;
        let response = cluster[n % 3].get_range("/film", &format!("{start}-")).has_body(&film[start..]);
        assert_eq!([response.header("x-cache"), response.header("cache-control")], ["hit", "max-age=3600"]);
    });
    let later = origin.requests().split_off(requests);
    assert_eq!((later.len(), origin.bytes_sent()), (1, bytes));
    assert_ne!(later[0].header("if-none-match"), "");
}

#[test]
fn age_and_freshness_are_the_same_through_every_node() {
    let origin = Origin::start();
    let page = origin.file("/page", 100);
    origin.script(|_, reply| {
        _ = reply.set("age", 1000).set("cache-control", "no-store").set("cdn-cache-control", "max-age=2000")
    });
    let cluster = Cluster::start(3, &origin, "");
    for node in cluster.iter() {
        assert!((1000..1100).contains(&node.get("/page").has_body(&page).header("age").parse().unwrap()));
    }
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn default_ttl_and_not_found_ttl_apply_where_the_origin_says_nothing() {
    let origin = Origin::start();
    origin.file("/page", 100);
    origin.script(|_, reply| _ = reply.unset("cache-control").unset("last-modified"));
    for (settings, fetches) in
        [("sites.media = { default_ttl = '1h', not_found_ttl = '1h' }", 2), ("sites.media.not_found_ttl = '0s'", 4)]
    {
        let (node, before) = (Node::start(&origin, settings), origin.requests().len());
        let statuses = ["/page", "/page", "/gone", "/gone"]
            .map(|path| node.get(path))
            .map(|mut response| response.try_body().map(|_| response.status).unwrap());
        assert_eq!((statuses, origin.requests().len() - before), ([200, 200, 404, 404], fetches));
    }
}

#[test]
fn each_variant_is_fetched_once_and_goes_to_its_own_clients() {
    let origin = Origin::start();
    origin.script(|request, reply| {
        _ = reply
            .replace(200, request.header("accept-language"))
            .set("vary", "Accept-Language")
            .set("cache-control", "max-age=60")
    });
    let cluster = Cluster::start(3, &origin, "");
    for _ in 0..2 {
        concurrently(12, |n| {
            let language = ["en", "fr"][n % 2];
            cluster[n % 3].request("GET", "/page", &[("accept-language", language)]).has_body(language.as_bytes());
        });
    }
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn one_users_reply_never_reaches_another_who_was_waiting() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    let private: [(&str, Fields); 6] = [
        ("cookie", &[("cache-control", "private, max-age=60")]),
        ("cookie", &[("cache-control", "no-store")]),
        ("cookie", &[("cache-control", "max-age=60"), ("set-cookie", "session=1")]),
        ("cookie", &[("cache-control", "max-age=60"), ("vary", "*")]),
        ("cookie", &[("cache-control", "no-cache")]),
        ("authorization", &[("cache-control", "max-age=60")]),
    ];
    for (case, (credential, fields)) in private.into_iter().enumerate() {
        let (gate, path, before) = (Gate::default(), format!("/account/{case}"), origin.requests().len());
        let pause = gate.clone();
        origin.script(move |request, reply| {
            pause.pass();
            reply.replace(200, request.header(credential)).set("etag", format!("\"{}\"", request.header(credential)));
            fields.iter().for_each(|(name, value)| _ = reply.set(name, value));
        });
        concurrently(10, |n| match n {
            9 => {
                // Each request that waits for a head holds 32 KiB, on its own node and on the owner.
                eventually("all nine are waiting", || cluster.total("memory_used_bytes") >= 15 * (32 << 10));
                gate.open();
            }
            n => drop(
                cluster[n % 3]
                    .request("GET", &path, &[(credential, &format!("user{n}"))])
                    .has_body(format!("user{n}").as_bytes()),
            ),
        });
        assert_eq!(origin.requests().len() - before, 9, "{fields:?}");
        cluster.settle();
    }
}

#[test]
fn an_uncacheable_reply_is_streamed_and_fetched_once_through_any_node() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    for (n, node) in cluster.iter().enumerate() {
        let (path, gate, before) = (format!("/{n}"), Gate::default(), origin.bytes_sent());
        let (export, pause) = (origin.file(&path, 6 * MIB), gate.clone());
        origin.script(move |_, reply| reply.set("cache-control", "no-store").pause = Some((1000, pause.clone())));
        let mut response = node.get(&path);
        assert_eq!(
            (response.take(1000), response.header("x-data-source")),
            (export[..1000].to_vec(), "external".into())
        );
        gate.open();
        response.has_body(&export[1000..]);
        assert_eq!(origin.bytes_sent() - before, export.len());
        for node in cluster.iter() {
            assert_eq!(node.get_range(&path, "70000-70009").has_body(&export[70_000..70_010]).status, 206);
        }
    }
    assert_eq!(cluster.total("zone_chunks"), 0);
}

#[test]
fn stale_while_revalidate_answers_before_the_origin_does() {
    let origin = Origin::start();
    let old = origin.file("/page", 100);
    stale_on_arrival(&origin, ", stale-while-revalidate=3600");
    let cluster = Cluster::start(3, &origin, "");
    cluster[0].get("/page").has_body(&old);
    cluster.settle();

    let (new, gate) = (origin.file("/page", 100), Gate::default());
    let pause = gate.clone();
    origin.script(move |_, _| pause.pass());
    cluster.iter().for_each(|node| drop(node.get("/page").has_body(&old)));
    gate.open();
    cluster
        .iter()
        .for_each(|node| eventually("the new page is served", || node.get("/page").try_body().unwrap() == new));
    assert_eq!(origin.requests().len(), 2);
}

#[test]
fn stale_content_stands_in_for_a_failing_origin_only_where_the_reply_allows() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    let cases = [("/plain", ""), ("/tolerant", ", stale-if-error=3600"), ("/strict", ", must-revalidate")];
    for (path, directives) in cases {
        let page = origin.file(path, 100);
        stale_on_arrival(&origin, directives);
        cluster[0].get(path).has_body(&page);
    }
    cluster.settle();
    let statuses = |expected: [u16; 3]| {
        cluster.iter().for_each(|node| assert_eq!(cases.map(|(path, _)| node.get(path).status), expected))
    };
    origin.script(|_, reply| _ = reply.replace(503, "busy").unset("cache-control"));
    statuses([503, 200, 503]);
    drop(origin);
    statuses([200, 200, 502]);
}

#[test]
fn unsafe_methods_pass_through_and_invalidate_only_what_is_cached() {
    let origin = Origin::start();
    let old = origin.file("/page", 100);
    origin.script(|request, reply| match &*request.method {
        "GET" => {}
        "DELETE" => _ = reply.replace(403, "no"),
        _ => _ = reply.replace(200, &*request.body),
    });
    let cluster = Cluster::start(3, &origin, "");
    let [primary, _, other] = cluster.roles("/page").map(|n| &cluster[n]);
    primary.get("/page").has_body(&old);
    let new = origin.file("/page", 100);
    let upload = pattern(1, 3 * MIB);
    let call = |method, path, body| send(connect(other.http).unwrap(), method, path, &[], body).unwrap();

    call("POST", "/uncached", &upload).has_body(&upload);
    assert_eq!(call("DELETE", "/page", b"").status, 403);
    assert_eq!(cluster.total("purge_log_records"), 0);
    primary.get("/page").has_body(&old);
    call("PUT", "/page", b"edit").has_body(b"edit");
    cluster.iter().for_each(|node| drop(node.get("/page").has_body(&new)));
}

#[test]
fn an_object_that_has_turned_private_is_not_served_stale() {
    let origin = Origin::start();
    let page = origin.file("/page", 100);
    stale_on_arrival(&origin, "");
    let node = Node::start(&origin, "");
    node.get("/page").has_body(&page);
    node.await_metric("zone_chunks", 1);
    origin.script(|_, reply| _ = reply.replace(200, "yours").set("cache-control", "private"));
    node.get("/page").has_body(b"yours");
    node.await_metric("zone_chunks", 0);
}
