//! What a zone has under one key, read into memory: its variants, and the chunks of each.
//!
//! An entry lives exactly as long as it has a chunk. Whatever leaves is marked and returned, for the zone's writer
//! to delete. Keys with one hash share an object, so each look compares the whole key or the version.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::{
    Chunk, Pins, Tombstones,
    open_objects::OpenObjects,
    slots::{KeyHash, Kind, SlotId},
};
use crate::object::{ChunkSize, ObjectKey, ObjectMeta, Request, Version};

/// Variants kept for one URL. A further one replaces the oldest.
const MAX_VARIANTS: usize = 32;

/// What an open object, each of its variants and each of their chunks take in memory beside their bytes.
const OBJECT_COST: usize = 320;
const VARIANT_COST: usize = 640;
const CHUNK_COST: usize = 176;

pub type Chunks = SmallVec<[Arc<Chunk>; 1]>;
pub type Removed = Vec<Arc<Chunk>>;
type Entries = SmallVec<[Entry; 1]>;

pub(super) struct Entry {
    pub meta: Arc<ObjectMeta>,
    /// Sorted by index.
    pub chunks: Chunks,
    /// The tombstones' epoch at which this entry was last found alive.
    alive_at: AtomicU64,
}

impl Entry {
    pub fn new(meta: Arc<ObjectMeta>, chunks: Chunks) -> Self {
        Self { meta, chunks, alive_at: AtomicU64::new(u64::MAX) }
    }

    fn chunk(&self, index: u32) -> Option<&Arc<Chunk>> {
        self.position(index).ok().map(|at| &self.chunks[at])
    }

    fn position(&self, index: u32) -> Result<usize, usize> {
        self.chunks.binary_search_by_key(&index, |chunk| chunk.index)
    }

    pub fn is_variant_like(&self, meta: &ObjectMeta) -> bool {
        self.meta.variant == meta.variant && self.meta.key == meta.key
    }

    fn is_alive(&self, tombstones: &Tombstones) -> bool {
        let epoch = tombstones.epoch();
        if self.alive_at.load(Relaxed) != epoch {
            if tombstones.is_purged(&self.meta) {
                return false;
            }
            self.alive_at.store(epoch, Relaxed);
        }
        true
    }
}

/// What [`OpenObject::place`] did.
#[derive(Default)]
pub(super) struct Placed {
    /// The metadata that was replaced by a later one of its version.
    pub renewed: Option<Arc<ObjectMeta>>,
    /// The chunk now at the offered index: the offered one, or one that was there first.
    pub chunk: Option<Arc<Chunk>>,
    pub removed: Removed,
    /// Those of them that went only because a purge which has yet to arrive may cover them.
    pub doubted: Vec<u32>,
}

pub struct OpenObject {
    pub(super) hash: KeyHash,
    entries: RwLock<Entries>,
    /// The chunks of records that could not be read just now, through no fault of theirs.
    unread: Mutex<Removed>,
    /// Held from a change until its jobs are queued, so that the writer gets them in order.
    pub(super) changing: Mutex<()>,
    pub(super) is_cached: AtomicBool,
    /// The CLOCK bit of the memory tier.
    pub(super) referenced: AtomicBool,
    all: Arc<OpenObjects>,
}

impl OpenObject {
    pub(super) fn new(all: Arc<OpenObjects>, hash: KeyHash, entries: Entries, unread: Removed) -> Self {
        let (changing, is_cached, referenced) = Default::default();
        Self { hash, entries: entries.into(), unread: unread.into(), changing, is_cached, referenced, all }
    }

    /// The newest living metadata that answers `request`, fresh or not.
    pub fn find(&self, request: &Request) -> Option<Arc<ObjectMeta>> {
        let (entries, tombstones) = (self.entries.read(), &self.all.tombstones);
        let answering = entries.iter().filter(|entry| entry.meta.answers(request) && entry.is_alive(tombstones));
        let newest = answering.max_by_key(|entry| entry.meta.freshness.requested_ms)?;
        let is_usable = newest.meta.length.is_some() && !tombstones.listings.outdate(&newest.meta);
        is_usable.then(|| tombstones.softened(newest.meta.clone()))
    }

    pub fn meta(&self, key: &ObjectKey, version: Version) -> Option<Arc<ObjectMeta>> {
        self.with_version(key, version, |entry| entry.meta.clone())
    }

    pub fn chunk(&self, meta: &ObjectMeta, index: u32) -> Option<Arc<Chunk>> {
        self.with_version(&meta.key, meta.version, |entry| entry.chunk(index).cloned())?
    }

    pub fn first_missing(&self, meta: &ObjectMeta, mut chunks: Range<u32>) -> Option<u32> {
        let first = chunks.clone().next();
        let search = |entry: &Entry| chunks.find(|&index| entry.chunk(index).is_none());
        self.with_version(&meta.key, meta.version, search).unwrap_or(first)
    }

    /// Pins every chunk of a version, if all are here.
    pub fn pin_all(&self, meta: &ObjectMeta, size: ChunkSize) -> Option<Pins> {
        let pins = Pins::default();
        for index in size.covering(&(0..meta.length?)) {
            pins.add(&self.chunk(meta, index)?)?;
        }
        Some(pins)
    }

    /// Whether any variant is stored under any spelling of `key`, in whole or in part.
    pub fn contains(&self, key: &ObjectKey) -> bool {
        self.with_living(|entry| entry.meta.key.unescaped() == key.unescaped(), |_| ()).is_some()
    }

    /// The living variants of `key`, each with the chunks that have bytes.
    pub fn variants(&self, key: &ObjectKey) -> Vec<(Arc<ObjectMeta>, Vec<Arc<Chunk>>)> {
        let with_bytes = |entry: &Entry| entry.chunks.iter().filter(|chunk| chunk.has_bytes()).cloned().collect();
        let (entries, tombstones) = (self.entries.read(), &self.all.tombstones);
        let living = entries.iter().filter(|entry| entry.meta.key == *key && entry.is_alive(tombstones));
        living.map(|entry| (entry.meta.clone(), with_bytes(entry))).collect()
    }

    /// The living metadata of the same object and variant as `meta`, of whatever version.
    pub(super) fn variant_like(&self, meta: &ObjectMeta) -> Option<Arc<ObjectMeta>> {
        self.with_living(|entry| entry.is_variant_like(meta), |entry| entry.meta.clone())
    }

    fn with_version<T>(&self, key: &ObjectKey, version: Version, look: impl FnOnce(&Entry) -> T) -> Option<T> {
        self.with_living(|entry| entry.meta.version == version && entry.meta.key == *key, look)
    }

    fn with_living<T>(&self, is_meant: impl Fn(&Entry) -> bool, look: impl FnOnce(&Entry) -> T) -> Option<T> {
        self.entries.read().iter().find(|entry| is_meant(entry) && entry.is_alive(&self.all.tombstones)).map(look)
    }

    /// Looks at every entry, purged ones too.
    pub(super) fn with_entries<T>(&self, look: impl FnOnce(&[Entry]) -> T) -> T {
        look(&self.entries.read())
    }

    /// The chunk that has `slot`, and its metadata unless that is unread.
    pub(super) fn chunk_in(&self, slot: SlotId, index: u32) -> Option<(Arc<Chunk>, Option<Arc<ObjectMeta>>)> {
        let has_slot = |chunk: &&Arc<Chunk>| chunk.slot() == Some(slot);
        let in_entry = |entry: &Entry| Some((entry.chunk(index).filter(has_slot)?.clone(), Some(entry.meta.clone())));
        let found = self.entries.read().iter().find_map(in_entry);
        found.or_else(|| Some((self.unread.lock().iter().find(has_slot)?.clone(), None)))
    }

    /// The metadata of a version, purged or not, and one of its chunks that has been written.
    pub(super) fn for_writing(&self, version: Version) -> Option<(Arc<ObjectMeta>, Option<Arc<Chunk>>)> {
        let entries = self.entries.read();
        let entry = entries.iter().find(|entry| entry.meta.version == version)?;
        Some((entry.meta.clone(), entry.chunks.iter().find(|chunk| chunk.was_written()).cloned()))
    }

    /// What it takes in memory; `None` if it is not worth keeping open.
    pub(super) fn cost(&self) -> Option<u64> {
        let cost = |Entry { meta, chunks, .. }: &Entry| {
            let head =
                meta.key.as_bytes().len() + meta.headers.size() + meta.proof().map_or(0, |proof| proof.marks.len());
            let packed = chunks.first().filter(|chunk| chunk.kind == Kind::Packed);
            // Packed bytes keep the rest of their record, and the allocator rounds up.
            VARIANT_COST
                + head
                + chunks.len() * CHUNK_COST
                + packed.map_or(0, |chunk| (head + chunk.len as usize) / 8 * 9)
        };
        let entries = self.entries.read();
        (!entries.is_empty() && self.unread.lock().is_empty())
            .then(|| (OBJECT_COST + entries.iter().map(cost).sum::<usize>()) as u64)
    }

    /// Brings the entry of `meta`'s variant up to date, and adds `chunk` to it.
    ///
    /// Does nothing for dead metadata, or one older than the version that is stored.
    pub(super) fn place(&self, meta: &Arc<ObjectMeta>, chunk: Option<Arc<Chunk>>) -> Placed {
        let (mut placed, mut entries) = (Placed::default(), self.entries.write());
        // Checked under the lock, so that a sweep cannot pass between check and insert.
        if !self.all.tombstones.is_dead(meta) {
            self.displace(&mut entries, meta, &mut placed);
            place_among(&mut entries, meta, chunk, &mut placed);
            entries.retain(|entry| !entry.chunks.is_empty());
        }
        placed
    }

    /// Removes what is purged, and what `meta` replaces.
    fn displace(&self, entries: &mut Entries, meta: &ObjectMeta, Placed { removed, doubted, .. }: &mut Placed) {
        let tombstones = &self.all.tombstones;
        // A purge vector from the future may know of a purge that killed what is stored here.
        let foresees_purges = || !tombstones.seen().includes(&meta.purge_vector);
        take(entries, removed, |entry| {
            let replaced = if entry.meta.version == meta.version {
                let is_doubted = !entry.meta.purge_vector.includes(&meta.purge_vector) && foresees_purges();
                doubted.extend(entry.chunks.iter().filter(|_| is_doubted).map(|chunk| chunk.index));
                is_doubted
            } else {
                entry.is_variant_like(meta) && entry.meta.freshness.requested_ms <= meta.freshness.requested_ms
            };
            replaced || !entry.is_alive(tombstones)
        });
    }

    /// Removes one chunk; or its whole version, if the rest is useless without it.
    pub(super) fn remove_chunk(&self, chunk: &Arc<Chunk>) -> Removed {
        let holds = |entry: &Entry| entry.chunk(chunk.index).is_some_and(|held| Arc::ptr_eq(held, chunk));
        let mut removed: Removed = self.unread.lock().extract_if(.., |unread| Arc::ptr_eq(unread, chunk)).collect();
        let mut entries = self.entries.write();
        take(&mut entries, &mut removed, |entry| {
            holds(entry) && (entry.chunks.len() == 1 || !entry.meta.version.resumable)
        });
        if let Some(entry) = entries.iter_mut().find(|entry| holds(entry))
            && let Ok(at) = entry.position(chunk.index)
        {
            chunk.mark_removed();
            removed.push(entry.chunks.remove(at));
        }
        removed
    }

    pub(super) fn remove_version(&self, version: Version) -> Removed {
        self.remove(|entry| entry.meta.version == version)
    }

    /// What is unread goes too, since it may have been purged.
    pub(super) fn remove_purged(&self) -> Removed {
        let mut removed = self.remove(|entry| !entry.is_alive(&self.all.tombstones));
        removed.append(&mut self.unread.lock());
        removed
    }

    /// Gives every survivor the newest purge vector.
    pub(super) fn advance_vectors(&self) {
        for entry in self.entries.write().iter_mut() {
            entry.meta = self.all.tombstones.with_current_vector(&entry.meta);
        }
    }

    fn remove(&self, unwanted: impl FnMut(&Entry) -> bool) -> Removed {
        let mut removed = Removed::new();
        take(&mut self.entries.write(), &mut removed, unwanted);
        removed
    }
}

impl Drop for OpenObject {
    fn drop(&mut self) {
        self.all.note_closed(self.hash);
    }
}

fn place_among(entries: &mut Entries, meta: &Arc<ObjectMeta>, chunk: Option<Arc<Chunk>>, placed: &mut Placed) {
    let entry = match entries.iter().position(|entry| entry.is_variant_like(meta)) {
        Some(at) if entries[at].meta.version != meta.version => return,
        Some(at) => {
            let entry = &mut entries[at];
            let gained_length = entry.meta.length.is_none() && meta.length.is_some();
            let rank = |meta: &ObjectMeta| (meta.proof().is_some(), !meta.is_from_head, meta.freshness.requested_ms);
            if rank(meta) > rank(&entry.meta) && meta.length.is_some() || gained_length {
                take_chunks(entry, &mut placed.removed, |chunk| !belongs(meta, chunk));
                let renewed = Entry::new(meta.clone(), std::mem::take(&mut entry.chunks));
                placed.renewed = Some(std::mem::replace(entry, renewed).meta);
            }
            entry
        }
        None if chunk.is_none() => return,
        None => {
            if entries.len() >= MAX_VARIANTS {
                // Spellings of a URL share an object, and new ones must not push out the first.
                let own = entries.iter().position(|entry| entry.meta.key == meta.key);
                let surplus = entries[own.unwrap_or(MAX_VARIANTS - 1)].meta.version;
                take(entries, &mut placed.removed, |entry| entry.meta.version == surplus);
            }
            entries.push(Entry::new(meta.clone(), Chunks::new()));
            entries.last_mut().expect("just pushed")
        }
    };
    let is_needed = |chunk: &Arc<Chunk>| chunk.has_bytes() || entry.chunks.is_empty();
    let Some(chunk) = chunk.filter(|chunk| belongs(&entry.meta, chunk) && is_needed(chunk)) else { return };
    // The empty chunk only held the metadata's place.
    if entry.chunks.first().is_some_and(|first| !first.has_bytes()) {
        take_chunks(entry, &mut placed.removed, |_| true);
    }
    let at = entry.position(chunk.index).unwrap_or_else(|at| {
        entry.chunks.insert(at, chunk);
        at
    });
    placed.chunk = Some(entry.chunks[at].clone());
}

/// Chunks that were stored before a verdict may have come from another origin than those that were judged.
pub(super) fn belongs(meta: &ObjectMeta, chunk: &Chunk) -> bool {
    !chunk.has_bytes() || meta.may_have_chunk(chunk.index, &chunk.checksum)
}

fn take_chunks(entry: &mut Entry, removed: &mut Removed, unwanted: impl Fn(&Chunk) -> bool) {
    entry.chunks.retain(|chunk| {
        let unwanted = unwanted(chunk);
        if unwanted {
            chunk.mark_removed();
            removed.push(chunk.clone());
        }
        !unwanted
    });
}

fn take(entries: &mut Entries, removed: &mut Removed, mut unwanted: impl FnMut(&Entry) -> bool) {
    entries.retain(|entry| {
        let unwanted = unwanted(entry);
        if unwanted {
            take_chunks(entry, removed, |_| true);
        }
        !unwanted
    });
}
