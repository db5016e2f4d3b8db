//! The regional overlay on a real Kubernetes, installed as the manual says.

use serde_json::json;

use crate::{
    CHECKOUT,
    image::Image,
    kubernetes::{ADDRESS, Kubernetes},
    manifests::REGION,
    release::Service,
    support::*,
};

#[test]
fn its_three_pods_form_one_cache() {
    let (_machine, image) = (whole_machine(), Image::build());
    let cluster = Kubernetes::start();
    cluster.load(&image.name);
    let origin = Origin::start_on(ADDRESS.parse().unwrap(), None);
    let container = json!({
        "name": "ringside",
        "image": image.name,
        "imagePullPolicy": "Never",
        "resources": { "requests": { "cpu": "100m", "memory": "1Gi" } },
        "env": [{ "name": "RINGSIDE__SITES__MEDIA__ORIGINS", "value": origin.url() }],
    });
    let spec = json!({ "minReadySeconds": 0, "template": { "spec": { "containers": [container] } } });
    let patch =
        json!({ "apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": { "name": "ringside" }, "spec": spec });
    let own = json!({ "resources": [format!("../k8s/{REGION}")], "patches": [{ "patch": patch.to_string() }] });
    let own = cluster.file("own/kustomization.yaml", own).replace("/kustomization.yaml", "");
    cluster.run(&format!("cp -r {CHECKOUT}/deploy/k8s {own}/.."));

    cluster.run("kubectl label node machine topology.kubernetes.io/zone=west");
    cluster.run("kubectl create namespace ringside");
    cluster.run("kubectl config set-context --current --namespace ringside");
    cluster.run(
        "kubectl create secret generic ringside \
         --from-file=cluster-secret=<(openssl rand -hex 32) --from-file=admin-secret=<(openssl rand -hex 32)",
    );
    cluster.run(&format!("kubectl apply -k {own}"));
    cluster.run("kubectl rollout status statefulset/ringside --timeout 5m");
    let is_whole = "kubectl exec ringside-0 -- ringside status | grep -c ' alive ' | grep -x 3";
    eventually("three members are alive", || cluster.succeeds(is_whole));

    let (files, service) = (origin.files(20, 1000), Service::of(&cluster));
    (0..3).for_each(|_| service.read_all(&files));
    assert_eq!(origin.requests().len(), files.len());
}
