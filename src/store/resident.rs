//! Chunks that are ready to send: small ones in the memory tier, large ones as open files.

use std::{
    collections::VecDeque,
    fs::File,
    io,
    ops::Range,
    os::unix::fs::{FileExt, MetadataExt},
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use parking_lot::Mutex;

use super::{
    Chunk,
    buffer::{self, Buffer},
};
use crate::{
    budget::{Budget, Need, Reservation},
    object::ChunkBytes,
};

/// Chunks smaller than this are kept in memory; for larger ones `sendfile` is cheaper.
pub const SMALL: u64 = 64 << 10;

/// What a chunk in the memory tier costs beyond its bytes.
const OVERHEAD: u64 = 192;

/// Each open file may be mapped, and Linux allows a process 65,530 mappings.
const MAX_OPEN_FILES: u64 = 16_384;

pub enum Content {
    /// Waiting for the zone's writer.
    Unwritten(Arc<ChunkBytes>),
    Memory {
        bytes: Bytes,
        _reservation: Option<Reservation>,
    },
    File(ChunkFile),
}

impl Content {
    /// What is read from a file at once for a client, who holds it if it stalls.
    pub const READ_LEN: u64 = 64 << 10;

    /// The same for a peer, whose stream buffers more than this in any case.
    pub const PEER_READ_LEN: u64 = buffer::POOLED_LEN as u64;

    /// For a small chunk.
    pub async fn whole(&self) -> io::Result<Bytes> {
        match self {
            Self::File(file) => file.read(0, file.len as usize).await,
            Self::Unwritten(chunk) => Ok(chunk.joined()),
            Self::Memory { bytes, .. } => Ok(bytes.clone()),
        }
    }

    /// The first bytes of `range`, which must not be empty. At most `read_len` are read from a file.
    pub async fn read(&self, range: Range<u64>, read_len: u64) -> io::Result<Bytes> {
        let wanted = range.end - range.start;
        let piece = match self {
            Self::File(file) => return file.read(range.start, wanted.min(read_len) as usize).await,
            Self::Unwritten(chunk) => ChunkBytes::piece_at(&chunk.pieces, range.start),
            Self::Memory { bytes, .. } => ChunkBytes::piece_at(std::slice::from_ref(bytes), range.start),
        };
        let mut piece = piece.ok_or(io::ErrorKind::UnexpectedEof)?;
        piece.truncate(wanted as usize);
        Ok(piece)
    }
}

pub struct ChunkFile {
    pub file: Arc<File>,
    pub len: u64,
    /// The server's mapping of the file, made on first use and dropped with it.
    pub view: OnceLock<Option<Bytes>>,
}

impl ChunkFile {
    pub(super) fn new(file: File, len: u64) -> Self {
        Self { file: Arc::new(file), len, view: OnceLock::new() }
    }

    /// Changes when anyone changes the file. Never zero.
    pub(super) fn fingerprint(&self) -> io::Result<u32> {
        let status = self.file.metadata()?;
        let facts =
            [status.len() as i64, status.nlink() as i64, status.ctime(), status.ctime_nsec(), status.mtime_nsec()];
        Ok(crc32fast::hash(facts.map(i64::to_le_bytes).as_flattened()).max(1))
    }

    /// Reads on this thread if the page cache has the bytes, and on another if the disk is needed.
    pub(super) async fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut buffer = Buffer::new(len);
        if read_if_cached(&self.file, buffer.as_mut(), offset) {
            return Ok(buffer.freeze());
        }
        let file = self.file.clone();
        tokio::task::spawn_blocking(move || file.read_exact_at(buffer.as_mut(), offset).map(|()| buffer.freeze()))
            .await?
    }
}

#[cfg(target_os = "linux")]
fn read_if_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    let wanted = buffer.len();
    rustix::io::preadv2(file, &mut [io::IoSliceMut::new(buffer)], offset, rustix::io::ReadWriteFlags::NOWAIT)
        == Ok(wanted)
}

#[cfg(not(target_os = "linux"))]
fn read_if_cached(_: &File, _: &mut [u8], _: u64) -> bool {
    false
}

/// Bounds the content that chunks keep. A hit only sets a bit on its chunk.
pub struct Residents {
    memory: Mutex<Clock>,
    files: Mutex<Clock>,
    budget: Arc<Budget>,
}

impl Residents {
    pub fn new(budget: Arc<Budget>) -> Self {
        let descriptors = rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX);
        Self {
            memory: Mutex::new(Clock::new(budget.limit() / 2)),
            files: Mutex::new(Clock::new((descriptors / 4).min(MAX_OPEN_FILES))),
            budget,
        }
    }

    /// Keeps `bytes` in the memory tier, unless transfers need the memory.
    pub fn keep_bytes(&self, chunk: &Arc<Chunk>, bytes: Bytes) -> Arc<Content> {
        let cost = chunk.size() + OVERHEAD;
        let mut clock = self.memory.lock();
        clock.make_room(cost);
        let reservation = self.budget.try_reserve(cost, Need::Spare);
        let kept = reservation.is_some();
        let content = Arc::new(Content::Memory { bytes, _reservation: reservation });
        if kept {
            clock.add(chunk, &content, cost);
        }
        content
    }

    pub fn keep_file(&self, chunk: &Arc<Chunk>, file: ChunkFile) -> Arc<Content> {
        let content = Arc::new(Content::File(file));
        let mut clock = self.files.lock();
        clock.make_room(1);
        clock.add(chunk, &content, 1);
        content
    }
}

struct Clock {
    queue: VecDeque<(Arc<Chunk>, u64)>,
    used: u64,
    limit: u64,
}

impl Clock {
    fn new(limit: u64) -> Self {
        Self { queue: VecDeque::new(), used: 0, limit }
    }

    fn make_room(&mut self, cost: u64) {
        // One lap of second chances, so that constant hits cannot keep the hand turning.
        let mut chances = self.queue.len();
        while self.used + cost > self.limit
            && let Some((chunk, held)) = self.queue.pop_front()
        {
            if chances > 0 && chunk.referenced.swap(false, Relaxed) {
                chances -= 1;
                self.queue.push_back((chunk, held));
            } else {
                self.used -= held;
                chunk.content.lock().take();
            }
        }
    }

    fn add(&mut self, chunk: &Arc<Chunk>, content: &Arc<Content>, cost: u64) {
        let mut slot = chunk.content.lock();
        // Checked under the slot's lock: the writer marks a chunk before it empties the slot.
        if !chunk.is_removed() {
            *slot = Some(content.clone());
            self.queue.push_back((chunk.clone(), cost));
            self.used += cost;
        }
    }
}
