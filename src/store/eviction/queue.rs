//! The two orders that policies are built from.

use std::{
    cmp::Ordering,
    collections::{BinaryHeap, VecDeque},
    sync::Arc,
};

use crate::store::Chunk;

/// A chunk, and its counters when the policy last looked.
pub struct Seen {
    pub chunk: Arc<Chunk>,
    pub last_used: u64,
    pub hits: u32,
}

impl Seen {
    /// With none of the chunk's hits accounted for.
    pub fn new(chunk: Arc<Chunk>) -> Self {
        Self { last_used: chunk.last_used(), hits: 0, chunk }
    }

    /// Catches up, and returns the hits since the last look.
    pub fn refresh(&mut self) -> u32 {
        let before = std::mem::replace(&mut self.hits, self.chunk.hits());
        self.last_used = self.chunk.last_used();
        self.hits.saturating_sub(before)
    }

    pub fn is_current(&self) -> bool {
        self.hits == self.chunk.hits()
    }

    /// Bodiless metadata still takes a block.
    pub fn weight(&self) -> u64 {
        self.chunk.size().max(4096)
    }
}

/// First in, first out.
#[derive(Default)]
pub struct Fifo {
    queue: VecDeque<Seen>,
    pub weight: u64,
}

impl Fifo {
    pub fn push(&mut self, seen: Seen) {
        self.weight += seen.weight();
        self.queue.push_back(seen);
    }

    pub fn pop(&mut self) -> Option<Seen> {
        self.queue.pop_front().inspect(|seen| self.weight -= seen.weight())
    }

    pub fn len(&self) -> usize {
        self.queue.len()
    }

    pub fn prune(&mut self) {
        self.queue.retain(|seen| !seen.chunk.is_removed());
        self.weight = self.queue.iter().map(Seen::weight).sum();
    }
}

/// Oldest [`Seen::last_used`] first.
///
/// New chunks arrive in that order and go in a queue; only re-sorted ones pay for the heap.
#[derive(Default)]
pub struct ByRecency {
    in_order: VecDeque<Seen>,
    resorted: BinaryHeap<Oldest>,
}

impl ByRecency {
    pub fn push(&mut self, seen: Seen) {
        if self.in_order.back().is_none_or(|last| last.last_used <= seen.last_used) {
            self.in_order.push_back(seen);
        } else {
            self.resorted.push(Oldest(seen));
        }
    }

    pub fn peek(&self) -> Option<&Seen> {
        if self.heap_is_older() { self.resorted.peek().map(|oldest| &oldest.0) } else { self.in_order.front() }
    }

    pub fn pop(&mut self) -> Option<Seen> {
        if self.heap_is_older() { self.resorted.pop().map(|oldest| oldest.0) } else { self.in_order.pop_front() }
    }

    /// Takes the oldest if it has been hit since it was placed, and brings it up to date.
    pub fn pop_if_hit(&mut self) -> Option<Seen> {
        self.peek().filter(|oldest| !oldest.is_current())?;
        let mut seen = self.pop()?;
        seen.refresh();
        Some(seen)
    }

    pub fn len(&self) -> usize {
        self.in_order.len() + self.resorted.len()
    }

    pub fn prune(&mut self) {
        self.in_order.retain(|seen| !seen.chunk.is_removed());
        self.resorted.retain(|oldest| !oldest.0.chunk.is_removed());
    }

    fn heap_is_older(&self) -> bool {
        let queued = self.in_order.front().map_or(u64::MAX, |seen| seen.last_used);
        self.resorted.peek().is_some_and(|oldest| oldest.0.last_used <= queued)
    }
}

struct Oldest(Seen);

impl Ord for Oldest {
    fn cmp(&self, other: &Self) -> Ordering {
        other.0.last_used.cmp(&self.0.last_used)
    }
}

impl PartialOrd for Oldest {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Oldest {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Oldest {}
