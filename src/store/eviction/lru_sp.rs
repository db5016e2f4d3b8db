//! Size-adjusted, popularity-aware LRU (Cheng and Kambayashi, 2000), with Argus's parameters.
//!
//! Chunks fall into groups by `size / popularity`, where the size is the whole object's. Of each
//! group's least recently used chunk, the one with the highest `age * size / popularity` goes.
//!
//! A chunk that was hit changes group only when it surfaces. That cannot change the victim: until
//! then an older chunk of a group at least as high stands before it, and costs more.

use super::{Policy, queue::ByRecency};
use crate::store::slots::{Slot, SlotId, Slots};

const GROUPS: usize = 24;
const MINUTE: u64 = 60_000_000;

#[derive(Default)]
pub struct LruSp([ByRecency; GROUPS]);

fn size_per_use(slot: &Slot) -> f64 {
    f64::from(slot.extent().object_kib) / (f64::from(slot.uses.hits()) + 1.0)
}

impl Policy for LruSp {
    fn admit(&mut self, slots: &Slots, chunk: SlotId) {
        self.0[(size_per_use(&slots[chunk]).log2().ceil() as usize).min(GROUPS - 1)].push(slots, chunk);
    }

    fn evict(&mut self, slots: &Slots, now: u64) -> Option<SlotId> {
        // Hits only move a chunk down, so one pass from the top settles every group.
        for group in (0..GROUPS).rev() {
            for _ in 0..self.0[group].len() {
                let Some(hit) = self.0[group].pop_if_hit(slots) else { break };
                self.admit(slots, hit);
            }
        }
        let cost = |slot: &Slot| now.saturating_sub(slot.uses.last_used()).div_ceil(MINUTE) as f64 * size_per_use(slot);
        let candidates = self.0.iter_mut().filter_map(|group| Some((cost(&slots[group.peek(slots)?]), group)));
        // `max_by` keeps the last of equals, so a tie goes to the higher group.
        candidates.max_by(|a, b| a.0.total_cmp(&b.0))?.1.pop(slots)
    }

    fn retain(&mut self, slots: &Slots, keep: &mut dyn FnMut(SlotId) -> bool) {
        self.0.iter_mut().for_each(|group| group.retain(slots, keep));
    }
}
