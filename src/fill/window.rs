//! Read-ahead: how far beyond its position a reader has chunks fetched.
//!
//! It starts small, so a client that leaves early costs little, and grows with what has been read.

use std::{collections::VecDeque, ops::Range};

use super::request::Claim;
use crate::object::{ChunkSize, Version, Want};

/// In bytes. A player often drops an open-ended range; other requests mean what they ask for.
pub fn initial(want: Want) -> u64 {
    if matches!(want, Want::From(_)) { 2 << 20 } else { 4 << 20 }
}

pub fn chunks(bytes: u64, limit: u64, size: ChunkSize) -> u32 {
    size.index(bytes.min(limit)).max(1)
}

pub struct Window {
    /// In order, none of them behind the reader.
    claims: VecDeque<Claim>,
    version: Option<Version>,
    /// The chunks before this one were stored or claimed when they were looked at.
    until: u32,
    initial: u64,
}

impl Window {
    pub fn new(want: Want) -> Self {
        Self { claims: VecDeque::new(), version: None, until: 0, initial: initial(want) }
    }

    /// A reader that has opened twice may have been given two versions, and holds chunks only of the last.
    pub fn extend(&mut self, version: Version, claims: Vec<Claim>, until: u32) {
        if self.version.replace(version) != Some(version) {
            (self.claims, self.until) = (VecDeque::new(), 0);
        }
        for claim in claims {
            match self.claims.binary_search_by_key(&claim.chunk.index, |held| held.chunk.index) {
                Ok(at) if self.claims[at].chunk.has_failed() => self.claims[at] = claim,
                Ok(_) => {}
                Err(at) => self.claims.insert(at, claim),
            }
        }
        self.until = self.until.max(until);
    }

    pub fn has(&self, index: u32) -> bool {
        self.claims.iter().any(|claim| claim.chunk.index == index)
    }

    /// The claim on chunk `index`. Lets go of all before it.
    pub fn take(&mut self, index: u32) -> Option<Claim> {
        while self.claims.pop_front_if(|claim| claim.chunk.index < index).is_some() {}
        self.claims.pop_front_if(|claim| claim.chunk.index == index)
    }

    /// Forgets how far it has looked, as the reader moves elsewhere.
    pub fn rewind(&mut self) {
        self.until = 0;
    }

    /// The chunks that a reader at the start of `remaining` should have on their way.
    pub fn span(&self, remaining: Range<u32>, bytes_read: u64, limit: u64, size: ChunkSize) -> Range<u32> {
        remaining.start
            ..remaining.end.min(remaining.start.saturating_add(chunks(bytes_read.max(self.initial), limit, size)))
    }

    /// The part of `span` to look at now: none while more than half of it is taken care of, so
    /// that fetches are long, and the next is asked for while the last still flows.
    pub fn due(&mut self, span: Range<u32>) -> Option<Range<u32>> {
        let from = self.until.max(span.start + 1);
        let is_due = from < span.end && from - span.start <= span.len().div_ceil(2) as u32;
        is_due.then(|| {
            self.until = span.end;
            from..span.end
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fill::GrowingChunk;

    /// A suffix of an object without a length opens twice, and the object may change in between.
    #[test]
    fn a_reader_that_opens_twice_keeps_no_chunk_of_the_first_version() {
        let claim = |index| vec![Claim { chunk: GrowingChunk::new(index), began: true, was_whole: false }];
        let (mut window, version) = (Window::new(Want::Whole), |id| Version { id: [id; 16], resumable: false });
        window.extend(version(1), claim(1), 2);
        window.extend(version(2), claim(0), 1);
        assert_eq!([window.has(0), window.has(1)], [true, false]);
    }
}
