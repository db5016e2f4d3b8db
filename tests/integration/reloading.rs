//! Changed files take effect with no signal.

use std::{fs, net::SocketAddr, os::unix::fs::symlink};

use crate::support::{certificates::Authority, *};

#[test]
fn an_edited_config_is_taken_and_a_broken_one_is_shown_until_its_missing_file_comes() {
    let (old, new) = (Origin::start(), Origin::start());
    new.file("/page", 10);
    let mut node = Node::start(&old, "");
    let status = |node: &Node| node.request("POST", "/page", &[]).status;
    node.configure(&format!("sites.media.origins = ['{}']", new.url()));
    eventually("the new origin is asked", || status(&node) == 200);

    node.configure("sites.media.access = { kind = 'jwt', secret_files = ['key'] }");
    node.await_problem("not reloaded, the old settings stay");
    assert_eq!(status(&node), 200);
    fs::write(node.path("key"), "a secret for tokens").unwrap();
    eventually("a token is needed", || status(&node) == 401);
    eventually("the problem is gone", || node.json("/api/v1/cluster")["problems"] == serde_json::json!([]));
    assert_eq!(node.log().matches("not reloaded").count(), 1);
}

#[test]
fn a_certificate_that_is_renewed_as_kubernetes_does_it_is_taken() {
    let (origin, authorities) = (Origin::start(), [Authority::new(), Authority::new()]);
    let secure = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let mut node = Node::new("a", secure.ip(), &origin.url());
    for (authority, directory) in authorities.iter().zip(["old", "new"]) {
        fs::create_dir(node.path(directory)).unwrap();
        authority.issue("localhost").write(&node.path(directory).join("tls"));
        symlink(directory, node.path(&format!("{directory}-link"))).unwrap();
    }
    let certificates = "[{ cert_file = 'old-link/tls.crt', key_file = 'old-link/tls.key' }]";
    node.configure(&format!("http = {{ tls_listen = ['{secure}'], certificates = {certificates} }}")).run();
    let trusts = |authority: &Authority| {
        send(authority.connect("localhost", connect(secure).unwrap()), "GET", "/", &[], b"").is_ok()
    };
    assert_eq!(authorities.each_ref().map(trusts), [true, false]);

    fs::rename(node.path("new-link"), node.path("old-link")).unwrap();
    eventually("the new certificate is shown", || trusts(&authorities[1]));
}

#[test]
fn watching_can_be_turned_off() {
    let origin = Origin::start();
    let mut nodes = ["node.watch_config = false", ""].map(|settings| Node::start(&origin, settings));
    // The node that watches measures out the time.
    for (count, ttl) in [(1, "1m"), (2, "2m")] {
        nodes.iter_mut().for_each(|node| _ = node.configure(&format!("sites.media.default_ttl = '{ttl}'")));
        eventually("the other has reloaded", || nodes[1].log().matches("reloaded").count() == count);
    }
    assert!(!nodes[0].log().contains("reloaded"));
    nodes[0].reload();
}
