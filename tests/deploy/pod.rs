//! A pod of the StatefulSet as a Docker container. This file plays the kubelet.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpStream},
    os::unix::fs::{PermissionsExt, chown},
    path::{Path, PathBuf},
    process::{Command, Output},
    sync::Mutex,
    time::Duration,
};

use tempfile::TempDir;

use crate::{
    docker::{Network, docker, try_docker, unique_name},
    image::Image,
    load::Backend,
    manifests::{Manifests, list, number, text},
    run,
    support::*,
};

/// What the pods of one StatefulSet have in common.
pub struct Template<'a> {
    pub manifests: Manifests,
    pub image: &'a Image,
    pub network: &'a Network,
    /// The one setting that is not the manifests'.
    pub origin: String,
}

pub struct Pod<'a> {
    pub name: String,
    template: &'a Template<'a>,
    container: String,
    volumes: TempDir,
    status: Mutex<Status>,
}

#[derive(Clone, Copy)]
struct Status {
    ip: Ipv4Addr,
    has_started: bool,
    is_ready: bool,
    /// Readiness probes that have failed in a row.
    failures: u64,
}

impl Status {
    fn new(ip: Ipv4Addr) -> Self {
        Self { ip, has_started: false, is_ready: false, failures: 0 }
    }
}

impl<'a> Pod<'a> {
    pub fn create(template: &'a Template, ordinal: usize) -> Self {
        let pod = Self {
            name: format!("ringside-{ordinal}"),
            template,
            container: unique_name(),
            volumes: tempfile::tempdir().unwrap(),
            status: Mutex::new(Status::new(template.network.address(10 + ordinal))),
        };
        pod.provision_volumes();
        pod.start(pod.ip());
        pod
    }

    /// Everything belongs to root, and the node gets in only through `fsGroup`.
    fn provision_volumes(&self) {
        let manifests = &self.template.manifests;
        let group = number(&manifests.pod()["securityContext"]["fsGroup"]) as u32;
        let share = |path: &Path, mode: u64| {
            chown(path, Some(0), Some(group)).expect("this test needs root");
            fs::set_permissions(path, fs::Permissions::from_mode(mode as u32)).unwrap();
        };
        for claim in list(&manifests.stateful_set()["volumeClaimTemplates"]) {
            let directory = self.volume(text(&claim["metadata"]["name"]));
            fs::create_dir_all(directory.join("lost+found")).unwrap();
            share(&directory, 0o2770);
        }
        let secret = serde_json::json!({ "cluster-secret": "a secret for tests\n", "admin-secret": ADMIN_SECRET });
        for volume in list(&manifests.pod()["volumes"]) {
            let (files, mode) = match volume["configMap"]["name"].as_str() {
                Some(name) => (&manifests.object("ConfigMap", name)["data"], 0o644),
                None => (&secret, number(&volume["secret"]["defaultMode"])),
            };
            let directory = self.volume(text(&volume["name"]));
            fs::create_dir(&directory).unwrap();
            share(&directory, 0o2750);
            for (name, content) in files.as_object().unwrap() {
                fs::write(directory.join(name), text(content)).unwrap();
                share(&directory.join(name), mode);
            }
        }
    }

    pub fn start(&self, ip: Ipv4Addr) {
        let Template { manifests, image, network, origin } = self.template;
        let (identity, container) = (&manifests.pod()["securityContext"], manifests.container());
        let security = &container["securityContext"];
        let mut command = Command::new("docker");
        command.args(["run", "--detach", "--name", &self.container]);
        command.args(["--network", &network.name, "--ip", &ip.to_string(), "--network-alias", self.service()]);
        command.arg(format!("--user={}:{}", identity["runAsUser"], identity["runAsGroup"]));
        command.arg(format!("--group-add={}", identity["fsGroup"]));
        command.arg(format!("--memory={}", manifests.memory_limit()));
        command.arg(format!("--read-only={}", security["readOnlyRootFilesystem"]));
        command.arg(format!("--security-opt=no-new-privileges:{}", security["allowPrivilegeEscalation"] == false));
        command.args(list(&security["capabilities"]["drop"]).iter().map(|name| format!("--cap-drop={}", text(name))));
        for mount in list(&container["volumeMounts"]) {
            let (from, to) = (self.volume(text(&mount["name"])), text(&mount["mountPath"]));
            let mode = if mount["readOnly"] == true { "ro" } else { "rw" };
            command.arg(format!("--volume={}:{to}:{mode}", from.display()));
        }
        command.args(manifests.environment(&self.name).iter().map(|(name, value)| format!("--env={name}={value}")));
        command.arg(format!("--env=RINGSIDE__SITES__MEDIA__ORIGINS={origin}"));
        run(command.arg(&image.name).args(list(&container["args"]).iter().map(text)));
        *self.status.lock().unwrap() = Status::new(ip);
    }

    /// Sends SIGTERM, expects a clean exit within the grace period, and keeps only the volumes.
    pub fn delete(&self) {
        let grace = self.template.manifests.pod()["terminationGracePeriodSeconds"].to_string();
        docker(&["stop", "-t", &grace, &self.container]);
        assert_eq!(docker(&["wait", &self.container]), "0");
        assert!(!self.log().contains("panicked"));
        docker(&["rm", &self.container]);
    }

    pub fn cut_off(&self) {
        docker(&["network", "disconnect", &self.template.network.name, &self.container]);
    }

    pub fn reconnect(&self) {
        let (ip, network) = (self.ip().to_string(), &self.template.network.name);
        docker(&["network", "connect", "--ip", &ip, "--alias", self.service(), network, &self.container]);
    }

    /// One round of the startup and readiness probes. Returns the pause before the next.
    pub fn probe(&self) -> Duration {
        let container = self.template.manifests.container();
        let probe = if self.status.lock().unwrap().has_started { "readinessProbe" } else { "startupProbe" };
        let passes = self.passes(probe);
        let mut status = self.status.lock().unwrap();
        if probe == "startupProbe" {
            status.has_started = passes;
        } else {
            status.failures = if passes { 0 } else { status.failures + 1 };
            status.is_ready =
                passes || status.is_ready && status.failures < number(&container[probe]["failureThreshold"]);
        }
        Duration::from_secs(number(&container[probe]["periodSeconds"]))
    }

    pub fn passes(&self, probe: &str) -> bool {
        let probe = &self.template.manifests.container()[probe];
        let timeout = Duration::from_secs(number(&probe["timeoutSeconds"]));
        let ask = || {
            let stream = TcpStream::connect_timeout(&self.address(text(&probe["httpGet"]["port"])), timeout)?;
            stream.set_read_timeout(Some(timeout))?;
            send(stream, "GET", text(&probe["httpGet"]["path"]), &[], b"")
        };
        ask().is_ok_and(|response| response.status == 200)
    }

    pub fn is_ready(&self) -> bool {
        self.status.lock().unwrap().is_ready
    }

    pub fn ip(&self) -> Ipv4Addr {
        self.status.lock().unwrap().ip
    }

    pub fn address(&self, port: &str) -> SocketAddr {
        (self.ip(), self.template.manifests.port(port)).into()
    }

    #[track_caller]
    pub fn get(&self, port: &str, target: &str) -> Response {
        send(connect(self.address(port)).unwrap(), "GET", target, &[], b"").unwrap()
    }

    /// Runs one of the binary's commands in the container, as `kubectl exec` does.
    pub fn exec(&self, arguments: &[&str]) -> Output {
        let mut command = Command::new("docker");
        command.args(["exec", &self.container, "ringside"]).args(arguments).output().unwrap()
    }

    pub fn volume(&self, name: &str) -> PathBuf {
        self.volumes.path().join(name)
    }

    fn service(&self) -> &str {
        text(&self.template.manifests.stateful_set()["serviceName"])
    }

    fn log(&self) -> String {
        let output = Command::new("docker").args(["logs", "--tail", "200", &self.container]).output();
        output.map(|output| String::from_utf8_lossy(&output.stderr).into_owned()).unwrap_or_default()
    }
}

impl Drop for Pod<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- pod {}\n{}", self.name, self.log());
        }
        try_docker(&["rm", "--force", &self.container]);
    }
}

impl Backend for Pod<'_> {
    fn ready_at(&self) -> Option<SocketAddr> {
        self.is_ready().then(|| self.address("http"))
    }
}
