//! Segments are the append-only files that hold all metadata, and the bytes of small objects beside theirs.
//!
//! A record's head and its bytes are checked apart, so that damaged bytes can still be asked for by name.

use std::{io, sync::Arc};

use bytes::Bytes;

use super::records;
use crate::{
    format::{Decoded, SegmentRecord},
    object::{Checksum, ObjectMeta},
};

/// An object that is shorter is packed. For a longer one, `sendfile` from a file of its own is cheaper.
pub const SMALL: u64 = 64 << 10;

const OFFSET_BITS: u32 = 26;

/// The places before this segment's are offsets in the journal of format 1.
pub const FIRST: u64 = 1 << 12;

/// Whether a segment of this number could have been written.
pub fn is_valid(segment: u64) -> bool {
    (FIRST..u64::MAX >> OFFSET_BITS >> 1).contains(&segment)
}

/// A record's place is its segment and its offset there. No place is ever used twice.
pub fn place(segment: u64, offset: u64) -> u64 {
    segment << OFFSET_BITS | offset
}

/// The segment and the offset; `None` for a place in the journal of format 1.
pub fn locate(place: u64) -> Option<(u64, u64)> {
    Some((place >> OFFSET_BITS, place % (1 << OFFSET_BITS))).filter(|&(segment, _)| segment >= FIRST)
}

pub struct Record {
    pub meta: Arc<ObjectMeta>,
    /// Of a packed object. An error if only its bytes are damaged.
    pub body: Option<io::Result<(Checksum, Bytes)>>,
}

/// The pieces of a record.
pub fn encode(meta: Arc<ObjectMeta>, body: Option<(Checksum, Bytes)>) -> io::Result<Vec<Bytes>> {
    let head = match &body {
        Some((checksum, bytes)) => SegmentRecord::Packed { meta, checksum: *checksum, crc: crc(bytes) },
        None => SegmentRecord::Meta(meta),
    };
    let mut framed = Vec::with_capacity(768);
    records::frame(&head, &mut framed)?;
    Ok([framed.into()].into_iter().chain(body.map(|(_, bytes)| bytes)).collect())
}

/// `bytes` must begin with a whole head. Fails as `Unsupported` if that needs a newer Ringside.
pub fn decode(bytes: &Bytes) -> io::Result<Record> {
    let damaged = |what| io::Error::new(io::ErrorKind::InvalidData, what);
    let record = match records::parse(bytes).map_err(|_| damaged("its record is damaged"))? {
        (Decoded::Understood(SegmentRecord::Meta(meta)), _) => Record { meta, body: None },
        (Decoded::Understood(SegmentRecord::Packed { meta, checksum, crc: wanted }), head_len) => {
            let body = bytes.slice(head_len..);
            let is_intact = meta.length == Some(body.len() as u64) && crc(&body) == wanted;
            Record { meta, body: Some(is_intact.then_some((checksum, body)).ok_or_else(|| damaged("wrong checksum"))) }
        }
        (Decoded::Unsupported(_), _) => {
            return Err(io::Error::new(io::ErrorKind::Unsupported, "its record needs a newer Ringside"));
        }
    };
    if record.meta.is_sane() { Ok(record) } else { Err(damaged("its metadata makes no sense")) }
}

fn crc(bytes: &[u8]) -> [u8; 4] {
    crc32fast::hash(bytes).to_le_bytes()
}
