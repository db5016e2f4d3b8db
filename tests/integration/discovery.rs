//! How nodes find each other, and what they say when they disagree.

use std::{io::Read, process::Command};

use crate::support::*;

#[test]
fn a_node_that_finds_nobody_serves_alone_and_joins_by_name_later() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 100);
    let mut cluster = Cluster::new(2, &origin.url(), "cluster.peers = []");
    let by_name = format!("cluster.peers = ['localhost:{}']", cluster[1].peer.port());
    cluster[0].configure(&by_name).configure("cluster.join_timeout = '5s'").spawn();
    assert_eq!((cluster[0].admin_get("/healthz").status, cluster[0].admin_get("/readyz").status), (200, 503));
    cluster[0].get("/clip").has_body(&clip);
    cluster[1].run();
    cluster.await_whole();
}

#[test]
fn a_name_with_no_address_keeps_a_node_unready_until_a_peer_is_met() {
    let origin = Origin::start();
    let mut cluster = Cluster::new(3, &origin.url(), "cluster.join_timeout = '1h'");
    // The resolver refuses a label this long without asking anyone.
    let names = format!("cluster.peers = ['{}.invalid:3336', 'localhost:{}']", "a".repeat(64), cluster[0].peer.port());
    cluster[2].configure(&names).spawn();
    // A request is held for longer than a list of addresses would be waited for.
    assert_eq!(cluster[2].get("/").status, 404);
    assert_eq!(cluster[2].admin_get("/readyz").text(), "meeting peers\n");

    let second = cluster[1].peer;
    cluster[1].join(&[]).run();
    cluster[0].join(&[second]).run();
    cluster[2].await_ready();
    assert_eq!(["a", "b"].map(|name| cluster[2].member(name)["state"].take()), ["alive", "alive"]);
}

#[test]
fn the_first_node_of_a_cluster_is_ready_once_its_name_leads_back_to_it() {
    let origin = Origin::start();
    let mut cluster = Cluster::new(1, &origin.url(), "cluster.join_timeout = '1h'");
    let own = format!("cluster.peers = ['localhost:{}']", cluster[0].peer.port());
    assert!(!cluster[0].configure(&own).run().log().contains("serving without them"));
}

#[test]
fn peers_that_disagree_say_so_in_the_log_and_the_status() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 5 * CHUNK);
    let mut cluster = Cluster::new(2, &origin.url(), "");
    cluster[1].configure("cluster.replicas = 3\nzones.default.chunk_size = '128KiB'");
    let cluster = cluster.run();
    cluster[0].await_problem("peer b has replicas = 3, but this node has 2");
    cluster[1].await_problem("peer a has chunk_size = 64KiB for site media, but this node has 128KiB");
    cluster.iter().for_each(|node| drop(node.get("/clip").has_body(&clip)));
    let status = ringside(&["status", "--config", &cluster[0].config()]);
    assert_eq!(status.status.code(), Some(3));
    assert!(String::from_utf8_lossy(&status.stdout).contains("problem: peer b has replicas = 3"));
}

pub struct Directory {
    pub address: std::net::SocketAddr,
    process: std::process::Child,
}

impl Directory {
    pub fn start(flags: &[&str]) -> Self {
        let address = ([127, 0, 0, 1], free_port()).into();
        let mut command = Command::new(BINARY);
        command.args(["directory", "--listen", &format!("{address}")]).args(flags).stderr(std::process::Stdio::null());
        let directory = Self { address, process: command.spawn().unwrap() };
        eventually("the directory listens", || connect(address).is_ok());
        directory
    }

    fn get(&self, path: &str, fields: Fields) -> Response {
        send(connect(self.address).unwrap(), "GET", path, fields, b"").unwrap()
    }

    fn text(&self, path: &str) -> String {
        let mut text = String::new();
        flate2::read::GzDecoder::new(&self.get(path, &[]).try_body().unwrap()[..]).read_to_string(&mut text).unwrap();
        text
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

#[test]
fn nodes_meet_through_a_directory_and_carry_on_without_it() {
    let origin = Origin::start();
    let directory = Directory::start(&["--period", "1s"]);
    let urls = format!("['http://127.0.0.1:{}', 'http://{}/']", free_port(), directory.address);
    let settings = format!(
        "cluster = {{ peers = [], directories = {urls}, directory_interval = '300ms', weight = 1.5, ping_timeout = '1s' }}"
    );
    let mut cluster = Cluster::start(3, &origin, &settings);
    let line =
        format!("{} 127.0.0.1 {} 1.5\n", cluster[0].member("c")["key"].as_str().unwrap(), cluster[2].peer.port());
    eventually("c is listed", || directory.text("/peers.txt.gz").contains(&line));

    cluster[2].kill();
    eventually("c is dropped", || !directory.text("/peers.txt.gz").contains(&line));
    drop(directory);
    eventually("a notices", || cluster[0].log().matches("carrying on with its last list").count() >= 2);
    cluster[2].run();
    cluster.await_whole();
}

#[test]
fn a_directory_answers_304_and_refuses_the_unproven_and_the_unlisted() {
    let origin = Origin::start();
    let mut cluster = Cluster::new(1, &origin.url(), "cluster.peers = []");
    let layer = "world http://127.0.0.1:1/wms countries EPSG:3857 - 256 256 png 18";
    let (keys, layers) = (cluster[0].path("keys.txt"), cluster[0].path("layers.txt"));
    std::fs::write(&keys, format!("\u{feff}# allowed\r\n{}\r\n", "ab".repeat(20))).unwrap();
    std::fs::write(&layers, format!("# layers\r\n{layer}\r\n")).unwrap();
    let directory = Directory::start(&["--whitelist", keys.to_str().unwrap(), "--layers", layers.to_str().unwrap()]);

    cluster[0].configure(&format!("cluster.directories = ['http://{}']", directory.address)).run();
    assert!(cluster[0].log().contains("the key is not on the whitelist"));
    let forged = format!("{} 127.0.0.1 1 1 1 00 00", "ab".repeat(20));
    assert_eq!(directory.get("/peers.txt.gz", &[("ringside-peer", &forged)]).status, 403);
    assert_eq!([directory.text("/peers.txt.gz"), directory.text("/layers.txt.gz")], ["", &format!("{layer}\n")]);
    for path in ["/peers.txt.gz", "/layers.txt.gz"] {
        let modified = directory.get(path, &[]).header("last-modified");
        assert_eq!(
            [&*modified, LAST_MODIFIED].map(|since| directory.get(path, &[("if-modified-since", since)]).status),
            [304, 200]
        );
    }
}
