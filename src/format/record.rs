//! The payloads of the records in a data directory.
//!
//! A record of format 1 is a record of format 2 with no extensions, so one file may hold both.

use std::sync::Arc;

use super::{
    DecodeError, Layout,
    extension::{Found, Trailer},
};
use crate::object::{Checksum, Issuer, ObjectMeta, Purge, Version};

#[derive(Debug, PartialEq)]
pub enum JournalRecord {
    Begin { chunk_size: u64 },
    Meta(Arc<ObjectMeta>),
    Chunk { version: Version, id: u64, index: u32, len: u32, checksum: Checksum },
    Removed { id: u64 },
}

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
