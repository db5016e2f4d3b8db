//! S3-FIFO (Yang and others, 2023): a small queue sheds what is read once, a main queue keeps the
//! rest, and a ghost queue remembers what was shed so that it can return straight to main.

use super::{Fifo, Policy, ghosts::Ghosts};
use crate::store::slots::{Slot, SlotId, Slots, Uses};

const SMALL_PERCENT: u64 = 10;
const GHOST_PERCENT: usize = 90;
/// Hits in the small queue that earn a place in main.
const HITS_TO_STAY: u32 = 2;

#[derive(Default)]
pub struct S3Fifo {
    small: Fifo,
    main: Fifo,
    ghosts: Ghosts,
}

fn fingerprint(slot: &Slot) -> u64 {
    let extent = slot.extent();
    extent.hash.bits() ^ u64::from(extent.chunk_index()).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Policy for S3Fifo {
    fn admit(&mut self, slots: &Slots, chunk: SlotId) {
        let returning = self.ghosts.remove(fingerprint(&slots[chunk]));
        if returning { &mut self.main } else { &mut self.small }.push(slots, chunk);
    }

    fn evict(&mut self, slots: &Slots, _now: u64) -> Option<SlotId> {
        let count = self.small.len() + self.main.len();
        // Bounded, in case every chunk is hit as fast as it is moved.
        let mut reprieves = count * Uses::MAX_UNSEEN as usize;
        loop {
            if self.small.len() > 0 && self.small.weight * 100 >= (self.small.weight + self.main.weight) * SMALL_PERCENT
            {
                let oldest = self.small.pop(slots)?;
                if slots[oldest].uses.set_unseen(0) < HITS_TO_STAY {
                    self.ghosts.add(fingerprint(&slots[oldest]), count * GHOST_PERCENT / 100);
                    return Some(oldest);
                }
                self.main.push(slots, oldest);
            } else {
                // Each hit buys a lap, and those that are not spent stay unseen.
                let oldest = self.main.pop(slots)?;
                let uses = &slots[oldest].uses;
                if uses.set_unseen(uses.unseen().saturating_sub(1)) == 0 || reprieves == 0 {
                    return Some(oldest);
                }
                reprieves -= 1;
                self.main.push(slots, oldest);
            }
        }
    }

    fn retain(&mut self, slots: &Slots, keep: &mut dyn FnMut(SlotId) -> bool) {
        self.small.retain(slots, keep);
        self.main.retain(slots, keep);
    }
}
