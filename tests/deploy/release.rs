//! The chart on a real Kubernetes, through what an operator does to it, under load.

use std::net::{IpAddr, SocketAddr};

use serde_json::{Value, json};

use crate::{
    image::Image,
    kubernetes::{ADDRESS, Kubernetes},
    load::{Backend, Load},
    manifests::{list, text},
    support::*,
};

const ROLLOUT: &str = "kubectl rollout status statefulset/ringside --timeout 5m";
const UPGRADE: &str = "helm upgrade ringside deploy/helm/ringside --reset-then-reuse-values";

/// The Service, which has kube-proxy choose the pod.
pub struct Service(SocketAddr);

impl Service {
    pub fn of(cluster: &Kubernetes) -> Self {
        Self(SocketAddr::new(
            cluster.run("kubectl get service ringside -o jsonpath={.spec.clusterIP}").parse().unwrap(),
            80,
        ))
    }

    pub fn get(&self, path: &str) -> Response {
        send(connect(self.0).unwrap(), "GET", path, &[], b"").unwrap()
    }

    pub fn read_all(&self, files: &[(String, Vec<u8>)]) {
        files.iter().for_each(|(path, bytes)| drop(self.get(path).has_body(bytes)));
    }
}

impl Backend for Service {
    fn ready_at(&self) -> Option<SocketAddr> {
        Some(self.0)
    }
}

struct Release<'a> {
    cluster: &'a Kubernetes,
    origin: &'a Origin,
    service: Service,
    /// What the load reads.
    films: Vec<(String, Vec<u8>)>,
}

#[test]
fn no_request_fails_and_nothing_is_fetched_again_whatever_an_operator_does() {
    let (_machine, image) = (whole_machine(), Image::build());
    let cluster = &Kubernetes::start();
    cluster.load(&image.name);
    let origin = &Origin::start_on(ADDRESS.parse().unwrap(), None);
    cluster.run("kubectl label node machine topology.kubernetes.io/zone=west");
    let image = format!("image.repository={},image.tag=latest", image.name);
    cluster.run(&format!("helm install ringside deploy/helm/ringside --set {image} --set origin={}", origin.url()));
    cluster.run(ROLLOUT);
    cluster.run("helm test ringside");

    let release = Release { cluster, origin, service: Service::of(cluster), films: origin.files(16, 2 * MIB) };
    assert_eq!(release.members(0, "failure_domain"), ["west"; 3]);
    release.service.read_all(&release.films);
    release.upgrade_and_restart();
    release.rotate_the_secret();
    release.reload();
    release.scale_to_five_and_then_two();
    release.delete_a_pod_and_a_volume();
    release.stall_a_rollout_and_roll_it_back();

    cluster.run("helm test ringside");
    cluster.run("kubectl exec ringside-0 -- ringside purge --config /etc/ringside/ringside.toml /files/0");
    assert_eq!(release.service.get("/files/0").header("x-cache"), "miss");
    cluster.run("helm uninstall ringside");
    let deleted = cluster.run("kubectl delete --wait=false pvc -l app.kubernetes.io/instance=ringside");
    assert_eq!(deleted.lines().count(), 5, "{deleted}");
}

impl Release<'_> {
    fn upgrade_and_restart(&self) {
        let secrets = || self.cluster.run("kubectl get secret ringside -o jsonpath={.data}");
        let before = (secrets(), self.members(0, "key"));
        let (resting, pods) = (self.fill("upgrade"), self.pods());
        self.under_load(&resting, || {
            self.cluster.run(&format!("{UPGRADE} --set config.node.memory=256MiB,minReadySeconds=1"));
            self.cluster.run(ROLLOUT);
            assert!(self.pods().iter().all(|pod| !pods.contains(pod)));
            self.cluster.run("kubectl rollout restart statefulset/ringside");
            self.cluster.run(ROLLOUT);
        });
        assert_eq!((secrets(), self.members(0, "key")), before);
        assert_eq!(self.admin(0, "/api/v1/overview").json()["node"]["memory_limit"], 256 << 20);
    }

    /// With the manual's own commands.
    fn rotate_the_secret(&self) {
        let (_, section) = include_str!("../../docs/kubernetes.md").split_once("**To rotate").unwrap();
        let commands = section.split("```").nth(1).unwrap().strip_prefix("sh").unwrap();
        let secret = || self.cluster.run("kubectl get secret ringside -o jsonpath={.data.cluster-secret}");
        let before = secret();
        self.under_load(&self.fill("rotate"), || {
            self.cluster.run(&format!("set -e{commands}"));
            self.cluster.run(ROLLOUT);
        });
        assert_ne!(secret(), before);
        assert!(!self.cluster.run("kubectl get configmap ringside -o jsonpath={.data}").contains("previous"));
    }

    fn reload(&self) {
        let pods = self.pods();
        self.under_load(&[], || {
            self.cluster.run(&format!("{UPGRADE} --set 'config.sites.media.cors_origins={{*}}'"));
            for ordinal in 0..3 {
                let address = SocketAddr::new(self.ip(ordinal), 3334);
                let ask = || send(connect(address)?, "HEAD", "/files/0", &[("origin", "http://a")], b"");
                eventually("the pod has reloaded", || ask().unwrap().header("access-control-allow-origin") == "*");
            }
        });
        assert_eq!(self.pods(), pods);
    }

    fn scale_to_five_and_then_two(&self) {
        self.cluster.run("kubectl label --overwrite node machine topology.kubernetes.io/zone=east");
        self.under_load(&self.fill("up"), || {
            self.cluster.run("kubectl scale statefulset/ringside --replicas 5");
            eventually("a new pod is ready", || {
                self.cluster.succeeds("kubectl wait --for=condition=Ready pod/ringside-4")
            });
            assert!(self.members(4, "name").len() >= 4, "it was ready before it had met the others");
            self.cluster.run(ROLLOUT);
        });
        assert_eq!(self.members(0, "failure_domain"), ["west", "west", "west", "east", "east"]);

        self.under_load(&self.fill("down"), || {
            self.cluster.run("kubectl scale statefulset/ringside --replicas 2");
            self.cluster.run("kubectl wait --for=delete pod/ringside-{2,3,4} --timeout 2m");
        });
        assert_eq!(self.members(0, "state"), ["alive", "alive", "leaving", "leaving", "leaving"]);
        self.cluster.run("kubectl exec ringside-0 -- ringside status");
        self.cluster.run(&format!("{UPGRADE} --set replicaCount=2"));
        for ordinal in 2..5 {
            let forget = format!(
                "kubectl exec ringside-0 -- ringside node forget ringside-{ordinal} --config /etc/ringside/ringside.toml"
            );
            eventually("the retired pod is forgotten", || {
                self.cluster.succeeds(&forget) || self.members(1, "name").len() < 7 - ordinal
            });
        }
        assert_eq!([0, 1].map(|ordinal| self.members(ordinal, "name").len()), [2, 2]);
    }

    fn delete_a_pod_and_a_volume(&self) {
        let keys = self.members(0, "key");
        self.under_load(&self.fill("delete"), || {
            self.cluster.run("kubectl delete pod ringside-0");
            self.await_ready(0);
            self.cluster.run("kubectl delete --wait=false pvc data-ringside-1");
            self.cluster.run("kubectl delete pod ringside-1");
            self.await_ready(1);
        });
        eventually("the new pod has replaced its old entry", || {
            self.members(0, "name") == ["ringside-0", "ringside-1"]
        });
        let now = self.members(0, "key");
        assert!(now[0] == keys[0] && now[1] != keys[1]);
    }

    fn stall_a_rollout_and_roll_it_back(&self) {
        // The kubelet gives a running pod its new config in its own time.
        let refuses_config =
            || self.admin(0, "/api/v1/cluster").json()["problems"].to_string().contains("not reloaded");
        self.under_load(&[], || {
            self.cluster.run(&format!("{UPGRADE} --set config.node.memory=lots"));
            eventually("the pod says why it fails", || {
                self.cluster.succeeds("kubectl logs ringside-1 | grep 'ringside: .*node.memory'")
            });
            assert!(!self.cluster.succeeds("kubectl rollout status statefulset/ringside --timeout 2s"));
            eventually("the other pod has seen the bad config", refuses_config);
            assert!(!self.cluster.succeeds("helm test ringside"));
            self.cluster.run("helm rollback ringside");
            self.cluster.run("kubectl delete pod ringside-1 --ignore-not-found");
            self.cluster.run(ROLLOUT);
            eventually("the other pod has its old config back", || !refuses_config());
        });
    }

    /// Objects that are read once now, and that the load leaves alone, so that they get no hot copies.
    fn fill(&self, name: &str) -> Vec<(String, Vec<u8>)> {
        let file = |n| (format!("/{name}/{n}"), if n % 10 == 0 { 3 * MIB / 2 } else { 5000 });
        let files: Vec<_> =
            (0..100).map(file).map(|(path, len)| (path.clone(), self.origin.file(&path, len))).collect();
        self.service.read_all(&files);
        files
    }

    /// Reads `resting` again after the change.
    fn under_load(&self, resting: &[(String, Vec<u8>)], change: impl FnOnce()) {
        let fetched = self.origin.requests().len();
        Load::during(&[&self.service], &self.films, |load| {
            change();
            load.await_more_answers();
        });
        self.service.read_all(resting);
        let again: Vec<_> =
            self.origin.requests().split_off(fetched).into_iter().map(|request| request.target).collect();
        assert_eq!(again, Vec::<String>::new());
    }

    fn await_ready(&self, ordinal: usize) {
        let wait = format!("kubectl wait --for=condition=Ready pod/ringside-{ordinal}");
        eventually("the pod is ready", || self.cluster.succeeds(&wait));
    }

    fn pods(&self) -> Vec<String> {
        let pods = self
            .cluster
            .run("kubectl get pods -l app.kubernetes.io/name=ringside -o jsonpath={.items[*].metadata.uid}");
        pods.split(' ').map(Into::into).collect()
    }

    fn ip(&self, ordinal: usize) -> IpAddr {
        let pod: Value = self.cluster.run(&format!("kubectl get pod ringside-{ordinal} -o json")).parse().unwrap();
        text(&pod["status"]["podIP"]).parse().unwrap()
    }

    fn admin(&self, ordinal: usize, route: &str) -> Response {
        send(connect(SocketAddr::new(self.ip(ordinal), 3335)).unwrap(), "GET", route, &[], b"").unwrap()
    }

    /// One field of each member, as a pod lists them.
    fn members(&self, ordinal: usize, field: &str) -> Vec<Value> {
        let report = self.admin(ordinal, "/api/v1/cluster").json();
        list(&report["members"]).iter().map(|member| json!(member[field])).collect()
    }
}
