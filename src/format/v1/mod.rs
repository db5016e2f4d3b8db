//! The body of every frame and record, as version 1 released it.
//!
//! These numbers, orders and types are the format, and never change. A new field goes under `later`
//! and travels as an extension (see `v2.rs`). A new variant takes the next number, and may be sent only to
//! a node that knows it.

use std::{
    borrow::Cow,
    net::{IpAddr, SocketAddr},
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;

use super::{
    JournalRecord, PeerKey, Popularity, PurgeRecord,
    codec::{self, DecodeError, Layout, enums, structs},
    extension::{Extensible, Found, Part, Trailer},
    message::*,
};
use crate::object::*;

// Membership.
structs! {
    Hello { profile: Arc<Profile>, seen: PurgeVector, roster: [u8; 8] };
    Profile {
        name: String, advertise: Option<SocketAddr>, incarnation: u64, weight: f64, replicas: u32, leaving: bool,
        sites: Vec<SiteProfile>, card: Card,
    } + later { is_settled, is_joining, domain } => Part::Profile;
    SiteProfile {
        name: String, space: String, naming: Naming, chunk_size: u64, storing: bool, assignment: String,
    } => Part::Site;
    Card {
        endpoint: Option<String>, country_code: Option<String>, city: Option<String>, coordinates: Option<[f64; 2]>,
        extra: Option<String>,
    };
    Contact { key: PeerKey, address: SocketAddr, profile: Arc<Profile> };
    PeerKey { 0: [u8; 20] };
}
enums! {
    Naming { 0 Path { keep_query: bool }, 1 Id, 2 Tile { block: u32 } };
}

// Requests and answers.
structs! {
    ObjectGet { site: Arc<str>, request: Arc<Request>, want: Want, mode: Mode, version: VersionRule };
    Request { key: ObjectKey, headers: Headers, client: Option<IpAddr> };
    Holding { length: Option<u64>, chunk_size: u64, chunks: Vec<Range<u32>> };
    Failure { kind: FailureKind, detail: Cow<'static, str> } + later { retry_after, sent } => Part::Failure;
    SentMeta { meta: Arc<ObjectMeta>, sent_ms: u64 };
    SmallCopy { meta: SentMeta, checksum: Checksum, bytes: Option<Bytes> };
}
enums! {
    Pong {
        0 Hello(hello: Hello), 1 Working, 2 Done, 3 Miss, 4 Pass, 5 Failed(failure: Failure),
        6 Refused(reason: String), 7 Wanted(chunks: Vec<u32>), 8 Seen(seen: PurgeVector),
        9 Members(contacts: Vec<Contact>), 10 Seeded { fetched: bool }, 11 Chunks(holding: Option<Holding>),
    };
    Get {
        0 Object(get: ObjectGet), 1 Holds(key: ObjectKey), 2 Purges { after: PurgeVector }, 3 Members,
        4 Meta(key: ObjectKey), 5 Seed(keys: Vec<ObjectKey>), 6 Chunks(key: ObjectKey),
    };
    Put {
        0 Meta { meta: SentMeta, result: CacheResult }, 1 Bytes(length: u32),
        2 Offer { meta: SentMeta, chunk_size: u64, chunks: Vec<(u32, Checksum)> },
        // Since version 2.
        3 Batch(copies: Vec<SmallCopy>),
    };
    Delete {
        0 Purges { after: PurgeVector, purges: Vec<Purge> }, 1 Superseded { key: ObjectKey, version: Version },
        // Since version 2.
        2 Listed { playlist: ObjectKey, folders: Vec<String> }, 3 Member(name: String),
    };
    Want { 0 Head, 1 Whole, 2 From(start: u64), 3 Between { start: u64, end: u64 }, 4 Last(count: u64) };
    Mode { 0 Fill, 1 CachedOnly };
    VersionRule { 0 Current, 1 Exactly(version: Version), 2 MetaIf(version: Version) };
    CacheResult { 0 Hit, 1 Miss, 2 Pending, 3 Revalidated, 4 Stale, 5 Pass };
    FailureKind { 0 Unreachable, 1 Timeout, 2 BadReply, 3 Status(status: u16), 4 Overloaded, 5 Changed, 6 NotCached };
}

// Objects.
structs! {
    ObjectMeta {
        key: ObjectKey, version: Version, status: u16, headers: Headers, length: Option<u64>,
        variant: Option<[u8; 16]>, freshness: Freshness, purge_vector: PurgeVector, verification: Verification,
    } + later { is_from_head } => Part::Meta;
    Version { id: [u8; 16], resumable: bool };
    Freshness {
        requested_ms: u64, initial_age: u32, lifetime: u32, while_revalidating: u32, if_error: u32,
        if_unreachable: u32, public: bool,
    } + later { latency_ms, live_ms };
    Proof { key: [u8; 32], marks: Bytes };
    Checksum { 0: [u8; 32] };
}
enums! {
    Verification { 0 NotRequired, 1 Pending(hash: Box<[u8; 32]>), 2 Verified(proof: Box<Proof>) };
}

// Purges.
structs! {
    Purge { issuer: Issuer, number: u64, issued: u64, target: Target } + later { is_soft } => Part::Purge;
    Issuer { 0: [u8; 8] };
    TileArea { tiles: Tiles, levels: [u8; 2] };
    Tiles { level: u8, rows: Range<u32>, columns: Range<u32> };
}
enums! {
    Target {
        0 Object(key: ObjectKey), 1 Prefix(key: ObjectKey), 2 Space(space: String),
        3 Tiles { space: String, block: u32, areas: Arc<[TileArea]> },
    } + later { Target::Tag { space, .. } | Target::Unknown { space, .. } => Target::Space(space.clone()) };
}

// Records.
structs! {
    Popularity { id: u64, hits: u32, last_used: u64 };
}
enums! {
    JournalRecord {
        0 Begin { chunk_size: u64 }, 1 Meta(meta: Arc<ObjectMeta>),
        2 Chunk { version: Version, id: u64, index: u32, len: u32, checksum: Checksum }, 3 Removed { id: u64 },
    };
    PurgeRecord { 0 Begin(issuer: Issuer), 1 Purge(purge: Purge) };
}

impl Layout for ObjectKey {
    fn write(&self, body: &mut Vec<u8>, _: &mut Trailer) {
        codec::put_bytes(self.as_bytes(), body);
    }

    fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
        Self::try_from(codec::take::<&[u8]>(body)?).map_err(DecodeError::Invalid)
    }
}

impl Layout for Headers {
    fn write(&self, body: &mut Vec<u8>, _: &mut Trailer) {
        codec::put_bytes(self.as_bytes(), body);
    }

    fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
        Bytes::read(body).map(Self::from_lines)
    }
}

impl Layout for PurgeVector {
    fn write(&self, body: &mut Vec<u8>, trailer: &mut Trailer) {
        codec::put(&(self.iter().len() as u64), body);
        self.iter().for_each(|mark| mark.write(body, trailer));
    }

    fn read(body: &mut &[u8]) -> Result<Self, DecodeError> {
        let mut vector = Self::default();
        for _ in 0..u64::read(body)? {
            vector.advance(Issuer::read(body)?, u64::read(body)?);
        }
        Ok(vector)
    }
}

#[cfg(test)]
pub(super) mod golden;
