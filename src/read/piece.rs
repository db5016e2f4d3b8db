//! A part of a body, which may still lie in its file.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use crate::{object::Failure, store::ChunkFile};

pub enum Piece {
    Bytes(Bytes),
    /// For the kernel to send.
    File(Arc<ChunkFile>, Range<u64>),
}

impl Piece {
    /// Less is cheaper to read, and to write together with the reply's head.
    pub const MIN_FILE: u64 = 32 << 10;

    pub fn size(&self) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes.len() as u64,
            Self::File(_, range) => range.end - range.start,
        }
    }

    /// Takes the first `len` bytes, which it must have.
    pub fn split_to(&mut self, len: u64) -> Self {
        match self {
            Self::Bytes(bytes) => Self::Bytes(bytes.split_to(len as usize)),
            Self::File(file, range) => {
                range.start += len;
                Self::File(file.clone(), range.start - len..range.start)
            }
        }
    }

    pub async fn read(self) -> Result<Bytes, Failure> {
        match self {
            Self::Bytes(bytes) => Ok(bytes),
            Self::File(file, range) => {
                let len = (range.end - range.start) as usize;
                Box::pin(file.read(range.start, len)).await.map_err(|_| Failure::unreadable())
            }
        }
    }
}
