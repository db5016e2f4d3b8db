//! Moves records out of the journal of format 1, packs small objects on the way, and deletes the journal at the end.
//!
//! It evicts nothing. What is new is in the index file before what is old is deleted, so a kill loses nothing.

use std::{
    slice,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{Writer, segments::Stream};
use crate::{
    format::IndexRecord,
    object::Algorithm,
    store::{
        format_1, segment,
        slots::{Extent, Kind, SlotId},
        storage::{self, Name, Stored, Wait},
    },
};

/// Of each tick.
const TURN: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Progress {
    /// Those that are still in the journal.
    pub records: u64,
    next: SlotId,
}

impl Writer {
    pub(super) fn migrate(&mut self) {
        let zone = self.zone.clone();
        if zone.disks.format_1.load().is_none() || zone.is_failing() || !self.flush_index() {
            return;
        }
        let began = Instant::now();
        while self.migration.next < zone.index.slots.count() && began.elapsed() < TURN {
            let old = zone.index.record(self.migration.next).filter(|extent| segment::locate(extent.place).is_none());
            if old.is_some_and(|extent| self.move_out(self.migration.next, extent).is_none()) {
                return;
            }
            self.migration.next += 1;
        }
        if self.migration.next == zone.index.slots.count() && self.migration.records > 0 {
            self.migration.next = 0;
        }
        if let Some(file) = self.file.as_mut().filter(|_| self.migration.records == 0) {
            file.sync();
            if file.is_current() && format_1::remove(file.path()).is_ok() {
                zone.disks.format_1.store(None);
                tracing::info!("zone {}: all of it is in format 2 now", zone.name);
            }
        }
    }

    /// `None` if it must wait for room, or for a disk that works.
    fn move_out(&mut self, record: SlotId, extent: Extent) -> Option<()> {
        let zone = self.zone.clone();
        let Ok(head) = zone.disks.read_record(extent.place, extent.len, Wait::Allowed) else {
            // Its reader will drop it, if the error lasts.
            return Some(());
        };
        let file = zone.index.slots[zone.index.any_chunk(record)].extent();
        let disk = (file.kind == Kind::File).then(|| file.file_disk());
        if let Some(packed) = self.packed(record, &head) {
            let (place, len) = self.append_if_room(disk, &packed)?;
            return self.replace_with_packed(record, place, len).or_else(|| {
                // It is open, so its readers know it as a file. It stays one.
                self.segments.add(record, place, len);
                self.vacate(place, len);
                self.append_if_room(disk, &[head]).map(|(place, len)| self.relocate(record, place, len))
            });
        }
        self.append_if_room(disk, &[head]).map(|(place, len)| self.relocate(record, place, len))
    }

    fn append_if_room(&mut self, disk: Option<u8>, pieces: &[Bytes]) -> Option<(u64, u32)> {
        let len = pieces.iter().map(|piece| piece.len() as u64).sum();
        (self.free_bytes() >= self.footprint(len) as i64).then(|| self.append(Stream::Moved, disk, pieces))?
    }

    /// The record with its bytes, if it is a small object's and they are intact.
    fn packed(&self, record: SlotId, head: &Bytes) -> Option<Vec<Bytes>> {
        let (zone, meta) = (&self.zone, segment::decode(head).ok()?.meta);
        let (file, length) = (zone.index.file(record, 0)?, meta.length.filter(|&length| zone.packs(length))?);
        let disk = &zone.disks[zone.index.slots[file.slot].extent().file_disk()];
        let Stored::File(opened) = disk.storage.open(file.id, Wait::Allowed).ok()? else { return None };
        let bytes = storage::read_at(&opened, 0, length as usize, Wait::Allowed).ok()?;
        let is_intact =
            Algorithm::Blake3.sum(slice::from_ref(&bytes), zone.chunk_size(), 0, Some(length)) == file.checksum;
        is_intact.then(|| segment::encode(meta, Some((file.checksum, bytes))).ok())?
    }

    /// Fails if the object is open. The record keeps its slot, so that no sweep can miss it.
    fn replace_with_packed(&mut self, record: SlotId, place: u64, len: u32) -> Option<()> {
        let zone = self.zone.clone();
        let (old, file) = (zone.index.slots[record].extent(), zone.index.file(record, 0)?);
        let (stored, uses) = (zone.index.slots[file.slot].extent(), zone.index.slots[file.slot].uses.packed());
        zone.objects.while_closed(old.hash, || zone.index.pack_record(record, place, len)).ok()?;
        zone.index.slots[record].uses.set(uses);
        self.segments.add(record, place, len);
        self.vacate(old.place, old.len);
        self.admit(record);
        (self.used_chunks, self.unpruned) = (self.used_chunks + 1, self.unpruned + 1);

        let (hash, object_kib) = (old.hash.bits(), old.object_kib);
        self.log(record, &IndexRecord::Added { hash, place, len, kind: Kind::Packed, object_kib, uses });
        self.log(record, &IndexRecord::Removed { hash, place: old.place });
        if self.flush_index() {
            self.unlink(stored.file_disk(), Name::Chunk(file.id));
        }
        self.refund(stored.file_disk(), stored.len);
        Some(())
    }
}
