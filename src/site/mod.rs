//! Where bytes come from when no node has them.
//!
//! A kind of site is a [`Source`] and a [`Naming`](crate::object::Naming). Only the public
//! server and the admin API, which give each kind its routes, ask which kind they have.

mod catalogue;
pub mod flights;
pub mod http;
pub mod joystream;
mod table;
pub mod tiles;

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
pub use catalogue::{Catalogue, Provenance, Review};
use futures_util::{future::BoxFuture, stream::BoxStream};
pub use table::{Kind, Site, Sites};

use crate::{
    object::{Failure, ObjectMeta, PurgeVector, Request},
    upstream::{Upload, origins},
};

pub trait Source: Send + Sync {
    /// Asks the origins in turn until one gives a usable answer. Every wait in it is bounded.
    fn fetch(self: Arc<Self>, fetch: Fetch) -> BoxFuture<'static, Result<Answer, Failure>>;

    /// Runs for as long as the site exists, keeping its choice of origins current.
    fn maintain(self: Arc<Self>) -> BoxFuture<'static, ()>;

    fn origins(&self) -> &origins::Origins;

    fn catalogue(&self) -> Option<&dyn Catalogue> {
        None
    }
}

#[derive(Clone)]
pub struct Fetch {
    pub request: Arc<Request>,
    /// `None` asks for the metadata alone.
    pub span: Option<Range<u64>>,
    pub known: Known,
    pub purge_vector: PurgeVector,
    /// The origin that has just failed this transfer.
    pub avoid: Option<origins::OriginId>,
    /// For a source that must hold a whole reply before it can answer.
    pub budget: Arc<crate::budget::Budget>,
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
    Unchanged(Arc<ObjectMeta>),
    /// Nothing may be shared, and the request must be passed through as it came.
    Pass,
}

pub struct Reply {
    pub meta: Arc<ObjectMeta>,
    /// Begins where it was asked to, or at zero. Ends at `u64::MAX` if the length is unknown.
    pub span: Range<u64>,
    pub body: Body,
    pub origin: Option<origins::OriginId>,
}

/// Yields exactly the bytes promised, or ends in an error.
pub type Body = BoxStream<'static, Result<Bytes, Failure>>;

pub struct Passed {
    pub method: String,
    /// The path and query.
    pub target: String,
    /// Its headers include the client's ranges and conditions.
    pub request: Request,
    pub upload: Option<Upload>,
}

pub struct PassedReply {
    pub status: u16,
    pub headers: crate::object::Headers,
    pub length: Option<u64>,
    pub body: Body,
    /// Whether the cache could have kept this reply.
    pub shareable: bool,
}
