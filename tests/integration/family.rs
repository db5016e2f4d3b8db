//! `/api/v1/family`: the region and its live members, from the squid and from the config.

use serde_json::{Value, json};

use crate::support::{joystream::*, *};

const ROUTE: &str = "/api/v1/family";

#[track_caller]
fn family(node: &Node) -> Value {
    let reply = node.get(ROUTE);
    assert_eq!((reply.status, &*reply.header("access-control-allow-origin")), (200, "*"));
    serde_json::from_str(&reply.text()).unwrap()
}

fn of_members(family: &Value, field: &str) -> Value {
    family["members"].as_array().unwrap().iter().map(|member| member[field].clone()).collect()
}

fn operator(worker: u32, status: &str, endpoint: &str) -> Value {
    let location =
        json!({ "countryCode": "DE", "city": "Berlin", "coordinates": { "latitude": 52.5, "longitude": 13.4 } });
    let metadata = json!({ "nodeEndpoint": endpoint, "extra": format!("worker {worker}"), "nodeLocation": location });
    json!({ "workerId": worker, "status": status, "metadata": metadata })
}

/// Answers with the buckets that the query's filter selects, as a squid does.
fn publish(network: &Network, region: &str) {
    let europe = json!({ "id": "0", "metadata": {
        "region": region,
        "description": "Central Europe",
        "areas": [{ "continentCode": "NA" }, { "countryCode": "NA" }, { "subdivisionCode": "US-CA" }, { "countryCode": null }],
        "latencyTestTargets": ["ping.example", null],
    } });
    let bare = json!({ "id": "1", "metadata": null });
    let rows = [
        json!({ "id": "0:1", "family": europe, "operators": [
            operator(2, "INVITED", "https://invited.example/"), operator(3, "ACTIVE", "https://three.example/"),
        ] }),
        json!({ "id": "0:2", "family": europe, "operators": [
            operator(4, "ACTIVE", "https://four.example/"), operator(5, "ACTIVE", "https://five.example/"),
        ] }),
        json!({ "id": "1:0", "family": bare, "operators": [operator(6, "ACTIVE", "javascript:void(0)")] }),
    ];
    network.squid.answer("Family", move |variables| {
        let holds = |list: &Value, item: &Value| list.as_array().is_some_and(|list| list.contains(item));
        let selects = |filter: &Value, row: &Value| {
            let workers = &filter["operators_some"]["workerId_in"];
            let operators = row["operators"].as_array().unwrap();
            holds(&filter["id_in"], &row["id"])
                || operators.iter().any(|operator| holds(workers, &operator["workerId"]))
        };
        let filters = variables["where"]["OR"].as_array().unwrap();
        let rows: Vec<_> = rows.iter().filter(|row| filters.iter().any(|filter| selects(filter, row))).collect();
        json!({ "distributionBuckets": rows })
    });
}

#[test]
fn each_member_is_described_by_the_operator_of_its_buckets() {
    let network = Network::start(0);
    publish(&network, "eu-central");
    let mut cluster = network.new_cluster("");
    cluster[1].configure("sites.assets = { buckets = [], worker_id = 5 }");
    cluster[2].configure("sites.assets.buckets = ['1:0']");
    let cluster = cluster.run();

    let location =
        json!({ "countryCode": "DE", "city": "Berlin", "coordinates": { "latitude": 52.5, "longitude": 13.4 } });
    let expected = json!({
        "id": "0",
        "region": "eu-central",
        "description": "Central Europe",
        "areas": [{ "continentCode": "NA" }, { "countryCode": "NA" }, { "subdivisionCode": "US-CA" }],
        "latencyTestTargets": ["ping.example"],
        "members": [
            { "name": "a", "endpoint": "https://three.example/", "location": location, "extra": "worker 3" },
            { "name": "b", "endpoint": "https://five.example/", "location": location, "extra": "worker 5" },
            { "name": "c", "endpoint": null, "location": location, "extra": "worker 6" },
        ],
    });
    assert_eq!(cluster[0].json(ROUTE), expected);
    assert_eq!([family(&cluster[0]), family(&cluster[1])], [expected.clone(), expected]);
    let other = family(&cluster[2]);
    assert_eq!([&other["id"], &other["region"], &other["areas"]], [&json!("1"), &Value::Null, &json!([])]);

    // That bucket has two operators, and only a worker id tells which of them runs the node.
    let order = |words: &[&str]| {
        assert!(ringside(&[&["node"], words, &["-c", &cluster[2].config()]].concat()).status.success())
    };
    order(&["set-buckets", "--bucketIds", "0:2"]);
    eventually("c is nobody's", || family(&cluster[0])["members"][2]["extra"].is_null());
    order(&["set-worker", "-w", "4"]);
    eventually("c is worker 4's", || family(&cluster[0])["members"][2]["endpoint"] == "https://four.example/");
}

#[test]
fn the_config_wins_field_by_field_and_stands_in_for_the_squid() {
    let network = Network::start(0);
    publish(&network, "eu-central");
    network.squid.go_down();
    let node =
        network.node("family = { region = 'mine', areas = ['FR'], city = 'Paris' }\nsites.assets.lookup_ttl = '50ms'");
    let alone = family(&node);
    assert_eq!([&alone["region"], &alone["description"]], [&json!("mine"), &Value::Null]);

    network.squid.recover();
    eventually("the squid is heard", || family(&node)["description"] == "Central Europe");
    let both = family(&node);
    assert_eq!([&both["region"], &both["areas"]], [&json!("mine"), &json!([{ "countryCode": "FR" }])]);
    let location = &both["members"][0]["location"];
    assert_eq!([&location["city"], &location["countryCode"]], ["Paris", "DE"]);
}

#[test]
fn requests_share_one_look_up() {
    let network = Network::start(0);
    publish(&network, "eu-central");
    let node = network.node("sites.assets.lookup_ttl = '1h'");
    let gate = network.squid.hang();
    let waiting: Vec<_> = (0..8).map(|_| connect(node.http).unwrap()).collect();
    for mut stream in &waiting {
        std::io::Write::write_all(&mut stream, format!("GET {ROUTE} HTTP/1.1\r\nhost: a\r\n\r\n").as_bytes()).unwrap();
    }
    eventually("the squid is asked", || !network.squid.queries("Family").is_empty());
    gate.open();
    assert!(waiting.into_iter().all(|stream| Response::read(stream).unwrap().text().contains("eu-central")));
    assert_eq!(family(&node)["region"], "eu-central");
    assert_eq!(network.squid.queries("Family").len(), 1);
}

#[test]
fn the_last_good_answer_outlasts_the_squid() {
    let network = Network::start(0);
    publish(&network, "before");
    network.squid.fail("Family");
    let node = network.node("sites.assets.lookup_ttl = '50ms'");
    for reply in [node.get(ROUTE), node.admin_get(ROUTE)] {
        assert!(reply.status == 503 && reply.text().contains("squid"));
    }
    network.squid.recover();
    eventually("the squid is heard", || node.get(ROUTE).status == 200);

    network.squid.fail("Family");
    let asked = network.squid.queries("Family").len();
    eventually("two look-ups have failed", || {
        assert_eq!(family(&node)["region"], "before");
        network.squid.queries("Family").len() >= asked + 2
    });
    publish(&network, "after");
    network.squid.recover();
    eventually("the change is seen", || family(&node)["region"] == "after");
}

#[test]
fn a_cluster_with_no_squid_lists_its_live_members_from_their_configs() {
    let origin = Origin::start();
    let region = "family = { region = 'west', areas = ['continent:EU'], latency_test_targets = ['ping.example'] }";
    let mut cluster = Cluster::new(3, &origin.url(), &format!("{region}\n{QUICK_TO_NOTICE}"));
    for node in cluster.iter_mut() {
        node.configure(&format!("family = {{ endpoint = 'https://{0}.example', extra = '<{0}>' }}", node.name));
    }
    cluster[1].configure("family = { country_code = 'PT', city = 'Porto', coordinates = [41.1, -8.6] }");
    let mut cluster = cluster.run();

    let whole = family(&cluster[0]);
    assert_eq!(whole, cluster[2].json(ROUTE));
    assert_eq!([&whole["region"], &whole["areas"][0]["continentCode"]], ["west", "EU"]);
    assert_eq!(whole["latencyTestTargets"], json!(["ping.example"]));
    assert_eq!(of_members(&whole, "extra"), json!(["<a>", "<b>", "<c>"]));
    assert!(whole["members"][1]["endpoint"].as_str().unwrap().starts_with("https://b.example"));
    let porto = json!({ "countryCode": "PT", "city": "Porto", "coordinates": { "latitude": 41.1, "longitude": -8.6 } });
    assert_eq!(whole["members"][1]["location"], porto);

    cluster[1].stop();
    cluster[2].kill();
    eventually("only a is listed", || of_members(&family(&cluster[0]), "name") == json!(["a"]));
}

#[test]
fn without_a_family_an_http_site_leaves_the_path_to_its_origin() {
    let origin = Origin::start();
    let bytes = origin.file(ROUTE, 10);
    let node = Node::start(&origin, "");
    node.get(ROUTE).has_body(&bytes);
    assert_eq!(of_members(&node.json(ROUTE), "name"), json!(["a"]));
}
