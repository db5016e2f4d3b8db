//! The binary encoding of peer frames and stored records, specified in `proto/peer.md`.
//!
//! This is the only file that names `bincode`, so the golden frames can guard a swap.

use serde::{Serialize, de::DeserializeOwned};

/// The most that one value may occupy.
pub const MAX_ENCODED: usize = 1 << 20;

/// The decoder counts every integer at its full width, which is up to eight times its encoding.
const DECODE_LIMIT: usize = 8 * MAX_ENCODED;

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct DecodeError(#[from] bincode::error::DecodeError);

pub fn encode_into(value: &impl Serialize, buffer: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, buffer, bincode::config::standard())
        .expect("our types have known lengths, and a Vec takes any write");
}

/// Ignores bytes after the value, which is how later versions add fields.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT>();
    Ok(bincode::serde::borrow_decode_from_slice(bytes, config)?.0)
}
