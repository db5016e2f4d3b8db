//! QUIC between nodes: who may connect, what a frame is, and how one exchange runs.
//!
//! `proto/peer.md` is the specification.

mod congestion;
mod endpoint;
mod identity;
mod lanes;
mod link;
mod object_reply;
mod offset;
pub mod port;
mod quic;
mod replay;
mod transport;
mod trust;

#[cfg(test)]
pub use endpoint::IDLE_TIMEOUT;
pub use endpoint::{Endpoint, STREAM_WINDOW};
pub use identity::{Credential, key_is_proven};
pub use lanes::Choice;
pub use link::{Exchange, Link, Priority};
pub use object_reply::{ObjectReply, PeerBody};
pub use transport::{Connection, Dialer, Path, Stream};
pub use trust::Role;

pub use crate::format::{PeerKey, Protocol, frame::FrameError, message as wire};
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
