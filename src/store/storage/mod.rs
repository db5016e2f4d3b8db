//! Where a zone keeps the bytes of its chunks.

mod disk;
mod memory;

use std::{fs::File, io};

use bytes::Bytes;
pub use {disk::Disk, memory::Memory};

use super::{DataDir, StoreError};
use crate::config::{StorageKind, ZoneSettings};

/// Bytes by number. Calls may block; only `open` is made on a thread that serves requests.
pub trait Storage: Send + Sync {
    /// Stores a chunk under an id never used before. On failure nothing of it may remain.
    fn write(&self, id: u64, pieces: &[Bytes]) -> io::Result<()>;

    fn open(&self, id: u64) -> io::Result<Stored>;

    /// What is already open stays readable.
    fn remove(&self, id: u64) -> io::Result<()>;

    /// Every id that has bytes, for finding orphans at start.
    fn ids(&self) -> Vec<u64>;

    /// The space that a chunk of `len` bytes takes. Above zero, which bounds the index too.
    fn footprint(&self, len: u64) -> u64;

    /// The space taken with no chunks at all.
    fn overhead(&self) -> u64;

    /// Whether chunks outlive the process, and so are worth journalling and scrubbing.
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

pub fn open(zone: &str, settings: &ZoneSettings, data_dir: &DataDir) -> Result<Box<dyn Storage>, StoreError> {
    Ok(match settings.storage {
        StorageKind::Memory => Box::new(Memory::default()),
        StorageKind::Disk => {
            Box::new(Disk::open(settings.path.clone().unwrap_or_else(|| data_dir.file("zones").join(zone)))?)
        }
    })
}
