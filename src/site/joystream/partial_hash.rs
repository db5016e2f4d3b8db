//! The checksums that are known of unverified objects' chunks.
//!
//! They outlive the chunks, so an object is verified even if it never fits the zone whole.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use hashlink::LinkedHashMap;

use crate::{
    fill::Provenance,
    object::{ObjectMeta, Proof, Version},
    store::{OpenObject, Tombstones},
};

/// Chunks of all objects together. Beyond it the least recently used object's are dropped, and rebuilt from the store.
const MAX_CHUNKS: usize = 2 * Proof::MAX_CHUNKS as usize;
/// What an object counts as beside its chunks.
const OVERHEAD: usize = 16;

#[derive(Default)]
pub struct PartialHashes {
    objects: LinkedHashMap<Version, PartialHash>,
    chunks: usize,
}

struct PartialHash {
    meta: Arc<ObjectMeta>,
    chunks: BTreeMap<u32, Provenance>,
    /// Every chunk before this one is in `chunks`.
    first_gap: u32,
}

impl PartialHashes {
    /// Notes a chunk, if there is one. Gives all `count` of them once they are known, and else the first that are not.
    pub fn advance(
        &mut self,
        (object, tombstones): (&OpenObject, &Tombstones),
        meta: &Arc<ObjectMeta>,
        count: u32,
        chunk: Option<(u32, Provenance)>,
    ) -> Result<Vec<Provenance>, Range<u32>> {
        let new = || PartialHash { meta: meta.clone(), chunks: BTreeMap::new(), first_gap: 0 };
        let mut hash = self.take(meta.version).filter(|hash| !tombstones.is_dead(&hash.meta)).unwrap_or_else(new);
        hash.chunks.extend(chunk);
        let Some(gap) = hash.gap(object, count) else { return Ok(hash.chunks.into_values().collect()) };
        self.put(hash);
        Err(gap)
    }

    fn take(&mut self, version: Version) -> Option<PartialHash> {
        self.objects.remove(&version).inspect(|hash| self.chunks -= hash.chunks.len() + OVERHEAD)
    }

    fn put(&mut self, hash: PartialHash) {
        self.chunks += hash.chunks.len() + OVERHEAD;
        self.objects.insert(hash.meta.version, hash);
        while self.chunks > MAX_CHUNKS
            && let Some(&oldest) = self.objects.keys().next()
        {
            self.take(oldest);
        }
    }
}

impl PartialHash {
    /// Takes from the store what it can, and returns the first chunks that neither has.
    fn gap(&mut self, object: &OpenObject, count: u32) -> Option<Range<u32>> {
        while self.first_gap < count {
            let index = self.first_gap;
            if !self.chunks.contains_key(&index) {
                let Some(stored) = object.chunk(&self.meta, index) else {
                    return Some(index..self.chunks.range(index..).next().map_or(count, |(&next, _)| next));
                };
                self.chunks.insert(index, Provenance { checksum: stored.checksum, origins: Default::default() });
            }
            self.first_gap += 1;
        }
        None
    }
}
