//! Failure domains: where the copies lie, whom a node reads from, and what the loss of a domain costs.

use crate::support::*;

const CROSSED: &str = "cross_domain_received_bytes_total";

/// Each letter is a node in the domain of that name.
fn in_domains(domains: &str, origin: &Origin, settings: &str) -> Cluster {
    let mut cluster = Cluster::new(domains.len() as u8, &origin.url(), settings);
    for (node, domain) in cluster.iter_mut().zip(domains.chars()) {
        node.configure(&format!("cluster.failure_domain = '{domain}'"));
    }
    cluster.run()
}

fn domains_of_owners(node: &Node, path: &str) -> Vec<String> {
    let domain = |owner: &String| node.member(owner)["failure_domain"].as_str().unwrap().to_owned();
    let mut domains: Vec<_> = node.owners(path).iter().map(domain).collect();
    domains.sort();
    domains
}

#[test]
fn the_loss_of_a_whole_domain_fetches_nothing_again() {
    let origin = Origin::start();
    let files = [origin.files(40, 1000), vec![("/clip".into(), origin.file("/clip", 5 * CHUNK))]].concat();
    let mut cluster = in_domains("xxyy", &origin, QUICK_TO_NOTICE);
    cluster[0].read_all(&files);
    cluster.settle();
    files.iter().for_each(|(path, _)| assert_eq!(domains_of_owners(&cluster[1], path), ["x", "y"]));
    let fetched = origin.bytes_sent();

    cluster.drain(..2).for_each(drop);
    cluster[0].read_all(&files);
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", 45));
    assert_eq!(origin.bytes_sent(), fetched);
}

#[test]
fn stored_bytes_are_read_within_a_domain_and_a_miss_still_goes_to_the_primary() {
    let origin = Origin::start();
    let files = origin.files(30, 2 * CHUNK);
    let cluster = in_domains("xxyy", &origin, "");
    cluster[0].read_all(&files);
    cluster.settle();
    assert_eq!((origin.requests().len(), origin.bytes_sent()), (30, 60 * CHUNK));
    assert!(cluster.total(CROSSED) >= 60 * CHUNK);

    let before = [cluster.total(CROSSED), cluster.total("peer_received_bytes_total")];
    cluster[1..].iter().for_each(|node| node.read_all(&files));
    assert_eq!(cluster.total(CROSSED), before[0]);
    assert!(cluster.total("peer_received_bytes_total") >= before[1] + 60 * CHUNK);
}

#[test]
fn turning_domains_on_moves_copies_between_peers_and_fetches_nothing() {
    let origin = Origin::start();
    let files = origin.files(40, CHUNK);
    let mut cluster = Cluster::start(4, &origin, QUICK_TO_NOTICE);
    cluster[0].read_all(&files);
    for (at, domain) in ["x", "x", "y", "y"].into_iter().enumerate() {
        std::fs::write(cluster[at].path("zone"), format!("{domain}\r\n")).unwrap();
        cluster[at].stop().configure("cluster.failure_domain_file = 'zone'").run();
        // Heads only, since a read would leave hot copies that could hide a missing one.
        files.iter().for_each(|(path, _)| assert_eq!(cluster[at].request("HEAD", path, &[]).status, 200));
    }
    cluster.await_whole();
    cluster.settle();
    cluster.drain(..2).for_each(drop);
    cluster[0].read_all(&files);
    assert_eq!(origin.requests().len(), 40);
}
