//! The payloads of the records in a data directory.

use std::sync::Arc;

use super::{
    DecodeError, Layout,
    extension::{Found, Trailer},
};
use crate::object::{Checksum, Issuer, ObjectMeta, Purge, PurgeVector, Version};

/// The head of a record in a segment.
#[derive(Debug, PartialEq)]
pub enum SegmentRecord {
    /// The object's bytes follow, and have this CRC-32.
    Packed { meta: Arc<ObjectMeta>, checksum: Checksum, crc: [u8; 4] },
    /// The same bytes as [`JournalRecord::Meta`], so that a journal of format 1 can be read where it lies.
    Meta(Arc<ObjectMeta>),
}

/// A change to a zone's index. A segment's record is named by its key's hash and its place.
#[derive(Debug, PartialEq)]
pub enum IndexRecord {
    /// Everything in the zone has outlived the purges of `swept`.
    Begin {
        chunk_size: u64,
        swept: PurgeVector,
    },
    Added {
        hash: u64,
        place: u64,
        len: u32,
        kind: SlotKind,
        object_kib: u32,
        uses: u64,
    },
    Moved {
        hash: u64,
        place: u64,
        to: u64,
        len: u32,
    },
    Removed {
        hash: u64,
        place: u64,
    },
    FileAdded {
        hash: u64,
        place: u64,
        file: IndexedFile,
    },
    FileRemoved {
        hash: u64,
        place: u64,
        index: u32,
    },
}

#[derive(Debug, PartialEq)]
pub struct IndexedFile {
    pub index: u32,
    pub id: u64,
    pub len: u32,
    pub checksum: Checksum,
    pub is_indivisible: bool,
    pub uses: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotKind {
    /// The record of an object whose chunks are files. It stays as long as one of them does.
    Meta,
    /// A record without bytes: an empty object's, or the answer to a HEAD.
    Bodiless,
    /// A record with its object's bytes.
    Packed,
    File,
}

/// Format 1's index, which held all metadata too.
#[derive(Debug, PartialEq)]
pub enum JournalRecord {
    Begin { chunk_size: u64 },
    Meta(Arc<ObjectMeta>),
    Chunk { version: Version, id: u64, index: u32, len: u32, checksum: Checksum },
    Removed { id: u64 },
}

/// Of format 1.
#[derive(Debug, PartialEq)]
pub struct Popularity {
    pub id: u64,
    pub hits: u32,
    pub last_used: u64,
}

#[derive(Debug, PartialEq)]
pub enum PurgeRecord {
    Begin(Issuer),
    Purge(Purge),
}

#[derive(Debug, PartialEq)]
pub enum Decoded<R> {
    Understood(R),
    /// It has an extension that this node does not know and may not skip. It says only what the record is about.
    Unsupported(R),
}

pub fn encode_record(record: &impl Layout, buffer: &mut Vec<u8>) {
    let mut trailer = Trailer::default();
    record.write(buffer, &mut trailer);
    buffer.extend_from_slice(&trailer.bytes);
}

pub fn decode_record<R: Layout>(mut payload: &[u8]) -> Result<Decoded<R>, DecodeError> {
    let mut record = R::read(&mut payload)?;
    let mut found = Found::parse(payload)?;
    record.complete(&mut found)?;
    Ok(if found.unknown_required().is_some() { Decoded::Unsupported(record) } else { Decoded::Understood(record) })
}

/// The bytes that `value` takes with its extensions. Far down a list, each extension takes up to four more.
pub fn encoded_len(value: &impl Layout) -> usize {
    let mut buffer = Vec::new();
    encode_record(value, &mut buffer);
    buffer.len()
}
