//! What a request means, and how its origins are asked.
//!
//! A kind of site is a [`Source`] and a [`Naming`](crate::object::Naming). Outside this module
//! only `server/`, which gives each kind its routes, asks which kind it has.

pub mod access;
mod cleanup;
mod flights;
pub mod http;
pub mod joystream;
mod keys;
pub mod path;
mod registry;
mod table;
pub mod tiles;

use std::sync::Arc;

pub use cleanup::Cleanup;
use futures_util::future::BoxFuture;
pub use registry::Registry;
pub use table::{Kind, Site, SiteParts, Sites};

use crate::{
    object::Request,
    upstream::{Body, Upload, Upstream, freshness::Uncacheable, origins},
};

/// Fields in which a server may believe a proxy, so a client must not be able to set them.
const UNTRUSTED: [&str; 12] = [
    "host",
    "expect",
    "content-length",
    "forwarded",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-forwarded-scheme",
    "x-real-ip",
    "x-original-url",
    "x-rewrite-url",
];

/// A site's origins. Its `fetch` asks them in turn until one gives a usable answer.
pub trait Source: Upstream {
    /// Runs for as long as the site exists, keeping its choice of origins current.
    fn maintain(self: Arc<Self>) -> BoxFuture<'static, ()>;

    fn origins(&self) -> &origins::Origins;
}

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
    /// Absent if the cache could have kept this reply.
    pub refusal: Option<Uncacheable>,
}
