//! Origins misbehave; clients get the right bytes or a clear error.

use std::io::Write;

use crate::support::{
    certificates::{Authority, Issued},
    *,
};

const LEN: usize = 10 * CHUNK + 99;

/// Reads a few ranges and then the whole file, through each node in turn.
fn read_all_ways(cluster: &Cluster, path: &str, file: &[u8]) {
    for (node, (first, last)) in cluster.iter().zip([(5 * CHUNK + 3, 7 * CHUNK), (10, 20), (LEN - 200, LEN - 1)]) {
        assert_eq!(
            node.get_range(path, &format!("{first}-{last}")).has_body(&file[first..=last]).status,
            206,
            "{path}"
        );
    }
    cluster.iter().for_each(|node| drop(node.get(path).has_body(file)));
}

fn mirrors(first: &Server, second: &Server, settings: &str) -> Node {
    Node::start(first, &format!("[sites.media]\norigins = ['{}', '{}']\n{settings}", first.url(), second.url()))
}

#[test]
fn odd_answers_to_a_range_still_give_the_right_bytes() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "node.read_ahead = '256KiB'");
    type Habit = fn(&mut Reply);
    let habits: [(&str, Habit); 7] = [
        ("/ignores-range", |reply| _ = reply.ignore_range()),
        ("/sends-no-length", |reply| reply.ignore_range().chunked = true),
        ("/has-a-weak-etag", |reply| _ = reply.set("etag", "W/\"weak\"")),
        ("/has-no-validator", |reply| _ = reply.unset("etag").unset("last-modified")),
        ("/starts-early", |reply| _ = reply.answer_range(reply.start / 3, reply.start + reply.body.len() + 5)),
        ("/stops-short", |reply| _ = reply.answer_range(reply.start, reply.start + 30_000)),
        ("/dies-often", |reply| reply.cut_after = Some(40_000)),
    ];
    for (path, habit) in habits {
        let file = origin.file(path, LEN);
        origin.script(move |_, reply| habit(reply));
        read_all_ways(&cluster, path, &file);
        cluster.settle();
        let fetched = origin.requests().len();
        read_all_ways(&cluster, path, &file);
        assert_eq!(origin.requests().len(), fetched, "{path} was not cached");
    }
}

#[test]
fn a_wrong_range_is_never_used() {
    let origin = Origin::start();
    let file = origin.file("/clip", LEN);
    let node = Node::start(&origin, "");
    origin.script(|_, reply| _ = reply.answer_range(reply.start + 1, LEN));
    assert_eq!(node.get_range("/clip", "70000-70009").status, 502);
    origin.script(|_, _| {});
    assert_eq!(node.get_range("/clip", "70000-70009").has_body(&file[70_000..70_010]).header("x-cache"), "miss");

    // These origins still have the whole file.
    let lies: [fn(&mut Reply); 2] = [
        |reply| _ = reply.set("content-range", format!("bytes {CHUNK}-{CHUNK}/{LEN}")),
        |reply| _ = reply.unset("content-range"),
    ];
    for lie in lies {
        origin.script(move |_, reply| lie(reply));
        Node::start(&origin, "").get_range("/clip", "70000-70009").has_body(&file[70_000..70_010]);
    }
}

#[test]
fn an_origin_that_compresses_unasked_is_right_for_every_client() {
    let origin = Origin::start();
    let text = "tile ".repeat(100_000);
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text.as_bytes()).unwrap();
    let gzipped = encoder.finish().unwrap();
    origin.put("/text", &gzipped);
    origin.put("/brotli", b"?");
    origin.script(|request, reply| {
        _ = reply.set("content-encoding", if request.target == "/text" { "gzip" } else { "br" })
    });
    let node = Node::start(&origin, "");

    assert_eq!(node.get_range("/text", "5-9").has_body(text.as_bytes()).header("content-encoding"), "");
    assert_eq!(
        node.request("GET", "/text", &[("accept-encoding", "br, gzip")]).has_body(&gzipped).header("content-encoding"),
        "gzip"
    );
    node.request("GET", "/text", &[("accept-encoding", "gzip;q=0")]).has_body(text.as_bytes());
    assert_eq!(origin.requests().len(), 1);
    assert_eq!(node.get("/brotli").has_body(b"?").header("content-encoding"), "br");
}

#[test]
fn a_redirect_is_relayed_or_followed_only_to_a_host_that_the_config_names() {
    let (origin, named, unnamed) = (Origin::start(), Origin::start(), Origin::start());
    let file = named.file("/real", LEN);
    let targets = [
        ("/here", origin.url() + "/there"),
        ("/named", named.url() + "/real"),
        ("/unnamed", unnamed.url()),
        ("/loop", "/loop".into()),
    ];
    origin.script(move |request, reply| {
        _ = reply.replace(302, "").set("location", &targets.iter().find(|target| target.0 == request.target).unwrap().1)
    });

    let relayed = Node::start(&origin, "").get("/here");
    assert_eq!((relayed.status, relayed.header("location")), (302, "/there".into()));
    let node = Node::start(
        &origin,
        &format!("sites.media = {{ follow_redirects = true, redirect_origins = ['{}'] }}", named.url()),
    );
    node.request("GET", "/named", &[("cookie", "secret")]).has_body(&file);
    assert_eq!(named.requests()[0].header("cookie"), "");
    assert_eq!([node.get("/unnamed").status, node.get("/loop").status], [302, 502]);
    assert_eq!(unnamed.connections(), 0);
}

#[test]
fn a_transfer_that_dies_or_stalls_resumes_from_another_origin_at_the_byte_reached() {
    for stalls in [false, true] {
        let (bad, good) = (Origin::start(), Origin::start());
        let file = bad.file("/clip", LEN);
        good.put("/clip", &file);
        good.script(|_, reply| _ = reply.set("etag", "\"the mirror's own\""));
        bad.script(move |_, reply| {
            if stalls { reply.pause = Some((100_000, Gate::default())) } else { reply.cut_after = Some(100_000) }
        });
        let node = mirrors(&bad, &good, "identity = 'length'\norigin_timeout = '2s'");
        node.get("/clip").has_body(&file);
        assert_eq!(good.requests()[0].header("range"), format!("bytes=100000-{}", LEN - 1));
    }
}

#[test]
fn a_replaced_file_is_never_mixed_with_its_old_chunks() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    for role in 0..3 {
        let path = format!("/{role}");
        let (old, node) = (origin.file(&path, LEN), &cluster[cluster.roles::<3>(&path)[role]]);
        cluster.iter().for_each(|node| drop(node.get_range(&path, "0-9").has_body(&old[..10])));
        cluster.settle();
        let new = origin.file(&path, LEN);
        let mixed =
            send(connect(node.http).unwrap(), "GET", &path, &[], b"").and_then(|mut response| response.try_body());
        assert!(mixed.is_err() || mixed.is_ok_and(|body| body == new));
        node.get(&path).has_body(&new);
        cluster.iter().for_each(|node| {
            eventually("the old version is gone", || node.get_range(&path, "0-9").try_body().unwrap() == new[..10])
        });
    }

    // A change that is met before the first byte is out costs the client nothing.
    for role in 0..3 {
        let path = format!("/unseen/{role}");
        let (old, node) = (origin.file(&path, LEN), &cluster[cluster.roles::<3>(&path)[role]]);
        node.get_range(&path, "0-9").has_body(&old[..10]);
        let new = origin.file(&path, LEN);
        node.get_range(&path, "600000-").has_body(&new[600_000..]);
    }
}

#[test]
fn a_dead_or_erring_origin_is_passed_over() {
    let (first, second) = (Origin::start(), Origin::start());
    let files = second.files(20, 100);
    first.script(|_, reply| _ = reply.replace(500, "broken"));
    let node = mirrors(&first, &second, "");
    files[..10].iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
    assert!((1..10).contains(&first.requests().len()));
    drop(first);
    files[10..].iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
}

#[test]
fn a_hanging_origin_takes_only_its_own_connections() {
    let (hanging, good) = (Origin::start(), Origin::start());
    let files = good.files(10, 100);
    let gate = Gate::default();
    let pause = gate.clone();
    hanging.script(move |_, _| pause.pass());
    let node = mirrors(&hanging, &good, "origin_connections = 2");
    concurrently(3, |n| match n {
        0 | 1 => drop(node.get(&format!("/stuck/{n}"))),
        _ => {
            gate.await_arrivals(2);
            files.iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
            gate.open();
        }
    });
}

#[test]
fn probes_go_only_to_the_configured_path_and_keep_a_sick_origin_out() {
    let (sick, well) = (Origin::start(), Origin::start());
    well.put("/health", b"ok");
    let files = well.files(5, 100);
    let node = mirrors(&sick, &well, "probe_path = '/health'\nprobe_interval = '50ms'");
    eventually("both are probed", || sick.requests().len() > 10);
    files.iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
    assert!(sick.requests().iter().all(|request| request.target == "/health"));
}

#[test]
fn round_robin_follows_the_weights() {
    let (light, heavy) = (Origin::start(), Origin::start());
    let node = mirrors(&light, &heavy, "selection = 'round-robin'\norigin_weights = [1, 3]");
    for (path, bytes) in light.files(8, 100) {
        heavy.put(&path, &bytes);
        node.get(&path).has_body(&bytes);
    }
    assert_eq!([light.requests().len(), heavy.requests().len()], [2, 6]);
}

#[test]
fn an_https_origin_needs_a_trusted_certificate_and_its_connections_are_reused() {
    let authority = Authority::new();
    let origin = Origin::start_on([127, 0, 0, 1].into(), Some(authority.issue("localhost").server_config()));
    let files = origin.files(20, 1000);
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &format!("https://localhost:{}/", origin.address.port()));
    std::fs::write(node.path("ca.pem"), Authority::new().pem()).unwrap();
    let refused = node.configure("sites.media.origin_ca_file = 'ca.pem'").run().get(&files[0].0);
    assert_eq!((refused.status, refused.text()), (502, "the origin's certificate is not trusted\n".into()));

    std::fs::write(node.path("ca.pem"), authority.pem()).unwrap();
    node.reload();
    files.iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
    assert!(origin.connections() < 10);
}

#[test]
fn an_origins_own_certificate_is_trusted_for_its_name_and_time_alone() {
    let [own, twin, misnamed, expired] =
        [("localhost", 4000), ("localhost", 4000), ("other", 4000), ("localhost", 2000)]
            .map(|(name, until_year)| Issued::by_itself(name, until_year));
    let leaf = Authority::new().issue("localhost");
    for (shown, named, status) in [
        (&own, &own, 404),
        (&leaf, &leaf, 404),
        (&twin, &own, 502),
        (&misnamed, &misnamed, 502),
        (&expired, &expired, 502),
    ] {
        let origin = Origin::start_on([127, 0, 0, 1].into(), Some(shown.server_config()));
        let mut node = Node::new("a", [127, 0, 0, 1].into(), &format!("https://localhost:{}", origin.address.port()));
        named.write(&node.path("origin"));
        assert_eq!(node.configure("sites.media.origin_ca_file = 'origin.crt'").run().get("/").status, status);
    }
}

#[test]
fn without_slicing_the_origin_sees_no_range() {
    let origin = Origin::start();
    let file = origin.file("/clip", LEN);
    Node::start(&origin, "sites.media.slice = false")
        .get_range("/clip", "300000-300009")
        .has_body(&file[300_000..300_010]);
    assert_eq!(origin.requests().iter().map(|request| request.header("range")).collect::<Vec<_>>(), [""]);
}

#[test]
fn an_object_that_one_mirror_lacks_comes_from_another() {
    let (lagging, current) = (Origin::start(), Origin::start());
    let clip = current.file("/clip", 100);
    let node = mirrors(&lagging, &current, "");
    node.get("/clip").has_body(&clip);
    assert_eq!((lagging.requests().len(), node.get("/nowhere").status), (1, 404));
}

#[test]
fn an_origin_that_refuses_one_client_costs_the_others_nothing() {
    let origin = Origin::start();
    let clip = origin.file("/clip", LEN);
    origin.script(|request, reply| match &*request.header("cookie") {
        "expired" => _ = reply.replace(302, "").set("location", "/login"),
        "banned" => _ = reply.replace(403, ""),
        _ => {}
    });
    let node = Node::start(&origin, "");
    node.get_range("/clip", "0-9").has_body(&clip[..10]);
    node.await_metric("zone_chunks", 1);
    let status = |cookie| node.request("GET", "/clip", &[("cookie", cookie), ("range", "bytes=600000-")]).status;
    assert_eq!([status("expired"), status("banned")], [502, 403]);
    assert_eq!(node.get("/clip").has_body(&clip).header("x-cache"), "hit");
}

#[test]
fn a_node_that_was_away_when_a_file_was_replaced_drops_the_old_version() {
    let origin = Origin::start();
    let old = origin.file("/clip", LEN);
    let mut cluster = Cluster::start(3, &origin, "");
    let [primary, _, other] = cluster.roles("/clip");
    eventually("the chunk is hot", || {
        cluster[other].get_range("/clip", "0-65535").has_body(&old[..CHUNK]);
        cluster[other].metric("zone_chunks") == 1
    });
    cluster[other].stop();
    let new = origin.file("/clip", LEN);
    cluster[primary].get_range("/clip", "600000-").has_body(&new[600_000..]);
    cluster[primary].await_metric("purge_log_records", 1);
    cluster[other].run().await_metric("purge_log_records", 1);
    cluster[other].get_range("/clip", "0-9").has_body(&new[..10]);
}

#[test]
fn a_range_that_began_the_fetch_of_an_object_without_a_length_is_a_miss() {
    let origin = Origin::start();
    let clip = origin.file("/clip", LEN);
    origin.script(|_, reply| reply.ignore_range().chunked = true);
    let node = Node::start(&origin, "");
    assert_eq!(node.get_range("/clip", "5-9").has_body(&clip[5..10]).header("x-cache"), "miss");
}
