//! The cluster at one moment: its members, their ring and the links to them.

use std::sync::Arc;

use sha1::{Digest, Sha1};

use super::{Member, Ring, State};
use crate::{
    config::Size,
    object::ObjectKey,
    peer::{Link, PeerKey, wire::Profile},
};

/// Successors beyond the owners that may still hold an object after a join.
const FORMER_OWNERS: usize = 2;

pub struct Peer {
    pub key: PeerKey,
    pub member: Member,
    pub link: Option<Arc<Link>>,
}

impl Peer {
    pub fn open_link(&self) -> Option<&Arc<Link>> {
        self.link.as_ref().filter(|link| link.is_open())
    }

    /// Whether it takes PUTs of chunks of this size.
    pub fn stores(&self, space: &str, chunk_size: u64) -> bool {
        let site = self.member.profile.site_in(space);
        self.member.state != State::Leaving && site.is_some_and(|site| site.storing && site.chunk_size == chunk_size)
    }

    /// The settings that must be the same on every node, and are not.
    pub fn disagreements(&self, own: &Profile) -> Vec<String> {
        let theirs = &self.member.profile;
        let name = theirs.name.escape_debug();
        let mut found = Vec::new();
        if theirs.replicas != own.replicas {
            found.push(format!("peer {name} has replicas = {}, but this node has {}", theirs.replicas, own.replicas));
        }
        for site in &own.sites {
            if let Some(other) = theirs.site_in(&site.space).filter(|other| other.chunk_size != site.chunk_size) {
                found.push(format!(
                    "peer {name} has chunk_size = {} for site {}, but this node has {}; they cannot replicate to each other",
                    Size(other.chunk_size), site.name, Size(site.chunk_size),
                ));
            }
        }
        found
    }
}

pub struct View {
    /// Sorted by key.
    pub peers: Vec<Peer>,
    /// A digest of the members that answer.
    pub roster: [u8; 8],
    replicas: usize,
    ring: Arc<Ring>,
}

impl View {
    pub fn new(mut peers: Vec<Peer>, replicas: usize, previous: Option<&Self>) -> Self {
        peers.sort_by_key(|peer| peer.key);
        let weights: Vec<_> = peers.iter().map(|peer| (peer.key, peer.member.profile.weight)).collect();
        // A member that is down keeps its points and is stepped over, so the ring is rarely rebuilt.
        let kept = previous.map(|view| &view.ring).filter(|ring| ring.is_built_from(&weights));
        let ring = kept.cloned().unwrap_or_else(|| Arc::new(Ring::new(&weights)));
        let answering = peers.iter().filter(|peer| peer.member.is_responsive());
        let roster =
            answering.fold(Sha1::new(), |digest, peer| digest.chain_update(peer.key.0)).finalize().as_chunks().0[0];
        Self { peers, roster, replicas, ring }
    }

    pub fn peer(&self, key: PeerKey) -> Option<&Peer> {
        self.peers.binary_search_by_key(&key, |peer| peer.key).ok().map(|at| &self.peers[at])
    }

    /// In the order of `peers`. A member that is down keeps its share, which the others serve meanwhile.
    pub fn shares(&self) -> &[f64] {
        &self.ring.shares
    }

    /// The k members that should store the object, primary first.
    pub fn owners<'a>(&'a self, placement: &'a ObjectKey) -> impl Iterator<Item = &'a Peer> {
        self.successors(placement).take(self.replicas)
    }

    /// The members to ask for the object, in order. All nodes agree on who steps in for an owner.
    pub fn fillers<'a>(&'a self, placement: &'a ObjectKey) -> impl Iterator<Item = &'a Peer> {
        self.successors(placement)
            .filter(|peer| peer.member.state != State::Leaving)
            .take(self.replicas + FORMER_OWNERS)
    }

    /// The members that may have the object.
    pub fn holders<'a>(&'a self, placement: &'a ObjectKey) -> impl Iterator<Item = &'a Peer> {
        self.successors(placement).take(self.replicas + FORMER_OWNERS)
    }

    fn successors<'a>(&'a self, placement: &'a ObjectKey) -> impl Iterator<Item = &'a Peer> {
        let space = placement.space();
        let serves =
            move |peer: &&Peer| peer.member.state != State::Down && peer.member.profile.site_in(space).is_some();
        self.ring.successors(placement).map(|at| &self.peers[at]).filter(serves)
    }
}
