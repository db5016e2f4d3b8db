//! A chunk's bytes, ready to send: in memory, or as an open file.

use std::{
    fs::File,
    io,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bytes::Bytes;

use super::{
    disks::ReadPool,
    storage::{Wait, fingerprint, read_at},
};
use crate::{
    allocator::{LARGE_BUFFER, SMALL_BUFFER},
    clock,
    object::ChunkBytes,
    system,
};

/// Pages that have just been seen in the page cache, and sent, are taken to stay there for this long.
const CACHED_FOR_MS: u64 = 250;

pub enum Content {
    /// Waiting for the zone's writer.
    Unwritten(Arc<ChunkBytes>),
    Memory(Bytes),
    File(Arc<ChunkFile>),
}

impl Content {
    /// What is read from a file at once for a client, who holds it if it stalls.
    pub const READ_LEN: u64 = SMALL_BUFFER as u64;

    /// The same for a peer, whose stream buffers more than this in any case.
    pub const PEER_READ_LEN: u64 = LARGE_BUFFER as u64;

    /// For a small chunk, or a caller that has reserved the memory.
    pub async fn whole(&self) -> io::Result<Bytes> {
        match self {
            Self::File(file) => file.read(0, file.len as usize).await,
            Self::Unwritten(chunk) => Ok(chunk.joined()),
            Self::Memory(bytes) => Ok(bytes.clone()),
        }
    }

    /// The first bytes of `range`, which must not be empty. At most `read_len` are read from a file.
    pub async fn read(&self, range: Range<u64>, read_len: u64) -> io::Result<Bytes> {
        let wanted = range.end - range.start;
        let piece = match self {
            Self::File(file) => return file.read(range.start, wanted.min(read_len) as usize).await,
            Self::Unwritten(chunk) => ChunkBytes::piece_at(&chunk.pieces, range.start),
            Self::Memory(bytes) => ChunkBytes::piece_at(std::slice::from_ref(bytes), range.start),
        };
        let mut piece = piece.ok_or(io::ErrorKind::UnexpectedEof)?;
        piece.truncate(wanted as usize);
        Ok(piece)
    }
}

pub struct ChunkFile {
    pub file: File,
    pub len: u64,
    /// When all of it was last found in the page cache, in Unix milliseconds.
    cached_at: AtomicU64,
    pool: ReadPool,
}

impl ChunkFile {
    pub(super) fn new(file: File, len: u64, pool: ReadPool) -> Self {
        Self { file, len, cached_at: 0.into(), pool }
    }

    pub(super) fn fingerprint(&self) -> io::Result<u32> {
        fingerprint(&self.file)
    }

    /// Whether the page cache has the file from `offset` on.
    pub fn is_cached(&self, offset: u64) -> bool {
        let now = clock::unix_millis();
        if now.abs_diff(self.cached_at.load(Relaxed)) < CACHED_FOR_MS {
            return true;
        }
        let cached_from = system::cached_from(&self.file, self.len);
        if cached_from == 0 {
            self.cached_at.store(now, Relaxed);
        }
        cached_from <= offset
    }

    /// Reads on this thread if the page cache has the bytes, and on one of the disk's if not.
    pub async fn read(self: &Arc<Self>, offset: u64, len: usize) -> io::Result<Bytes> {
        if let Ok(bytes) = read_at(&self.file, offset, len, Wait::Never) {
            return Ok(bytes);
        }
        let chunk = self.clone();
        self.pool.run(move || read_at(&chunk.file, offset, len, Wait::Allowed)).await
    }

    /// Brings the file into the page cache from `offset` on, so that `sendfile` need not wait for the disk.
    pub async fn prefetch(self: Arc<Self>, offset: u64) -> io::Result<()> {
        let pool = self.pool.clone();
        let read_on = move || {
            let mut scratch = vec![0; LARGE_BUFFER];
            (offset..self.len).step_by(LARGE_BUFFER).try_for_each(|at| {
                self.file.read_exact_at(&mut scratch[..LARGE_BUFFER.min((self.len - at) as usize)], at)
            })
        };
        pool.run(read_on).await
    }
}
