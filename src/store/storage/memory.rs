//! Chunks on the heap, for a zone that needs no disk.

use std::io;

use bytes::Bytes;
use dashmap::DashMap;

use super::{Storage, Stored};

/// About what the index spends on an object of one chunk.
const INDEX_COST: u64 = 1024;

#[derive(Default)]
pub struct Memory(DashMap<u64, Bytes>);

impl Storage for Memory {
    fn write(&self, id: u64, pieces: &[Bytes]) -> io::Result<()> {
        self.0.insert(id, pieces.concat().into());
        Ok(())
    }

    fn open(&self, id: u64) -> io::Result<Stored> {
        self.0.get(&id).map(|bytes| Stored::Bytes(bytes.clone())).ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.0.remove(&id);
        Ok(())
    }

    fn ids(&self) -> Vec<u64> {
        self.0.iter().map(|chunk| *chunk.key()).collect()
    }

    fn footprint(&self, len: u64) -> u64 {
        len + INDEX_COST
    }

    fn overhead(&self) -> u64 {
        0
    }

    fn is_durable(&self) -> bool {
        false
    }
}
