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
