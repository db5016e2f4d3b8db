//! Least recently used. Exact, although a chunk is moved only when it surfaces.

use std::sync::Arc;

use super::{
    Policy,
    queue::{ByRecency, Seen},
};
use crate::store::Chunk;

#[derive(Default)]
pub struct Lru(ByRecency);

impl Policy for Lru {
    fn admit(&mut self, chunk: Arc<Chunk>) {
        self.0.push(Seen::new(chunk));
    }

    fn evict(&mut self, _now: u64) -> Option<Arc<Chunk>> {
        // One lap at most, in case every chunk is hit as fast as it is moved.
        for _ in 0..self.0.len() {
            let Some(hit) = self.0.pop_if_hit() else { break };
            self.0.push(hit);
        }
        self.0.pop().map(|seen| seen.chunk)
    }

    fn prune(&mut self) {
        self.0.prune();
    }
}
