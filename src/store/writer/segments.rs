//! Appends records to segments, counts what is alive in each, and deletes one when nothing is.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::Writer;
use crate::{
    clock,
    format::IndexRecord,
    store::{
        segment,
        slots::{Extent, SlotId},
        storage::Name,
    },
};

/// A zone has about this many segments, until they would be longer than `MAX_LEN`.
const PER_DISK: u64 = 32;
const MAX_LEN: u64 = 16 << 20;

const IDS_PER_SECOND: u64 = 32;

/// What has outlived one segment will probably outlive its new neighbours too, so it is kept apart from them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stream {
    New,
    Moved,
}

#[derive(Default)]
pub struct Segment {
    pub disk: u8,
    pub len: u64,
    pub live: u64,
    /// Of every record that it was given. Those of dead ones may have been used again.
    pub slots: Vec<SlotId>,
    is_sealed: bool,
    has_moved_records: bool,
}

impl Segment {
    /// In 64ths, so that the order changes seldom.
    fn fullness(&self) -> u64 {
        self.live * 64 / self.len.max(1)
    }
}

pub struct Segments {
    pub all: BTreeMap<u64, Segment>,
    /// The sealed ones, emptiest first.
    by_fullness: BTreeSet<(u64, u64)>,
    open: BTreeMap<(u8, Stream), u64>,
    next_id: u64,
    /// A segment is sealed before it would grow beyond this.
    pub target_len: u64,
    /// Of them all.
    pub len: u64,
    pub live: u64,
}

impl Segments {
    /// `share` is the part of the zone's size that one disk has.
    pub fn new(share: u64, last_place: u64) -> Self {
        let (all, by_fullness, open) = Default::default();
        // A disk that is away may have ids that the index has forgotten, so they follow the clock as well.
        let after_last = segment::locate(last_place).map_or(segment::FIRST, |(last, _)| last + 1);
        let next_id = after_last.max(clock::unix_seconds() * IDS_PER_SECOND);
        Self { all, by_fullness, open, next_id, target_len: (share / PER_DISK).min(MAX_LEN), len: 0, live: 0 }
    }

    /// Takes on one that was found at start.
    pub fn restore(&mut self, id: u64, disk: u8, len: u64) {
        self.all.insert(id, Segment { disk, len, ..Segment::default() });
        (self.len, self.next_id) = (self.len + len, self.next_id.max(id.saturating_add(1)));
    }

    /// Counts a record as alive.
    pub fn add(&mut self, slot: SlotId, place: u64, len: u32) {
        if let Some(segment) = segment::locate(place).and_then(|(id, _)| self.all.get_mut(&id)) {
            segment.slots.push(slot);
            segment.live += u64::from(len);
            self.live += u64::from(len);
        }
    }

    pub fn emptiest_first(&self) -> impl Iterator<Item = (u64, &Segment)> {
        self.by_fullness.iter().map(|(_, id)| (*id, &self.all[id]))
    }

    pub fn seal(&mut self, id: u64) {
        self.open.retain(|_, open| *open != id);
        if let Some(segment) = self.all.get_mut(&id).filter(|segment| !segment.is_sealed) {
            segment.is_sealed = true;
            segment.slots.shrink_to_fit();
            self.by_fullness.insert((segment.fullness(), id));
        }
    }

    /// Only those with dead records, since the others would only be fragments.
    pub fn seal_open(&mut self) {
        let wasteful = self.open.values().filter(|id| self.all[id].live < self.all[id].len);
        wasteful.copied().collect::<Vec<_>>().into_iter().for_each(|id| self.seal(id));
    }

    /// Where a record of `len` bytes goes.
    fn open_for(&mut self, disk: u8, stream: Stream, len: u64) -> u64 {
        match self.open.get(&(disk, stream)) {
            Some(&id) if self.all[&id].len + len <= self.target_len => return id,
            Some(&id) => self.seal(id),
            None => {}
        }
        let id = self.next_id;
        self.restore(id, disk, 0);
        self.open.insert((disk, stream), id);
        id
    }
}

impl Writer {
    pub(super) fn segment_footprint(&self, len: u64) -> u64 {
        if len == 0 { 0 } else { self.footprint(len) }
    }

    /// Returns the record's place and length. There must be room for it, and the caller must count it as alive.
    pub(super) fn append(&mut self, stream: Stream, disk: Option<u8>, pieces: &[Bytes]) -> Option<(u64, u32)> {
        let (zone, disk) = (self.zone.clone(), self.choose_disk(disk));
        let len = pieces.iter().map(|piece| piece.len() as u64).sum();
        let id = self.segments.open_for(disk, stream, len);
        let (storage, offset) = (&zone.disks[disk].storage, self.segments.all[&id].len);
        if offset == 0 {
            zone.disks.homes.insert(id, disk);
        }
        let is_written = self.note_outcome(disk, storage.append(id, offset, pieces));
        let end = if is_written { offset + len } else { storage.segment_len(id).unwrap_or(0).max(offset) };
        self.used_bytes[usize::from(disk)] += self.segment_footprint(end) - self.segment_footprint(offset);
        self.segments.len += end - offset;
        self.segments.all.entry(id).and_modify(|segment| segment.len = end);
        zone.metrics.written_bytes.inc_by(end - offset);
        if !is_written {
            self.segments.seal(id);
            self.remove_if_dead(id);
        }
        is_written.then_some((segment::place(id, offset), len as u32))
    }

    /// Points the index at a record's new copy.
    pub(super) fn relocate(&mut self, record: SlotId, to: u64, len: u32) {
        let old @ Extent { hash, place, .. } = self.zone.index.slots[record].extent();
        self.zone.index.move_record(record, to, len);
        self.segments.add(record, to, len);
        self.log(record, &IndexRecord::Moved { hash: hash.bits(), place, to, len });
        if let Some(left) = segment::locate(place).and_then(|(id, _)| self.segments.all.get_mut(&id)) {
            left.has_moved_records = true;
        }
        self.vacate(place, old.len);
    }

    /// Counts a record as dead.
    pub(super) fn vacate(&mut self, place: u64, len: u32) {
        let Some((id, _)) = segment::locate(place) else { return self.migration.records -= 1 };
        let Segments { all, by_fullness, live, .. } = &mut self.segments;
        let Some(segment) = all.get_mut(&id) else { return };
        let before = segment.fullness();
        segment.live -= u64::from(len);
        *live -= u64::from(len);
        if segment.is_sealed && segment.fullness() != before {
            by_fullness.remove(&(before, id));
            by_fullness.insert((segment.fullness(), id));
        }
        self.remove_if_dead(id);
    }

    pub(super) fn remove_if_dead(&mut self, id: u64) {
        let Some(&Segment { disk, len, live: 0, has_moved_records, .. }) = self.segments.all.get(&id) else { return };
        self.segments.seal(id);
        // The index file must know where its records have gone. Until it does, this one waits for compaction.
        if !self.flush_index() && has_moved_records {
            return;
        }
        self.segments.by_fullness.remove(&(0, id));
        self.segments.all.remove(&id);
        self.segments.len -= len;
        self.used_bytes[usize::from(disk)] -= self.segment_footprint(len);
        self.unlink(disk, Name::Segment(id));
        self.zone.disks.homes.remove(&id);
    }
}
