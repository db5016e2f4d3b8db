//! Names the bytes that a reader has been given, by their chunks' checksums.

use std::ops::Range;

use super::{Algorithm, Checksum};

/// Whole chunks that follow each other, and the sum of their checksums. Each checksum depends on its chunk's place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trail {
    pub chunks: Range<u32>,
    pub sum: [u8; 32],
}

impl Trail {
    pub fn from(index: u32) -> Self {
        Self { chunks: index..index, sum: [0; 32] }
    }

    /// That of its checksums. If they differ in that, no bytes have this trail by either.
    pub fn algorithm(&self) -> Algorithm {
        Checksum(self.sum).algorithm()
    }

    pub fn add(&mut self, index: u32, checksum: &Checksum) {
        self.append(&Self { chunks: index..index + 1, sum: checksum.0 });
    }

    /// Chunks that are not the next are ignored, so a gap leaves the trail behind the reader.
    pub fn append(&mut self, next: &Self) {
        if next.chunks.start == self.chunks.end && !next.chunks.is_empty() {
            self.chunks.end = next.chunks.end;
            self.sum.iter_mut().zip(next.sum).for_each(|(sum, byte)| *sum ^= byte);
        }
    }
}
