//! The objects of a zone that are open. Each is open only once, and for as long as anyone holds it.
//!
//! Every job that the writer has yet to do holds its object. So what is closed is exactly as the index describes it.

use std::sync::{Arc, Weak};

use dashmap::{DashMap, Entry};

use super::{OpenObject, Tombstones, slots::KeyHash};

pub struct OpenObjects {
    by_hash: DashMap<KeyHash, Weak<OpenObject>, foldhash::fast::RandomState>,
    pub tombstones: Arc<Tombstones>,
}

impl OpenObjects {
    pub fn new(tombstones: Arc<Tombstones>) -> Arc<Self> {
        Arc::new(Self { by_hash: DashMap::default(), tombstones })
    }

    pub fn get(&self, hash: KeyHash) -> Option<Arc<OpenObject>> {
        self.by_hash.get(&hash)?.upgrade()
    }

    /// In order, so that nothing depends on the hasher's seed.
    pub fn hashes(&self) -> Vec<KeyHash> {
        let mut hashes: Vec<_> = self.by_hash.iter().map(|entry| *entry.key()).collect();
        hashes.sort_unstable();
        hashes
    }

    /// `make` runs only if the object is closed, and nobody can open or evict it meanwhile.
    pub fn get_or_open(
        &self,
        hash: KeyHash,
        make: impl FnOnce() -> Option<Arc<OpenObject>>,
    ) -> Option<Arc<OpenObject>> {
        let entry = self.by_hash.entry(hash);
        if let Entry::Occupied(known) = &entry
            && let Some(open) = known.get().upgrade()
        {
            return Some(open);
        }
        make().inspect(|made| drop(entry.insert(Arc::downgrade(made))))
    }

    /// Changes the index under a closed object, or else returns the open one.
    pub fn while_closed<T>(&self, hash: KeyHash, change: impl FnOnce() -> T) -> Result<T, Arc<OpenObject>> {
        match &self.by_hash.entry(hash) {
            Entry::Occupied(known) => known.get().upgrade().map_or_else(|| Ok(change()), Err),
            Entry::Vacant(_) => Ok(change()),
        }
    }

    pub fn note_closed(&self, hash: KeyHash) {
        self.by_hash.remove_if(&hash, |_, object| object.strong_count() == 0);
    }
}
