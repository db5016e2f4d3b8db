//! The Compose file, on a network of the test's own and with no port published.

use std::{fs, net::SocketAddr, path::PathBuf, process::Command};

use serde_json::{Value, json};

use crate::{
    CHECKOUT,
    docker::{Network, docker, unique_name},
    image::Image,
    manifests::list,
    run,
    support::*,
};

fn config(origin: &str) -> Command {
    let mut command = Command::new("docker-compose");
    command.args(["--file", &format!("{CHECKOUT}/deploy/compose.yaml"), "config"]);
    command.env("ORIGIN", origin).env("CLUSTER_SECRET", "a secret for tests");
    command
}

struct Project {
    name: String,
    file: PathBuf,
}

impl Project {
    fn command(&self) -> Command {
        let mut command = Command::new("docker-compose");
        command.args(["--project-name", &self.name, "--file"]).arg(&self.file);
        command
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        let _ = self.command().args(["down", "--volumes", "--timeout", "0"]).output();
    }
}

#[test]
fn it_has_no_default_secret() {
    let output = config("http://origin").env_remove("CLUSTER_SECRET").output().unwrap();
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("openssl rand"), "{output:?}");
}

#[test]
fn its_three_nodes_form_one_cache() {
    let _machine = whole_machine();
    let (image, network) = (Image::build(), Network::create());
    let origin = Origin::start_on(network.gateway().into(), None);
    let mut file: Value = serde_saphyr::from_str(&run(&mut config(&origin.url()))).unwrap();
    file["networks"] = json!({ "default": { "external": true, "name": network.name } });
    for service in file["services"].as_object_mut().unwrap().values_mut() {
        service["image"] = json!(image.name);
        service["ports"] = json!([]);
    }
    let scratch = tempfile::tempdir().unwrap();
    let project = Project { name: unique_name(), file: scratch.path().join("compose.json") };
    fs::write(&project.file, file.to_string()).unwrap();
    run(project.command().args(["up", "--detach"]));

    let containers = run(project.command().args(["ps", "--quiet"]));
    let format = "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}";
    let ips: Vec<_> =
        containers.lines().map(|id| docker(&["inspect", "--format", format, id]).parse().unwrap()).collect();
    assert_eq!(ips.len(), 3);
    assert_eq!(docker(&["inspect", "--format", "{{.Config.User}}", &image.name]), "65532:65532");
    let get = |ip, port, target| send(connect(SocketAddr::new(ip, port))?, "GET", target, &[], b"");
    for &ip in &ips {
        eventually("the node finds three members alive", || {
            let Ok(report) = get(ip, 3335, "/api/v1/cluster") else { return false };
            list(&report.json()["members"]).iter().filter(|member| member["state"] == "alive").count() == 3
        });
    }
    let bytes = origin.file("/clip.mp4", 3 * MIB);
    for &ip in &ips {
        get(ip, 3334, "/clip.mp4").unwrap().has_body(&bytes);
    }
    assert_eq!(origin.bytes_sent(), bytes.len());
}
