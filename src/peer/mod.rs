//! QUIC between nodes: who may connect, what a frame is, and how one exchange runs.
//!
//! `proto/peer.md` is the specification.

mod endpoint;
pub mod frame;
mod identity;
mod link;
mod object_reply;
mod replay;
mod streams;
mod trust;
pub mod wire;

pub use endpoint::{Endpoint, STREAM_WINDOW};
pub use frame::FrameError;

pub use identity::{Credential, PeerKey, key_is_proven};
pub use link::{Exchange, Link, Priority};
pub use object_reply::{ObjectReply, PeerBody};
pub use trust::Role;

use crate::object::Failure;

#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    #[error("the peer is silent")]
    Silent,
    #[error("the connection or stream broke: {0}")]
    Broken(String),
    #[error("the TLS handshake failed, so one side does not trust the other: {0}")]
    Untrusted(String),
    #[error(transparent)]
    Frame(#[from] FrameError),
    #[error("the peer refused: {0:?}")]
    Refused(String),
    #[error("the peer sent a message that does not belong here")]
    Unexpected,
    /// The peer works, but could not get the bytes.
    #[error(transparent)]
    Relayed(Failure),
}

impl PeerError {
    fn broken(error: impl std::error::Error + 'static) -> Self {
        Self::Broken(crate::text::with_causes(&error))
    }
}

#[cfg(test)]
mod golden;
