//! What version 2 adds: the records of segments and of the index, and the extensions.
//!
//! Each kind of part has its own tags, and a tag is never used again for something else. An even tag
//! may be skipped by a node that does not know it. A version 1 peer is sent the body alone, so
//! whoever adds an odd tag must also decide what such a peer is sent.

use std::sync::Arc;

use super::{
    IndexRecord, IndexedFile, SegmentRecord, SlotKind,
    codec::{DecodeError, Layout, enums, structs},
    extension::{Extensible, Found, Giving, Taking, Trailer, is_required},
    message::{ClockReading, Domain, Profile, SiteProfile},
};
use crate::object::{Checksum, Failure, ObjectMeta, Purge, PurgeVector, Target, Trail};

structs! {
    IndexedFile { index: u32, id: u64, len: u32, checksum: Checksum, is_indivisible: bool, uses: u64 };
}
enums! {
    SegmentRecord {
        0 Packed { meta: Arc<ObjectMeta>, checksum: Checksum, crc: [u8; 4] }, 1 Meta(meta: Arc<ObjectMeta>),
    };
    IndexRecord {
        0 Begin { chunk_size: u64, swept: PurgeVector },
        1 Added { hash: u64, place: u64, len: u32, kind: SlotKind, object_kib: u32, uses: u64 },
        2 Moved { hash: u64, place: u64, to: u64, len: u32 }, 3 Removed { hash: u64, place: u64 },
        4 FileAdded { hash: u64, place: u64, file: IndexedFile }, 5 FileRemoved { hash: u64, place: u64, index: u32 },
    };
    SlotKind { 0 Meta, 1 Bodiless, 2 Packed, 3 File };
}

/// Of a frame's payload.
const CLOCK: u32 = 2;

/// Of an object's metadata.
const LATENCY: u32 = 2;
const FROM_HEAD: u32 = 4;
const LIVE: u32 = 6;

/// Of a purge.
const SOFT: u32 = 2;
const TAG: u32 = 3;

/// Of a failure.
const RETRY_AFTER: u32 = 2;
const SENT: u32 = 4;

/// Of a profile.
const SETTLED: u32 = 2;
const DOMAIN: u32 = 4;
const JOINING: u32 = 6;

/// An unknown purge that is larger is passed on as a purge of its space, so that it always fits a frame.
const MAX_UNKNOWN_BYTES: usize = 64 << 10;
const MAX_UNKNOWN_EXTENSIONS: usize = 16;

impl Extensible for Option<ClockReading> {
    fn give(&self, to: &mut Giving<'_>) {
        if let Some(reading) = self {
            to.value(CLOCK, &(reading.now_ms, reading.least_offset_ms));
        }
    }

    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        *self = from.value(CLOCK)?.map(|(now_ms, least_offset_ms)| ClockReading { now_ms, least_offset_ms });
        Ok(())
    }
}

impl Extensible for ObjectMeta {
    fn give(&self, to: &mut Giving<'_>) {
        if self.freshness.latency_ms != 0 {
            to.value(LATENCY, &self.freshness.latency_ms);
        }
        if self.is_from_head {
            to.value(FROM_HEAD, &true);
        }
        self.freshness.live_ms.iter().for_each(|lifetime| to.value(LIVE, lifetime));
    }

    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        self.freshness.latency_ms = from.value(LATENCY)?.unwrap_or(0);
        self.freshness.live_ms = from.value(LIVE)?;
        self.is_from_head = from.value(FROM_HEAD)?.unwrap_or(false);
        Ok(())
    }
}

impl Extensible for Failure {
    fn give(&self, to: &mut Giving<'_>) {
        self.retry_after.iter().for_each(|seconds| to.value(RETRY_AFTER, seconds));
        self.sent.iter().for_each(|trail| to.value(SENT, &(&trail.chunks, trail.sum)));
    }

    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        self.retry_after = from.value(RETRY_AFTER)?;
        self.sent = from.value(SENT)?.map(|(chunks, sum)| Box::new(Trail { chunks, sum }));
        Ok(())
    }
}

impl Extensible for Profile {
    fn give(&self, to: &mut Giving<'_>) {
        if self.is_settled {
            to.value(SETTLED, &true);
        }
        if self.domain != Domain::Unaware {
            to.value(DOMAIN, &self.domain.name());
        }
        if self.is_joining {
            to.value(JOINING, &true);
        }
    }

    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        self.is_settled = from.value(SETTLED)?.unwrap_or(false);
        self.is_joining = from.value(JOINING)?.unwrap_or(false);
        let known = |name: Option<&str>| name.map_or(Domain::Own, |name| Domain::Named(name.into()));
        self.domain = from.value(DOMAIN)?.map_or(Domain::Unaware, known);
        Ok(())
    }
}

impl Extensible for SiteProfile {}

/// A new kind of purge is a purge of its space in the body, and an odd tag that says what it really covers.
impl Extensible for Purge {
    fn give(&self, to: &mut Giving<'_>) {
        match &self.target {
            Target::Tag { tag, .. } => to.value(TAG, tag),
            Target::Unknown { extensions, .. } => extensions.iter().for_each(|(tag, value)| to.encoded(*tag, value)),
            _ => {}
        }
        if self.is_soft {
            to.value(SOFT, &true);
        }
    }

    /// A purge is never refused, since every later one of its issuer would wait behind it.
    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        // What cannot be read leaves it hard and wide.
        self.is_soft = matches!(from.value(SOFT), Ok(Some(true)));
        let (tag, unknown) = (from.value::<String>(TAG), from.rest());
        if unknown.iter().any(|&(tag, _)| is_required(tag)) {
            let space = self.target.space().to_owned();
            let size: usize = unknown.iter().map(|(_, value)| value.len()).sum();
            let is_small = size <= MAX_UNKNOWN_BYTES && unknown.len() <= MAX_UNKNOWN_EXTENSIONS;
            self.target = match self.target {
                Target::Space(_) if is_small => Target::Unknown { space, extensions: unknown.into() },
                _ => Target::Space(space),
            };
        } else if let (Ok(Some(tag)), Target::Space(space)) = (tag, &self.target) {
            self.target = Target::Tag { space: space.clone(), tag };
        }
        Ok(())
    }
}
