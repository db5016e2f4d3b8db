//! Eviction policies.
//!
//! A hit only updates two counters on its chunk ([`Chunk::touch`]). A policy belongs to the zone's
//! writer thread and reads those counters when a chunk comes up for eviction, so none has a lock.

mod lru;
mod lru_sp;
mod queue;
mod s3_fifo;
mod slru;

use std::sync::Arc;

use super::Chunk;
use crate::config::PolicyKind;

pub trait Policy: Send {
    /// Takes on a chunk. At start, chunks come least recently used first, with their saved hits.
    fn admit(&mut self, chunk: Arc<Chunk>);

    /// Chooses a chunk and forgets it; `None` only when it knows no chunk.
    /// It may name one that has been removed meanwhile. `now` is in Unix microseconds.
    fn evict(&mut self, now: u64) -> Option<Arc<Chunk>>;

    /// Forgets the chunks that have been removed.
    fn prune(&mut self);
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
