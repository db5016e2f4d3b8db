//! Segmented LRU: new chunks enter the lowest of four segments, and each hit moves a chunk up one.
//! A segment that outgrows its quarter passes its oldest chunk down.

use std::sync::Arc;

use super::{
    Policy,
    queue::{Fifo, Seen},
};
use crate::store::Chunk;

const SEGMENTS: usize = 4;

#[derive(Default)]
pub struct Slru([Fifo; SEGMENTS]);

impl Policy for Slru {
    fn admit(&mut self, chunk: Arc<Chunk>) {
        self.0[0].push(Seen::new(chunk));
    }

    fn evict(&mut self, _now: u64) -> Option<Arc<Chunk>> {
        let share = self.0.iter().map(|segment| segment.weight).sum::<u64>() / SEGMENTS as u64;
        // Bounded, in case every chunk is hit as fast as it is moved.
        let mut promotions = self.0.iter().map(Fifo::len).sum::<usize>() * SEGMENTS;
        loop {
            let overfull = (1..SEGMENTS).rev().find(|&level| self.0[level].weight > share);
            let level = overfull.or_else(|| self.0.iter().position(|segment| segment.len() > 0))?;
            let mut oldest = self.0[level].pop()?;
            match oldest.refresh() as usize {
                hits @ 1.. if promotions > 0 => {
                    promotions -= 1;
                    self.0[level.saturating_add(hits).min(SEGMENTS - 1)].push(oldest);
                }
                _ if level > 0 => self.0[level - 1].push(oldest),
                _ => return Some(oldest.chunk),
            }
        }
    }

    fn prune(&mut self) {
        self.0.iter_mut().for_each(Fifo::prune);
    }
}
