//! Frees a segment by moving its living records to another.
//!
//! The policy alone says what is evicted, so records die here and there. Each byte that is stored earns the right to
//! move a little less than one more. Where that is not enough the zone evicts instead, and so it never writes more
//! than twice what it stores.

use super::{Writer, segments::Stream};
use crate::store::{
    disks, segment,
    slots::{Extent, Kind},
    storage::Wait,
};

/// About what the index file is given for a record in all its life.
const INDEX_BYTES: u64 = 192;

/// While less than this part of the zone is dead, records are left to die where they are.
const TOLERATED_WASTE: u64 = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    /// Only what is nearly empty.
    Idle,
    Paced,
    /// The zone is over its size, and earns nothing until it is not.
    Shrinking,
    /// Nothing is left to evict.
    LastResort,
}

#[derive(Default)]
pub struct Pace {
    /// Bytes that may be moved.
    credit: u64,
    /// The segment of the last victim, whose neighbours may well be next.
    dying: Option<u64>,
}

impl Pace {
    pub fn earn(&mut self, stored: u64, head: u64) {
        // Objects that are mostly metadata must be compacted too.
        let least = (stored + head) / 8;
        self.credit = self.credit.saturating_add((stored / 8 * 7).saturating_sub(head + INDEX_BYTES).max(least));
    }

    pub fn note_eviction(&mut self, victim: Extent) {
        if victim.kind != Kind::File {
            self.dying = segment::locate(victim.place).map(|(segment, _)| segment);
        }
    }
}

impl Writer {
    /// The room that must stay free for one segment's records to be moved.
    pub(super) fn compaction_reserve(&self) -> u64 {
        self.segment_footprint(self.segments.len.min(self.segments.target_len))
    }

    /// Returns whether a segment was freed.
    pub(super) fn compact(&mut self, urgency: Urgency) -> bool {
        if urgency == Urgency::LastResort {
            self.segments.seal_open();
        }
        // What was earned while the zone filled must not be spent at once.
        self.compaction.credit = self.compaction.credit.min(2 * self.segments.target_len);
        let Some(id) = self.worth_compacting(urgency).filter(|_| self.flush_index()) else { return false };
        let (zone, segment) = (self.zone.clone(), &self.segments.all[&id]);
        let disk = segment.disk;
        self.compaction.credit = self.compaction.credit.saturating_sub(segment.live);
        for slot in segment.slots.clone() {
            let is_here = |extent: &Extent| segment::locate(extent.place).is_some_and(|(home, _)| home == id);
            let Some(Extent { place, len, .. }) = zone.index.record(slot).filter(is_here) else { continue };
            // Damage moves along with the record, for its reader to find.
            match zone.disks.read_record(place, len, Wait::Allowed) {
                Ok(record) => {
                    let Some((to, len)) = self.append(Stream::Moved, Some(disk), &[record]) else { return false };
                    self.relocate(slot, to, len);
                }
                Err(error) if disks::is_transient(&error) => return false,
                Err(error) => {
                    tracing::warn!("zone {}: dropped an object: {error}", zone.name);
                    zone.metrics.damaged_chunks.inc();
                    while zone.index.record(slot).is_some() && self.discard(zone.index.any_chunk(slot)) > 0 {}
                }
            }
        }
        self.remove_if_dead(id);
        !self.segments.all.contains_key(&id)
    }

    pub(super) fn is_wasteful(&self) -> bool {
        self.segments.len - self.segments.live > self.zone.settings.size.0 / TOLERATED_WASTE
    }

    fn worth_compacting(&self, urgency: Urgency) -> Option<u64> {
        let Pace { credit, dying } = self.compaction;
        let (id, segment) =
            self.segments.emptiest_first().find(|(id, _)| urgency == Urgency::LastResort || dying != Some(*id))?;
        let is_worth_it = match urgency {
            _ if segment.live <= segment.len / 16 => true,
            Urgency::Idle => false,
            Urgency::Paced => self.is_wasteful() && segment.live <= credit.min(segment.len / 8 * 7),
            Urgency::Shrinking => segment.live <= segment.len / 4 * 3,
            Urgency::LastResort => segment.live < segment.len,
        };
        // A zone that is over its size can only gain by it.
        let has_room = !(0..self.footprint(segment.live) as i64).contains(&self.free_bytes());
        (is_worth_it && has_room && !self.zone.is_failing()).then_some(id)
    }
}
