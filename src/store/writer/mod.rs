//! What changes a zone's disks and its index. Its threads take turns at that, and write chunk files side by side.
//!
//! Room is made before anything is written, so the zone never holds more than its size.

mod chores;
mod compaction;
mod migration;
mod recovery;
mod room;
mod segments;
pub mod threads;

use std::{
    collections::{BTreeSet, VecDeque},
    io,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
        mpsc::Sender,
    },
};

use bytes::Bytes;
pub use chores::TICK;
use segments::{Segments, Stream};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::{
    Chunk, Content, OpenObject, Pin, Zone,
    eviction::{Fifo, Policy},
    index_file::{self, IndexFile},
    open_object::Removed,
    segment,
    slots::{Extent, KeyHash, Kind, SlotId},
    storage::Name,
};
use crate::{
    format::{IndexRecord, IndexedFile},
    object::{ChunkBytes, ObjectMeta, PurgeVector, Version},
};

pub enum Job {
    Write(Write),
    /// Writes a version's record again, with the metadata that the object has by then.
    Renew {
        object: Arc<OpenObject>,
        version: Version,
        _room: Option<OwnedSemaphorePermit>,
    },
    /// Takes no room in the queue: there cannot be more of these than chunks.
    Delete(Arc<OpenObject>, Removed),
    /// Follows the deletions of a sweep.
    Swept(PurgeVector),
    Flush(oneshot::Sender<()>),
    Save(Sender<io::Result<()>>),
    Stop,
}

type OnStored = Box<dyn FnOnce(Pin) + Send>;

pub struct Write {
    pub object: Arc<OpenObject>,
    pub version: Version,
    pub chunk: Arc<Chunk>,
    /// Absent for metadata without bytes.
    pub bytes: Option<(Arc<ChunkBytes>, OnStored)>,
    pub _room: OwnedSemaphorePermit,
}

/// A chunk file for which room has been made.
pub struct Begun {
    write: Write,
    ticket: u64,
}

impl Begun {
    /// Blocks. It needs no turn at the writer.
    pub fn run(&self, zone: &Zone) -> io::Result<()> {
        let Write { chunk, bytes: Some((bytes, _)), .. } = &self.write else { return Ok(()) };
        let (disk, id) = chunk.file();
        // These are the bytes that were summed, so the first reader need not check them.
        chunk.verified_as.store(zone.disks[disk].storage.write(id, &bytes.pieces)?, Relaxed);
        Ok(())
    }
}

/// Why something was not written.
enum Skipped {
    /// It has left its object meanwhile, perhaps to make room for itself.
    Removed,
    NoRoom,
    Failed,
}

pub struct Writer {
    zone: Arc<Zone>,
    file: Option<IndexFile>,
    /// The zone's, once the index is rid of what was swept.
    pub(super) swept: PurgeVector,
    segments: Segments,
    policy: Box<dyn Policy>,
    /// Kept apart from the policy, which would hold on to them for being popular.
    copies: Fifo,
    /// By disk.
    used_bytes: Vec<u64>,
    used_chunks: u64,
    /// Chunks deleted since the policy was last pruned.
    unpruned: u64,
    /// Removed chunks whose files a reader still pins.
    lingering: Vec<Arc<Chunk>>,
    /// The tickets of the writes that are under way, and the flushes that wait for those before theirs.
    writing: BTreeSet<u64>,
    flushes: VecDeque<(u64, oneshot::Sender<()>)>,
    next_ticket: u64,
    next_chunk: u64,
    /// Files that the index did not name at start, each with its disk.
    orphans: Vec<(u8, Name)>,
    compaction: compaction::Pace,
    migration: migration::Progress,
    chores: chores::Schedule,
}

impl Writer {
    pub fn with_file(self, file: Option<IndexFile>) -> Self {
        Self { file, ..self }
    }

    /// What is returned must be run, and given to [`finish`](Self::finish).
    pub fn handle(&mut self, job: Job) -> Option<Begun> {
        match job {
            Job::Write(write) if write.chunk.kind == Kind::File => return self.begin(write),
            Job::Write(write) => {
                let written = self.write_record(&write);
                self.conclude(write, written);
            }
            Job::Renew { object, version, .. } => drop(self.renew(&object, version)),
            Job::Delete(object, chunks) => self.delete(&object, chunks),
            Job::Swept(swept) => self.swept = swept,
            Job::Flush(done) => {
                self.flushes.push_back((self.next_ticket, done));
                self.answer_flushes();
            }
            Job::Save(done) => self.save_for(done),
            Job::Stop => {}
        }
        None
    }

    fn answer_flushes(&mut self) {
        let oldest = self.writing.first().copied().unwrap_or(u64::MAX);
        while let Some((_, done)) = self.flushes.pop_front_if(|(ticket, _)| *ticket <= oldest) {
            self.flush_index();
            let _ = done.send(());
        }
    }

    /// Writes a packed object, or metadata without bytes.
    fn write_record(&mut self, Write { object, version, chunk, bytes, .. }: &Write) -> Result<SlotId, Skipped> {
        let (meta, _) = object.for_writing(*version).ok_or(Skipped::Removed)?;
        let body = bytes.as_ref().map(|(bytes, _)| bytes.joined());
        let slot = self.add_record(meta, chunk, body.clone(), None)?;
        self.used_chunks += 1;
        *chunk.content.lock() = body.map(|body| Arc::new(Content::Memory(body)));
        Ok(slot)
    }

    /// A record for `chunk`, which is the first of its version.
    fn add_record(
        &mut self,
        meta: Arc<ObjectMeta>,
        chunk: &Chunk,
        body: Option<Bytes>,
        disk: Option<u8>,
    ) -> Result<SlotId, Skipped> {
        let (hash, object_kib) = (KeyHash::of(&meta.key), Extent::kib(meta.length.unwrap_or(chunk.size())));
        let (kind, chunks) = if chunk.kind == Kind::File { (Kind::Meta, 0) } else { (chunk.kind, 1) };
        let (place, len) = self.append_for(chunk, meta, body, chunks, disk)?;
        let uses = chunk.uses().packed();
        let slot = self.zone.index.add_record(Extent { hash, kind, place, len, object_kib }, uses);
        self.segments.add(slot, place, len);
        self.log(slot, &IndexRecord::Added { hash: hash.bits(), place, len, kind, object_kib, uses });
        Ok(slot)
    }

    fn append_for(
        &mut self,
        chunk: &Chunk,
        meta: Arc<ObjectMeta>,
        body: Option<Bytes>,
        chunks: u64,
        disk: Option<u8>,
    ) -> Result<(u64, u32), Skipped> {
        let body_len = body.as_ref().map_or(0, Bytes::len) as u64;
        let pieces = segment::encode(meta, body.map(|body| (chunk.checksum, body))).map_err(|_| Skipped::NoRoom)?;
        let len = pieces.iter().map(|piece| piece.len() as u64).sum();
        self.make_room_for(chunk, self.footprint(len), chunks)?;
        self.compaction.earn(body_len, len - body_len);
        self.append(Stream::New, disk, &pieces).ok_or(Skipped::Failed)
    }

    fn make_room_for(&mut self, chunk: &Chunk, bytes: u64, chunks: u64) -> Result<(), Skipped> {
        let has_room = !chunk.is_removed() && self.make_room(bytes, chunks);
        match (chunk.is_removed(), has_room) {
            (true, _) => Err(Skipped::Removed),
            (false, false) => Err(Skipped::NoRoom),
            (false, true) => Ok(()),
        }
    }

    fn renew(&mut self, object: &Arc<OpenObject>, version: Version) -> Option<()> {
        // A version with nothing written yet gets its latest metadata when something is.
        let (meta, chunk) = object.for_writing(version).and_then(|(meta, chunk)| Some((meta, chunk?)))?;
        let body = match chunk.content.lock().as_deref() {
            Some(Content::Memory(bytes)) if chunk.kind == Kind::Packed => Some(bytes.clone()),
            _ => None,
        };
        let record = self.zone.index.record_of(chunk.slot()?)?;
        let disk = self.zone.disks.home(self.zone.index.slots[record].extent().place);
        match self.append_for(&chunk, meta, body, 0, disk) {
            Ok((place, len)) => self.relocate(record, place, len),
            // Making room has taken that chunk, and perhaps not the others.
            Err(Skipped::Removed) => return self.renew(object, version),
            Err(Skipped::NoRoom | Skipped::Failed) => self.zone.metrics.skipped_writes.inc(),
        }
        self.zone.shared.residents.recharge(object);
        Some(())
    }

    fn begin(&mut self, write: Write) -> Option<Begun> {
        let (chunk, footprint) = (&write.chunk, self.footprint(write.chunk.size()));
        if let Err(skipped) = self.make_room_for(chunk, footprint, 1) {
            self.conclude(write, Err(skipped));
            return None;
        }
        // An object stays on one disk if it can, so that losing another costs none of it.
        let sibling = write.object.for_writing(write.version).and_then(|(_, sibling)| sibling);
        let disk = self.choose_disk(sibling.map(|sibling| sibling.file().0));
        chunk.set_file(disk, self.next_chunk);
        self.next_chunk += 1;
        self.used_bytes[usize::from(disk)] += footprint;
        self.used_chunks += 1;
        self.writing.insert(self.next_ticket);
        self.next_ticket += 1;
        Some(Begun { write, ticket: self.next_ticket - 1 })
    }

    pub fn finish(&mut self, Begun { write, ticket }: Begun, written: io::Result<()>) {
        let (chunk, (disk, _)) = (write.chunk.clone(), write.chunk.file());
        let is_on_disk = self.note_outcome(disk, written);
        let listed = if is_on_disk { self.list_file(&write) } else { Err(Skipped::Failed) };
        let is_listed = listed.is_ok();
        self.conclude(write, listed);
        match (is_listed, is_on_disk) {
            (true, _) => {}
            (false, true) => self.release(chunk),
            (false, false) => self.refund(disk, chunk.len),
        }
        self.writing.remove(&ticket);
        self.answer_flushes();
    }

    /// Puts a written file in the index, under a new record if it is its version's first.
    fn list_file(&mut self, Write { object, version, chunk, .. }: &Write) -> Result<SlotId, Skipped> {
        let (meta, sibling) = object.for_writing(*version).filter(|_| !chunk.is_removed()).ok_or(Skipped::Removed)?;
        let (zone, (disk, id)) = (self.zone.clone(), chunk.file());
        let record = match sibling.filter(|sibling| sibling.kind == Kind::File) {
            Some(sibling) => sibling.slot().and_then(|slot| zone.index.record_of(slot)).ok_or(Skipped::Failed)?,
            None => self.add_record(meta, chunk, None, Some(disk))?,
        };
        let (index, len, checksum, uses) = (chunk.index, chunk.len, chunk.checksum, chunk.uses().packed());
        let file = IndexedFile { index, id, len, checksum, is_indivisible: !version.resumable, uses };
        let slot = index_file::add_file(&zone.index, record, &file, disk, chunk.verified_as.load(Relaxed));
        let Extent { hash, place, .. } = zone.index.slots[record].extent();
        self.log(record, &IndexRecord::FileAdded { hash: hash.bits(), place, file });
        self.compaction.earn(chunk.size(), 0);
        zone.metrics.written_bytes.inc_by(chunk.size());
        Ok(slot)
    }

    fn conclude(&mut self, Write { object, version, chunk, bytes, _room }: Write, written: Result<SlotId, Skipped>) {
        match written {
            Ok(slot) => {
                let is_copy = chunk.is_copy();
                chunk.set_slot(slot);
                chunk.set_copy(is_copy);
                chunk.content.lock().take_if(|content| matches!(**content, Content::Unwritten(_)));
                if let Some(((_, stored), pin)) = bytes.zip(chunk.pin()) {
                    stored(pin);
                }
                self.admit(slot);
                self.zone.shared.residents.keep(&object);
            }
            Err(Skipped::Removed) => {}
            Err(skipped) => {
                chunk.write_failed.store(true, SeqCst);
                self.zone.metrics.skipped_writes.inc();
                let meta = object.for_writing(version).filter(|_| matches!(skipped, Skipped::Failed));
                self.delete(&object, object.remove_chunk(&chunk));
                meta.inspect(|(meta, _)| self.zone.report_lost(meta, chunk.index));
            }
        }
    }

    /// Returns whether the write succeeded.
    fn note_outcome(&self, disk: u8, written: io::Result<()>) -> bool {
        let disk = &self.zone.disks[disk];
        if let Err(error) = &written
            && !disk.is_failing()
        {
            tracing::warn!(
                "zone {}: the disk fails ({error}); serving without storing in {}",
                self.zone.name,
                disk.name
            );
        }
        disk.failing.store(written.is_err(), Relaxed);
        written.is_ok()
    }

    /// `change` concerns the record in `slot`.
    fn log(&mut self, slot: SlotId, change: &IndexRecord) {
        self.file.iter_mut().for_each(|file| file.append(slot, change));
    }

    /// Returns whether the index file has every change.
    fn flush_index(&mut self) -> bool {
        self.file.as_mut().is_none_or(IndexFile::flush)
    }
}
