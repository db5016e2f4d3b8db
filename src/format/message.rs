//! The five messages. `v1` and `v2` say how they are encoded.

use std::{net::SocketAddr, ops::Range, sync::Arc};

use bytes::Bytes;

use super::PeerKey;
use crate::{
    clock,
    object::{
        CacheResult, Checksum, Failure, Naming, ObjectKey, ObjectMeta, Purge, PurgeVector, Request, Version, Want,
    },
};

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Ping(Hello),
    Pong(Pong),
    Get(Get),
    Put(Put),
    Delete(Delete),
}

/// What a node says of itself in every PING, and in the PONG that answers one.
#[derive(Clone, Debug, PartialEq)]
pub struct Hello {
    pub profile: Arc<Profile>,
    pub seen: PurgeVector,
    /// A digest of the members it finds alive. Peers that differ exchange lists.
    pub roster: [u8; 8],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Profile {
    pub name: String,
    /// Where to dial it, if not where its packets come from.
    pub advertise: Option<SocketAddr>,
    /// Differs for each start of the process.
    pub incarnation: u64,
    pub weight: f64,
    pub replicas: u32,
    pub leaving: bool,
    /// Whether all that it stores is on its owners, or has only just been sent. Version 1 never says so.
    pub is_settled: bool,
    /// Whether it has yet to meet its peers, and so may not know them all. Version 1 never says so.
    pub is_joining: bool,
    pub domain: Domain,
    pub sites: Vec<SiteProfile>,
    pub card: Card,
}

/// What a node may be lost together with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Domain {
    /// It speaks version 1, and places objects without regard to domains.
    #[default]
    Unaware,
    /// It has no `failure_domain`, and so shares one with nobody.
    Own,
    Named(String),
}

impl Domain {
    pub fn name(&self) -> Option<&str> {
        if let Self::Named(name) = self { Some(name) } else { None }
    }

    pub fn is_shared_with(&self, other: &Self) -> bool {
        self.name().is_some() && self == other
    }
}

/// What frontends may know of a node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Card {
    pub endpoint: Option<String>,
    pub country_code: Option<String>,
    pub city: Option<String>,
    pub coordinates: Option<[f64; 2]>,
    pub extra: Option<String>,
}

impl Profile {
    pub fn site_in(&self, space: &str) -> Option<&SiteProfile> {
        self.sites.iter().find(|site| site.space == space)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SiteProfile {
    pub name: String,
    pub space: String,
    pub naming: Naming,
    pub chunk_size: u64,
    /// False while the site's disk is failing.
    pub storing: bool,
    /// Which of the site's objects the node has to serve; empty if the site has no catalogue.
    pub assignment: String,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Pong {
    Hello(Hello),
    /// The answer is on its way.
    Working,
    Done,
    /// The bytes, or the rest of them, are not here.
    Miss,
    /// The object may not be shared: ask the origin yourself.
    Pass,
    Failed(Failure),
    Refused(String),
    /// The offered chunks that the receiver lacks.
    Wanted(Vec<u32>),
    /// The purges that are now applied and durable.
    Seen(PurgeVector),
    Members(Vec<Contact>),
    Seeded {
        fetched: bool,
    },
    Chunks(Option<Holding>),
}

/// What a node stores of one object.
#[derive(Clone, Debug, PartialEq)]
pub struct Holding {
    pub length: Option<u64>,
    pub chunk_size: u64,
    pub chunks: Vec<Range<u32>>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Contact {
    pub key: PeerKey,
    pub address: SocketAddr,
    pub profile: Arc<Profile>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Get {
    Object(ObjectGet),
    /// Whether anything is stored or being fetched under this key.
    Holds(ObjectKey),
    Purges {
        after: PurgeVector,
    },
    Members,
    /// The stored metadata, without a fetch and without waiting for one.
    Meta(ObjectKey),
    /// Fetch these objects, which are placed together, and put them on their owners.
    Seed(Vec<ObjectKey>),
    Chunks(ObjectKey),
}

#[derive(Clone, Debug, PartialEq)]
pub struct ObjectGet {
    pub site: Arc<str>,
    pub request: Arc<Request>,
    pub want: Want,
    pub mode: Mode,
    pub version: VersionRule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Go to the origin if need be.
    Fill,
    /// Answer from the store, or from a fetch that is already at the origin.
    CachedOnly,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum VersionRule {
    Current,
    /// This version, fresh or not, or a miss.
    Exactly(Version),
    /// The current version, but only its metadata if it is this one.
    MetaIf(Version),
}

impl VersionRule {
    /// The bytes that follow `meta` in the answer to a GET for `want`.
    pub fn bytes(self, want: Want, meta: &ObjectMeta) -> Range<u64> {
        match self {
            // The asker knows the metadata already, and may be resuming a reply of any status.
            Self::Exactly(_) => want.within(meta.length.unwrap_or(u64::MAX)),
            Self::MetaIf(version) if version == meta.version => 0..0,
            Self::MetaIf(_) | Self::Current => want.of(meta),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Put {
    /// Begins the answer to a GET.
    Meta { meta: SentMeta, result: CacheResult },
    /// This many raw bytes follow the frame.
    Bytes(u32),
    /// Begins a replication.
    Offer { meta: SentMeta, chunk_size: u64, chunks: Vec<(u32, Checksum)> },
    /// Small objects, each whole. The answer lists the places of those that have yet to be stored.
    Batch(Vec<SmallCopy>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct SmallCopy {
    pub meta: SentMeta,
    pub checksum: Checksum,
    /// Left out if the receiver may have them already.
    pub bytes: Option<Bytes>,
}

/// Metadata with its sender's clock, so that its age survives a difference between clocks.
#[derive(Clone, Debug, PartialEq)]
pub struct SentMeta {
    pub(crate) meta: Arc<ObjectMeta>,
    pub(crate) sent_ms: u64,
}

impl SentMeta {
    pub fn new(meta: Arc<ObjectMeta>) -> Self {
        Self { meta, sent_ms: clock::unix_millis() }
    }
}

/// The sender's clock, which goes with each [`Hello`] in version 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockReading {
    pub now_ms: u64,
    /// The sender has found the receiver's clock to be at least this far ahead of its own.
    pub least_offset_ms: Option<i64>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Delete {
    /// The purges that follow `after`, each issuer's in order and without gaps.
    Purges { after: PurgeVector, purges: Vec<Purge> },
    /// The origin no longer has this version.
    Superseded { key: ObjectKey, version: Version },
    /// Version 2 only. A playlist names segments under these folders, so what was missing there may now exist.
    Listed { playlist: ObjectKey, folders: Vec<String> },
    /// Version 2 only. The members of this name or key that do not answer are gone for good.
    Member(String),
}
