//! A zone's index on disk: a journal of metadata and chunks, and a snapshot of their popularity.
//!
//! The index is served from memory, so its file needs only appending and one sequential read.

use std::{
    collections::{HashMap, HashSet},
    io,
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{
    Chunk, StoreError, Tombstones,
    index::{Chunks, Index},
    records::{self, Appender, Ending},
};
pub use crate::format::JournalRecord as Record;
use crate::{
    config::Size,
    format::{Decoded, Popularity},
    object::{ChunkSize, ObjectMeta, PurgeVector, Version},
};

/// A journal is rewritten once it is this many records longer than twice what it describes.
const SLACK: u64 = 4096;

impl Record {
    pub fn chunk(version: Version, chunk: &Chunk) -> Self {
        Self::Chunk { version, id: chunk.id, index: chunk.index, len: chunk.len, checksum: chunk.checksum }
    }
}

pub struct Journal {
    path: PathBuf,
    chunk_size: ChunkSize,
    /// Absent while the file lacks something that the index has; a rewrite mends that.
    appender: Option<Appender>,
    records: u64,
    records_at_rewrite: u64,
}

/// The entries that a journal describes.
#[derive(Default)]
struct Replay {
    chunk_size: Option<u64>,
    entries: Vec<(Arc<ObjectMeta>, Chunks)>,
    positions: HashMap<Version, usize>,
    removed: HashSet<u64>,
    last_vector: PurgeVector,
    records: u64,
    /// Records that a later version wrote, and that this one may not use.
    unsupported: u64,
}

impl Replay {
    /// Forgets what a record is about. The zone is a cache, so that is always safe.
    fn leave_out(&mut self, record: Record) {
        self.unsupported += 1;
        match record {
            Record::Begin { .. } => self.chunk_size = None,
            Record::Meta(meta) => {
                if let Some(at) = self.positions.remove(&meta.version) {
                    self.entries[at].1.clear();
                }
            }
            Record::Chunk { id, .. } | Record::Removed { id } => {
                self.removed.insert(id);
            }
        }
    }

    fn apply(&mut self, record: Record) {
        self.records += 1;
        match record {
            Record::Begin { chunk_size } => self.chunk_size = Some(chunk_size),
            Record::Meta(mut meta) => {
                // Neighbours mostly have equal purge vectors, and can share one.
                match Arc::get_mut(&mut meta) {
                    Some(meta) if meta.purge_vector == self.last_vector => meta.purge_vector = self.last_vector.clone(),
                    _ => self.last_vector = meta.purge_vector.clone(),
                }
                let at = *self.positions.entry(meta.version).or_insert(self.entries.len());
                match self.entries.get_mut(at) {
                    Some(entry) => entry.0 = meta,
                    None => self.entries.push((meta, Chunks::new())),
                }
            }
            Record::Chunk { version, id, index, len, checksum } => {
                if let Some(&at) = self.positions.get(&version) {
                    let (meta, chunks) = &mut self.entries[at];
                    // An id is about the time of its making, which stands in for a last use.
                    let chunk = Chunk::new(id, meta, index, len, checksum, id);
                    chunk.written.store(true, Relaxed);
                    chunks.push(Arc::new(chunk));
                }
            }
            Record::Removed { id } => {
                self.removed.insert(id);
            }
        }
    }
}

impl Journal {
    /// Reads as much as is intact. Chunks that it no longer names become orphans.
    pub fn load(
        zone: &str,
        path: PathBuf,
        chunk_size: ChunkSize,
        tombstones: Arc<Tombstones>,
    ) -> Result<(Self, Index), StoreError> {
        let mut replay = Replay::default();
        let ending = records::scan(&path, |record| match record {
            Decoded::Understood(record) => replay.apply(record),
            Decoded::Unsupported(record) => replay.leave_out(record),
        });
        let Replay { chunk_size: stored, mut entries, removed, records, unsupported, .. } = replay;
        if unsupported > 0 {
            let path = path.display();
            tracing::warn!("{path} has {unsupported} records that need a newer Ringside; their objects are dropped");
        }
        if ending == Ending::Damaged {
            tracing::warn!("{} is damaged after {records} records; later chunks will be fetched again", path.display());
        }
        entries.retain_mut(|(meta, chunks)| {
            chunks.retain(|chunk| !removed.contains(&chunk.id));
            !chunks.is_empty() && meta.length.is_some()
        });
        let same_size = stored == Some(chunk_size.bytes());
        match stored {
            Some(stored) if !same_size && !entries.is_empty() => {
                let (wanted, stored) = (Size(chunk_size.bytes()), Size(stored));
                return Err(StoreError::ChunkSizeChanged { zone: zone.into(), wanted, stored, index: path });
            }
            Some(_) => {}
            None => entries.clear(),
        }

        let live = entries.iter().map(|(_, chunks)| 1 + chunks.len() as u64).sum();
        let index = Index::new(tombstones, entries.len());
        for (meta, chunks) in entries {
            index.restore(meta, chunks);
        }
        let is_current = ending == Ending::Clean && same_size && unsupported == 0;
        let appender = is_current.then(|| Appender::open(&path).ok()).flatten();
        Ok((Self { path, chunk_size, appender, records, records_at_rewrite: live }, index))
    }

    pub fn append(&mut self, record: &Record) {
        self.records += 1;
        self.write(|appender| appender.append(record));
    }

    pub fn flush(&mut self) {
        self.write(Appender::flush);
    }

    fn write(&mut self, write: impl FnOnce(&mut Appender) -> io::Result<()>) {
        if let Some(Err(error)) = self.appender.as_mut().map(write) {
            tracing::warn!("cannot append to {}: {error}", self.path.display());
            self.appender = None;
        }
    }

    pub fn needs_rewrite(&self) -> bool {
        self.appender.is_none() || self.records > 2 * self.records_at_rewrite + SLACK
    }

    pub fn rewrite(&mut self, index: &Index) -> io::Result<()> {
        let entries = index.keys().into_iter().flat_map(|key| index.variants(&key)).flat_map(|(meta, chunks)| {
            let version = meta.version;
            let written = chunks.into_iter().filter(|chunk| chunk.written.load(Relaxed));
            std::iter::once(Record::Meta(meta)).chain(written.map(move |chunk| Record::chunk(version, &chunk)))
        });
        let mut count = 0;
        let records = std::iter::once(Record::Begin { chunk_size: self.chunk_size.bytes() }).chain(entries);
        self.appender = None;
        self.appender = Some(Appender::rewrite(&self.path, records.inspect(|_| count += 1))?);
        (self.records, self.records_at_rewrite) = (count, count);
        Ok(())
    }

    pub fn save_popularity(&mut self, index: &Index) -> io::Result<()> {
        self.write(Appender::sync);
        let used = index.all_chunks().into_iter().filter(|chunk| chunk.hits() > 0);
        let records = used.map(|chunk| Popularity { id: chunk.id, hits: chunk.hits(), last_used: chunk.last_used() });
        Appender::rewrite(&self.popularity_path(), records).map(drop)
    }

    /// `chunks` must be sorted by id.
    pub fn restore_popularity(&self, chunks: &[Arc<Chunk>]) {
        let ids: Vec<_> = chunks.iter().map(|chunk| chunk.id).collect();
        records::read(&self.popularity_path(), |saved: Popularity| {
            if let Ok(at) = ids.binary_search(&saved.id) {
                chunks[at].hits.store(saved.hits, Relaxed);
                chunks[at].last_used.store(saved.last_used, Relaxed);
            }
        });
    }

    fn popularity_path(&self) -> PathBuf {
        self.path.with_extension("popularity")
    }
}
