//! Where bytes come from when this node lacks them.

mod body;
mod client;
pub mod directives;
mod entrance;
mod exchange;
pub mod freshness;
mod guard;
pub mod judge;
pub mod origins;
mod peer;
mod read_size;
mod reading;
pub mod s3;
mod tcp;
mod timing;
pub mod transport;
mod upload;

use std::sync::Arc;

pub use body::{Body, MAX_BUFFER, exactly, no_longer};
pub use client::{Client, NoReply, Response};
pub use entrance::Entrance;
pub use exchange::{Answer, Known, Reply, UpstreamRequest};
use futures_util::future::BoxFuture;
pub use peer::PeerUpstream;
pub use reading::{Read, ReadRules};
pub use tcp::Tcp;
pub use timing::Timing;
pub use upload::Upload;

use crate::object::Failure;

/// A peer, or a site's origins.
pub trait Upstream: Send + Sync {
    /// This range of this version: the metadata, then the bytes. Every wait in it is bounded.
    fn fetch(self: Arc<Self>, request: UpstreamRequest) -> BoxFuture<'static, Result<Answer, Failure>>;
}
