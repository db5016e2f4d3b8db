//! Where a zone keeps its chunk files and its segments.

mod disk;
mod memory;

use std::{fs::File, io};

use bytes::Bytes;
pub use {
    disk::{Disk, fingerprint, read_at},
    memory::Memory,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Name {
    Chunk(u64),
    Segment(u64),
}

/// Whether a call may wait for the disk. If not, it fails as `WouldBlock` instead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Never,
    Allowed,
}

/// Bytes by number. Only calls with [`Wait::Never`] are made on a thread that serves requests.
pub trait Storage: Send + Sync {
    /// Stores a chunk under an id never used before. On failure nothing of it may remain.
    ///
    /// Returns its [`fingerprint`], or zero if it has none.
    fn write(&self, chunk: u64, pieces: &[Bytes]) -> io::Result<u32>;

    fn open(&self, chunk: u64, wait: Wait) -> io::Result<Stored>;

    /// Adds a record to a segment that ends at `offset`, and is new if that is 0. On failure a part may remain.
    fn append(&self, segment: u64, offset: u64, pieces: &[Bytes]) -> io::Result<()>;

    /// The first `len` bytes of the record at `offset`.
    fn read(&self, segment: u64, offset: u64, len: usize, wait: Wait) -> io::Result<Bytes>;

    fn segment_len(&self, segment: u64) -> io::Result<u64>;

    /// What is already open stays readable.
    fn remove(&self, name: Name) -> io::Result<()>;

    fn list(&self) -> Vec<Name>;

    /// The space that a chunk or a segment of `len` bytes takes.
    fn footprint(&self, len: u64) -> u64;

    /// The space taken with nothing stored.
    fn overhead(&self) -> u64;

    /// Whether it outlives the process, and so is worth an index file and a scrub.
    fn is_durable(&self) -> bool;

    /// Called after the last write, to free what another node may need.
    fn close(&self) {}
}

pub enum Stored {
    /// Checked against its checksum before use.
    File(File),
    /// Trusted.
    Bytes(Bytes),
}
