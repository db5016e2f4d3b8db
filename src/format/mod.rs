//! What is on the wire and on disk. `proto/peer.md` and `docs/storage.md` are the specifications.
//!
//! A payload is a body, whose layout [`v1`] fixes for good, followed by the extensions of [`v2`].
//! So the types that the logic uses can change without changing a byte.

mod codec;
mod extension;
pub mod frame;
pub mod message;
mod peer_key;
mod record;
mod v1;
mod v2;

pub use codec::{DecodeError, Layout, MAX_ENCODED};
pub use peer_key::PeerKey;
pub use record::{
    Decoded, IndexRecord, IndexedFile, JournalRecord, Popularity, PurgeRecord, SegmentRecord, SlotKind, decode_record,
    encode_record, encoded_len,
};

/// A version of the peer protocol. The two ends of a connection use the highest that both know.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    V1 = 1,
    V2 = 2,
}

impl Protocol {
    /// The most preferred comes first.
    pub const ALL: [Self; 2] = [Self::V2, Self::V1];

    pub fn alpn(self) -> &'static [u8] {
        match self {
            Self::V1 => b"ringside",
            Self::V2 => b"ringside/2",
        }
    }
}

#[cfg(test)]
mod tests;
