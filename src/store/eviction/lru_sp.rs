//! Size-adjusted, popularity-aware LRU (Cheng and Kambayashi, 2000), with Argus's parameters.
//!
//! Chunks fall into groups by `size / popularity`, where the size is the whole object's. Of each
//! group's least recently used chunk, the one with the highest `age * size / popularity` goes.
//!
//! A chunk that was hit changes group only when it surfaces. That cannot change the victim: until
//! then an older chunk of a group at least as high stands before it, and costs more.

use std::sync::Arc;

use super::{
    Policy,
    queue::{ByRecency, Seen},
};
use crate::store::Chunk;

const GROUPS: usize = 24;
const MINUTE: u64 = 60_000_000;

#[derive(Default)]
pub struct LruSp([ByRecency; GROUPS]);

fn size_per_use(seen: &Seen) -> f64 {
    f64::from(seen.chunk.object_kib) / (f64::from(seen.hits) + 1.0)
}

impl LruSp {
    fn place(&mut self, seen: Seen) {
        self.0[(size_per_use(&seen).log2().ceil() as usize).min(GROUPS - 1)].push(seen);
    }
}

impl Policy for LruSp {
    fn admit(&mut self, chunk: Arc<Chunk>) {
        self.place(Seen::new(chunk));
    }

    fn evict(&mut self, now: u64) -> Option<Arc<Chunk>> {
        // Hits only move a chunk down, so one pass from the top settles every group.
        for group in (0..GROUPS).rev() {
            for _ in 0..self.0[group].len() {
                let Some(hit) = self.0[group].pop_if_hit() else { break };
                self.place(hit);
            }
        }
        let cost = |seen: &Seen| now.saturating_sub(seen.last_used).div_ceil(MINUTE) as f64 * size_per_use(seen);
        let candidates = self.0.iter_mut().filter_map(|group| Some((cost(group.peek()?), group)));
        // `max_by` keeps the last of equals, so a tie goes to the higher group.
        candidates.max_by(|a, b| a.0.total_cmp(&b.0))?.1.pop().map(|seen| seen.chunk)
    }

    fn prune(&mut self) {
        self.0.iter_mut().for_each(ByRecency::prune);
    }
}
