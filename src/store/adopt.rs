//! What an import needs of a zone: to fill it without evicting, and to set what eviction goes by.

use std::{ops::Add, sync::Arc};

use super::{Chunk, Zone};
use crate::object::ObjectKey;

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
    /// What may be added before anything is evicted. Walks the index.
    pub fn spare_room(&self) -> Room {
        let bytes = self.settings.size.0.saturating_sub(self.storage.overhead());
        let all = Room { bytes, chunks: self.settings.max_chunks.unwrap_or(u64::MAX) };
        all.checked_sub(self.room_of(self.index.all_chunks())).unwrap_or_default()
    }

    /// What a whole object of this length would take.
    pub fn room_for(&self, length: u64) -> Room {
        let chunk = self.chunk_size().bytes();
        let whole = length.saturating_sub(1) / chunk;
        let last = self.storage.footprint(length - whole * chunk);
        Room { bytes: whole.saturating_mul(self.storage.footprint(chunk)).saturating_add(last), chunks: whole + 1 }
    }

    pub fn room_taken_by(&self, key: &ObjectKey) -> Room {
        self.room_of(self.chunks_of(key))
    }

    /// Credits an object with the uses that it had in another cache, the last in Unix microseconds.
    pub fn inherit_uses(&self, key: &ObjectKey, hits: u32, last_used: u64) {
        self.chunks_of(key).for_each(|chunk| chunk.inherit_uses(hits, last_used));
    }

    fn chunks_of(&self, key: &ObjectKey) -> impl Iterator<Item = Arc<Chunk>> {
        self.index.variants(key).into_iter().flat_map(|(_, chunks)| chunks)
    }

    fn room_of(&self, chunks: impl IntoIterator<Item = Arc<Chunk>>) -> Room {
        let each = chunks.into_iter().map(|chunk| Room { bytes: self.storage.footprint(chunk.size()), chunks: 1 });
        each.fold(Room::default(), Add::add)
    }
}
