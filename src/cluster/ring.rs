//! The weighted SHA-1 ring: an immutable value, built from the member list and swapped whole.

use std::hash::{BuildHasherDefault, Hash, Hasher};

use hashring::HashRing;
use sha1::{Digest, Sha1};

use crate::{object::ObjectKey, peer::PeerKey};

/// Points for a weight of one. Weights are absolute: normalising them would move everyone's keys
/// whenever a heavier peer joined.
const POINTS_PER_WEIGHT: f64 = 1024.0;
const MAX_WEIGHT: f64 = 64.0;

/// A key's block is found first, and then its place in that. Both searches stay within a few cache lines.
const POINTS_PER_BLOCK: usize = 64;

pub struct Ring {
    peers: Vec<(PeerKey, u32)>,
    blocks: HashRing<Block, BuildHasherDefault<Prehashed>>,
    /// The peer at each position of the ring.
    peer_at: Vec<u32>,
    hash_at: Vec<u64>,
    /// The part of the ring for which each peer is first.
    pub shares: Vec<f64>,
}

/// Neighbouring points. It stands on the ring where the last of them does.
struct Block {
    first: usize,
    last_hash: u64,
}

impl Hash for Block {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.last_hash);
    }
}

/// For what is one `u64`, and a hash already.
#[derive(Default)]
struct Prehashed(u64);

impl Hasher for Prehashed {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = u64::from_ne_bytes(bytes.as_chunks().0[0]);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

fn hash_of(parts: &[&[u8]]) -> u64 {
    u64::from_be_bytes(parts.iter().fold(Sha1::new(), Sha1::chain_update).finalize().as_chunks().0[0])
}

fn point_count(weight: f64) -> u32 {
    ((weight.min(MAX_WEIGHT) * POINTS_PER_WEIGHT).round() as u32).max(1)
}

impl Ring {
    pub fn new(weights: &[(PeerKey, f64)]) -> Self {
        let peers: Vec<_> = weights.iter().map(|&(key, weight)| (key, point_count(weight))).collect();
        let all = (0..).zip(&peers).flat_map(|(peer, &(key, count))| (0..count).map(move |index| (peer, key, index)));
        let mut points: Vec<_> =
            all.map(|(peer, key, index)| (hash_of(&[&key.0, &index.to_be_bytes()]), peer)).collect();
        points.sort_unstable();

        let (mut shares, mut previous) = (vec![0.0; peers.len()], points.last().map_or(0, |&(hash, _)| hash));
        for &(hash, peer) in &points {
            // Less one, so that an only point has the whole ring and not none of it.
            shares[peer as usize] += hash.wrapping_sub(previous).wrapping_sub(1) as f64 / u64::MAX as f64;
            previous = hash;
        }
        let (hash_at, peer_at): (Vec<_>, _) = points.into_iter().unzip();
        let block =
            |(at, hashes): (_, &[u64])| Block { first: at * POINTS_PER_BLOCK, last_hash: hashes[hashes.len() - 1] };
        let mut blocks = HashRing::with_hasher(BuildHasherDefault::default());
        blocks.batch_add(hash_at.chunks(POINTS_PER_BLOCK).enumerate().map(block).collect());
        Self { peers, blocks, peer_at, hash_at, shares }
    }

    /// The first position at or after `hash`, going round.
    fn position_of(&self, hash: u64) -> usize {
        let Some(block) = self.blocks.get(&hash).filter(|block| hash <= block.last_hash) else { return 0 };
        let hashes = &self.hash_at[block.first..self.hash_at.len().min(block.first + POINTS_PER_BLOCK)];
        block.first + hashes.partition_point(|&point| point < hash)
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
        let first = self.position_of(hash_of(&[placement.as_bytes()]));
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

    #[test]
    fn a_hash_on_or_beside_a_point_finds_the_first_point_that_is_not_before_it() {
        // The last block is short.
        let ring = Ring::new(&[(PeerKey([1; 20]), 0.1), (PeerKey([2; 20]), 0.2)]);
        for hash in ring.hash_at.iter().flat_map(|&point| [point - 1, point, point + 1]).chain([0, u64::MAX]) {
            assert_eq!(ring.position_of(hash), ring.hash_at.iter().position(|&point| point >= hash).unwrap_or(0));
        }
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
