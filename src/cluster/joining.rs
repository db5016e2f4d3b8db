//! When a node that starts has looked for its peers long enough, as plain rules over events and the time.
//!
//! A name that gives no address proves nothing, since DNS lists a pod only a moment after it has started and caches
//! "no such name". The first node of a new cluster knows itself by a name that leads back to it alone.

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use tokio::time::Instant;

use super::{
    catch_up::LIMIT,
    membership::{Greeted, STRAGGLERS},
};
use crate::peer::PeerKey;

/// Names whose addresses keep changing are dialled at no more than this many.
const MAX_DIALLED: usize = 1024;

pub struct Joining {
    began: Instant,
    timeout: Duration,
    /// What the names in `peers` stand for now; `None` while one of them has no address.
    named: Option<BTreeSet<SocketAddr>>,
    dialled: BTreeSet<SocketAddr>,
    answered: BTreeSet<SocketAddr>,
    /// The peers that have answered, and when.
    met: Vec<(PeerKey, Instant)>,
    /// The first of them that had joined, and so knows all the others.
    sponsor: Option<(PeerKey, Instant)>,
}

impl Joining {
    pub fn new(timeout: Duration, now: Instant) -> Self {
        let (named, dialled, answered, met, sponsor) = Default::default();
        Self { began: now, timeout, named, dialled, answered, met, sponsor }
    }

    /// Returns the addresses to dial.
    pub fn found(
        &mut self,
        all: impl Iterator<Item = SocketAddr>,
        named: Option<BTreeSet<SocketAddr>>,
    ) -> Vec<SocketAddr> {
        self.named = named;
        all.filter(|&address| self.dialled.len() < MAX_DIALLED && self.dialled.insert(address)).collect()
    }

    pub fn answered(&mut self, address: SocketAddr, greeted: Greeted, now: Instant) {
        self.answered.insert(address);
        if let Greeted::Peer(key) = greeted {
            self.met.push((key, now));
        }
    }

    pub fn look(&mut self, has_joined: impl Fn(PeerKey) -> bool, now: Instant) {
        self.sponsor =
            self.sponsor.or_else(|| self.met.iter().find(|(key, _)| has_joined(*key)).map(|&(key, _)| (key, now)));
    }

    /// The peer to ask for the other members.
    pub fn sponsor(&self) -> Option<PeerKey> {
        self.sponsor.or(self.met.first().copied()).map(|(key, _)| key)
    }

    /// Addresses from elsewhere than DNS may long be dead, so they are not waited for as names are.
    pub fn ends_at(&self) -> Instant {
        let (limit, first_answer) = match self.are_names_answered() {
            true if self.dialled == self.answered => return self.began,
            true => (self.timeout.min(LIMIT), self.met.first()),
            false => (self.timeout, self.sponsor.as_ref()),
        };
        first_answer.map(|&(_, when)| when + STRAGGLERS).into_iter().fold(self.began + limit, Instant::min)
    }

    /// Why this node may be missing members.
    pub fn complaint(&self) -> Option<String> {
        let silent = || self.dialled.difference(&self.answered).take(8).map(ToString::to_string).collect::<Vec<_>>();
        match self.named {
            _ if self.sponsor.is_some() || self.are_names_answered() => None,
            None => Some("a name in cluster.peers has no address, so there may be peers unmet".into()),
            Some(_) => Some(format!("the peers at {} do not answer", silent().join(", "))),
        }
    }

    fn are_names_answered(&self) -> bool {
        self.named.as_ref().is_some_and(|named| named.is_subset(&self.answered))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(15);
    const PEER: Greeted = Greeted::Peer(PeerKey([1; 20]));

    fn at(port: u16) -> SocketAddr {
        ([10, 0, 0, 1], port).into()
    }

    fn resolve(joining: &mut Joining, ports: &[u16]) -> Vec<SocketAddr> {
        let addresses = || ports.iter().copied().map(at);
        joining.found(addresses(), Some(addresses().collect()))
    }

    #[test]
    fn an_empty_answer_is_waited_out_and_a_name_that_leads_only_back_here_is_not() {
        let now = Instant::now();
        let mut joining = Joining::new(TIMEOUT, now);
        joining.found([].into_iter(), None);
        assert_eq!((joining.ends_at(), joining.complaint().is_some()), (now + TIMEOUT, true));
        assert_eq!([resolve(&mut joining, &[1]), resolve(&mut joining, &[1])], [vec![at(1)], vec![]]);
        joining.answered(at(1), Greeted::Myself, now);
        assert_eq!((joining.ends_at(), joining.complaint()), (now, None));
    }

    #[test]
    fn only_a_peer_that_has_joined_vouches_for_those_that_are_silent() {
        let now = Instant::now();
        let mut joining = Joining::new(TIMEOUT, now);
        resolve(&mut joining, &[1, 2]);
        joining.answered(at(1), PEER, now);
        joining.look(|_| false, now);
        assert_eq!(joining.ends_at(), now + TIMEOUT);
        joining.look(|_| true, now);
        assert_eq!(joining.ends_at(), now + STRAGGLERS);
    }

    #[test]
    fn an_address_of_the_last_run_is_not_waited_for_as_a_name_is() {
        let now = Instant::now();
        let mut joining = Joining::new(TIMEOUT, now);
        joining.found([at(1)].into_iter(), Some(BTreeSet::new()));
        assert_eq!(joining.ends_at(), now + LIMIT);
    }
}
