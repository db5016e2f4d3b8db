//! Simulated peers of equal weight, with the default settings and one site.

use std::{net::SocketAddr, sync::Arc};

use tokio::time::Instant;

use ringside::internals::{
    ClusterSettings, Naming, Peer, PeerKey, Roster, View,
    wire::{Profile, SiteProfile},
};

use crate::support::node::SITE;

pub const REPLICAS: usize = 2;

pub struct Cluster {
    pub membership: Roster,
    pub peers: Vec<(PeerKey, Arc<Profile>)>,
    random: fastrand::Rng,
}

impl Cluster {
    pub fn of(size: usize) -> Self {
        let membership = Roster::new(&ClusterSettings::default());
        let mut cluster = Self { membership, peers: Vec::new(), random: fastrand::Rng::with_seed(1) };
        (0..size).for_each(|_| _ = cluster.join());
        cluster
    }

    pub fn join(&mut self) -> PeerKey {
        let key = PeerKey(std::array::from_fn(|_| self.random.u8(..)));
        let naming = Naming::Path { keep_query: true };
        let profile = Arc::new(Profile {
            card: Default::default(),
            name: format!("ringside-{}", self.peers.len()),
            advertise: None,
            incarnation: self.random.u64(..),
            weight: 1.0,
            replicas: REPLICAS as u32,
            leaving: false,
            is_settled: true,
            is_joining: false,
            domain: Default::default(),
            sites: vec![SiteProfile {
                assignment: String::new(),
                name: SITE.into(),
                space: SITE.into(),
                naming,
                chunk_size: 1 << 20,
                storing: true,
            }],
        });
        self.membership.heard(key, address(), profile.clone(), Instant::now());
        self.peers.push((key, profile));
        key
    }

    pub fn view(&self, previous: Option<&View>) -> View {
        let peers = self.membership.members().iter();
        let peers = peers.map(|(&key, member)| Peer { key, member: member.clone(), link: None });
        View::new(peers.collect(), REPLICAS, previous)
    }
}

/// Never dialled.
pub fn address() -> SocketAddr {
    ([127, 0, 0, 1], 3336).into()
}
