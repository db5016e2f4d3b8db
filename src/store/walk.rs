//! Goes through all the metadata in a zone, and frees the space of what has been purged.
//!
//! A walk follows the slots, since compaction moves records but never changes their slots.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Instant,
};

use super::{
    Chunk, OpenObject, Zone, segment,
    slots::{Extent, KeyHash, SlotId},
    storage::Wait,
    writer::Job,
};
use crate::object::{ObjectKey, ObjectMeta};

/// Slots between two rests.
const STRIDE: SlotId = 4096;

/// Each deletion holds its object in memory, so a sweep waits for the writer after this many.
const UNFLUSHED: u64 = 256;

/// Enough for nearly every record's head.
const HEAD_LEN: u32 = 2048;

/// Gives the metadata that was stored when it began, purged or not, and some of it twice. Each step blocks.
///
/// It rests for as long as it works, which leaves half of the disk's time to clients.
pub struct Walk {
    zone: Arc<Zone>,
    /// `None` before the open objects, which may have yet to be written.
    next: Option<SlotId>,
    stride_began: Instant,
    rests: bool,
}

impl Walk {
    pub fn without_rests(self) -> Self {
        Self { rests: false, ..self }
    }
}

impl Iterator for Walk {
    type Item = io::Result<Vec<Arc<ObjectMeta>>>;

    fn next(&mut self) -> Option<Self::Item> {
        let zone = &self.zone;
        let Some(first) = self.next else {
            self.next = Some(0);
            let unwritten = |object: Arc<OpenObject>| {
                object.with_entries(|entries| {
                    let unwritten =
                        entries.iter().filter(|entry| !entry.chunks.iter().any(|chunk| chunk.was_written()));
                    unwritten.map(|entry| entry.meta.clone()).collect::<Vec<_>>()
                })
            };
            return Some(Ok(zone.open_objects().flat_map(unwritten).collect()));
        };
        let slots = first..zone.index.slots.count().min(first.saturating_add(STRIDE));
        if slots.is_empty() {
            return None;
        }
        if zone.is_closed.load(Relaxed) {
            self.next = Some(SlotId::MAX);
            return Some(Err(io::Error::other("the node is stopping")));
        }
        if first > 0 && self.rests {
            thread::sleep(self.stride_began.elapsed());
        }
        (self.next, self.stride_began) = (Some(first.saturating_add(STRIDE)), Instant::now());
        Some(slots.filter_map(|slot| zone.meta_in(slot).transpose()).collect())
    }
}

impl Zone {
    pub fn walk(self: &Arc<Self>) -> Walk {
        Walk { zone: self.clone(), next: None, stride_began: Instant::now(), rests: true }
    }

    /// The living metadata of a key space, each once. Blocks.
    pub fn metas_in(self: &Arc<Self>, space: &str) -> Vec<Arc<ObjectMeta>> {
        let is_meant = |meta: &Arc<ObjectMeta>| meta.key.space() == space && !self.shared.tombstones.is_purged(meta);
        let mut metas: Vec<_> = self.walk().flatten().flatten().filter(is_meant).collect();
        metas.sort_by_key(|meta| meta.version.id);
        metas.dedup_by_key(|meta| meta.version);
        metas
    }

    /// Frees the space of purged objects. Blocks, and reads every record unless only single objects were purged.
    pub fn sweep(self: &Arc<Self>) -> io::Result<()> {
        let (tombstones, swept) = (&self.shared.tombstones, self.swept.read().clone());
        let (seen, purged_keys) = tombstones.purged_since(&swept);
        let mut count = 0u64;
        let mut sweep = |key: &ObjectKey| {
            self.remove(&self.load_waiting(KeyHash::of(key)), OpenObject::remove_purged);
            count += 1;
            if count.is_multiple_of(UNFLUSHED) {
                let _ = self.begin_flush().blocking_recv();
            }
        };
        match &purged_keys {
            Some(keys) => keys.iter().for_each(sweep),
            None => {
                // These may be given a new record, in a slot that the walk has passed.
                self.open_objects().for_each(|object| _ = self.remove(&object, OpenObject::remove_purged));
                for metas in self.walk() {
                    for meta in metas?.iter().filter(|meta| tombstones.is_purged(meta)) {
                        sweep(&meta.key);
                    }
                }
            }
        }
        *self.swept.write() = swept.merged(&seen);
        self.send(Job::Swept(swept.merged(&seen)));
        Ok(())
    }

    /// Sweeps, and records durably that the rest has outlived every purge seen so far. Blocks.
    pub fn advance_vectors(self: &Arc<Self>) -> io::Result<()> {
        self.sweep()?;
        self.open_objects().for_each(|object| object.advance_vectors());
        self.save()
    }

    fn open_objects(&self) -> impl Iterator<Item = Arc<OpenObject>> {
        self.objects.hashes().into_iter().filter_map(|hash| self.objects.get(hash))
    }

    /// `None` if the slot holds no record, one that waits to be deleted, or a damaged one, which is then dropped.
    fn meta_in(&self, slot: SlotId) -> io::Result<Option<Arc<ObjectMeta>>> {
        let Some(extent @ Extent { hash, place, len, .. }) = self.index.record(slot) else { return Ok(None) };
        let read = |len| segment::decode(&self.disks.read_record(place, len, Wait::Allowed)?);
        if self.objects.get(hash).is_none()
            && let Ok(record) = read(len.min(HEAD_LEN)).or_else(|_| read(len))
        {
            // If a sweep has taken it meanwhile, it is not among those that outlived that sweep.
            let meta = self.with_known_purges(record.meta);
            if self.objects.get(hash).is_none() && self.index.record(slot) == Some(extent) {
                return Ok(Some(meta));
            }
        }
        match self.first_chunk_in(&self.load_waiting(hash), slot) {
            Some((_, None)) => Err(io::Error::other("a record cannot be read just now")),
            found => Ok(found.and_then(|(_, meta)| meta)),
        }
    }

    /// One of the record's chunks that the object still has, and its metadata unless that is unread.
    pub(super) fn first_chunk_in(
        &self,
        object: &OpenObject,
        record: SlotId,
    ) -> Option<(Arc<Chunk>, Option<Arc<ObjectMeta>>)> {
        let slots: Vec<_> = self.index.with_files(record, |files| files.iter().map(|file| file.slot).collect());
        let look = |slot: SlotId| object.chunk_in(slot, self.index.slots[slot].extent().chunk_index());
        slots.into_iter().chain([record]).find_map(look)
    }
}
