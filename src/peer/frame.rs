//! The envelope around every message.

use super::{PeerKey, wire::Message};
use crate::codec;

pub const VERSION: u8 = 1;

/// Version, sender's key, type, sequence, payload length and CRC-32.
pub const HEADER_LEN: usize = 1 + 20 + 1 + 8 + 4 + 4;

#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error("protocol version {0} met version {VERSION}")]
    Version(u8),
    #[error("a payload of {0} bytes is over the limit")]
    Oversized(usize),
    #[error("the payload does not match its checksum")]
    Checksum,
    #[error("unknown frame type {0}")]
    UnknownType(u8),
    #[error("malformed payload: {0}")]
    Malformed(#[from] codec::DecodeError),
    #[error("the frame bears a key that is not the connection's")]
    ForeignKey,
    #[error("the frame's sequence is replayed or belongs to another exchange")]
    Sequence,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: PeerKey,
    pub sequence: u64,
    pub payload_len: usize,
    kind: u8,
    crc: u32,
}

pub fn encode(sender: PeerKey, sequence: u64, message: &Message) -> Vec<u8> {
    let mut frame = vec![0; HEADER_LEN];
    let (kind, ()) = match message {
        Message::Ping(payload) => (1, codec::encode_into(payload, &mut frame)),
        Message::Pong(payload) => (2, codec::encode_into(payload, &mut frame)),
        Message::Get(payload) => (3, codec::encode_into(payload, &mut frame)),
        Message::Put(payload) => (4, codec::encode_into(payload, &mut frame)),
        Message::Delete(payload) => (5, codec::encode_into(payload, &mut frame)),
    };
    let (header, payload) = frame.split_at_mut(HEADER_LEN);
    header[0] = VERSION;
    header[1..21].copy_from_slice(&sender.0);
    header[21] = kind;
    header[22..30].copy_from_slice(&sequence.to_be_bytes());
    header[30..34].copy_from_slice(&(payload.len() as u32).to_be_bytes());
    header[34..].copy_from_slice(&crc32fast::hash(payload).to_be_bytes());
    frame
}

impl Header {
    pub fn parse(bytes: &[u8; HEADER_LEN]) -> Result<Self, FrameError> {
        fn field<const N: usize>(bytes: &[u8; HEADER_LEN], at: usize) -> [u8; N] {
            std::array::from_fn(|n| bytes[at + n])
        }
        if bytes[0] != VERSION {
            return Err(FrameError::Version(bytes[0]));
        }
        let payload_len = u32::from_be_bytes(field(bytes, 30)) as usize;
        if payload_len > codec::MAX_ENCODED {
            return Err(FrameError::Oversized(payload_len));
        }
        Ok(Self {
            sender: PeerKey(field(bytes, 1)),
            kind: bytes[21],
            sequence: u64::from_be_bytes(field(bytes, 22)),
            payload_len,
            crc: u32::from_be_bytes(field(bytes, 34)),
        })
    }

    pub fn decode(&self, payload: &[u8]) -> Result<Message, FrameError> {
        if crc32fast::hash(payload) != self.crc {
            return Err(FrameError::Checksum);
        }
        Ok(match self.kind {
            1 => Message::Ping(codec::decode(payload)?),
            2 => Message::Pong(codec::decode(payload)?),
            3 => Message::Get(codec::decode(payload)?),
            4 => Message::Put(codec::decode(payload)?),
            5 => Message::Delete(codec::decode(payload)?),
            unknown => return Err(FrameError::UnknownType(unknown)),
        })
    }
}
