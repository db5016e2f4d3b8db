//! Who may join.

use crate::support::{certificates::Authority, *};

impl Node {
    pub fn trust(&mut self, authority: &Authority) -> &mut Self {
        std::fs::write(self.path("ca.pem"), authority.pem()).unwrap();
        authority.issue("ringside").write(&self.path("node"));
        self.unconfigure("cluster", "secret")
            .configure("cluster = { ca_file = 'ca.pem', cert_file = 'node.crt', key_file = 'node.key' }")
    }
}

fn assert_refused(member: &Node, stranger: &Node) {
    eventually("the stranger is counted", || member.metric("refused_peers_total") > 0);
    member.await_problem("the TLS handshake failed");
    assert!(member.member(&stranger.name).is_null() && stranger.member(&member.name).is_null());
}

#[test]
fn another_clusters_secret_is_refused() {
    let origin = Origin::start();
    let mut cluster = Cluster::new(2, &origin.url(), "");
    cluster[0].configure("cluster.peers = []").spawn();
    cluster[1].configure("cluster.secret = 'the secret of another cluster'").spawn();
    assert_refused(&cluster[0], &cluster[1]);
}

#[test]
fn the_operators_own_ca_admits_its_certificates_and_no_others() {
    let origin = Origin::start();
    let (ours, theirs) = (Authority::new(), Authority::new());
    let mut cluster = Cluster::new(3, &origin.url(), "");
    let mut stranger = cluster.pop().unwrap();
    stranger.trust(&theirs);
    // It trusts the cluster, so only the cluster's own check can keep it out.
    std::fs::write(stranger.path("ca.pem"), theirs.pem() + &ours.pem()).unwrap();
    stranger.spawn();
    cluster.iter_mut().for_each(|node| _ = node.trust(&ours));
    assert_refused(&cluster.run()[0], &stranger);
}

#[test]
fn a_key_off_the_whitelist_is_refused() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(3, &origin, "");
    let keys = ["a", "b"].map(|name| cluster[0].member(name)["key"].clone());
    cluster.iter_mut().for_each(|node| _ = node.kill());
    cluster[0].configure(&format!("cluster.whitelist = [{}, {}]", keys[0], keys[1]));
    cluster.iter_mut().for_each(|node| _ = node.spawn());
    cluster[0].await_state("b", "alive");
    assert_refused(&cluster[0], &cluster[2]);
}

#[test]
fn the_secret_is_rotated_by_rolling_restarts_and_no_object_moves() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(3, &origin, "");
    let files = origin.files(12, CHUNK);
    files.iter().for_each(|(path, bytes)| _ = cluster[0].get(path).has_body(bytes));
    cluster.settle();
    let zones =
        |cluster: &Cluster| -> Vec<_> { cluster.iter().map(|node| (node.chunk_files(), node.segments())).collect() };
    let (fetched, stored) = (origin.bytes_sent(), zones(&cluster));

    for is_last_round in [false, true] {
        for n in 0..3 {
            cluster[n]
                .stop()
                .configure("cluster = { secret = 'the new secret for tests', previous_secret = 'a secret for tests' }");
            if is_last_round {
                cluster[n].unconfigure("cluster", "previous_secret");
            }
            cluster[n].run();
            cluster.await_whole();
            cluster.settle();
        }
    }
    assert_eq!(zones(&cluster), stored);
    files.iter().for_each(|(path, bytes)| _ = cluster[1].get(path).has_body(bytes));
    assert_eq!(origin.bytes_sent(), fetched);

    let mut stranger = Node::new("d", [127, 0, 0, 1].into(), &origin.url());
    stranger.join(&[cluster[0].peer]).spawn().await_problem("does not trust");
}
