use super::*;

#[test]
fn byte_counts_agree_with_the_origins_and_the_clients_own() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    let files = origin.files(8, 3 * CHUNK + 17);
    for (node, (path, bytes)) in cluster.iter().flat_map(|node| files.iter().map(move |file| (node, file))) {
        node.get(path).has_body(bytes);
    }
    cluster.settle();
    assert_eq!(cluster.total("origin_bytes_total"), origin.bytes_sent());
    assert_eq!(cluster.total("origin_requests_total"), origin.requests().len());
    assert_eq!(cluster.total("client_bytes_total"), 3 * 8 * (3 * CHUNK + 17));
    for series in ["replies_total", "first_byte_seconds_count", "responses_total{class=\"2xx\"}"] {
        assert_eq!(cluster.total(series), 3 * 8, "{series}");
    }
    assert_eq!(cluster.total("replies_total{result=\"miss\"}"), 8);
}

#[test]
fn each_peer_and_origin_has_its_health_and_no_request_adds_a_series() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(
        2,
        &origin,
        &format!("{QUICK_TO_NOTICE}\nsites.media = {{ probe_path = '/up', probe_interval = '50ms' }}"),
    );
    origin.file("/up", 1);
    cluster[0].await_metric("origin_up", 1);
    let series = |node: &Node| node.admin_get("/metrics").text().lines().count();
    let before = series(&cluster[0]);
    (0..20).for_each(|n| _ = cluster[0].request("GET", &format!("/{n}?{n}"), &[("host", &format!("h{n}"))]).text());
    assert_eq!((series(&cluster[0]), cluster[0].metric("peer_up")), (before, 2));

    cluster[1].kill();
    drop(origin);
    cluster[0].await_metric("peer_up{peer=\"b\"}", 0);
    cluster[0].await_metric("origin_up", 0);
}

#[test]
fn status_and_locate_show_downloads_and_who_holds_which_chunks() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &origin, "");
    let bytes = origin.file("/film?token=hunter2", 4 * CHUNK);
    let [primary, second] = cluster.roles("/film?token=hunter2").map(|at| &cluster[at]);
    let run = |arguments: &[&str]| {
        String::from_utf8(ringside(&[arguments, &["--config", &primary.config()]].concat()).stdout).unwrap()
    };
    let gate = origin.pause_at(2 * CHUNK + 5);
    let mut reply = primary.get_range("/film?token=hunter2", &format!("{CHUNK}-"));
    reply.take(CHUNK + 5);

    let (status, json) = (run(&["status"]), run(&["status", "--json"]));
    assert!(status.lines().any(|line| line.contains("/film ") && line.contains("downloading")), "{status}");
    assert!(status.contains(&origin.url()) && !status.contains("hunter2") && !json.contains("hunter2"), "{status}");
    let json: serde_json::Value = serde_json::from_str(&json).unwrap();
    assert_eq!(json["downloads"][0]["bytes"], serde_json::json!([2 * CHUNK + 5, 4 * CHUNK]));
    let shares: Vec<_> =
        json["members"].as_array().unwrap().iter().map(|member| member["share"].as_f64().unwrap()).collect();
    assert!(
        (shares.iter().sum::<f64>() - 1.0).abs() < 1e-6 && shares.iter().all(|share| (0.25..0.42).contains(share)),
        "{shares:?}"
    );

    gate.open();
    reply.has_body(&bytes[2 * CHUNK + 5..]);
    cluster.settle();
    let expected = format!(
        "NODE  ROLE     CHUNKS\n{}     primary  3 of 4 (1-3)\n{}     owner    3 of 4 (1-3)\n\n",
        primary.name, second.name
    );
    assert_eq!(run(&["locate", "/film?token=hunter2"]), expected);
}
