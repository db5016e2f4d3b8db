//! The extensions that follow a payload's body, and how each finds the part of the body that it adds to.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::codec::{self, DecodeError};

/// Room for a few numbers, so that a usual trailer takes one allocation.
const USUAL_LEN: usize = 32;

/// What an extension adds to. The parts of one kind are numbered from 0, in the body's order.
#[derive(Clone, Copy)]
pub enum Part {
    Payload = 0,
    Meta = 1,
    Profile = 2,
    Site = 3,
    Purge = 4,
    Failure = 5,
}

/// The kind of a part, and its number.
type Place = (u8, u32);

/// How many parts of each kind have been passed.
#[derive(Default)]
struct Counts([u32; Part::Failure as usize + 1]);

impl Counts {
    fn next(&mut self, part: Part) -> Place {
        let count = &mut self.0[part as usize];
        *count += 1;
        (part as u8, *count - 1)
    }
}

/// A node that does not know an odd tag must not use the part as it stands.
pub fn is_required(tag: u32) -> bool {
    tag % 2 == 1
}

/// A part with fields that the body has no room for.
pub trait Extensible {
    fn give(&self, _to: &mut Giving<'_>) {}

    fn take(&mut self, _from: &mut Taking<'_, '_>) -> Result<(), DecodeError> {
        Ok(())
    }
}

/// The extensions of a payload that is being written.
#[derive(Default)]
pub struct Trailer {
    pub(super) bytes: Vec<u8>,
    counts: Counts,
}

impl Trailer {
    pub(super) fn next(&mut self, part: Part) -> Giving<'_> {
        Giving { place: self.counts.next(part), bytes: &mut self.bytes }
    }
}

/// Writes the extensions of one part.
pub struct Giving<'a> {
    place: Place,
    bytes: &'a mut Vec<u8>,
}

impl Giving<'_> {
    pub fn value(&mut self, tag: u32, value: &impl Serialize) {
        self.bytes.reserve(USUAL_LEN);
        codec::put(&(self.place, tag), self.bytes);
        let start = self.bytes.len();
        codec::put(value, self.bytes);
        // The length goes before the value.
        let len = self.bytes.len() - start;
        codec::put(&(len as u64), self.bytes);
        self.bytes[start..].rotate_left(len);
    }

    pub fn encoded(&mut self, tag: u32, value: &[u8]) {
        codec::put(&(self.place, tag), self.bytes);
        codec::put_bytes(value, self.bytes);
    }
}

/// The extensions of a payload that is being read, less those that a part has taken.
pub struct Found<'a> {
    values: BTreeMap<(Place, u32), &'a [u8]>,
    counts: Counts,
}

impl<'a> Found<'a> {
    pub(super) fn parse(mut trailer: &'a [u8]) -> Result<Self, DecodeError> {
        let mut values = BTreeMap::new();
        while !trailer.is_empty() {
            let (name, value) = codec::take(&mut trailer)?;
            if values.insert(name, value).is_some() {
                return Err(DecodeError::Invalid("an extension is repeated"));
            }
        }
        Ok(Self { values, counts: Counts::default() })
    }

    pub(super) fn next(&mut self, part: Part) -> Taking<'_, 'a> {
        Taking { place: self.counts.next(part), found: self }
    }

    /// A tag that no part has taken and that may not be skipped.
    pub(super) fn unknown_required(&self) -> Option<u32> {
        self.values.keys().map(|&(_, tag)| tag).find(|&tag| is_required(tag))
    }
}

/// Reads the extensions of one part.
pub struct Taking<'f, 'a> {
    place: Place,
    found: &'f mut Found<'a>,
}

impl<'a> Taking<'_, 'a> {
    /// Bytes after the value are ignored, so that an extension can grow too.
    pub fn value<T: Deserialize<'a>>(&mut self, tag: u32) -> Result<Option<T>, DecodeError> {
        self.found.values.remove(&(self.place, tag)).map(|mut value| codec::take(&mut value)).transpose()
    }

    /// Takes all that are left of this part's, with their tags.
    pub fn rest(&mut self) -> Vec<(u32, Bytes)> {
        let own = self.found.values.extract_if((self.place, 0)..=(self.place, u32::MAX), |_, _| true);
        own.map(|((_, tag), value)| (tag, Bytes::copy_from_slice(value))).collect()
    }
}
