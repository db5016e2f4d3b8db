//! Segmented LRU: new chunks enter the lowest of four segments, and each hit moves a chunk up one.
//! A segment that outgrows its quarter passes its oldest chunk down.

use super::{Fifo, Policy};
use crate::store::slots::{SlotId, Slots};

const SEGMENTS: usize = 4;

#[derive(Default)]
pub struct Slru([Fifo; SEGMENTS]);

impl Policy for Slru {
    fn admit(&mut self, slots: &Slots, chunk: SlotId) {
        self.0[0].push(slots, chunk);
    }

    fn evict(&mut self, slots: &Slots, _now: u64) -> Option<SlotId> {
        let share = self.0.iter().map(|segment| segment.weight).sum::<u64>() / SEGMENTS as u64;
        // Bounded, in case every chunk is hit as fast as it is moved.
        let mut promotions = self.0.iter().map(Fifo::len).sum::<usize>() * SEGMENTS;
        loop {
            let overfull = (1..SEGMENTS).rev().find(|&level| self.0[level].weight > share);
            let level = overfull.or_else(|| self.0.iter().position(|segment| segment.len() > 0))?;
            let oldest = self.0[level].pop(slots)?;
            match slots[oldest].uses.set_unseen(0) as usize {
                hits @ 1.. if promotions > 0 => {
                    promotions -= 1;
                    self.0[(level + hits).min(SEGMENTS - 1)].push(slots, oldest);
                }
                _ if level > 0 => self.0[level - 1].push(slots, oldest),
                _ => return Some(oldest),
            }
        }
    }

    fn retain(&mut self, slots: &Slots, keep: &mut dyn FnMut(SlotId) -> bool) {
        self.0.iter_mut().for_each(|segment| segment.retain(slots, keep));
    }
}
