//! A zone's index on disk: a snapshot of it, followed by the changes since.
//!
//! Each record stands by itself, so a damaged one costs only what it describes.

use std::{
    io,
    path::{Path, PathBuf},
};

use super::{
    DataDir, StoreError,
    data_dir::Draft,
    disks::Disks,
    format_1,
    index::{FileChunk, Index},
    records::{self, Appender, AtDamage, Ending},
    slots::{Extent, Flag, KeyHash, Kind, SlotId},
};
use crate::{
    config::Size,
    format::{Decoded, IndexRecord, IndexedFile},
    object::PurgeVector,
};

/// The file is rewritten once it is this many records longer than twice what it describes.
const SLACK: u64 = 4096;

/// An index as the disk gave it back. What it names may have gone since.
#[derive(Default)]
pub struct Restored {
    pub index: Index,
    pub swept: PurgeVector,
    /// The highest that were ever named, and so must not be used again.
    pub last_chunk: u64,
    pub last_place: u64,
}

impl Restored {
    /// What is not understood is forgotten. The zone is a cache, so that is always safe.
    pub fn apply(&mut self, record: Decoded<IndexRecord>) {
        use {Decoded::*, IndexRecord::*};
        let (index, hashed) = (&self.index, KeyHash::from_bits);
        let at = |hash, place| index.record_at(hashed(hash), place);
        match record {
            Understood(Begin { swept, .. }) => self.swept = swept,
            Understood(Added { hash, place, len, kind, object_kib, uses }) => {
                self.last_place = self.last_place.max(place);
                if kind != Kind::File && at(hash, place).is_none() {
                    index.add_record(Extent { hash: hashed(hash), kind, place, len, object_kib }, uses);
                }
            }
            Understood(Moved { hash, place, to, len }) => {
                self.last_place = self.last_place.max(to);
                at(hash, place).inspect(|&record| index.move_record(record, to, len));
            }
            Understood(FileAdded { hash, place, file }) => {
                self.last_chunk = self.last_chunk.max(file.id);
                if let Some(record) = at(hash, place).filter(|&record| index.slots[record].extent().kind == Kind::Meta)
                {
                    add_file(index, record, &file, 0, 0);
                }
            }
            Understood(Removed { hash, place }) | Unsupported(Removed { hash, place } | Moved { hash, place, .. }) => {
                at(hash, place).inspect(|&record| index.remove_record(record));
            }
            Understood(FileRemoved { hash, place, index: chunk })
            | Unsupported(FileRemoved { hash, place, index: chunk }) => {
                at(hash, place).inspect(|&record| _ = index.remove_file(record, chunk));
            }
            Unsupported(Begin { .. } | Added { .. } | FileAdded { .. }) => {}
        }
    }
}

pub fn add_file(index: &Index, record: SlotId, file: &IndexedFile, disk: u8, verified_as: u32) -> SlotId {
    let place = Extent::file_place(file.index, disk);
    let slot =
        index.slots.add(Extent { kind: Kind::File, place, len: file.len, ..index.slots[record].extent() }, file.uses);
    index.slots[slot].set(Flag::Indivisible, file.is_indivisible);
    index.add_file(record, FileChunk { id: file.id, checksum: file.checksum, slot, verified_as });
    slot
}

/// The records that would restore the one in `slot` and its files.
pub fn describe(index: &Index, slot: SlotId) -> Vec<IndexRecord> {
    let Some(Extent { hash, kind, place, len, object_kib }) = index.record(slot) else { return Vec::new() };
    let (hash, uses) = (hash.bits(), index.slots[slot].uses.packed());
    let of_file = |&FileChunk { id, checksum, slot, .. }: &FileChunk| {
        let (slot, extent) = (&index.slots[slot], index.slots[slot].extent());
        let (is_indivisible, uses) = (slot.is(Flag::Indivisible), slot.uses.packed());
        let file = IndexedFile { index: extent.chunk_index(), id, len: extent.len, checksum, is_indivisible, uses };
        IndexRecord::FileAdded { hash, place, file }
    };
    let added = IndexRecord::Added { hash, place, len, kind, object_kib, uses };
    index.with_files(slot, |files| [added].into_iter().chain(files.iter().map(of_file)).collect())
}

/// Reads as much as is intact, or else the journal of format 1. Files that it does not name are orphans.
pub fn load(
    data_dir: &DataDir,
    zone: &str,
    chunk_size: Size,
    disks: &Disks,
) -> Result<(IndexFile, Restored), StoreError> {
    let path = data_dir.file("index").join(format!("{zone}.index"));
    let (mut restored, mut stored_size, mut records, mut unsupported) = (Restored::default(), None, 0, 0);
    let mut is_understood = true;
    let ending = records::scan(&path, AtDamage::Skip, |record, _| {
        match &record {
            Decoded::Understood(IndexRecord::Begin { chunk_size, .. }) => stored_size = Some(*chunk_size),
            Decoded::Unsupported(IndexRecord::Begin { .. }) => is_understood = false,
            _ => {}
        }
        records += 1;
        unsupported += u64::from(matches!(record, Decoded::Unsupported(_)));
        if is_understood {
            restored.apply(record);
        }
    });
    if unsupported > 0 {
        tracing::warn!(
            "{} has {unsupported} records that need a newer Ringside; their objects are dropped",
            path.display()
        );
    }
    if ending == Ending::Damaged {
        tracing::warn!("{} is damaged; what the damaged records described will be fetched again", path.display());
    }
    let mut holder = path.clone();
    if let Some(journal) = format_1::open(&path) {
        disks.format_1.store(Some(journal.into()));
        if ending == Ending::Missing {
            holder = format_1::journal_path(&path);
            stored_size = format_1::restore(&path, &mut restored);
        }
    }
    let is_resized = stored_size.filter(|&stored| stored != chunk_size.0);
    if let Some(stored) = is_resized.filter(|_| restored.index.slots.alive().next().is_some()) {
        return Err(StoreError::ChunkSizeChanged {
            zone: zone.into(),
            wanted: chunk_size,
            stored: Size(stored),
            index: holder,
        });
    }
    let may_append = ending != Ending::Missing && is_resized.is_none() && is_understood;
    let file = IndexFile {
        appender: may_append.then(|| Appender::open(&path).ok()).flatten(),
        is_flawed: ending == Ending::Damaged || unsupported > 0,
        is_writable: data_dir.is_marked,
        rewrite: None,
        chunk_size,
        records,
        path,
    };
    Ok((file, restored))
}

pub struct IndexFile {
    path: PathBuf,
    chunk_size: Size,
    is_writable: bool,
    /// Absent while the file lacks something that the index has; a rewrite mends that.
    appender: Option<Appender>,
    is_flawed: bool,
    records: u64,
    rewrite: Option<Rewrite>,
}

/// A snapshot that is taken a few slots at a time, between the writer's other jobs.
struct Rewrite {
    draft: Draft,
    appender: Appender,
    /// The records before this slot have been copied, so their changes must be too.
    next: SlotId,
    records: u64,
}

impl IndexFile {
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// `change` concerns the record in `slot`.
    pub fn append(&mut self, slot: SlotId, change: &IndexRecord) {
        self.records += 1;
        self.write(|appender| appender.append(change));
        if let Some(rewrite) = self.rewrite.as_mut().filter(|rewrite| slot < rewrite.next) {
            rewrite.records += 1;
            if rewrite.appender.append(change).is_err() {
                self.rewrite = None;
            }
        }
    }

    /// Returns whether every change so far would survive the death of the process.
    pub fn flush(&mut self) -> bool {
        self.write(Appender::flush);
        self.is_current()
    }

    pub fn sync(&mut self) {
        self.write(Appender::sync);
    }

    pub fn is_current(&self) -> bool {
        self.appender.is_some()
    }

    fn write(&mut self, write: impl FnOnce(&mut Appender) -> io::Result<()>) {
        if let Some(Err(error)) = self.appender.as_mut().map(write) {
            tracing::warn!("cannot append to {}: {error}", self.path.display());
            self.appender = None;
        }
    }

    /// `described` is how many records a snapshot would have.
    pub fn needs_rewrite(&self, described: u64) -> bool {
        !self.is_current() || self.is_flawed || self.records > 2 * described + SLACK
    }

    pub fn is_rewriting(&self) -> bool {
        self.rewrite.is_some()
    }

    /// Gives up any rewrite that is under way.
    pub fn begin_rewrite(&mut self, swept: PurgeVector) -> io::Result<()> {
        self.rewrite = None;
        if !self.is_writable {
            return Err(io::Error::other("the data directory could not be marked with its new format"));
        }
        let (draft, file) = Draft::begin(&self.path)?;
        let mut appender = Appender::to(file);
        appender.append(&IndexRecord::Begin { chunk_size: self.chunk_size.0, swept })?;
        self.rewrite = Some(Rewrite { draft, appender, next: 0, records: 0 });
        Ok(())
    }

    /// Copies about `stride` records. Returns whether the new file has now taken the old one's place.
    pub fn continue_rewrite(&mut self, index: &Index, stride: u64) -> io::Result<bool> {
        let mut rewrite = self.rewrite.take().ok_or_else(|| io::Error::other("its draft could not be written"))?;
        let enough = rewrite.records.saturating_add(stride);
        while rewrite.next < index.slots.count() && rewrite.records < enough {
            for record in describe(index, rewrite.next) {
                rewrite.appender.append(&record)?;
                rewrite.records += 1;
            }
            rewrite.next += 1;
        }
        // At each stride, so that the last one has no more to wait for than the others.
        rewrite.appender.sync()?;
        if rewrite.next < index.slots.count() {
            self.rewrite = Some(rewrite);
            return Ok(false);
        }
        self.appender = None;
        rewrite.draft.publish()?;
        (self.appender, self.records, self.is_flawed) = (Some(rewrite.appender), rewrite.records, false);
        Ok(true)
    }
}
