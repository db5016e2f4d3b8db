//! A real Kubernetes of one node, with DNS, Services and volumes. It pulls no image, and enforces no network policy.

mod machine;

use std::{fs, path::Path, process::Command};

pub use machine::ADDRESS;
use machine::{Machine, PODS, SERVICES};
use serde_json::{Value, json};

use crate::{
    CHECKOUT,
    docker::{docker, unique_name},
    image::Image,
    run,
    support::{certificates::Authority, eventually},
};

/// The first address of `SERVICES`, at which pods find the API server.
const API_SERVICE: &str = "10.96.0.1";

/// Each serves one claim, and is not used again.
const VOLUMES: usize = 16;

pub struct Kubernetes(Machine);

impl Kubernetes {
    /// Pods and Services can be reached from the calling thread, and from those that it starts.
    pub fn start() -> Self {
        let (pause, mut this) = (Image::pause(), Self(Machine::enter()));
        this.write_credentials();
        this.start_runtime(&pause);
        this.start_control_plane();
        this.start_node();
        this.add_volumes();
        eventually("pods can be made", || this.succeeds("kubectl get serviceaccount default"));
        let through_service = format!("kubectl --server https://{API_SERVICE} --request-timeout 1s get --raw /readyz");
        eventually("Services work", || this.succeeds(&through_service));
        this
    }

    /// `name` is one that Docker knows.
    pub fn load(&self, name: &str) {
        let (socket, archive) = (self.0.path("containerd.sock"), self.0.path("image.tar"));
        docker(&["save", "--output", &archive, name]);
        run(Command::new("ctr").args(["--address", &socket, "--namespace", "k8s.io", "images", "import", &archive]));
    }

    /// Runs a line of shell in the checkout, as the cluster's administrator. Returns what it printed.
    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        println!("$ {line}");
        run(&mut self.shell(line))
    }

    pub fn succeeds(&self, line: &str) -> bool {
        self.shell(line).output().unwrap().status.success()
    }

    /// Writes a file for a command to read, and returns its path.
    pub fn file(&self, name: &str, content: impl ToString) -> String {
        self.0.write(name, content);
        self.0.path(name)
    }

    fn shell(&self, line: &str) -> Command {
        let mut shell = Command::new("bash");
        shell.args(["-euo", "pipefail", "-c", line]).current_dir(CHECKOUT);
        shell.env("KUBECONFIG", self.0.path("kubeconfig")).env("HOME", self.0.path("home"));
        shell
    }

    fn write_credentials(&self) {
        let (authority, token) = (Authority::new(), unique_name());
        authority.issue(API_SERVICE).write(self.0.path("api").as_ref());
        self.0.write("ca.crt", authority.pem());
        self.0.write("tokens", format!("{token},tester,tester,system:masters\n"));
        let server = format!("https://{ADDRESS}:6443");
        let cluster = json!({ "server": server, "tls-server-name": API_SERVICE, "certificate-authority": "ca.crt" });
        let config = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "clusters": [{ "name": "here", "cluster": cluster }],
            "users": [{ "name": "tester", "user": { "token": token } }],
            "contexts": [{ "name": "here", "context": { "cluster": "here", "user": "tester" } }],
            "current-context": "here",
        });
        self.0.write("kubeconfig", config);
    }

    fn start_runtime(&mut self, pause: &Image) {
        let (root, socket, networks) = (self.0.path("images"), self.0.path("containerd.sock"), self.0.path("cni"));
        let sandbox_image = format!("docker.io/library/{}:latest", pause.name);
        let config = toml::toml! {
            version = 2
            root = root
            disabled_plugins = ["io.containerd.internal.v1.opt"]
            grpc = { address = (socket.clone()) }
            [plugins."io.containerd.grpc.v1.cri"]
            sandbox_image = sandbox_image
            cni = { conf_dir = networks, bin_dir = "/usr/lib/cni" }
            disable_apparmor = true
            // A test machine may lack the capability to lower the score.
            restrict_oom_score_adj = true
        };
        self.0.write("containerd.toml", config);
        let addresses = json!({ "type": "host-local", "subnet": PODS });
        let bridge = json!({ "type": "bridge", "bridge": "pods", "isDefaultGateway": true, "ipam": addresses });
        self.0.write("cni/pods.conflist", json!({ "name": "pods", "cniVersion": "1.0.0", "plugins": [bridge] }));
        self.0.start("containerd --config=containerd.toml");
        eventually("containerd listens", || Path::new(&socket).exists());
        self.load(&pause.name);
    }

    fn start_control_plane(&mut self) {
        self.0.start("etcd --data-dir=/run/etcd");
        self.0.start(&format!(
            "kube-apiserver --advertise-address={ADDRESS} --service-cluster-ip-range={SERVICES}
             --etcd-servers=http://localhost:2379 --tls-cert-file=api.crt --tls-private-key-file=api.key
             --token-auth-file=tokens --authorization-mode=RBAC --kubelet-preferred-address-types=InternalIP
             --service-account-key-file=api.crt --service-account-signing-key-file=api.key
             --service-account-issuer=https://{API_SERVICE}"
        ));
        eventually("the API server is ready", || self.succeeds("kubectl get --raw /readyz"));
        let client = "--kubeconfig=kubeconfig --leader-elect=false --secure-port=0";
        self.0.start(&format!("kube-scheduler {client}"));
        self.0.start(&format!(
            "kube-controller-manager {client} --root-ca-file=ca.crt --service-account-private-key-file=api.key
             --flex-volume-plugin-dir=/run/plugins --kube-api-qps=100"
        ));
    }

    fn start_node(&mut self) {
        let socket = self.0.path("containerd.sock");
        let config = json!({
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "containerRuntimeEndpoint": format!("unix://{socket}"),
            "authentication": { "anonymous": { "enabled": true }, "webhook": { "enabled": false } },
            "authorization": { "mode": "AlwaysAllow" },
            "clusterDomain": "cluster.local",
            "clusterDNS": [ADDRESS],
            "resolvConf": "",
            // An edited ConfigMap would otherwise take up to a minute and a half to reach a pod.
            "syncFrequency": "3s",
            // It must take the machine as it is, and change nothing of it.
            "protectKernelDefaults": true,
            "failCgroupV1": false,
            "failSwapOn": false,
            "oomScoreAdj": 0,
            "evictionHard": { "nodefs.available": "64Mi" },
            "imageGCHighThresholdPercent": 100,
            "volumePluginDir": "/run/plugins",
        });
        self.0.write("kubelet.json", config);
        self.0.start(&format!(
            "kubelet --config=kubelet.json --kubeconfig=kubeconfig --node-ip={ADDRESS} --containerd={socket}"
        ));
        let zone = format!("kubernetes cluster.local {{\n kubeconfig {}\n}}", self.0.path("kubeconfig"));
        self.0.write("Corefile", format!(". {{\n bind {ADDRESS}\n {zone}\n cache 30\n}}\n"));
        self.0.start("coredns");
        eventually("the node is ready", || self.succeeds("kubectl wait --for=condition=Ready node/machine"));
        self.0.start(&format!(
            "kube-proxy --kubeconfig=kubeconfig --cluster-cidr={PODS} --conntrack-max-per-core=0 --oom-score-adj=0"
        ));
    }

    fn add_volumes(&self) {
        let default = json!({ "storageclass.kubernetes.io/is-default-class": "true" });
        let class = json!({
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": { "name": "folders", "annotations": default },
            "provisioner": "kubernetes.io/no-provisioner",
        });
        let anywhere = json!([{ "matchExpressions": [{ "key": "kubernetes.io/os", "operator": "Exists" }] }]);
        let volume = |number| {
            let path = self.0.path(&format!("volumes/{number}"));
            fs::create_dir_all(&path).unwrap();
            let spec = json!({
                "storageClassName": "folders",
                "local": { "path": path },
                "capacity": { "storage": "1Ti" },
                "accessModes": ["ReadWriteOnce"],
                "nodeAffinity": { "required": { "nodeSelectorTerms": anywhere } },
            });
            json!({ "apiVersion": "v1", "kind": "PersistentVolume", "metadata": { "name": format!("folder-{number}") }, "spec": spec })
        };
        let items: Vec<Value> = (0..VOLUMES).map(volume).chain([class]).collect();
        let list = self.file("volumes.json", json!({ "apiVersion": "v1", "kind": "List", "items": items }));
        self.run(&format!("kubectl create --validate=false -f {list}"));
    }
}
