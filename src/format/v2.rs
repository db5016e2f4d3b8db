//! The extensions that version 2 knows.
//!
//! Each kind of part has its own tags, and a tag is never used again for something else. An even tag
//! may be skipped by a node that does not know it. A version 1 peer is sent the body alone, so
//! whoever adds an odd tag must also decide what such a peer is sent.

use super::{
    codec::DecodeError,
    extension::{Extensible, Giving, Taking, is_required},
    message::{ClockReading, Profile, SiteProfile},
};
use crate::object::{ObjectMeta, Purge, Target};

/// Of a frame's payload.
const CLOCK: u32 = 2;

/// Of an object's metadata.
const LATENCY: u32 = 2;

/// Of a profile.
const SETTLED: u32 = 2;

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
    }

    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        self.freshness.latency_ms = from.value(LATENCY)?.unwrap_or(0);
        Ok(())
    }
}

impl Extensible for Profile {
    fn give(&self, to: &mut Giving<'_>) {
        if self.is_settled {
            to.value(SETTLED, &true);
        }
    }

    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        self.is_settled = from.value(SETTLED)?.unwrap_or(false);
        Ok(())
    }
}

impl Extensible for SiteProfile {}

/// A new kind of purge is a purge of its space in the body, and an odd tag that says what it really covers.
impl Extensible for Purge {
    fn give(&self, to: &mut Giving<'_>) {
        if let Target::Unknown { extensions, .. } = &self.target {
            extensions.iter().for_each(|(tag, value)| to.encoded(*tag, value));
        }
    }

    /// A purge is never refused, since every later one of its issuer would wait behind it.
    fn take(&mut self, from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        let unknown = from.rest();
        if unknown.iter().any(|&(tag, _)| is_required(tag)) {
            let space = self.target.space().to_owned();
            let size: usize = unknown.iter().map(|(_, value)| value.len()).sum();
            let is_small = size <= MAX_UNKNOWN_BYTES && unknown.len() <= MAX_UNKNOWN_EXTENSIONS;
            self.target = match self.target {
                Target::Space(_) if is_small => Target::Unknown { space, extensions: unknown.into() },
                _ => Target::Space(space),
            };
        }
        Ok(())
    }
}
