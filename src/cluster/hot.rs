//! Decides when a chunk that this node only relays is worth a copy.
//!
//! A copy costs one transfer of the chunk, so it is made once relaying has cost more than that.
//! Content that is read once, in one piece or many, never gets there.

use std::{
    hash::{BuildHasher, RandomState},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::object::Version;

/// Chunks that are counted at once. One that falls on a taken slot starts its count there anew.
const SLOTS: usize = 1 << 16;

/// What a relayed request costs, in bytes, however little it asks for.
const REQUEST_COST: u64 = 16 << 10;

pub struct HotChunks {
    /// A chunk's fingerprint in the upper half, its cost so far in the lower.
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Default for HotChunks {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), hasher: RandomState::new() }
    }
}

impl HotChunks {
    /// Counts a relay of `bytes` from a chunk, and says whether to copy it now.
    pub fn relayed(&self, version: Version, index: u32, bytes: u64, chunk_len: u64) -> bool {
        let hash = self.hasher.hash_one((version, index));
        let (slot, fingerprint) = (&self.slots[hash as usize % SLOTS], hash >> 32);
        let before =
            Some(slot.load(Relaxed)).filter(|held| held >> 32 == fingerprint).map_or(0, |held| held & 0xffff_ffff);
        let cost = before + bytes.max(REQUEST_COST).min(chunk_len);
        // The allowance is for a reader whose ranges do not end where the chunk does.
        let is_hot = cost > chunk_len + (2 * REQUEST_COST).min(chunk_len / 2);
        slot.store(if is_hot { 0 } else { fingerprint << 32 | cost }, Relaxed);
        is_hot
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_reading_in_many_pieces_is_not_hot_and_a_second_is() {
        let (hot, version) = (HotChunks::default(), Version::of_one_fill());
        assert!((0..16).all(|_| !hot.relayed(version, 0, 64 << 10, 1 << 20)));
        assert!(hot.relayed(version, 0, 64 << 10, 1 << 20));
        assert_eq!([(); 2].map(|()| hot.relayed(version, 1, 100, 100)), [false, true]);
    }
}
