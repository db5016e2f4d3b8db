//! The in-memory index of a zone: from a key to its variants, and from each to its chunks.
//!
//! An entry lives exactly as long as it has a chunk. Whatever leaves the index is marked and
//! returned, for the zone's writer to delete.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use dashmap::DashMap;
use smallvec::SmallVec;

use super::{Chunk, Tombstones};
use crate::object::{ObjectKey, ObjectMeta, Request, Version};

/// Variants kept for one URL. A further one replaces the oldest.
const MAX_VARIANTS: usize = 32;

pub type Chunks = SmallVec<[Arc<Chunk>; 1]>;
pub type Removed = Vec<Arc<Chunk>>;

pub struct Entry {
    pub meta: Arc<ObjectMeta>,
    /// Sorted by index.
    pub chunks: Chunks,
    /// The tombstones' epoch at which this entry was last found alive.
    alive_at: AtomicU64,
}

impl Entry {
    fn new(meta: Arc<ObjectMeta>) -> Self {
        Self { meta, chunks: SmallVec::new(), alive_at: AtomicU64::new(u64::MAX) }
    }

    pub fn chunk(&self, index: u32) -> Option<&Arc<Chunk>> {
        self.position(index).ok().map(|at| &self.chunks[at])
    }

    fn position(&self, index: u32) -> Result<usize, usize> {
        self.chunks.binary_search_by_key(&index, |chunk| chunk.index)
    }

    fn is_alive(&self, tombstones: &Tombstones) -> bool {
        let epoch = tombstones.epoch();
        if self.alive_at.load(Relaxed) != epoch {
            if tombstones.is_purged(&self.meta.key, &self.meta.purge_vector) {
                return false;
            }
            self.alive_at.store(epoch, Relaxed);
        }
        true
    }
}

type Variants = SmallVec<[Entry; 1]>;

/// What [`Index::place`] did.
#[derive(Default)]
pub struct Placed {
    /// The entry's metadata, if it is new or has changed.
    pub meta: Option<Arc<ObjectMeta>>,
    /// The chunk now at the offered index: the offered one, or one that was there first.
    pub chunk: Option<Arc<Chunk>>,
    pub removed: Removed,
    /// Those of them that went only because a purge which has yet to arrive may cover them.
    pub doubted: Vec<u32>,
}

pub struct Index {
    entries: DashMap<ObjectKey, Variants>,
    tombstones: Arc<Tombstones>,
}

impl Index {
    pub fn new(tombstones: Arc<Tombstones>, capacity: usize) -> Self {
        Self { entries: DashMap::with_capacity(capacity), tombstones }
    }

    /// The newest living metadata that answers `request`, fresh or not.
    pub fn find(&self, request: &Request) -> Option<Arc<ObjectMeta>> {
        let variants = self.entries.get(&request.key)?;
        let answers = |entry: &&Entry| entry.meta.answers(request) && entry.is_alive(&self.tombstones);
        let newest = variants.iter().filter(answers).max_by_key(|entry| entry.meta.freshness.requested_ms)?;
        Some(newest.meta.clone())
    }

    /// Looks at the living entry of one version.
    pub fn with_entry<T>(&self, key: &ObjectKey, version: Version, look: impl FnOnce(&Entry) -> T) -> Option<T> {
        let variants = self.entries.get(key)?;
        variants.iter().find(|entry| entry.meta.version == version && entry.is_alive(&self.tombstones)).map(look)
    }

    /// The living metadata of the same object and variant as `meta`, of whatever version.
    pub fn variant_like(&self, meta: &ObjectMeta) -> Option<Arc<ObjectMeta>> {
        let variants = self.entries.get(&meta.key)?;
        let is_like = |entry: &&Entry| entry.meta.variant == meta.variant && entry.is_alive(&self.tombstones);
        variants.iter().find(is_like).map(|entry| entry.meta.clone())
    }

    pub fn contains(&self, key: &ObjectKey) -> bool {
        self.entries.get(key).is_some_and(|variants| variants.iter().any(|entry| entry.is_alive(&self.tombstones)))
    }

    /// A copy of the living entries of `key`.
    pub fn variants(&self, key: &ObjectKey) -> Vec<(Arc<ObjectMeta>, Vec<Arc<Chunk>>)> {
        let Some(variants) = self.entries.get(key) else { return Vec::new() };
        let alive = variants.iter().filter(|entry| entry.is_alive(&self.tombstones));
        alive.map(|entry| (entry.meta.clone(), entry.chunks.to_vec())).collect()
    }

    /// A copy, so that a slow walk over the zone holds no lock.
    pub fn keys(&self) -> Vec<ObjectKey> {
        let mut keys: Vec<_> = self.entries.iter().map(|variants| variants.key().clone()).collect();
        // In order, so that no sweep depends on the hasher's seed.
        keys.sort_unstable_by(|a: &ObjectKey, b| a.as_bytes().cmp(b.as_bytes()));
        keys
    }

    /// Brings the entry of `meta`'s variant up to date, and adds `chunk` to it.
    ///
    /// Does nothing for dead metadata, or one older than the version that is stored.
    pub fn place(&self, meta: &Arc<ObjectMeta>, chunk: Option<Arc<Chunk>>) -> Placed {
        let mut placed = Placed::default();
        let mut variants = self.entries.entry(meta.key.clone()).or_default();
        // Checked under the shard's lock, so that a sweep cannot pass between check and insert.
        if !self.tombstones.is_dead(meta) {
            self.place_among(&mut variants, meta, chunk, &mut placed);
            variants.retain(|entry| !entry.chunks.is_empty());
        }
        drop(variants);
        self.forget_if_empty(&meta.key);
        placed
    }

    fn place_among(
        &self,
        variants: &mut Variants,
        meta: &Arc<ObjectMeta>,
        chunk: Option<Arc<Chunk>>,
        placed: &mut Placed,
    ) {
        let requested = |meta: &ObjectMeta| meta.freshness.requested_ms;
        // A purge vector from the future may know of a purge that killed what is stored here.
        let foresees_purges = || !self.tombstones.seen().includes(&meta.purge_vector);
        take(variants, &mut placed.removed, |entry| {
            let replaced = if entry.meta.version == meta.version {
                let is_doubted = !entry.meta.purge_vector.includes(&meta.purge_vector) && foresees_purges();
                placed.doubted.extend(entry.chunks.iter().filter(|_| is_doubted).map(|chunk| chunk.index));
                is_doubted
            } else {
                entry.meta.variant == meta.variant && requested(&entry.meta) <= requested(meta)
            };
            replaced || !entry.is_alive(&self.tombstones)
        });

        let entry = match variants.iter().position(|entry| entry.meta.variant == meta.variant) {
            Some(at) if variants[at].meta.version != meta.version => return,
            Some(at) => {
                let entry = &mut variants[at];
                let gained_length = entry.meta.length.is_none() && meta.length.is_some();
                let rank = |meta: &ObjectMeta| (meta.proof().is_some(), requested(meta));
                if rank(meta) > rank(&entry.meta) && meta.length.is_some() || gained_length {
                    let (kept, wrong): (Chunks, Chunks) =
                        entry.chunks.drain(..).partition(|chunk| belongs(meta, chunk));
                    wrong.iter().for_each(|chunk| chunk.mark_removed());
                    placed.removed.extend(wrong);
                    *entry = Entry { chunks: kept, ..Entry::new(meta.clone()) };
                    placed.meta = Some(meta.clone());
                }
                entry
            }
            None if chunk.is_none() => return,
            None => {
                if variants.len() == MAX_VARIANTS {
                    let oldest = variants[0].meta.version;
                    take(variants, &mut placed.removed, |entry| entry.meta.version == oldest);
                }
                placed.meta = Some(meta.clone());
                variants.push(Entry::new(meta.clone()));
                variants.last_mut().expect("just pushed")
            }
        };
        placed.chunk = chunk.filter(|chunk| belongs(&entry.meta, chunk)).map(|chunk| {
            let at = entry.position(chunk.index).unwrap_or_else(|at| {
                entry.chunks.insert(at, chunk);
                at
            });
            entry.chunks[at].clone()
        });
    }

    /// Adds an entry read from the journal, unless a newer one of its variant is present.
    pub fn restore(&self, meta: Arc<ObjectMeta>, mut chunks: Chunks) {
        chunks.sort_unstable_by_key(|chunk| (chunk.index, std::cmp::Reverse(chunk.id)));
        chunks.dedup_by_key(|chunk| chunk.index);
        chunks.shrink_to_fit();
        let mut variants = self.entries.entry(meta.key.clone()).or_default();
        variants.retain(|old| {
            old.meta.variant != meta.variant || old.meta.freshness.requested_ms > meta.freshness.requested_ms
        });
        if variants.iter().all(|entry| entry.meta.variant != meta.variant) {
            variants.push(Entry { chunks, ..Entry::new(meta) });
        }
    }

    pub fn metas_in(&self, space: &str) -> Vec<Arc<ObjectMeta>> {
        let mut metas = Vec::new();
        for variants in self.entries.iter().filter(|variants| variants.key().space() == space) {
            metas.extend(
                variants.iter().filter(|entry| entry.is_alive(&self.tombstones)).map(|entry| entry.meta.clone()),
            );
        }
        metas
    }

    pub fn all_chunks(&self) -> Vec<Arc<Chunk>> {
        let mut chunks = Vec::new();
        for variants in &self.entries {
            chunks.extend(variants.iter().flat_map(|entry| &entry.chunks).cloned());
        }
        chunks
    }

    /// Removes one chunk; or its whole object, if the rest is useless without it.
    pub fn remove_chunk(&self, chunk: &Arc<Chunk>) -> Removed {
        let holds = |entry: &Entry| entry.chunk(chunk.index).is_some_and(|held| Arc::ptr_eq(held, chunk));
        self.edit(&chunk.key, |variants, removed| {
            take(variants, removed, |entry| holds(entry) && (entry.chunks.len() == 1 || !entry.meta.version.resumable));
            if let Some(entry) = variants.iter_mut().find(|entry| holds(entry))
                && let Ok(at) = entry.position(chunk.index)
            {
                chunk.mark_removed();
                removed.push(entry.chunks.remove(at));
            }
        })
    }

    pub fn remove_version(&self, key: &ObjectKey, version: Version) -> Removed {
        self.edit(key, |variants, removed| take(variants, removed, |entry| entry.meta.version == version))
    }

    /// Removes `key`'s purged entries, and with `advance_vectors` renews the purge vectors of the others.
    pub fn sweep(&self, key: &ObjectKey, advance_vectors: bool) -> Removed {
        self.edit(key, |variants, removed| {
            take(variants, removed, |entry| !entry.is_alive(&self.tombstones));
            for entry in variants.iter_mut().filter(|_| advance_vectors) {
                entry.meta = Arc::new(self.tombstones.with_current_vector(&entry.meta));
            }
        })
    }

    fn edit(&self, key: &ObjectKey, change: impl FnOnce(&mut Variants, &mut Removed)) -> Removed {
        let mut removed = Removed::new();
        self.entries.remove_if_mut(key, |_, variants| {
            change(variants, &mut removed);
            variants.is_empty()
        });
        removed
    }

    fn forget_if_empty(&self, key: &ObjectKey) {
        self.entries.remove_if(key, |_, variants| variants.is_empty());
    }
}

/// Chunks that were stored before a verdict may have come from another origin than those that were judged.
fn belongs(meta: &ObjectMeta, chunk: &Chunk) -> bool {
    chunk.index == Chunk::META_ONLY || meta.may_have_chunk(chunk.index, &chunk.checksum)
}

fn take(variants: &mut Variants, removed: &mut Removed, mut unwanted: impl FnMut(&Entry) -> bool) {
    variants.retain(|entry| {
        let unwanted = unwanted(entry);
        if unwanted {
            entry.chunks.iter().for_each(|chunk| chunk.mark_removed());
            removed.extend(entry.chunks.drain(..));
        }
        !unwanted
    });
}
