//! The envelope around every message.

use super::{
    DecodeError, Layout, MAX_ENCODED, PeerKey, Protocol,
    extension::{Extensible, Found, Part, Trailer},
    message::{ClockReading, Message, Put},
};

/// Version, sender's key, type, sequence, payload length and CRC-32.
pub const HEADER_LEN: usize = 1 + 20 + 1 + 8 + 4 + 4;

/// The frame before each piece of an object fits this, and so takes one allocation.
const USUAL_LEN: usize = 192;
const USUAL_META_LEN: usize = 768;

#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    /// The frame's version, and the connection's.
    #[error("protocol version {} met version {}", .0[0], .0[1])]
    Version([u8; 2]),
    #[error("a payload of {0} bytes is over the limit")]
    Oversized(usize),
    #[error("the payload does not match its checksum")]
    Checksum,
    #[error("unknown frame type {0}")]
    UnknownType(u8),
    #[error("malformed payload: {0}")]
    Malformed(#[from] DecodeError),
    #[error("the frame needs extension {0}, which this node does not know")]
    UnknownExtension(u32),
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
    protocol: Protocol,
    kind: u8,
    crc: u32,
}

/// Version 1 gets the body alone.
#[cfg(any(test, feature = "fuzz", feature = "internals"))]
pub fn encode(
    protocol: Protocol,
    sender: PeerKey,
    sequence: u64,
    message: &Message,
    clock: Option<ClockReading>,
) -> Vec<u8> {
    let mut frame = Vec::new();
    append(&mut frame, (protocol, sender, sequence), message, clock);
    frame
}

/// Adds a frame to those in `frames`.
pub fn append(
    frames: &mut Vec<u8>,
    (protocol, sender, sequence): (Protocol, PeerKey, u64),
    message: &Message,
    clock: Option<ClockReading>,
) {
    let (start, mut trailer) = (frames.len(), Trailer::default());
    frames.reserve(if matches!(message, Message::Put(Put::Meta { .. })) { USUAL_META_LEN } else { USUAL_LEN });
    frames.resize(start + HEADER_LEN, 0);
    let (kind, ()) = match message {
        Message::Ping(payload) => (1, payload.write(frames, &mut trailer)),
        Message::Pong(payload) => (2, payload.write(frames, &mut trailer)),
        Message::Get(payload) => (3, payload.write(frames, &mut trailer)),
        Message::Put(payload) => (4, payload.write(frames, &mut trailer)),
        Message::Delete(payload) => (5, payload.write(frames, &mut trailer)),
    };
    if protocol >= Protocol::V2 {
        clock.give(&mut trailer.next(Part::Payload));
        frames.extend_from_slice(&trailer.bytes);
    }
    let (header, payload) = frames[start..].split_at_mut(HEADER_LEN);
    header[0] = protocol as u8;
    header[1..21].copy_from_slice(&sender.0);
    header[21] = kind;
    header[22..30].copy_from_slice(&sequence.to_be_bytes());
    header[30..34].copy_from_slice(&(payload.len() as u32).to_be_bytes());
    header[34..].copy_from_slice(&crc32fast::hash(payload).to_be_bytes());
}

impl Header {
    pub fn parse(protocol: Protocol, bytes: &[u8; HEADER_LEN]) -> Result<Self, FrameError> {
        fn field<const N: usize>(bytes: &[u8; HEADER_LEN], at: usize) -> [u8; N] {
            std::array::from_fn(|n| bytes[at + n])
        }
        if bytes[0] != protocol as u8 {
            return Err(FrameError::Version([bytes[0], protocol as u8]));
        }
        let payload_len = u32::from_be_bytes(field(bytes, 30)) as usize;
        if payload_len > MAX_ENCODED {
            return Err(FrameError::Oversized(payload_len));
        }
        Ok(Self {
            sender: PeerKey(field(bytes, 1)),
            protocol,
            kind: bytes[21],
            sequence: u64::from_be_bytes(field(bytes, 22)),
            payload_len,
            crc: u32::from_be_bytes(field(bytes, 34)),
        })
    }

    pub fn decode(&self, mut payload: &[u8]) -> Result<(Message, Option<ClockReading>), FrameError> {
        if crc32fast::hash(payload) != self.crc {
            return Err(FrameError::Checksum);
        }
        let mut message = match self.kind {
            1 => Message::Ping(Layout::read(&mut payload)?),
            2 => Message::Pong(Layout::read(&mut payload)?),
            3 => Message::Get(Layout::read(&mut payload)?),
            4 => Message::Put(Layout::read(&mut payload)?),
            5 => Message::Delete(Layout::read(&mut payload)?),
            unknown => return Err(FrameError::UnknownType(unknown)),
        };
        let mut clock = None;
        // Version 1 ignores whatever follows the body.
        if self.protocol >= Protocol::V2 && !payload.is_empty() {
            let mut found = Found::parse(payload)?;
            match &mut message {
                Message::Ping(body) => body.complete(&mut found)?,
                Message::Pong(body) => body.complete(&mut found)?,
                Message::Get(body) => body.complete(&mut found)?,
                Message::Put(body) => body.complete(&mut found)?,
                Message::Delete(body) => body.complete(&mut found)?,
            }
            Extensible::take(&mut clock, &mut found.next(Part::Payload))?;
            if let Some(tag) = found.unknown_required() {
                return Err(FrameError::UnknownExtension(tag));
            }
        }
        Ok((message, clock))
    }
}
