//! What a client asks for, and how it came to be answered.

use std::{net::IpAddr, ops::Range};

use super::{Headers, ObjectKey, ObjectMeta};

/// The part of a client's request that may reach an origin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub key: ObjectKey,
    /// End-to-end fields, without ranges and conditions: the cache answers those itself.
    pub headers: Headers,
    pub client: Option<IpAddr>,
}

impl Request {
    /// A request that no client made.
    pub fn internal(key: ObjectKey) -> Self {
        Self { key, headers: Headers::default(), client: None }
    }
}

/// Which bytes are wanted of an object whose length may not be known yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Want {
    Head,
    Whole,
    From(u64),
    /// From `start` up to but not including `end`.
    Between {
        start: u64,
        end: u64,
    },
    Last(u64),
}

impl Want {
    /// No bytes, but the metadata that a GET would come with.
    pub const PROBE: Self = Self::Between { start: 0, end: 0 };

    /// The wanted bytes of an object of `length`; empty if it has none of them.
    pub fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::Head => 0..0,
            Self::Whole => 0..length,
            Self::From(start) => start.min(length)..length,
            Self::Between { start, end } => start.min(length)..end.max(start).min(length),
            Self::Last(count) => length.saturating_sub(count)..length,
        }
    }

    /// The bytes to read first. Only a 200 of known length can be entered in the middle.
    pub fn of(self, meta: &ObjectMeta) -> Range<u64> {
        match meta.length {
            _ if self == Self::Head => 0..0,
            Some(length) if meta.status == 200 => self.within(length),
            length => 0..length.unwrap_or(u64::MAX),
        }
    }
}

impl From<Range<u64>> for Want {
    fn from(Range { start, end }: Range<u64>) -> Self {
        Self::Between { start, end }
    }
}

/// Where a reply's first chunk came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub result: CacheResult,
    pub tier: Tier,
    /// Whether this node keeps the bytes, rather than only relaying them.
    pub kept: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CacheResult {
    Hit,
    /// This request began the origin fetch.
    Miss,
    /// This request joined an origin fetch.
    Pending,
    /// The origin confirmed a stale copy.
    Revalidated,
    Stale,
    /// The reply is this request's alone.
    Pass,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    Memory,
    Disk,
    Peer,
    Origin,
}

impl CacheResult {
    pub const ALL: [Self; 6] = [Self::Hit, Self::Miss, Self::Pending, Self::Revalidated, Self::Stale, Self::Pass];

    pub fn name(self) -> &'static str {
        ["hit", "miss", "pending", "revalidated", "stale", "pass"][self as usize]
    }

    /// Where the bytes have come from, if a peer sends them with this result.
    pub fn tier_behind_peer(self) -> Tier {
        match self {
            Self::Miss | Self::Pending | Self::Pass => Tier::Origin,
            Self::Hit | Self::Revalidated | Self::Stale => Tier::Peer,
        }
    }
}

impl Tier {
    pub const ALL: [Self; 4] = [Self::Memory, Self::Disk, Self::Peer, Self::Origin];

    pub fn name(self) -> &'static str {
        ["memory", "disk", "peer", "origin"][self as usize]
    }
}
