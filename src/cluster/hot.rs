//! Decides when a chunk that this node only relays is worth a copy.
//!
//! A copy costs one transfer of the chunk, so it is made once relaying has cost more than that.
//! Content that is read once, in one piece or many, never gets there. In a full
//! zone a copy also displaces a chunk that only the origin can replace, so there it takes more, and sooner.

use std::{
    hash::{BuildHasher, RandomState},
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::object::Version;

/// Chunks that are counted at once. One that falls on a taken slot starts its count there anew.
const SLOTS: usize = 1 << 16;

/// What a relayed request costs, in bytes, however little it asks for.
const REQUEST_COST: u64 = 16 << 10;

/// In a full zone, the times over that relaying must cost what a copy does.
const CROWDED_FACTOR: u64 = 4;

pub struct HotChunks {
    /// A chunk's fingerprint in the upper half, its cost so far in the lower.
    slots: Box<[AtomicU64]>,
    /// When each count began, in Unix microseconds.
    began: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Default for HotChunks {
    fn default() -> Self {
        let zeros = || (0..SLOTS).map(|_| AtomicU64::new(0)).collect();
        Self { slots: zeros(), began: zeros(), hasher: RandomState::new() }
    }
}

impl HotChunks {
    /// Counts a relay of `bytes` from a chunk, and says whether to copy it now.
    ///
    /// `crowded` is present if the zone is full: the time from which relays count, and the present.
    pub fn relayed(
        &self,
        version: Version,
        index: u32,
        bytes: u64,
        chunk_len: u64,
        crowded: Option<Range<u64>>,
    ) -> bool {
        let hash = self.hasher.hash_one((version, index));
        let (slot, fingerprint) = (&self.slots[hash as usize % SLOTS], hash >> 32);
        let mut before =
            Some(slot.load(Relaxed)).filter(|held| held >> 32 == fingerprint).map_or(0, |held| held & 0xffff_ffff);
        let began = &self.began[hash as usize % SLOTS];
        if let Some(window) = crowded.as_ref().filter(|window| before == 0 || began.load(Relaxed) < window.start) {
            began.store(window.end, Relaxed);
            before = 0;
        }
        let cost = before + bytes.max(REQUEST_COST).min(chunk_len);
        // The allowance is for a reader whose ranges do not end where the chunk does.
        let is_hot = cost > chunk_len * crowded.map_or(1, |_| CROWDED_FACTOR) + (2 * REQUEST_COST).min(chunk_len / 2);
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
        assert!((0..16).all(|_| !hot.relayed(version, 0, 64 << 10, 1 << 20, None)));
        assert!(hot.relayed(version, 0, 64 << 10, 1 << 20, None));
        assert_eq!([(); 2].map(|()| hot.relayed(version, 1, 100, 100, None)), [false, true]);
    }

    #[test]
    fn in_a_full_zone_only_relays_in_quick_succession_count() {
        let (hot, version) = (HotChunks::default(), Version::of_one_fill());
        let relay = |index, now: u64| hot.relayed(version, index, 1 << 20, 1 << 20, Some(now - 10..now));
        assert!((1..100).all(|turn| !relay(0, 1000 + 3 * turn)));
        assert_eq!([1, 2, 3, 4, 5].map(|turn| relay(1, 1000 + turn)), [false, false, false, false, true]);
    }
}
