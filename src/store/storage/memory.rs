//! Chunks and segments on the heap, for a zone that needs no disk.

use std::io::{self, ErrorKind::NotFound};

use bytes::Bytes;
use dashmap::DashMap;

use super::{Name, Storage, Stored, Wait};

/// About what keeping track of a chunk takes.
const BOOKKEEPING: u64 = 192;

#[derive(Default)]
pub struct Memory {
    chunks: DashMap<u64, Bytes>,
    /// Each record with its offset.
    segments: DashMap<u64, Vec<(u64, Bytes)>>,
}

impl Storage for Memory {
    fn write(&self, chunk: u64, pieces: &[Bytes]) -> io::Result<u32> {
        self.chunks.insert(chunk, pieces.concat().into());
        Ok(0)
    }

    fn open(&self, chunk: u64, _: Wait) -> io::Result<Stored> {
        Ok(Stored::Bytes(self.chunks.get(&chunk).ok_or(NotFound)?.clone()))
    }

    fn append(&self, segment: u64, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        self.segments.entry(segment).or_default().push((offset, pieces.concat().into()));
        Ok(())
    }

    fn read(&self, segment: u64, offset: u64, len: usize, _: Wait) -> io::Result<Bytes> {
        let records = self.segments.get(&segment).ok_or(NotFound)?;
        let (_, record) = &records[records.binary_search_by_key(&offset, |record| record.0).map_err(|_| NotFound)?];
        Ok(record.slice(..len.min(record.len())))
    }

    fn segment_len(&self, segment: u64) -> io::Result<u64> {
        let records = self.segments.get(&segment).ok_or(NotFound)?;
        Ok(records.last().map_or(0, |(offset, record)| offset + record.len() as u64))
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        match name {
            Name::Chunk(id) => drop(self.chunks.remove(&id)),
            Name::Segment(id) => drop(self.segments.remove(&id)),
        }
        Ok(())
    }

    fn list(&self) -> Vec<Name> {
        let chunks = self.chunks.iter().map(|chunk| Name::Chunk(*chunk.key()));
        chunks.chain(self.segments.iter().map(|segment| Name::Segment(*segment.key()))).collect()
    }

    fn footprint(&self, len: u64) -> u64 {
        len + BOOKKEEPING
    }

    fn overhead(&self) -> u64 {
        0
    }

    fn is_durable(&self) -> bool {
        false
    }
}
