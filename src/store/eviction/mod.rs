//! Eviction policies.
//!
//! A hit only updates the counters in its chunk's slot. A policy belongs to the zone's writer and reads those
//! counters when a chunk comes up for eviction, so none has a lock.

mod ghosts;
mod lru;
mod lru_sp;
mod queue;
mod s3_fifo;
mod slru;

pub use queue::Fifo;

use super::slots::{SlotId, Slots};
use crate::config::PolicyKind;

pub trait Policy: Send {
    /// Takes on a chunk. At start, chunks come least recently used first, with their saved hits.
    fn admit(&mut self, slots: &Slots, chunk: SlotId);

    /// Chooses a chunk and forgets it; `None` only when it knows no chunk.
    /// It may name one that has been removed meanwhile. `now` is in Unix microseconds.
    fn evict(&mut self, slots: &Slots, now: u64) -> Option<SlotId>;

    /// Forgets the chunks that `keep` refuses, and does not look at them again.
    fn retain(&mut self, slots: &Slots, keep: &mut dyn FnMut(SlotId) -> bool);
}

pub fn policy(kind: PolicyKind) -> Box<dyn Policy> {
    match kind {
        PolicyKind::S3Fifo => Box::new(s3_fifo::S3Fifo::default()),
        PolicyKind::LruSp => Box::new(lru_sp::LruSp::default()),
        PolicyKind::Slru => Box::new(slru::Slru::default()),
        PolicyKind::Lru => Box::new(lru::Lru::default()),
    }
}

#[cfg(test)]
mod tests;
