//! What an import needs of a zone: to fill it without evicting, and to set what eviction goes by.

use std::{ops::Add, sync::Arc};

use super::{
    Chunk, OpenObject, Zone,
    slots::{Kind, Uses},
};
use crate::object::ObjectKey;

/// Allowed for each object's metadata, beside eight bytes for each of its chunks.
const RECORD_LEN: u64 = 1024;

/// An amount of a zone's two limits.
#[derive(Clone, Copy, Default)]
pub struct Room {
    pub bytes: u64,
    pub chunks: u64,
}

impl Room {
    pub fn checked_sub(self, other: Self) -> Option<Self> {
        Some(Self { bytes: self.bytes.checked_sub(other.bytes)?, chunks: self.chunks.checked_sub(other.chunks)? })
    }
}

impl Add for Room {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes: self.bytes.saturating_add(other.bytes), chunks: self.chunks.saturating_add(other.chunks) }
    }
}

impl Zone {
    /// What may be added before anything is evicted, once the writer is idle.
    pub fn spare_room(&self) -> Room {
        let usage = self.usage();
        Room { bytes: usage.spare_bytes, chunks: self.max_chunks().saturating_sub(usage.chunks) }
    }

    /// What a whole object of this length would take.
    pub fn room_for(&self, length: u64) -> Room {
        let (chunk, storage) = (self.chunk_size().bytes(), &self.disks[0].storage);
        let whole = length.saturating_sub(1) / chunk;
        let last = if self.packs(length) { length } else { storage.footprint(length - whole * chunk) };
        let bytes = whole.saturating_mul(storage.footprint(chunk) + 8).saturating_add(last + RECORD_LEN);
        Room { bytes, chunks: whole + 1 }
    }

    /// What removing the object would free at once.
    pub fn room_taken_by(&self, object: &OpenObject, key: &ObjectKey) -> Room {
        let freed = |chunk: Arc<Chunk>| match chunk.kind {
            Kind::File => Room { bytes: self.disks[0].storage.footprint(chunk.size()), chunks: 1 },
            _ => Room { bytes: 0, chunks: 1 },
        };
        object.variants(key).into_iter().flat_map(|(_, chunks)| chunks).map(freed).fold(Room::default(), Add::add)
    }
}

impl OpenObject {
    /// Credits an object with the uses that it had in another cache, the last in Unix microseconds.
    /// It keeps the hits that it has had here.
    pub fn inherit_uses(&self, key: &ObjectKey, hits: u32, last_used: u64) {
        for chunk in self.variants(key).into_iter().flat_map(|(_, chunks)| chunks) {
            let uses = chunk.uses();
            let own_last_use = if uses.hits() == 0 { 0 } else { uses.last_used() };
            uses.set(Uses::pack(last_used.max(own_last_use), uses.hits().max(hits), uses.unseen()));
        }
    }
}
