//! The two orders that policies are built from.

use std::{cmp::Reverse, collections::BinaryHeap};

use crate::store::slots::{Kind, SlotId, Slots};

/// First in, first out. It is linked through the slots, and takes no memory of its own.
#[derive(Default)]
pub struct Fifo {
    first: SlotId,
    last: SlotId,
    len: usize,
    /// About the KiB that its chunks take.
    pub weight: u64,
}

/// It must not change when a record is renewed.
fn weight(slots: &Slots, chunk: SlotId) -> u64 {
    let extent = slots[chunk].extent();
    u64::from(match extent.kind {
        Kind::File => extent.len.div_ceil(1024),
        Kind::Packed => extent.object_kib,
        Kind::Bodiless | Kind::Meta => 1,
    })
}

impl Fifo {
    pub fn push(&mut self, slots: &Slots, chunk: SlotId) {
        match self.len {
            0 => self.first = chunk,
            _ => slots[self.last].set_next(chunk),
        }
        (self.last, self.len, self.weight) = (chunk, self.len + 1, self.weight + weight(slots, chunk));
    }

    pub fn peek(&self) -> Option<SlotId> {
        (self.len > 0).then_some(self.first)
    }

    pub fn pop(&mut self, slots: &Slots) -> Option<SlotId> {
        let chunk = self.peek()?;
        (self.first, self.len, self.weight) = (slots[chunk].next(), self.len - 1, self.weight - weight(slots, chunk));
        Some(chunk)
    }

    pub(in crate::store) fn len(&self) -> usize {
        self.len
    }

    pub fn retain(&mut self, slots: &Slots, keep: &mut dyn FnMut(SlotId) -> bool) {
        for _ in 0..self.len {
            self.pop(slots).filter(|&chunk| keep(chunk)).inspect(|&chunk| self.push(slots, chunk));
        }
    }
}

/// The least recently used first, once [`pop_if_hit`](Self::pop_if_hit) has nothing more.
///
/// New chunks arrive in that order and go in a queue; only re-sorted ones pay for the heap.
#[derive(Default)]
pub struct ByRecency {
    in_order: Fifo,
    /// The last use of the last in the queue.
    newest: u64,
    /// The two halves of a last use, and the chunk.
    resorted: BinaryHeap<Reverse<[u32; 3]>>,
}

impl ByRecency {
    pub fn push(&mut self, slots: &Slots, chunk: SlotId) {
        let uses = &slots[chunk].uses;
        uses.set_unseen(0);
        if self.in_order.len == 0 || self.newest <= uses.last_used() {
            self.newest = uses.last_used();
            self.in_order.push(slots, chunk);
        } else {
            self.resorted.push(Reverse([(uses.last_used() >> 32) as u32, uses.last_used() as u32, chunk]));
        }
    }

    pub fn peek(&self, slots: &Slots) -> Option<SlotId> {
        self.heads().min_by_key(|&chunk| slots[chunk].uses.last_used())
    }

    pub fn pop(&mut self, slots: &Slots) -> Option<SlotId> {
        self.peek(slots).inspect(|&oldest| self.remove_head(slots, oldest))
    }

    /// Takes one that would be next, had it not been hit since it was placed.
    pub fn pop_if_hit(&mut self, slots: &Slots) -> Option<SlotId> {
        let hit = self.heads().find(|&chunk| slots[chunk].uses.unseen() > 0);
        hit.inspect(|&hit| self.remove_head(slots, hit))
    }

    pub fn len(&self) -> usize {
        self.in_order.len + self.resorted.len()
    }

    pub fn retain(&mut self, slots: &Slots, keep: &mut dyn FnMut(SlotId) -> bool) {
        self.in_order.retain(slots, keep);
        self.resorted.retain(|&Reverse([.., chunk])| keep(chunk));
    }

    fn heads(&self) -> impl Iterator<Item = SlotId> + use<> {
        self.resorted.peek().map(|&Reverse([.., chunk])| chunk).into_iter().chain(self.in_order.peek())
    }

    fn remove_head(&mut self, slots: &Slots, head: SlotId) {
        if self.in_order.peek() == Some(head) {
            self.in_order.pop(slots);
        } else {
            self.resorted.pop();
        }
    }
}
