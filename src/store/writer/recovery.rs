//! Makes a zone's index and its disks agree at start.

use std::sync::Arc;

use super::{Writer, chores::Schedule, compaction::Urgency, migration::Progress, segments::Segments};
use crate::{
    clock,
    store::{
        Zone, eviction,
        index::FileChunk,
        segment,
        slots::{Extent, Kind, SlotId},
        storage::Name,
    },
};

/// A chunk file that a disk has.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Found {
    id: u64,
    disk: u8,
    is_indexed: bool,
}

impl Writer {
    /// Lists the disks, drops from the index what they lack, and charges the rest.
    pub fn new(zone: Arc<Zone>, last_chunk: u64, last_place: u64) -> Self {
        let mut writer = Self {
            file: None,
            swept: zone.swept.read().clone(),
            segments: Segments::new(zone.settings.size.0 / zone.disks.all.len() as u64, last_place),
            policy: eviction::policy(zone.settings.policy),
            copies: Default::default(),
            used_bytes: zone.disks.all.iter().map(|disk| disk.storage.overhead()).collect(),
            used_chunks: 0,
            unpruned: 0,
            lingering: Vec::new(),
            writing: Default::default(),
            flushes: Default::default(),
            next_ticket: 0,
            next_chunk: 0,
            orphans: Vec::new(),
            compaction: Default::default(),
            migration: Progress::default(),
            chores: Schedule::new(&zone.settings),
            zone: zone.clone(),
        };
        let mut files = writer.list_disks();
        writer.next_chunk =
            files.last().map_or(0, |last| last.id).max(last_chunk).max(clock::unix_micros()).saturating_add(1);
        zone.index.slots.alive().for_each(|slot| writer.take_stock(slot, &mut files));
        let unindexed = files.into_iter().filter(|file| !file.is_indexed);
        writer.orphans.extend(unindexed.map(|file| (file.disk, Name::Chunk(file.id))));
        writer.publish_usage();
        writer
    }

    fn list_disks(&mut self) -> Vec<Found> {
        let (zone, mut files) = (self.zone.clone(), Vec::new());
        for (number, disk) in zone.disks.numbered() {
            for name in disk.storage.list() {
                match name {
                    Name::Chunk(id) => files.push(Found { id, disk: number, is_indexed: false }),
                    Name::Segment(id) if segment::is_valid(id) && !self.segments.all.contains_key(&id) => {
                        let len = disk.storage.segment_len(id).unwrap_or(0);
                        self.segments.restore(id, number, len);
                        self.used_bytes[usize::from(number)] += self.segment_footprint(len);
                        zone.disks.homes.insert(id, number);
                    }
                    Name::Segment(_) => self.orphans.push((number, name)),
                }
            }
        }
        files.sort_unstable();
        files
    }

    fn take_stock(&mut self, slot: SlotId, found: &mut [Found]) {
        let (index, Extent { kind, place, len, .. }) = (&self.zone.index, self.zone.index.slots[slot].extent());
        let is_there = match segment::locate(place) {
            _ if kind == Kind::File => return,
            Some((id, offset)) => self.segments.all.get(&id).is_some_and(|segment| {
                let is_whole = offset + u64::from(len) <= segment.len;
                self.zone.metrics.damaged_chunks.inc_by(u64::from(!is_whole));
                is_whole
            }),
            None => self.zone.disks.format_1.load().is_some(),
        };
        let mut chunks = u64::from(is_there && kind != Kind::Meta);
        let files = if is_there && kind == Kind::Meta { index.with_files(slot, <[_]>::to_vec) } else { Vec::new() };
        for FileChunk { id, slot: file, .. } in files {
            let extent = index.slots[file].extent();
            match found.binary_search_by_key(&id, |found| found.id).map(|at| &mut found[at]) {
                Ok(Found { disk, is_indexed: is_indexed @ false, .. }) => {
                    *is_indexed = true;
                    index.slots[file].relocate(Extent::file_place(extent.chunk_index(), *disk), extent.len);
                    self.used_bytes[usize::from(*disk)] += self.footprint(extent.len.into());
                    chunks += 1;
                }
                _ => _ = index.remove_file(slot, extent.chunk_index()),
            }
        }
        if chunks == 0 {
            return index.remove_record(slot);
        }
        self.used_chunks += chunks;
        self.migration.records += u64::from(segment::locate(place).is_none());
        self.segments.add(slot, place, len);
    }

    /// The rest of the start, for which clients need not wait: orphans, the policy, and a size that may have shrunk.
    pub fn recover(&mut self) {
        if self.file.as_ref().is_some_and(|file| !file.is_current()) {
            self.save_now();
        }
        std::mem::take(&mut self.orphans).into_iter().for_each(|(disk, name)| self.unlink(disk, name));
        for id in self.segments.all.keys().copied().collect::<Vec<_>>() {
            self.segments.seal(id);
            self.remove_if_dead(id);
        }

        let slots = self.zone.index.slots.clone();
        let chunks = || slots.alive().filter(|&slot| slots[slot].extent().kind != Kind::Meta);
        let last_used = |slot: SlotId| slots[slot].uses.last_used();
        // Each time is scaled to 32 bits, which halves the list.
        let (first, last) =
            chunks().map(last_used).fold((u64::MAX, 0), |(first, last), at| (first.min(at), last.max(at)));
        let scale = (last.saturating_sub(first) >> 32) + 1;
        let scaled = |slot| u32::try_from(last_used(slot).saturating_sub(first) / scale).unwrap_or(u32::MAX);
        let mut oldest_first = Vec::with_capacity(self.used_chunks as usize);
        oldest_first.extend(chunks().map(|slot| (scaled(slot), slot)));
        oldest_first.sort_unstable();
        for (_, slot) in oldest_first {
            slots[slot].uses.set_unseen(slots[slot].uses.hits());
            self.admit(slot);
        }

        while self.is_crowded(0) && self.evict_one() {}
        while self.free_bytes() < 0 && (self.compact(Urgency::Shrinking) || self.evict_one()) {}
        self.publish_usage();
    }
}
