//! An origin is overloaded or down: its mirror or a stale copy stands in, and the operator is told why.

use super::*;

fn mirrors(first: &Server, second: &Server) -> Node {
    let origins = format!("origins = ['{}', '{}']", first.url(), second.url());
    Node::start(first, &format!("sites.media = {{ {origins}, selection = 'round-robin' }}"))
}

#[test]
fn a_healthy_mirror_serves_for_one_that_is_busy() {
    for (status, page, is_private) in [(429, "slow down", false), (503, "", false), (503, "busy", true)] {
        let (busy, well) = (Origin::start(), Origin::start());
        busy.script(move |_, reply| _ = reply.replace(status, page));
        well.script(move |request, reply| {
            if is_private {
                Quirk::Private.apply(request, reply)
            }
        });
        let (node, files) = (mirrors(&busy, &well), well.files(30, 100));
        for (path, bytes) in files.iter().chain(&files) {
            node.get(path).has_body(bytes);
        }
        assert!(busy.requests().len() < 12, "{status}: it was not rested, and got {}", busy.requests().len());
        assert_eq!(node.metric("origin_up"), 1);
    }
}

#[test]
fn a_request_that_changes_something_is_never_sent_twice() {
    let origins = [Origin::start(), Origin::start()];
    origins.iter().for_each(|origin| origin.script(|_, reply| _ = reply.replace(503, "busy")));
    let node = mirrors(&origins[0], &origins[1]);
    assert_eq!(send(connect(node.http).unwrap(), "POST", "/form", &[], b"a=b").unwrap().status, 503);
    assert_eq!(node.request("DELETE", "/form", &[]).status, 503);
    assert_eq!(origins.iter().map(|origin| origin.requests().len()).sum::<usize>(), 2);
}

#[test]
fn a_stale_copy_stands_in_for_any_passing_error_and_stays() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    through_each_role(&cluster, "clip", |node, path| {
        let clip = origin.file(path, 1000);
        origin.script(|_, reply| _ = reply.set("cache-control", "max-age=0, stale-if-error=3600"));
        node.get(path).has_body(&clip);
        for (status, cache_control) in [(429, "no-store"), (503, "max-age=60"), (429, "max-age=60"), (500, "private")] {
            cluster.settle();
            origin.script(move |_, reply| _ = reply.replace(status, "busy").set("cache-control", cache_control));
            assert!(node.get(path).has_body(&clip).header("cache-status").contains("ttl=-1"), "{status}");
        }
    });
}

#[test]
fn every_client_hears_when_to_come_back() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    for status in [503, 429] {
        let busy =
            move |reply: &mut Reply| _ = reply.replace(status, "busy").unset("cache-control").set("retry-after", 120);
        let assert_told = |reply: Response| assert_eq!((reply.status, &*reply.header("retry-after")), (status, "120"));

        let (path, gate) = (format!("/crowded/{status}"), Gate::default());
        let pause = gate.clone();
        origin.script(move |_, reply| (pause.pass(), busy(reply)).1);
        let primary = &cluster[cluster.roles::<1>(&path)[0]];
        concurrently(7, |n| match n {
            0..6 => assert_told(cluster[n % 3].get(&path)),
            _ => {
                eventually("all are waiting", || primary.json("/api/v1/overview")["downloads"][0]["waiting"] == 6);
                gate.open();
            }
        });

        through_each_role(&cluster, &status.to_string(), |node, path| {
            let clip = origin.file(path, LEN);
            origin.script(|_, _| {});
            node.get_range(path, "0-9").has_body(&clip[..10]);
            origin.script(move |_, reply| busy(reply));
            assert_told(node.get_range(path, "600000-"));
        });
    }
}

#[test]
fn the_log_the_status_and_the_metrics_say_that_an_origin_fails_and_why() {
    let origin = Origin::start();
    origin.script(|_, reply| _ = reply.replace(503, ""));
    for (url, cause) in [(origin.url(), "answered 503"), (format!("http://127.0.0.1:{}", free_port()), "refused")] {
        let mut node = Node::new("a", [127, 0, 0, 1].into(), &url);
        node.configure("log.level = 'info'").run();
        assert!((0..10).all(|_| node.get("/clip").status >= 502));
        assert_eq!(node.metric("origin_up"), 0);
        let status = ringside(&["status", "--config", &node.config()]);
        let shown = String::from_utf8(status.stdout).unwrap();
        let names_it = |line: &&str| line.contains(&url) && line.contains("is failing") && line.contains(cause);
        assert!(status.status.code() == Some(3) && shown.lines().any(|line| names_it(&line)), "{shown}");
        assert_eq!(node.log().lines().filter(names_it).count(), 1, "{}", node.log());

        if url == origin.url() {
            origin.script(|_, _| {});
            let clip = origin.file("/clip", 100);
            node.get("/clip").has_body(&clip);
            assert!(ringside(&["status", "--config", &node.config()]).status.success());
            assert!(node.log().contains("answers again"));
        }
    }
}
