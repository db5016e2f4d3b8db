//! Least recently used. Exact, although a chunk is moved only when it surfaces.

use super::{Policy, queue::ByRecency};
use crate::store::slots::{SlotId, Slots};

#[derive(Default)]
pub struct Lru(ByRecency);

impl Policy for Lru {
    fn admit(&mut self, slots: &Slots, chunk: SlotId) {
        self.0.push(slots, chunk);
    }

    fn evict(&mut self, slots: &Slots, _now: u64) -> Option<SlotId> {
        // One lap at most, in case every chunk is hit as fast as it is moved.
        for _ in 0..self.0.len() {
            let Some(hit) = self.0.pop_if_hit(slots) else { break };
            self.0.push(slots, hit);
        }
        self.0.pop(slots)
    }

    fn retain(&mut self, slots: &Slots, keep: &mut dyn FnMut(SlotId) -> bool) {
        self.0.retain(slots, keep);
    }
}
