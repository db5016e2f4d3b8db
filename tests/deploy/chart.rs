//! The Helm chart, as it renders.

use std::{fs, process::Command};

use serde_json::{Value, json};

use crate::{
    CHECKOUT,
    manifests::{Manifests, list, named},
    run,
};

/// The error is what Helm says.
pub fn render(values: &str) -> Result<Manifests, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, values).unwrap();
    let mut helm = Command::new("helm");
    helm.args(["template", "ringside", "deploy/helm/ringside", "--values"]).arg(file.path());
    let output = helm.current_dir(CHECKOUT).output().expect("helm is needed");
    let [yaml, complaint] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(Manifests::parse(yaml)) } else { Err(complaint) }
}

/// Takes out what tells one Helm release from another, and what only spells out a default.
fn generic(value: &Value) -> Value {
    const KEYS: [&str; 2] = ["app.kubernetes.io/instance", "annotations"];
    const DEFAULTS: [(&str, &str); 3] =
        [("type", "ClusterIP"), ("imagePullPolicy", "IfNotPresent"), ("serviceAccountName", "default")];
    let is_kept = |(key, value): &(&String, &Value)| {
        !KEYS.contains(&key.as_str()) && !DEFAULTS.iter().any(|default| *key == default.0 && **value == default.1)
    };
    match value {
        Value::Object(fields) => fields.iter().filter(is_kept).map(|(key, value)| (key, generic(value))).collect(),
        Value::Array(items) => items.iter().map(generic).collect(),
        Value::String(name) if name.starts_with("ringside:") => json!("ringside"),
        value => value.clone(),
    }
}

#[test]
fn it_agrees_with_the_kustomize_base() {
    let values = "{ existingSecret: ringside, failureDomain: { from: pod }, serviceAccount: { create: false }, tests: { enabled: false } }";
    let (chart, base) = (render(values).unwrap(), Manifests::render("base"));
    let hashed_name = &named(&base.pod()["volumes"], "config")["configMap"]["name"];
    let specs = |manifests: &Manifests| {
        let describe = |object: &Value| {
            format!("{} {} {:#}", object["kind"], object["metadata"]["name"], generic(&object["spec"]))
        };
        let described = manifests.objects.iter().map(describe);
        let mut specs: Vec<_> = described.map(|spec| spec.replace(&hashed_name.to_string(), "\"ringside\"")).collect();
        specs.sort();
        specs.concat()
    };
    let (of_chart, of_base) = (specs(&chart), specs(&base));
    assert_eq!(of_chart.lines().zip(of_base.lines()).find(|(a, b)| a != b), None, "{of_chart}");
    assert_eq!((of_chart.len(), chart.settings()), (of_base.len(), base.settings()));
}

#[test]
fn with_everything_on_it_passes_the_strict_schemas() {
    run(Command::new("helm").args(["lint", "--strict", "deploy/helm/ringside"]).current_dir(CHECKOUT));
    render("{}").unwrap().pass_the_strict_schemas();
    let all = render(
        "{ tls: { existingSecret: site }, extraSecrets: [keys], imagePullSecrets: [{ name: registry }], priorityClassName: high,
           serviceAccount: { annotations: { eks.amazonaws.com/role-arn: arn } }, commonLabels: { team: video },
           persistence: { storageClass: fast, retentionPolicy: { whenScaled: Delete } },
           service: { type: LoadBalancer, externalTrafficPolicy: Local }, ingress: { enabled: true, className: nginx },
           podMonitor: { enabled: true }, prometheusRule: { enabled: true } }",
    );
    let all = all.unwrap();
    all.pass_the_strict_schemas();
    assert_eq!(all.stateful_set()["volumeClaimTemplates"][0]["spec"]["storageClassName"], "fast");
    assert_eq!(
        all.object("ServiceAccount", "ringside")["metadata"]["annotations"]["eks.amazonaws.com/role-arn"],
        "arn"
    );

    let monitor = &all.object("PodMonitor", "ringside")["spec"];
    assert_eq!(
        (&monitor["selector"], &monitor["podMetricsEndpoints"][0]["port"]),
        (&all.stateful_set()["selector"], &json!("admin"))
    );
    let alerts: Value = serde_saphyr::from_str(include_str!("../../deploy/monitoring/alerts.yaml")).unwrap();
    assert_eq!(list(&all.object("PrometheusRule", "ringside")["spec"]["groups"]), list(&alerts["groups"]));
    render("persistence: { enabled: false }").unwrap().pass_the_strict_schemas();
}

#[test]
fn the_config_keeps_its_types_and_its_text() {
    let site = json!({
        "kind": "http",
        "origins": ["http://origin"],
        "origin_headers": { "x-key": "\"a\" \\ <b>\n&" },
        "rules": [{ "path": "/live/**", "cache": false }],
        "s3": {},
    });
    let config = json!({ "cluster": { "replicas": 3, "weight": 1.5 }, "http": { "max_connections": 2_000_000 }, "sites": { "a.b": site } });
    let mut expected = config.clone();
    expected["node"] = json!({ "memory": "512MiB" });
    expected["zones"] = json!({ "default": { "size": "921MiB" } });
    let rendered = render(&json!({ "config": config, "persistence": { "size": "1Gi" } }).to_string()).unwrap();
    assert_eq!(toml::from_str::<Value>(rendered.config()).unwrap(), expected);
}

#[test]
fn a_wrong_value_is_refused_by_name() {
    let wrong = [
        ("replicas: 5", "replicas"),
        ("origin: media.example.com", "origin"),
        ("config: { site: {} }", "site"),
        ("config: { node: { drain_timeout: 1m } }", "drain.timeoutSeconds"),
    ];
    for (values, named) in wrong {
        assert!(render(values).err().unwrap().contains(named), "{values}");
    }
}
