//! What a reader asks of an object's coordinator, and what it is granted.

use std::{
    ops::Range,
    sync::{Arc, Weak},
};

use tokio::sync::oneshot;

use super::{backend::Backend, growing::GrowingChunk, route::Source};
use crate::{
    object::{CacheResult, Failure, ObjectMeta, Outcome, Request, Tier, Want},
    store::{OpenObject, Pins},
    upstream::Reply,
};

/// How far a request may go for bytes that this node lacks. Each allows more than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    /// A peer's `GET{cached-only}`. It starts no fetch, and joins only one that is already at the origin.
    OnlyIfCached,
    /// A repair. It may ask the peers that hold the object.
    PeersOnly,
    /// A peer's `GET{fill}`. It may go on to the origin, but is never passed to another owner.
    Fill,
    /// A client. The owners ahead of this node on the ring are asked to fill it first.
    Client,
}

/// Who asks for which object. Shared by everything that one request does.
#[derive(Clone)]
pub struct Query {
    pub backend: Arc<Backend>,
    pub request: Arc<Request>,
    pub permission: Permission,
}

/// `window` is how many chunks are wanted at once, from the first.
#[derive(Clone)]
pub enum Subject {
    /// The current version. Without memory to wait in, only what is stored will do.
    Open { want: Want, window: u32, has_memory: bool },
    /// The rest of a version that is being read.
    Chunks { meta: Arc<ObjectMeta>, bytes: Range<u64>, window: u32 },
    /// The same before it is needed, and only if it would be kept.
    ReadAhead { meta: Arc<ObjectMeta>, bytes: Range<u64>, window: u32 },
    /// A chunk that the reader has claimed and now waits for.
    Overdue { meta: Arc<ObjectMeta>, index: u32 },
}

pub struct FillRequest {
    pub query: Query,
    /// What is stored under its key. It is held open, so that the coordinator can look without waiting for a disk.
    pub object: Arc<OpenObject>,
    pub subject: Subject,
    /// Lives as long as the reader does.
    pub presence: Weak<()>,
    /// The owners that have failed this reader.
    pub passed_over: Vec<Source>,
    /// Whether the fetch that it now waits for asks its source with this request's own fields.
    pub leads: bool,
    /// The replies that it has waited for in vain, and the last of them if that was another variant.
    pub rounds: u8,
    pub other_variant: Option<Arc<ObjectMeta>>,
    pub reply: oneshot::Sender<Result<Granted, Failure>>,
}

/// With the owners that have now failed the reader.
pub type Granted = (Grant, Vec<Source>);

pub enum Grant {
    /// Chunks that are stored or on their way, which any number of readers may follow.
    Shared(Share),
    /// A reply that is not kept here, so its bytes go straight to this one reader.
    Direct(Box<Direct>),
    /// The request must go to the origin by itself.
    Pass,
}

pub struct Share {
    pub meta: Arc<ObjectMeta>,
    /// How the metadata was found.
    pub source: (Tier, CacheResult),
    pub is_from_owner: bool,
    /// In order. Chunks that are stored are left out.
    pub claims: Vec<Claim>,
    /// The chunks before this one are stored or claimed.
    pub until: u32,
    /// Holds on to a version that could not be fetched again.
    pub pins: Option<Pins>,
}

pub struct Claim {
    pub chunk: Arc<GrowingChunk>,
    /// Whether this request started the chunk's fetch.
    pub began: bool,
    /// Whether its bytes were all here already, which makes it a hit.
    pub was_whole: bool,
}

pub struct Direct {
    pub reply: Reply,
    pub source: Source,
    /// Whether this node will be given a copy, as one of the owners.
    pub is_owned: bool,
}

impl Direct {
    pub fn outcome(&self) -> Outcome {
        Outcome { tier: self.reply.result.tier_behind_peer(), result: self.reply.result, kept: self.is_owned }
    }
}

impl FillRequest {
    pub fn has_left(&self) -> bool {
        self.reply.is_closed()
    }

    pub fn answer(self, answer: Result<Grant, Failure>) {
        let _ = self.reply.send(answer.map(|grant| (grant, self.passed_over)));
    }
}
