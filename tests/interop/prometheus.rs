//! The metrics, the alert rules and the dashboard, as Prometheus's own tool reads them.

use std::{collections::BTreeSet, fs};

use serde_json::{Value, json};

use crate::{run, support::*};

const ALERTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/monitoring/alerts.yaml");
const DASHBOARD: &str = include_str!("../../deploy/monitoring/dashboard.json");

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.filter(|word| word.starts_with("ringside_")).collect()
}

#[test]
fn promtool_accepts_the_metrics_and_every_query_names_only_metrics_that_exist() {
    let origin = Origin::start();
    let cluster = Cluster::start(2, &origin, "log.access = 'access.log'");
    let bytes = origin.file("/clip", CHUNK);
    let node = &cluster[cluster.roles::<1>("/clip")[0]];
    node.get("/clip").has_body(&bytes);
    let metrics = node.admin_get("/metrics").text();
    fs::write(node.path("metrics"), &metrics).unwrap();
    run("sh", &["-c", "promtool check metrics < \"$0\"", node.path("metrics").to_str().unwrap()]);

    // As rules, so that promtool parses the dashboard's queries too.
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let queries = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rule = |query: &Value| json!({ "record": "panel", "expr": query["expr"].as_str().unwrap().replace("$__rate_interval", "1m") });
    let rules: Vec<_> = queries.map(rule).collect();
    assert!(rules.len() > 10);
    fs::write(node.path("panels.yaml"), json!({ "groups": [{ "name": "panels", "rules": rules }] }).to_string())
        .unwrap();
    run("promtool", &["check", "rules", "--lint=none", node.path("panels.yaml").to_str().unwrap()]);
    run("promtool", &["check", "rules", ALERTS]);

    let used = fs::read_to_string(ALERTS).unwrap() + DASHBOARD + include_str!("../../docs/monitoring.md");
    let unknown: Vec<_> = names_in(&used).difference(&names_in(&metrics)).copied().collect();
    assert!(unknown.is_empty(), "{unknown:?}");
}
