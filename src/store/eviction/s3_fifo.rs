//! S3-FIFO (Yang and others, 2023): a small queue sheds what is read once, a main queue keeps the
//! rest, and a ghost queue remembers what was shed so that it can return straight to main.

use std::{
    collections::{HashSet, VecDeque},
    hash::BuildHasher,
    sync::Arc,
};

use super::{
    Policy,
    queue::{Fifo, Seen},
};
use crate::store::Chunk;

const SMALL_PERCENT: u64 = 10;
const GHOST_PERCENT: usize = 90;
/// Hits in the small queue that earn a place in main.
const HITS_TO_STAY: u32 = 2;
/// The most laps of the main queue that past hits can buy.
const MAX_LAPS: u32 = 3;

#[derive(Default)]
pub struct S3Fifo {
    small: Fifo,
    main: Fifo,
    ghosts: HashSet<u64>,
    ghost_order: VecDeque<u64>,
}

impl S3Fifo {
    fn fingerprint(&self, chunk: &Chunk) -> u64 {
        self.ghosts.hasher().hash_one((&chunk.key, chunk.index))
    }

    fn remember(&mut self, chunk: &Chunk) {
        let ghost = self.fingerprint(chunk);
        self.ghosts.insert(ghost);
        self.ghost_order.push_back(ghost);
        let limit = (self.small.len() + self.main.len()) * GHOST_PERCENT / 100;
        for forgotten in self.ghost_order.drain(..self.ghost_order.len().saturating_sub(limit)) {
            self.ghosts.remove(&forgotten);
        }
    }
}

impl Policy for S3Fifo {
    fn admit(&mut self, chunk: Arc<Chunk>) {
        let returning = self.ghosts.remove(&self.fingerprint(&chunk));
        if returning { &mut self.main } else { &mut self.small }.push(Seen::new(chunk));
    }

    fn evict(&mut self, _now: u64) -> Option<Arc<Chunk>> {
        // Bounded, in case every chunk is hit as fast as it is moved.
        let mut reprieves = (self.small.len() + self.main.len()) * MAX_LAPS as usize;
        loop {
            if self.small.weight * 100 >= (self.small.weight + self.main.weight) * SMALL_PERCENT {
                let mut oldest = self.small.pop()?;
                if oldest.refresh() < HITS_TO_STAY {
                    self.remember(&oldest.chunk);
                    return Some(oldest.chunk);
                }
                self.main.push(oldest);
            } else {
                let mut oldest = self.main.pop()?;
                let laps = oldest.refresh().min(MAX_LAPS);
                if laps == 0 || reprieves == 0 {
                    return Some(oldest.chunk);
                }
                reprieves -= 1;
                // One lap is spent; the others stay to its credit as hits not yet seen.
                oldest.hits -= laps - 1;
                self.main.push(oldest);
            }
        }
    }

    fn prune(&mut self) {
        self.small.prune();
        self.main.prune();
    }
}
