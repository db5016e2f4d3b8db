//! Decides when a chunk that this node only relays is worth a copy.
//!
//! A copy is made once relaying has cost more than the chunk, so content that is read once, in one piece or
//! many, never gets one. In a full zone a copy displaces a chunk that only the origin can replace, so there
//! it takes more, and sooner: `crowded` is then the recent past in which relays count, in Unix microseconds.

use std::{ops::Range, sync::LazyLock};

use futures_util::{StreamExt, TryStreamExt};
use parking_lot::{Mutex, MutexGuard};

use super::world::{NodeWorld, World};
use crate::{
    object::{CacheResult, KeyDigest, Want},
    upstream::Reply,
};

/// Chunks that are counted at once. A power of two, so that an odd stride reaches every slot.
const COUNTED: usize = 1 << 16;

/// What a relayed request costs, in bytes, however little it asks for.
const REQUEST_COST: u64 = 16 << 10;

/// In a full zone, the times over that relaying must cost what a copy does.
const CROWDED_FACTOR: u64 = 4;

/// Direct-mapped, since every relay comes here twice: a chunk has one slot, and keeps it until another takes it.
pub struct HotChunks(LazyLock<Box<[Mutex<Heat>]>>);

#[derive(Clone, Copy, Default)]
struct Heat {
    chunk: u64,
    cost: u64,
    chunk_len: u64,
    since: u64,
}

impl Heat {
    fn with(self, bytes: u64) -> Self {
        Self { cost: self.cost + bytes.max(REQUEST_COST).min(self.chunk_len), ..self }
    }

    fn is_of(&self, chunk: u64, crowded: &Option<Range<u64>>) -> bool {
        self.chunk == chunk && crowded.as_ref().is_none_or(|recent| self.since >= recent.start)
    }
}

impl Default for HotChunks {
    fn default() -> Self {
        Self(LazyLock::new(|| (0..COUNTED).map(|_| Mutex::default()).collect()))
    }
}

impl HotChunks {
    /// Whether a relay of `bytes` more would tip the balance.
    pub fn is_hot(&self, key: KeyDigest, index: u32, bytes: u64, crowded: Option<Range<u64>>) -> bool {
        let factor = if crowded.is_some() { CROWDED_FACTOR } else { 1 };
        // The allowance is for a reader whose ranges do not end where the chunk does.
        let is_tipped = |heat: Heat| heat.cost > heat.chunk_len * factor + (2 * REQUEST_COST).min(heat.chunk_len / 2);
        let (chunk, heat) = self.slot(key, index);
        heat.is_of(chunk, &crowded) && is_tipped(heat.with(bytes))
    }

    fn count(&self, key: KeyDigest, index: u32, bytes: u64, chunk_len: u64, crowded: Option<Range<u64>>) {
        let (chunk, mut heat) = self.slot(key, index);
        if !heat.is_of(chunk, &crowded) {
            *heat = Heat { chunk, cost: 0, chunk_len, since: crowded.map_or(0, |recent| recent.end) };
        }
        *heat = heat.with(bytes);
    }

    /// A copy that is evicted must earn its place again.
    pub fn forget(&self, key: KeyDigest, index: u32) {
        let (chunk, mut heat) = self.slot(key, index);
        if heat.chunk == chunk {
            *heat = Heat::default();
        }
    }

    /// The chunk's number and its slot. Each object has a stride of its own, so that two which meet in one slot do
    /// not meet in all.
    fn slot(&self, key: KeyDigest, index: u32) -> (u64, MutexGuard<'_, Heat>) {
        let stride = key.short() >> 32 | 1;
        let chunk = key.short().wrapping_add(stride * u64::from(index));
        (chunk, self.0[chunk as usize % COUNTED].lock())
    }
}

/// Has each chunk of a relayed reply counted when its reader reaches it, if a copy of it could be kept.
pub(super) fn counted(reply: Reply, world: &NodeWorld) -> Reply {
    let is_of_use = reply.meta.version.resumable || reply.span == Want::Whole.of(&reply.meta);
    if reply.result == CacheResult::Pass || !is_of_use || !world.can_keep(&reply.meta) {
        return reply;
    }
    let (key, length, span) = (reply.meta.key.digest(), reply.meta.length, reply.span.clone());
    let (NodeWorld { shared, zone, .. }, size) = (world.clone(), world.chunk_size());
    let (mut position, mut uncounted) = (span.start, size.covering(&span).peekable());
    let body = reply.body.inspect_ok(move |piece| {
        position += piece.len() as u64;
        while let Some(index) = uncounted.next_if(|&index| size.start(index) < position) {
            shared.hot.count(key, index, size.overlap(index, &span), size.len(index, length), zone.copy_window());
        }
    });
    Reply { body: body.boxed(), ..reply }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::ObjectMeta;

    fn relayed(hot: &HotChunks, index: u32, bytes: u64, chunk_len: u64, crowded: Option<Range<u64>>) -> bool {
        let key = ObjectMeta::sample("/a", 0).key.digest();
        let is_hot = hot.is_hot(key, index, bytes, crowded.clone());
        hot.count(key, index, bytes, chunk_len, crowded);
        is_hot
    }

    #[test]
    fn one_reading_in_many_pieces_is_not_hot_and_a_second_is() {
        let hot = HotChunks::default();
        assert!((0..16).all(|_| !relayed(&hot, 0, 64 << 10, 1 << 20, None)));
        assert!(relayed(&hot, 0, 64 << 10, 1 << 20, None));
        assert_eq!([(); 2].map(|()| relayed(&hot, 1, 100, 100, None)), [false, true]);
    }

    #[test]
    fn the_chunks_of_an_object_share_no_slot_and_no_chunk_inherits_anothers_heat() {
        let (hot, counted) = (HotChunks::default(), COUNTED as u32);
        assert!((0..counted).all(|index| !relayed(&hot, index, 100, 100, None)));
        assert!((0..counted).all(|index| relayed(&hot, index, 100, 100, None)));
        hot.forget(ObjectMeta::sample("/a", 0).key.digest(), counted + 1);
        assert_eq!([1, counted, 0].map(|index| relayed(&hot, index, 100, 100, None)), [true, false, false]);
    }

    #[test]
    fn in_a_full_zone_only_relays_in_quick_succession_count() {
        let hot = HotChunks::default();
        let relay = |index, now: u64| relayed(&hot, index, 1 << 20, 1 << 20, Some(now - 10..now));
        assert!((1..100).all(|turn| !relay(0, 1000 + 3 * turn)));
        assert_eq!([1, 2, 3, 4, 5].map(|turn| relay(1, 1000 + turn)), [false, false, false, false, true]);
    }
}
