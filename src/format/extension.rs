//! The extensions that follow a payload's body, and how each finds the part of the body that it adds to.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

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
        let mut encoded = Vec::with_capacity(USUAL_LEN);
        codec::put(value, &mut encoded);
        self.encoded(tag, &encoded);
    }

    pub fn encoded(&mut self, tag: u32, value: &[u8]) {
        self.bytes.reserve(USUAL_LEN);
        codec::put(&(self.place, tag), self.bytes);
        codec::put_bytes(value, self.bytes);
    }
}

/// The extensions of a payload that is being read, less those that a part has taken.
pub struct Found<'a> {
    /// Sorted by name.
    extensions: SmallVec<[Extension<'a>; 2]>,
    counts: Counts,
}

struct Extension<'a> {
    name: (Place, u32),
    /// Absent once it has been taken.
    value: Option<&'a [u8]>,
}

impl<'a> Found<'a> {
    pub(super) fn parse(mut trailer: &'a [u8]) -> Result<Self, DecodeError> {
        let mut extensions = SmallVec::<[Extension<'_>; 2]>::new();
        while !trailer.is_empty() {
            let (name, value) = codec::take(&mut trailer)?;
            extensions.push(Extension { name, value: Some(value) });
        }
        extensions.sort_unstable_by_key(|extension| extension.name);
        if extensions.windows(2).any(|pair| pair[0].name == pair[1].name) {
            return Err(DecodeError::Invalid("an extension is repeated"));
        }
        Ok(Self { extensions, counts: Counts::default() })
    }

    pub(super) fn next(&mut self, part: Part) -> Taking<'_, 'a> {
        let place = self.counts.next(part);
        let start = self.extensions.partition_point(|extension| extension.name.0 < place);
        let end = self.extensions.partition_point(|extension| extension.name.0 <= place);
        Taking(&mut self.extensions[start..end])
    }

    /// A tag that no part has taken and that may not be skipped.
    pub(super) fn unknown_required(&self) -> Option<u32> {
        let left = self.extensions.iter().filter(|extension| extension.value.is_some());
        left.map(|extension| extension.name.1).find(|&tag| is_required(tag))
    }
}

/// Reads the extensions of one part.
pub struct Taking<'f, 'a>(&'f mut [Extension<'a>]);

impl<'a> Taking<'_, 'a> {
    /// Bytes after the value are ignored, so that an extension can grow too.
    pub fn value<T: Deserialize<'a>>(&mut self, tag: u32) -> Result<Option<T>, DecodeError> {
        let value = self.0.iter_mut().find(|extension| extension.name.1 == tag).and_then(|found| found.value.take());
        value.map(|mut value| codec::take(&mut value)).transpose()
    }

    /// Takes all that are left of this part's, with their tags.
    pub fn rest(&mut self) -> Vec<(u32, Bytes)> {
        let take =
            |Extension { name, value }: &mut Extension<'_>| Some((name.1, Bytes::copy_from_slice(value.take()?)));
        self.0.iter_mut().filter_map(take).collect()
    }
}
