//! Reads a zone of format 1, which had a journal of all metadata and a file for every chunk.
//!
//! Nothing is written for that. The index points into the journal as it would into a segment, and the writer moves
//! the records out as it finds time and room.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use super::{
    index_file::{self, Restored},
    records::{self, AtDamage, Ending},
    slots::{Extent, KeyHash, Kind, Uses},
};
use crate::{
    format::{Decoded, IndexedFile, JournalRecord, Popularity},
    object::Version,
};

pub fn journal_path(index: &Path) -> PathBuf {
    index.with_extension("journal")
}

pub fn open(index: &Path) -> Option<File> {
    File::open(journal_path(index)).ok()
}

pub fn remove(index: &Path) -> io::Result<()> {
    let _ = fs::remove_file(index.with_extension("popularity"));
    fs::remove_file(journal_path(index))
}

#[derive(Default)]
struct Replay {
    chunk_size: Option<u64>,
    /// The latest metadata of each version, if that has a length, and its chunks.
    entries: Vec<(Option<Extent>, Vec<IndexedFile>)>,
    positions: HashMap<Version, usize>,
    removed: HashSet<u64>,
}

impl Replay {
    fn apply(&mut self, record: Decoded<JournalRecord>, bytes: std::ops::Range<u64>) {
        use {Decoded::*, JournalRecord::*};
        match record {
            Understood(Begin { chunk_size }) => self.chunk_size = Some(chunk_size),
            Understood(Meta(meta)) => {
                let at = *self.positions.entry(meta.version).or_insert(self.entries.len());
                self.entries.resize_with(self.entries.len().max(at + 1), Default::default);
                let (hash, len) = (KeyHash::of(&meta.key), (bytes.end - bytes.start) as u32);
                self.entries[at].0 = meta.length.map(|length| Extent {
                    hash,
                    kind: Kind::Meta,
                    place: bytes.start,
                    len,
                    object_kib: Extent::kib(length),
                });
            }
            Understood(Chunk { version, id, index, len, checksum }) => {
                if let Some(&at) = self.positions.get(&version) {
                    // An id is about the time of its making, which stands in for a last use.
                    let (is_indivisible, uses) = (!version.resumable, Uses::pack(id, 0, 0));
                    self.entries[at].1.reserve_exact(usize::from(index == 0));
                    self.entries[at].1.push(IndexedFile { index, id, len, checksum, is_indivisible, uses });
                }
            }
            Understood(Removed { id }) | Unsupported(Removed { id } | Chunk { id, .. }) => _ = self.removed.insert(id),
            Unsupported(Meta(meta)) => {
                _ = self.positions.remove(&meta.version).inspect(|&at| self.entries[at].0 = None)
            }
            Unsupported(Begin { .. }) => self.chunk_size = None,
        }
    }
}

/// Returns the size of the chunks, if the journal says.
pub fn restore(index_path: &Path, Restored { index, last_chunk, .. }: &mut Restored) -> Option<u64> {
    let (mut replay, path) = (Replay::default(), journal_path(index_path));
    if records::scan(&path, AtDamage::Stop, |record, bytes| replay.apply(record, bytes)) == Ending::Damaged {
        tracing::warn!("{} is damaged; later chunks will be fetched again", path.display());
    }
    let (chunk_size, mut uses) = (replay.chunk_size?, HashMap::new());
    drop(replay.positions);
    records::read(&index_path.with_extension("popularity"), |Popularity { id, hits, last_used }| {
        uses.insert(id, Uses::pack(last_used, hits, hits));
    });
    for (extent, mut chunks) in replay.entries {
        *last_chunk = chunks.iter().map(|chunk| chunk.id).fold(*last_chunk, u64::max);
        chunks.retain(|chunk| !replay.removed.contains(&chunk.id));
        chunks.iter_mut().for_each(|chunk| chunk.uses = uses.get(&chunk.id).copied().unwrap_or(chunk.uses));
        let Some((extent, first)) = extent.zip(chunks.first()) else { continue };
        let mut files = chunks.iter().filter(|chunk| chunk.index != Extent::NO_INDEX).peekable();
        let kind = if files.peek().is_some() { Kind::Meta } else { Kind::Bodiless };
        let record = index.add_record(Extent { kind, ..extent }, first.uses);
        files.for_each(|file| _ = index_file::add_file(index, record, file, 0, 0));
    }
    Some(chunk_size)
}
