//! What is asked of a peer or an origin, and what it answers.

use std::{ops::Range, sync::Arc};

use super::{Body, origins::OriginId};
use crate::{
    budget::Budget,
    object::{CacheResult, ObjectMeta, PurgeVector, Request, Want},
};

#[derive(Clone)]
pub struct UpstreamRequest {
    pub request: Arc<Request>,
    pub want: Want,
    pub known: Known,
    pub purge_vector: PurgeVector,
    /// The origin that has just failed this transfer.
    pub avoid: Option<OriginId>,
    /// For a source that must hold a whole reply before it can answer.
    pub budget: Arc<Budget>,
}

impl UpstreamRequest {
    /// The bytes to ask an origin for, or `None` for the metadata alone. An open end is `u64::MAX`.
    ///
    /// The last bytes of an object can be named only once its version is known; until then, all are asked for.
    pub fn span(&self) -> Option<Range<u64>> {
        let length = if let Known::Version(meta) = &self.known { meta.length } else { None };
        let span = match (self.want, length) {
            (Want::Last(_), Some(length)) => self.want.within(length),
            (Want::Last(_), None) => 0..u64::MAX,
            (want, _) => want.within(u64::MAX),
        };
        Some(span).filter(|span| !span.is_empty())
    }
}

#[derive(Clone)]
pub enum Known {
    Nothing,
    /// Stored metadata that the origin may confirm.
    Stale(Arc<ObjectMeta>),
    /// Only this version will do; any other is [`FailureKind::Changed`](crate::object::FailureKind).
    Version(Arc<ObjectMeta>),
}

pub enum Answer {
    Shared(Reply),
    /// The object and those that are placed with it, each whole.
    Several(Vec<Reply>),
    /// For the request that caused it alone. `lasting` if the next one will be so too.
    Uncacheable {
        reply: Reply,
        lasting: bool,
    },
    /// The stale metadata still holds; this is its renewal.
    Unchanged(Arc<ObjectMeta>, CacheResult),
    /// Nothing may be shared, and the request must be passed through as it came. `lasting` as above.
    Pass {
        lasting: bool,
    },
}

pub struct Reply {
    pub meta: Arc<ObjectMeta>,
    /// Begins where it was asked to, or at zero. Ends at `u64::MAX` if the length is unknown.
    pub span: Range<u64>,
    pub body: Body,
    pub origin: Option<OriginId>,
    /// How a peer came by it. An origin's reply is a miss.
    pub result: CacheResult,
}
