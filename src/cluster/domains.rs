//! Chooses an object's owners so that they lie in different failure domains.
//!
//! The primary is the ring's first member, as it is without domains. Each further owner is the first member of another
//! domain. Simply taking the next domains along the ring would give a light domain more than its share, since it
//! is what is left once a heavy one has been taken. So each distance from the primary is divided by the factor of
//! Durbin's sampling, which makes the shares exact for two owners and close for more.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::peer::wire::Domain;

/// Domains beyond the owners' that are considered.
const SPARE_DOMAINS: usize = 2;

/// A domain that is due a copy of every object gets nearly all, and the factors stay finite.
const MAX_SHARE: f64 = 0.999;

/// The search for former owners ends after this many members for each domain that is considered.
const SEARCH_PER_DOMAIN: usize = 8;

/// Members by their place in the view.
pub type Members = SmallVec<[usize; 8]>;

pub struct Domains {
    /// Each member's domain, by number.
    of_member: Vec<usize>,
    /// For each domain, 1 / (1 - the part of all objects that it should hold).
    factors: Vec<f64>,
    replicas: usize,
    /// How many domains are considered for an object.
    candidates: usize,
}

impl Domains {
    /// `members` are domains and weights, with no weight for one that is down. `None` if the ring alone decides.
    pub fn new<'a>(members: impl Iterator<Item = (&'a Domain, Option<f64>)>, replicas: usize) -> Option<Self> {
        let (mut numbers, mut weights, mut of_member) = (BTreeMap::new(), Vec::new(), Vec::new());
        for (domain, weight) in members {
            if weight.is_some() && *domain == Domain::Unaware {
                return None;
            }
            let next = weights.len();
            let number =
                domain.name().filter(|_| weight.is_some()).map_or(next, |name| *numbers.entry(name).or_insert(next));
            weights.resize(next.max(number + 1), 0.0);
            weights[number] += weight.unwrap_or(0.0);
            of_member.push(number);
        }
        let (count, total) = (weights.iter().filter(|&&weight| weight > 0.0).count(), weights.iter().sum::<f64>());
        let factor = |weight: f64| 1.0 / (1.0 - (replicas as f64 * weight / total).min(MAX_SHARE));
        let (factors, candidates) = (weights.into_iter().map(factor).collect(), count.min(replicas + SPARE_DOMAINS));
        (!numbers.is_empty() && count > 1 && replicas > 1).then_some(Self { of_member, factors, replicas, candidates })
    }

    /// One member of each of as many domains as there are replicas, primary first. `ring` gives the members
    /// clockwise, each with the hash of its first point.
    pub fn spread(&self, ring: impl Iterator<Item = (usize, u64)>) -> Members {
        let mut firsts = SmallVec::<[(usize, u64); 8]>::new();
        for (member, hash) in ring {
            if firsts.iter().all(|&(first, _)| self.of_member[first] != self.of_member[member]) {
                firsts.push((member, hash));
            }
            if firsts.len() == self.candidates {
                break;
            }
        }
        if let [(primary, start), others @ ..] = &mut firsts[..] {
            let factor = |member: usize| self.factors[self.of_member[member]];
            let distance =
                |&(member, hash): &(usize, u64)| hash.wrapping_sub(*start) as f64 / (factor(*primary) + factor(member));
            others.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        }
        firsts.into_iter().map(|(member, _)| member).take(self.replicas).collect()
    }

    /// Those who may have been owners before a change: the first of each domain that is considered, and `depth` more
    /// in each owner's.
    pub fn former_owners(&self, ring: impl Iterator<Item = usize>, owners: &[usize], depth: usize) -> Members {
        let mut met = Members::new();
        let mut domains = Members::new();
        let is_near = |&member: &usize| {
            let domain = self.of_member[member];
            let rank = met.iter().filter(|&&other| other == domain).count();
            met.push(domain);
            domains.extend((rank == 0).then_some(domain));
            let has_owner = owners.iter().any(|&owner| self.of_member[owner] == domain);
            if has_owner { rank <= depth } else { rank == 0 && domains.len() <= self.candidates }
        };
        ring.take(self.candidates * SEARCH_PER_DOMAIN).filter(is_near).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeSet, sync::Arc};

    use super::*;
    use crate::{
        cluster::{Member, Peer, State, View},
        object::{Name, Naming, ObjectKey},
        peer::{
            PeerKey,
            wire::{Profile, SiteProfile},
        },
    };

    /// A letter is a member of that domain, `-` one with none and `1` one of version 1. Capitals are down.
    fn view(members: &str, replicas: usize) -> View {
        let peer = |(number, letter): (u8, char)| {
            let site = SiteProfile {
                name: "test".into(),
                space: "test".into(),
                naming: Naming::Id,
                chunk_size: 1 << 20,
                storing: true,
                assignment: String::new(),
            };
            let domain = match letter {
                '-' => Domain::Own,
                '1' => Domain::Unaware,
                _ => Domain::Named(letter.to_lowercase().collect()),
            };
            let profile = Arc::new(Profile { domain, weight: 2.0, sites: vec![site], ..Profile::default() });
            let mut member = Member::new(([127, 0, 0, 1], 1).into(), profile, tokio::time::Instant::now());
            member.state = if letter.is_uppercase() { State::Down } else { State::Alive };
            Peer { key: PeerKey([number; 20]), member, link: None }
        };
        View::new((0..).zip(members.chars()).map(peer).collect(), replicas, None)
    }

    fn keys(count: u64) -> impl Iterator<Item = ObjectKey> {
        (0..count).map(|id| ObjectKey::new("test", Name::Id(id)))
    }

    fn numbers<'a>(peers: impl Iterator<Item = &'a Peer>) -> Vec<usize> {
        peers.map(|peer| peer.key.0[0].into()).collect()
    }

    #[test]
    fn owners_lie_in_different_domains_and_shares_follow_weights() {
        let layouts = [("aabbcc", 2), ("aabbc", 2), ("abbccc", 2), ("aaabbc--", 2), ("aabbccd", 3), ("aabbcd", 3)];
        for (members, replicas) in layouts {
            let (view, mut copies) = (view(members, replicas), vec![0.0; members.len()]);
            for key in keys(10_000) {
                let owners = numbers(view.owners(&key));
                let domain = |&owner: &usize| Some(members.as_bytes()[owner]).filter(|&name| name != b'-').ok_or(owner);
                assert_eq!(owners.iter().map(domain).collect::<BTreeSet<_>>().len(), replicas, "{members}");
                owners.iter().for_each(|&owner| copies[owner] += members.len() as f64 / replicas as f64 / 10_000.0);
            }
            assert!(copies.iter().all(|share| (share - 1.0f64).abs() < 0.08), "{members}: {copies:.2?}");
        }
    }

    #[test]
    fn with_too_few_domains_each_has_an_owner_and_the_ring_names_the_rest() {
        let view = view("aaaab", 3);
        for key in keys(500) {
            let owners = numbers(view.owners(&key));
            assert!(owners.contains(&4) && owners.iter().collect::<BTreeSet<_>>().len() == 3, "{owners:?}");
        }
    }

    #[test]
    fn the_ring_alone_decides_without_domains_with_one_and_beside_version_1() {
        let [plain, others @ ..] = ["11111", "-----", "aaaaa", "aaaBB", "aabb1"].map(|members| view(members, 2));
        for (key, other) in keys(500).flat_map(|key| others.iter().map(move |other| (key.clone(), other))) {
            let is_up = |peer: &&Peer| other.peer(peer.key).is_some_and(|peer| peer.member.state != State::Down);
            assert_eq!(numbers(other.owners(&key)), numbers(plain.holders(&key).filter(is_up).take(2)));
        }
    }

    #[test]
    fn former_owners_are_asked_after_domains_are_turned_on_a_join_and_the_loss_of_a_domain() {
        let before = "aaaaabbbbbcccc";
        for (before, after) in [("--------------", before), (before, "aaaaabbbbbcccccc"), (before, "AAAAAbbbbbcccc")] {
            let views = [before, after].map(|members| view(members, 2));
            for key in keys(2000) {
                let (former, holders) = (numbers(views[0].owners(&key)), numbers(views[1].holders(&key)));
                let is_found = |owner: &usize| holders.contains(owner) || after.as_bytes()[*owner] == b'A';
                assert!(former.iter().all(is_found), "{after}: {former:?} are not among {holders:?}");
            }
        }
    }
}
