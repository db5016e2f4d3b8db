//! Keeps a zone within its limits: what is charged, what is evicted, and what deleting gives back.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{Writer, compaction::Urgency};
use crate::{
    format::IndexRecord,
    store::{
        Chunk, OpenObject, Usage,
        index::Index,
        open_object::Removed,
        slots::{Extent, Flag, Kind, SlotId},
        storage::Name,
    },
};

/// Copies that one eviction looks at before it takes an owned chunk.
const COPIES_TRIED: usize = 8;

impl Writer {
    /// On whichever disk it takes most.
    pub(super) fn footprint(&self, len: u64) -> u64 {
        self.zone.disks.all.iter().map(|disk| disk.storage.footprint(len)).max().unwrap_or(len)
    }

    /// Each disk has an equal part of the zone's size.
    fn share(&self) -> u64 {
        self.zone.settings.size.0 / self.used_bytes.len() as u64
    }

    /// Those that work; or all if none does, since a write is how one is found to work again.
    fn usable_disks(&self) -> impl Iterator<Item = u8> {
        let is_failing = self.zone.is_failing();
        self.zone.disks.numbered().filter(move |(_, disk)| is_failing || !disk.is_failing()).map(|(number, _)| number)
    }

    /// Below zero if the size has shrunk.
    pub(super) fn free_bytes(&self) -> i64 {
        self.usable_disks().map(|disk| self.share() as i64 - self.used_bytes[usize::from(disk)] as i64).sum()
    }

    pub(super) fn choose_disk(&self, preferred: Option<u8>) -> u8 {
        let used = |disk: u8| self.used_bytes[usize::from(disk)];
        let is_preferred = |disk| Some(disk) == preferred && used(disk) + self.zone.chunk_size().bytes() < self.share();
        self.usable_disks().min_by_key(|&disk| (!is_preferred(disk), used(disk))).unwrap_or(0)
    }

    /// Whether that much more fits, and leaves compaction the room that it needs.
    fn fits(&self, bytes: u64) -> bool {
        self.free_bytes() >= (bytes + self.compaction_reserve()) as i64
    }

    /// Evicts and compacts until `bytes` and `chunks` more fit. Fails if pinned chunks are in the way.
    pub(super) fn make_room(&mut self, bytes: u64, chunks: u64) -> bool {
        if !self.lingering.is_empty() && (!self.fits(bytes) || self.is_crowded(chunks)) {
            self.release_lingering();
        }
        while self.is_crowded(chunks) {
            if !self.evict_one() {
                return false;
            }
        }
        while !self.fits(bytes) {
            // Nothing can be moved then, and evicting alone would empty the zone to free one segment.
            if self.is_wasteful() && self.file.as_ref().is_some_and(|file| !file.is_current()) {
                return false;
            }
            if !(self.compact(Urgency::Paced) || self.evict_one() || self.compact(Urgency::LastResort)) {
                return self.free_bytes() >= bytes as i64;
            }
        }
        true
    }

    pub(super) fn is_crowded(&self, more: u64) -> bool {
        self.used_chunks + more > self.zone.max_chunks()
    }

    pub(super) fn admit(&mut self, slot: SlotId) {
        let slots = &self.zone.index.slots;
        slots[slot].set(Flag::Queued, true);
        if slots[slot].is(Flag::Copy) { self.copies.push(slots, slot) } else { self.policy.admit(slots, slot) }
    }

    /// A copy that has cooled, or else what the policy chooses.
    fn victim(&mut self) -> Option<SlotId> {
        let (slots, recently, mut in_use) = (&self.zone.index.slots, self.zone.recent_past(), 0);
        while in_use < COPIES_TRIED.min(self.copies.len())
            && let Some(copy) = self.copies.pop(slots)
        {
            match &slots[copy] {
                slot if !slot.is(Flag::Alive) => return Some(copy),
                slot if !slot.is(Flag::Copy) => self.policy.admit(slots, copy),
                slot if slot.uses.last_used() < recently.start => return Some(copy),
                _ => {
                    self.copies.push(slots, copy);
                    in_use += 1;
                }
            }
        }
        let owned = self.policy.evict(slots, recently.end);
        owned
            .inspect(|&owned| self.zone.evicted_up_to.store(slots[owned].uses.last_used(), Relaxed))
            .or_else(|| self.copies.pop(slots))
    }

    /// Fails once no queue has anything left.
    pub(super) fn evict_one(&mut self) -> bool {
        let Some(victim) = self.victim() else { return false };
        let slots = self.zone.index.slots.clone();
        if slots[victim].is(Flag::Alive) {
            self.compaction.note_eviction(slots[victim].extent());
            let evicted = self.discard(victim);
            self.zone.metrics.evictions.inc_by(evicted as u64);
        }
        slots.clear(victim, Flag::Queued);
        true
    }

    /// Removes a chunk, with its whole object if the rest is useless without it. Returns how many chunks went.
    pub(super) fn discard(&mut self, slot: SlotId) -> usize {
        let (zone, extent) = (self.zone.clone(), self.zone.index.slots[slot].extent());
        zone.note_departure(extent.hash);
        let unlist_closed = || {
            let whole = zone.index.record_of(slot).filter(|_| zone.index.slots[slot].is(Flag::Indivisible));
            let all =
                |record| zone.index.with_files(record, |files| files.iter().rev().map(|file| file.slot).collect());
            whole
                .map_or_else(|| vec![slot], all)
                .into_iter()
                .filter_map(|slot| unlist(&zone.index, slot))
                .collect::<Vec<_>>()
        };
        match zone.objects.while_closed(extent.hash, unlist_closed) {
            Ok(unlisted) => {
                for chunk in &unlisted {
                    self.settle(chunk);
                    chunk.file.inspect(|&(file, id)| self.remove_file(file.file_disk(), id, file.len));
                }
                unlisted.len()
            }
            Err(object) => {
                // If it is not there, its deletion is in the queue.
                let chunk = object.chunk_in(slot, extent.chunk_index());
                let removed = chunk.map(|(chunk, _)| object.remove_chunk(&chunk)).unwrap_or_default();
                let count = removed.len();
                self.delete(&object, removed);
                count
            }
        }
    }

    pub(super) fn delete(&mut self, object: &Arc<OpenObject>, chunks: Removed) {
        // From the end, where taking from a list is cheapest.
        for chunk in chunks.into_iter().rev() {
            let Some(unlisted) = chunk.slot().and_then(|slot| unlist(&self.zone.index, slot)) else { continue };
            self.settle(&unlisted);
            if chunk.kind == Kind::File {
                self.release(chunk);
            }
        }
        self.zone.shared.residents.recharge(object);
    }

    /// Does all that follows from a chunk's leaving the index, except to delete its file.
    fn settle(&mut self, &Unlisted { record, extent, file, is_last }: &Unlisted) {
        let (hash, place) = (extent.hash.bits(), extent.place);
        self.unpruned += 1;
        self.used_chunks -= u64::from(file.is_none());
        match file.filter(|_| !is_last) {
            Some((file, _)) => self.log(record, &IndexRecord::FileRemoved { hash, place, index: file.chunk_index() }),
            None => {
                self.log(record, &IndexRecord::Removed { hash, place });
                self.vacate(place, extent.len);
            }
        }
    }

    pub(super) fn release(&mut self, chunk: Arc<Chunk>) {
        if chunk.is_pinned() {
            return self.lingering.push(chunk);
        }
        chunk.content.lock().take();
        let (disk, id) = chunk.file();
        self.remove_file(disk, id, chunk.len);
    }

    pub(super) fn release_lingering(&mut self) {
        std::mem::take(&mut self.lingering).into_iter().for_each(|chunk| self.release(chunk));
    }

    fn remove_file(&mut self, disk: u8, id: u64, len: u32) {
        self.unlink(disk, Name::Chunk(id));
        self.refund(disk, len);
    }

    /// A file that cannot be deleted now is an orphan at the next start.
    pub(super) fn unlink(&self, disk: u8, name: Name) {
        match self.zone.disks[disk].storage.remove(name) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => _ = self.note_outcome(disk, Err(error)),
            _ => {}
        }
    }

    pub(super) fn refund(&mut self, disk: u8, len: u32) {
        self.used_bytes[usize::from(disk)] -= self.footprint(len.into());
        self.used_chunks -= 1;
    }

    pub(super) fn publish_usage(&self) {
        let spare_bytes = (self.free_bytes().max(0) as u64).saturating_sub(self.footprint(self.segments.target_len));
        let usage = Usage { bytes: self.used_bytes.iter().sum(), chunks: self.used_chunks, spare_bytes };
        *self.zone.usage.lock() = usage;
        self.zone.metrics.bytes.set(usage.bytes as i64);
        self.zone.metrics.chunks.set(usage.chunks as i64 - self.writing.len() as i64);
    }
}

/// A chunk that has left the index.
struct Unlisted {
    record: SlotId,
    extent: Extent,
    /// With its id.
    file: Option<(Extent, u64)>,
    /// Whether the record has left with it.
    is_last: bool,
}

/// Touches no disk, so it may run while readers are kept from opening the object.
fn unlist(index: &Index, slot: SlotId) -> Option<Unlisted> {
    let record = index.record_of(slot)?;
    let (extent, chunk) = (index.slots[record].extent(), index.slots[slot].extent());
    let file = index.file(record, chunk.chunk_index()).map(|file| (chunk, file.id));
    let is_last = index.remove_file(record, chunk.chunk_index());
    if is_last {
        index.remove_record(record);
    }
    Some(Unlisted { record, extent, file, is_last })
}
