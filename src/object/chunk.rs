//! Chunk arithmetic, and a chunk's bytes in memory.

use std::ops::Range;

use bytes::Bytes;

use super::Checksum;
use crate::budget::Reservation;

/// The size of every chunk of an object but its last: a power of two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkSize(u64);

impl ChunkSize {
    const MIN: u64 = 64 << 10;
    const MAX: u64 = 16 << 20;
    /// The longest object whose chunk numbers fit a `u32` at any chunk size, with room to spare.
    pub const MAX_OBJECT: u64 = Self::MIN << 31;

    pub fn new(bytes: u64) -> Option<Self> {
        // The simulation's objects are small, and still have many chunks.
        #[cfg(test)]
        if crate::sim::process::is_simulated() {
            return Some(Self(bytes));
        }
        (bytes.is_power_of_two() && (Self::MIN..=Self::MAX).contains(&bytes)).then_some(Self(bytes))
    }

    pub fn bytes(self) -> u64 {
        self.0
    }

    /// The chunk that holds the byte at `offset`.
    pub fn index(self, offset: u64) -> u32 {
        (offset.min(Self::MAX_OBJECT) / self.0).min(1 << 31) as u32
    }

    pub fn start(self, index: u32) -> u64 {
        u64::from(index) * self.0
    }

    /// The chunks that `bytes` touches.
    pub fn covering(self, bytes: &Range<u64>) -> Range<u32> {
        let first = self.index(bytes.start);
        if bytes.is_empty() { first..first } else { first..self.index(bytes.end - 1) + 1 }
    }

    /// How many of `bytes` lie in one chunk.
    pub fn overlap(self, index: u32, bytes: &Range<u64>) -> u64 {
        bytes.end.min(self.start(index) + self.0).saturating_sub(bytes.start.max(self.start(index)))
    }

    /// The length of one chunk of an object; a whole chunk's if the object's is unknown.
    pub fn len(self, index: u32, object_length: Option<u64>) -> u64 {
        object_length.map_or(self.0, |length| length.saturating_sub(self.start(index)).min(self.0))
    }
}

/// A complete chunk in memory, charged to the budget for as long as anyone holds it.
pub struct ChunkBytes {
    pub pieces: Vec<Bytes>,
    pub checksum: Checksum,
    pub _reservation: Reservation,
}

impl ChunkBytes {
    pub fn size(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.len() as u64).sum()
    }

    pub fn joined(&self) -> Bytes {
        match &self.pieces[..] {
            [only] => only.clone(),
            pieces => pieces.concat().into(),
        }
    }

    /// The bytes from `offset` to the end of the piece that holds it; none at the chunk's end.
    pub fn piece_at(pieces: &[Bytes], offset: u64) -> Option<Bytes> {
        let mut skip = usize::try_from(offset).ok()?;
        for piece in pieces {
            if skip < piece.len() {
                return Some(piece.slice(skip..));
            }
            skip -= piece.len();
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn covering_chunks_hold_the_range_and_none_is_spare(
            shift in 16..=24u32, start in 0..1u64 << 40, len in 1..1u64 << 26,
        ) {
            let size = ChunkSize::new(1 << shift).unwrap();
            let chunks = size.covering(&(start..start + len));
            prop_assert!((size.start(chunks.start)..size.start(chunks.start + 1)).contains(&start));
            prop_assert!((size.start(chunks.end - 1)..size.start(chunks.end)).contains(&(start + len - 1)));
        }
    }
}
