//! The weighted SHA-1 ring: an immutable value, built from the member list and swapped whole.

use std::hash::{BuildHasher, BuildHasherDefault, Hash, Hasher};

use hashring::HashRing;
use sha1::{Digest, Sha1};

use crate::{object::ObjectKey, peer::PeerKey};

/// Points for a weight of one. Weights are absolute: normalising them would move everyone's keys
/// whenever a heavier peer joined.
const POINTS_PER_WEIGHT: f64 = 1024.0;
const MAX_WEIGHT: f64 = 64.0;

pub struct Ring {
    peers: Vec<(PeerKey, u32)>,
    points: HashRing<Point, BuildHasherDefault<Sha1Hasher>>,
    /// The peer at each position of the ring.
    peer_at: Vec<u32>,
    hash_at: Vec<u64>,
    /// The part of the ring for which each peer is first.
    pub shares: Vec<f64>,
}

struct Point {
    key: PeerKey,
    index: u32,
    position: u32,
}

/// Explicit bytes, because a derived `Hash` differs between platforms.
impl Hash for Point {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.key.0);
        hasher.write(&self.index.to_be_bytes());
    }
}

struct Placement<'a>(&'a ObjectKey);

impl Hash for Placement<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.0.as_bytes());
    }
}

#[derive(Clone, Default)]
struct Sha1Hasher(Sha1);

impl Hasher for Sha1Hasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        u64::from_be_bytes(self.0.clone().finalize().as_chunks().0[0])
    }
}

fn point_count(weight: f64) -> u32 {
    ((weight.min(MAX_WEIGHT) * POINTS_PER_WEIGHT).round() as u32).max(1)
}

impl Ring {
    pub fn new(weights: &[(PeerKey, f64)]) -> Self {
        let peers: Vec<_> = weights.iter().map(|&(key, weight)| (key, point_count(weight))).collect();
        let all = (0..).zip(&peers).flat_map(|(peer, &(key, count))| (0..count).map(move |index| (peer, key, index)));
        let mut sorted: Vec<_> = all.map(|(peer, key, index)| (peer, Point { key, index, position: 0 })).collect();

        // `HashRing` finds a point but cannot step on from it, so the order is kept beside it.
        let hasher = BuildHasherDefault::<Sha1Hasher>::default();
        sorted.sort_by_cached_key(|(_, point)| hasher.hash_one(point));
        let hash_at: Vec<_> = sorted.iter().map(|(_, point)| hasher.hash_one(point)).collect();
        let (mut shares, mut previous) = (vec![0.0; peers.len()], hash_at.last().copied().unwrap_or(0));
        for ((peer, _), &hash) in sorted.iter().zip(&hash_at) {
            // Less one, so that an only point has the whole ring and not none of it.
            shares[*peer as usize] += hash.wrapping_sub(previous).wrapping_sub(1) as f64 / u64::MAX as f64;
            previous = hash;
        }
        let (peer_at, placed) =
            (0..).zip(sorted).map(|(position, (peer, point))| (peer, Point { position, ..point })).unzip();
        let mut points = HashRing::with_hasher(hasher);
        points.batch_add(placed);
        Self { peers, points, peer_at, hash_at, shares }
    }

    pub fn is_built_from(&self, weights: &[(PeerKey, f64)]) -> bool {
        weights.iter().map(|&(key, weight)| (key, point_count(weight))).eq(self.peers.iter().copied())
    }

    /// In the order that the ring was built from.
    pub fn keys(&self) -> impl Iterator<Item = PeerKey> {
        self.peers.iter().map(|peer| peer.0)
    }

    /// Every peer once, clockwise from `placement`: its index in the list that the ring was built from, and the
    /// hash of its first point.
    pub fn successors(&self, placement: &ObjectKey) -> impl Iterator<Item = (usize, u64)> + use<'_> {
        let first = self.points.get(&Placement(placement)).map_or(0, |point| point.position) as usize;
        let mut met = smallvec::SmallVec::<[u32; 8]>::new();
        let distinct = (first..self.peer_at.len()).chain(0..first).filter(move |&position| {
            let is_new = !met.contains(&self.peer_at[position]);
            met.extend(is_new.then_some(self.peer_at[position]));
            is_new
        });
        distinct.take(self.peers.len()).map(|position| (self.peer_at[position] as usize, self.hash_at[position]))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::object::Name;

    fn keys(count: u64) -> impl Iterator<Item = ObjectKey> {
        (0..count).map(|id| ObjectKey::new("test", Name::Id(id)))
    }

    fn peers(count: usize) -> impl Strategy<Value = Vec<(PeerKey, f64)>> {
        prop::collection::vec((any::<[u8; 20]>().prop_map(PeerKey), 1.0..=4.0), count)
    }

    /// The expected owners were computed from `proto/peer.md` by an independent program.
    #[test]
    fn placements_are_pinned() {
        let ring = Ring::new(&[
            (PeerKey([1; 20]), 1.0),
            (PeerKey([2; 20]), 2.0),
            (PeerKey([3; 20]), 0.5),
            (PeerKey([4; 20]), 1.0),
        ]);
        let order =
            |name| ring.successors(&ObjectKey::new("media", name)).map(|(peer, _)| peer + 1).collect::<Vec<_>>();
        assert_eq!(order(Name::Path("/clip.mp4")), [4, 2, 1, 3]);
        assert_eq!(order(Name::Path("/clip.mp4?v=2")), [2, 3, 4, 1]);
        assert_eq!(order(Name::Path("/")), [4, 3, 2, 1]);
        assert_eq!(order(Name::Id(123)), [2, 1, 4, 3]);
        assert_eq!(order(Name::Tile { level: 5, row: 8, column: 4 }), [2, 4, 1, 3]);
    }

    proptest! {
        #![proptest_config(crate::seeded(6))]

        #[test]
        fn each_of_ten_peers_gets_its_share(peers in peers(10)) {
            let ring = Ring::new(&peers);
            let mut owned = [0.0; 10];
            keys(50_000).for_each(|key| owned[ring.successors(&key).next().unwrap().0] += 1.0 / 50_000.0);
            let total: f64 = peers.iter().map(|peer| peer.1).sum();
            for (peer, owned) in peers.iter().zip(owned) {
                prop_assert!((owned / (peer.1 / total) - 1.0).abs() < 0.15);
            }
        }

        #[test]
        fn a_join_moves_keys_only_to_the_newcomer(peers in peers(7)) {
            let (before, after) = (Ring::new(&peers[..6]), Ring::new(&peers));
            for key in keys(3000) {
                prop_assert_eq!(before.successors(&key).count(), 6);
                prop_assert!(after.successors(&key).filter(|&(peer, _)| peer != 6).eq(before.successors(&key)));
            }
        }
    }
}
