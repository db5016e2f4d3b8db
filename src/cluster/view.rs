//! The cluster at one moment: its members, their ring and the links to them.

use std::{collections::BTreeSet, sync::Arc};

use sha1::{Digest, Sha1};
use tokio::time::Instant;

use super::{
    domains::{Domains, Members},
    ring::Ring,
    roster::{Member, State},
};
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

    /// Its link, unless a wait for it has been given up and nothing has been heard since.
    pub fn live_link(&self) -> Option<&Arc<Link>> {
        self.open_link().filter(|link| link.silent_for().is_none())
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
    /// Members that own nothing yet, because a ring that has them is still being built.
    joining: Vec<Peer>,
    /// A digest of the members that answer.
    pub roster: [u8; 8],
    /// Set if every member that is up answers, stores, and has nothing overdue for the others.
    pub(super) settled_since: Option<Instant>,
    replicas: usize,
    ring: Arc<Ring>,
    domains: Option<Domains>,
    /// Where each of the ring's members is in `peers`; nowhere if it has been forgotten since.
    seats: Vec<Option<usize>>,
    /// The key spaces that every member on the ring has, which spares each request a search of their sites.
    common_spaces: Vec<String>,
}

impl View {
    /// Builds a ring unless `previous` has the right one, which takes long in a large cluster.
    pub fn new(mut peers: Vec<Peer>, replicas: usize, previous: Option<&Self>) -> Self {
        peers.sort_by_key(|peer| peer.key);
        let weights = weights(peers.iter());
        // A member that is down keeps its points and is stepped over, so the ring is rarely rebuilt.
        let kept = previous.map(|view| &view.ring).filter(|ring| ring.is_built_from(&weights));
        Self::on_ring(peers, replicas, kept.cloned().unwrap_or_else(|| Arc::new(Ring::new(&weights))))
    }

    pub(super) fn on_ring(mut members: Vec<Peer>, replicas: usize, ring: Arc<Ring>) -> Self {
        members.sort_by_key(|peer| peer.key);
        let answering = members.iter().filter(|peer| peer.member.is_responsive());
        let roster =
            answering.fold(Sha1::new(), |digest, peer| digest.chain_update(peer.key.0)).finalize().as_chunks().0[0];
        let seated: Vec<_> = ring.keys().collect();
        let (peers, joining): (Vec<_>, Vec<_>) =
            members.into_iter().partition(|peer| seated.binary_search(&peer.key).is_ok());
        let seats = seated.iter().map(|key| peers.binary_search_by_key(key, |peer| peer.key).ok()).collect();
        let is_settled = |Peer { member: Member { state, profile, .. }, .. }: &Peer| {
            *state == State::Down
                || *state == State::Alive && profile.is_settled && profile.sites.iter().all(|site| site.storing)
        };
        let settled_since = (joining.is_empty() && peers.iter().all(is_settled)).then(Instant::now);
        let weighed = peers.iter().map(|Peer { member: Member { state, profile, .. }, .. }| {
            (&profile.domain, (*state != State::Down).then_some(profile.weight))
        });
        let domains = Domains::new(weighed, replicas);
        let common_spaces = common_spaces(&peers);
        Self { peers, joining, roster, settled_since, replicas, ring, domains, seats, common_spaces }
    }

    /// Whether the same members, in the same epochs, are on the ring in both, and none waits to be.
    pub(super) fn places_like(&self, other: &Self) -> bool {
        fn placed(view: &View) -> impl Iterator<Item = (PeerKey, u64, usize)> {
            let up = view.peers.iter().filter(|peer| peer.member.state != State::Down);
            up.map(|peer| (peer.key, peer.member.epoch, peer.member.profile.sites.len()))
        }
        self.joining.is_empty() && other.joining.is_empty() && placed(self).eq(placed(other))
    }

    /// What to build the next ring from, if this one is out of date.
    pub(super) fn wanted_ring(&self) -> Option<Vec<(PeerKey, f64)>> {
        Some(weights(self.everyone())).filter(|weights| !self.ring.is_built_from(weights))
    }

    /// The members on the ring, and those that are about to be.
    pub fn everyone(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter().chain(&self.joining)
    }

    pub fn peer(&self, key: PeerKey) -> Option<&Peer> {
        self.on_the_ring(key).or_else(|| self.joining.iter().find(|peer| peer.key == key))
    }

    pub(super) fn on_the_ring(&self, key: PeerKey) -> Option<&Peer> {
        self.peers.binary_search_by_key(&key, |peer| peer.key).ok().map(|at| &self.peers[at])
    }

    /// In the order of `peers`. A member that is down keeps its share, which the others serve meanwhile.
    pub fn shares(&self) -> Vec<f64> {
        self.seats.iter().zip(&self.ring.shares).filter_map(|(seat, &share)| seat.map(|_| share)).collect()
    }

    pub fn is_owner(&self, key: PeerKey, placement: &ObjectKey) -> bool {
        self.owners(placement).any(|owner| owner.key == key)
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

    /// The links to those of them who come before `own` and are not silent.
    pub fn ahead_of<'a>(&'a self, own: PeerKey, placement: &'a ObjectKey) -> impl Iterator<Item = &'a Arc<Link>> {
        self.fillers(placement).take_while(move |peer| peer.key != own).filter_map(Peer::live_link)
    }

    /// The members that may have the object, owners first. Those who are leaving take nobody's place.
    pub fn holders<'a>(&'a self, placement: &'a ObjectKey) -> impl Iterator<Item = &'a Peer> {
        let (owners, clockwise) = (self.spread(placement), || self.clockwise(placement).map(|(member, _)| member));
        let mut room = self.replicas + FORMER_OWNERS;
        let next = clockwise().take_while(|&member| {
            let has_room = room > 0;
            room -= usize::from(has_room && self.peers[member].member.state != State::Leaving);
            has_room
        });
        let in_domains = self.domains.iter().flat_map(|all| all.former_owners(clockwise(), &owners, FORMER_OWNERS));
        let mut holders = owners.clone();
        for member in next.chain(in_domains) {
            holders.extend((!holders.contains(&member)).then_some(member));
        }
        holders.into_iter().map(|member| &self.peers[member])
    }

    /// One member of each of k failure domains, and then the others clockwise.
    fn successors<'a>(&'a self, placement: &'a ObjectKey) -> impl Iterator<Item = &'a Peer> {
        let spread = self.spread(placement);
        let first = spread.clone().into_iter();
        let rest = self.clockwise(placement).map(|(member, _)| member).filter(move |member| !spread.contains(member));
        first.chain(rest).map(|member| &self.peers[member])
    }

    fn spread(&self, placement: &ObjectKey) -> Members {
        self.domains.as_ref().map(|domains| domains.spread(self.clockwise(placement))).unwrap_or_default()
    }

    /// The members that are up and have the object's site, by their place in `peers`, with their points.
    fn clockwise<'a>(&'a self, placement: &'a ObjectKey) -> impl Iterator<Item = (usize, u64)> {
        let space = placement.space();
        let is_common = self.common_spaces.binary_search_by(|common| common.as_str().cmp(space)).is_ok();
        let serves = move |&(member, _): &(usize, u64)| {
            let Member { state, profile, .. } = &self.peers[member].member;
            *state != State::Down && (is_common || profile.site_in(space).is_some())
        };
        self.ring.successors(placement).filter_map(|(seat, hash)| Some((self.seats[seat]?, hash))).filter(serves)
    }
}

/// Sorted.
fn common_spaces(peers: &[Peer]) -> Vec<String> {
    let each = peers.iter().map(|peer| peer.member.profile.sites.iter().map(|site| &site.space).collect());
    each.reduce(|common: BTreeSet<_>, own| &common & &own).into_iter().flatten().cloned().collect()
}

fn weights<'a>(peers: impl Iterator<Item = &'a Peer>) -> Vec<(PeerKey, f64)> {
    let mut weights: Vec<_> = peers.map(|peer| (peer.key, peer.member.profile.weight)).collect();
    weights.sort_by_key(|(key, _)| *key);
    weights
}
