//! The Kubernetes manifests, as Kustomize and Helm render them.

use std::{fs, process::Command, time::Duration};

use serde_json::Value;

use crate::{CHECKOUT, run, support::BINARY};

pub const REGION: &str = "overlays/eu-central";

pub struct Manifests {
    yaml: String,
    pub objects: Vec<Value>,
}

impl Manifests {
    pub fn render(directory: &str) -> Self {
        Self::parse(run(Command::new("kubectl").args(["kustomize", &format!("{CHECKOUT}/deploy/k8s/{directory}")])))
    }

    pub fn parse(yaml: String) -> Self {
        Self { objects: serde_saphyr::from_multiple(&yaml).unwrap(), yaml }
    }

    /// The node's settings in effect, as `ringside check` shows them.
    pub fn settings(&self) -> Value {
        let scratch = tempfile::tempdir().unwrap();
        let [config, file] = ["ringside.toml", "file"].map(|name| scratch.path().join(name));
        fs::write(&config, self.config()).unwrap();
        fs::write(&file, "what-any-file-may-hold").unwrap();
        let mut check = Command::new(BINARY);
        check.args(["check", "--config", "ringside.toml"]).current_dir(&scratch);
        for variable in list(&self.container()["env"]) {
            let (name, value) = (text(&variable["name"]), variable["value"].as_str().unwrap_or("from-the-pod"));
            check.env(name, if name.ends_with("_FILE") { "file" } else { value });
        }
        toml::from_str(&run(&mut check).replace(scratch.path().to_str().unwrap(), "")).unwrap()
    }

    pub fn pass_the_strict_schemas(&self) {
        let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
        fs::write(&file, &self.yaml).unwrap();
        // An object of an unknown kind gets only a warning.
        let known = self.objects.iter().filter(|object| object["apiVersion"] != "monitoring.coreos.com/v1").count();
        for version in ["1.31", "1.37"] {
            let report = run(Command::new("kubernetes-validate").args(["--strict", "-k", version]).arg(file.path()));
            assert_eq!(report.matches(" passed for ").count(), known, "{report}");
        }
    }

    #[track_caller]
    pub fn object(&self, kind: &str, name: &str) -> &Value {
        let found = self.objects.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("there is no {kind} named {name}"))
    }

    pub fn stateful_set(&self) -> &Value {
        &self.object("StatefulSet", "ringside")["spec"]
    }

    pub fn pod(&self) -> &Value {
        &self.stateful_set()["template"]["spec"]
    }

    pub fn container(&self) -> &Value {
        &self.pod()["containers"][0]
    }

    pub fn port(&self, name: &str) -> u16 {
        number(&named(&self.container()["ports"], name)["containerPort"]).try_into().unwrap()
    }

    pub fn memory_limit(&self) -> u64 {
        bytes(&self.container()["resources"]["limits"]["memory"])
    }

    pub fn config(&self) -> &str {
        let name = text(&named(&self.pod()["volumes"], "config")["configMap"]["name"]);
        text(&self.object("ConfigMap", name)["data"]["ringside.toml"])
    }
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().expect("a string")
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().expect("a number")
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().expect("a list")
}

#[track_caller]
pub fn named<'a>(items: &'a Value, name: &str) -> &'a Value {
    list(items).iter().find(|item| item["name"] == name).unwrap_or_else(|| panic!("nothing is named {name}"))
}

fn bytes(size: &Value) -> u64 {
    text(size).parse::<bytesize::ByteSize>().unwrap().0
}

fn all() -> Vec<Manifests> {
    let overlays = fs::read_dir(format!("{CHECKOUT}/deploy/k8s/overlays")).unwrap();
    let overlays = overlays.map(|entry| format!("overlays/{}", entry.unwrap().file_name().display()));
    overlays.chain(["base".into()]).map(|directory| Manifests::render(&directory)).collect()
}

#[test]
fn they_pass_the_strict_schemas_and_hold_no_secret() {
    for manifests in all() {
        manifests.pass_the_strict_schemas();
        assert!(manifests.objects.iter().all(|object| object["kind"] != "Secret"));
    }
}

#[test]
fn services_and_policies_select_the_pods_and_their_ports() {
    for manifests in all() {
        let spec = |kind, name| &manifests.object(kind, name)["spec"];
        let peers = spec("Service", text(&manifests.stateful_set()["serviceName"]));
        let (clients, policy) = (spec("Service", "ringside"), spec("NetworkPolicy", "ringside"));
        let budget = spec("PodDisruptionBudget", "ringside");
        let selectors = [&manifests.stateful_set()["selector"], &budget["selector"], &policy["podSelector"]];
        let selectors = selectors.map(|selector| &selector["matchLabels"]);
        for selector in selectors.into_iter().chain([&peers["selector"], &clients["selector"]]) {
            assert_eq!(*selector, manifests.stateful_set()["template"]["metadata"]["labels"]);
        }
        assert!(peers["clusterIP"] == "None" && peers["publishNotReadyAddresses"] == true);
        assert_eq!([&peers["ports"][0]["targetPort"], &clients["ports"][0]["targetPort"]], ["peers", "http"]);

        let opens = |direction: &str, port: u16, protocol: &str| {
            let mut ports = list(&policy[direction]).iter().flat_map(|rule| list(&rule["ports"]));
            ports.any(|open| open["protocol"] == protocol && (open["port"].is_null() || open["port"] == port))
        };
        assert!(opens("ingress", manifests.port("http"), "TCP") && opens("ingress", manifests.port("peers"), "UDP"));
        assert!(opens("egress", manifests.port("peers"), "UDP") && opens("egress", 53, "UDP"));
        assert!(opens("egress", 443, "TCP"));
    }
}

#[test]
fn the_nodes_settings_fit_its_pod() {
    for manifests in all().into_iter().chain([crate::chart::render("{}").unwrap()]) {
        let settings = manifests.settings();
        let time = |section: &str, key: &str| humantime::parse_duration(text(&settings[section][key])).unwrap();
        let probe = &manifests.container()["readinessProbe"];
        let noticed = Duration::from_secs(number(&probe["periodSeconds"]) * number(&probe["failureThreshold"]));
        let grace = Duration::from_secs(number(&manifests.pod()["terminationGracePeriodSeconds"]));
        assert!(noticed * 2 <= time("node", "drain_delay"));
        assert!(time("node", "drain_delay") + time("node", "drain_timeout") + Duration::from_secs(10) <= grace);
        assert!(grace * 2 <= time("cluster", "leave_grace"));

        let volume = &manifests.stateful_set()["volumeClaimTemplates"][0]["spec"]["resources"]["requests"]["storage"];
        assert!(bytes(&settings["zones"]["default"]["size"]) <= bytes(volume) / 10 * 9);
        assert!(bytes(&settings["node"]["memory"]) <= manifests.memory_limit() / 4);
        let budget = &manifests.object("PodDisruptionBudget", "ringside")["spec"]["maxUnavailable"];
        assert!(number(budget) < number(&settings["cluster"]["replicas"]));
    }
}
