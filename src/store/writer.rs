//! What evicts, charges and journals for a zone. Its threads take turns at that, and write their files side by side.
//!
//! Room is made before a file is created, so the zone never holds more than its size.

use std::{
    collections::{BTreeSet, VecDeque},
    io,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
        mpsc::Sender,
    },
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::Instant,
};

use super::{
    Chunk, ChunkFile, Content, Pin, Usage, Zone,
    eviction::{self, Policy},
    index::Removed,
    journal::{Journal, Record},
    resident::SMALL,
    storage::Stored,
};
use crate::object::{ChunkBytes, ObjectMeta, Version};

/// The longest that a record waits in the journal's buffer while writes keep coming.
pub(super) const TICK: Duration = Duration::from_millis(250);

/// How often a failing disk or journal is tried again.
const RETRY: Duration = Duration::from_secs(10);

/// Copies that one eviction looks at before it takes an owned chunk.
const COPIES_TRIED: usize = 8;

pub enum Job {
    Write(Write),
    Meta {
        meta: Arc<ObjectMeta>,
        _room: Option<OwnedSemaphorePermit>,
    },
    /// Takes no room in the queue: there cannot be more of these than chunks.
    Delete(Removed),
    Flush(oneshot::Sender<()>),
    Rewrite(Sender<io::Result<()>>),
    Stop,
}

type OnStored = Box<dyn FnOnce(Pin) + Send>;

pub struct Write {
    pub version: Version,
    pub chunk: Arc<Chunk>,
    /// Absent for metadata's placeholder.
    pub bytes: Option<(Arc<ChunkBytes>, OnStored)>,
    pub _room: OwnedSemaphorePermit,
}

/// A write for which room has been made.
pub struct Begun {
    write: Write,
    ticket: u64,
}

impl Begun {
    /// Blocks. It needs no turn at the writer.
    pub fn run(&self, zone: &Zone) -> io::Result<()> {
        let Write { chunk, bytes: Some((bytes, _)), .. } = &self.write else { return Ok(()) };
        zone.storage.write(chunk.id, &bytes.pieces)?;
        if chunk.size() < SMALL && zone.storage.is_durable() {
            zone.shared.residents.keep_bytes(chunk, bytes.joined());
        } else if let Ok(Stored::File(file)) = zone.storage.open(chunk.id) {
            // These are the bytes that were summed, so the first reader need not check them.
            chunk.verified_as.store(ChunkFile::new(file, chunk.size()).fingerprint().unwrap_or(0), Relaxed);
        }
        Ok(())
    }
}

pub struct Writer {
    zone: Arc<Zone>,
    journal: Option<Journal>,
    policy: Box<dyn Policy>,
    /// Kept apart from the policy, which would hold on to them for being popular.
    copies: VecDeque<Arc<Chunk>>,
    used_bytes: u64,
    used_chunks: u64,
    /// Chunks deleted since the policy was last pruned.
    unpruned: u64,
    /// Removed chunks that a reader still pins.
    lingering: Vec<Arc<Chunk>>,
    /// The tickets of the writes that are under way, and the flushes that wait for those before theirs.
    writing: BTreeSet<u64>,
    flushes: VecDeque<(u64, oneshot::Sender<()>)>,
    next_ticket: u64,
    next_rewrite: Instant,
    next_save: Instant,
    next_trial: Instant,
}

impl Writer {
    pub fn new(zone: Arc<Zone>, journal: Option<Journal>, loaded: &[Arc<Chunk>]) -> Self {
        zone.next_id.fetch_max(loaded.iter().map(|chunk| chunk.id + 1).max().unwrap_or(0), Relaxed);
        let writer = Self {
            journal,
            policy: eviction::policy(zone.settings.policy),
            used_bytes: zone.storage.overhead()
                + loaded.iter().map(|chunk| zone.storage.footprint(chunk.size())).sum::<u64>(),
            copies: VecDeque::new(),
            used_chunks: loaded.len() as u64,
            unpruned: 0,
            lingering: Vec::new(),
            writing: BTreeSet::new(),
            flushes: VecDeque::new(),
            next_ticket: 0,
            next_rewrite: Instant::now(),
            next_trial: Instant::now(),
            next_save: Instant::now() + zone.settings.save_interval.0,
            zone,
        };
        writer.publish_usage();
        writer
    }

    /// What is returned must be run, and given to [`finish`](Self::finish).
    pub(super) fn handle(&mut self, job: Job) -> Option<Begun> {
        match job {
            Job::Write(write) => return self.begin(write),
            Job::Meta { meta, .. } => self.record(&Record::Meta(meta)),
            Job::Delete(chunks) => self.delete(chunks),
            Job::Flush(done) => {
                self.flushes.push_back((self.next_ticket, done));
                self.answer_flushes();
            }
            Job::Rewrite(done) => drop(done.send(self.rewrite_journal())),
            Job::Stop => {}
        }
        None
    }

    fn answer_flushes(&mut self) {
        let oldest = self.writing.first().copied().unwrap_or(u64::MAX);
        while let Some((_, done)) = self.flushes.pop_front_if(|(ticket, _)| *ticket <= oldest) {
            self.journal.iter_mut().for_each(Journal::flush);
            let _ = done.send(());
        }
    }

    /// Makes files and index agree, and fits them to a size that may have shrunk.
    pub(super) fn recover(&mut self, mut loaded: Vec<Arc<Chunk>>) {
        let mut on_disk = self.zone.storage.ids();
        on_disk.sort_unstable();
        let indexed: Vec<_> = loaded.iter().map(|chunk| chunk.id).collect();
        for &orphan in on_disk.iter().filter(|id| indexed.binary_search(id).is_err()) {
            let _ = self.zone.storage.remove(orphan);
        }
        for lost in loaded.iter().filter(|chunk| chunk.len > 0 && on_disk.binary_search(&chunk.id).is_err()) {
            self.delete(self.zone.index.remove_chunk(lost));
        }
        loaded.sort_by_cached_key(|chunk| chunk.last_used());
        loaded.into_iter().for_each(|chunk| self.policy.admit(chunk));
        self.make_room(0, 0);
    }

    fn begin(&mut self, write: Write) -> Option<Begun> {
        let (chunk, footprint) = (&write.chunk, self.zone.storage.footprint(write.chunk.size()));
        let has_room = !chunk.is_removed() && self.make_room(footprint, 1);
        // An object that cannot be resumed is evicted whole, so making room may have taken this chunk too.
        if chunk.is_removed() {
            return None;
        }
        if !has_room {
            self.skip(chunk);
            return None;
        }
        self.used_bytes += footprint;
        self.used_chunks += 1;
        self.writing.insert(self.next_ticket);
        self.next_ticket += 1;
        Some(Begun { write, ticket: self.next_ticket - 1 })
    }

    pub(super) fn finish(&mut self, Begun { write, ticket }: Begun, written: io::Result<()>) {
        let Write { version, chunk, bytes, _room } = write;
        match written {
            Err(error) => {
                self.mark_failing(&error);
                self.refund(&chunk);
                let meta = self.zone.meta(&chunk.key, version);
                self.skip(&chunk);
                meta.inspect(|meta| self.zone.report_lost(meta, chunk.index));
            }
            Ok(()) if chunk.is_removed() => self.release(chunk),
            Ok(()) => {
                chunk.written.store(true, Relaxed);
                self.record(&Record::chunk(version, &chunk));
                if let Some((_, stored)) = bytes {
                    self.zone.failing.store(false, Relaxed);
                    chunk.content.lock().take_if(|content| matches!(**content, Content::Unwritten(_)));
                    if let Some(pin) = chunk.pin() {
                        stored(pin);
                    }
                }
                if chunk.is_copy() { self.copies.push_back(chunk) } else { self.policy.admit(chunk) }
            }
        }
        self.writing.remove(&ticket);
        self.answer_flushes();
    }

    fn skip(&mut self, chunk: &Arc<Chunk>) {
        chunk.write_failed.store(true, SeqCst);
        self.zone.metrics.skipped_writes.inc();
        self.delete(self.zone.index.remove_chunk(chunk));
    }

    /// A copy that has cooled, or else what the policy chooses.
    fn victim(&mut self) -> Option<Arc<Chunk>> {
        let (recently, mut in_use) = (self.zone.recent_past(), 0);
        while in_use < COPIES_TRIED.min(self.copies.len())
            && let Some(copy) = self.copies.pop_front()
        {
            match (copy.is_removed(), copy.is_copy()) {
                (true, _) => {}
                (false, false) => self.policy.admit(copy),
                (false, true) if copy.last_used() < recently.start => return Some(copy),
                (false, true) => {
                    self.copies.push_back(copy);
                    in_use += 1;
                }
            }
        }
        let owned = self.policy.evict(recently.end);
        owned
            .inspect(|owned| self.zone.evicted_up_to.store(owned.last_used(), Relaxed))
            .or_else(|| self.copies.pop_front())
    }

    /// Evicts until `bytes` and `chunks` more fit. Fails if pinned chunks are in the way.
    fn make_room(&mut self, bytes: u64, chunks: u64) -> bool {
        let settings = &self.zone.settings;
        let (max_bytes, max_chunks) = (settings.size.0, settings.max_chunks.unwrap_or(u64::MAX));
        let fits = |writer: &Self| writer.used_bytes + bytes <= max_bytes && writer.used_chunks + chunks <= max_chunks;
        if !fits(self) {
            self.release_lingering();
        }
        while !fits(self) {
            let Some(victim) = self.victim() else { return false };
            self.zone.note_departure(&victim.key);
            let evicted = self.zone.index.remove_chunk(&victim);
            self.zone.metrics.evictions.inc_by(evicted.len() as u64);
            self.delete(evicted);
        }
        true
    }

    fn delete(&mut self, chunks: Removed) {
        for chunk in chunks.into_iter().filter(|chunk| chunk.written.load(Relaxed)) {
            self.record(&Record::Removed { id: chunk.id });
            self.unpruned += 1;
            self.release(chunk);
        }
    }

    fn release(&mut self, chunk: Arc<Chunk>) {
        if chunk.is_pinned() {
            return self.lingering.push(chunk);
        }
        chunk.content.lock().take();
        // A file that cannot be deleted now is an orphan at the next start.
        match self.zone.storage.remove(chunk.id) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => self.mark_failing(&error),
            _ => {}
        }
        self.refund(&chunk);
    }

    fn refund(&mut self, chunk: &Chunk) {
        self.used_bytes -= self.zone.storage.footprint(chunk.size());
        self.used_chunks -= 1;
    }

    fn release_lingering(&mut self) {
        std::mem::take(&mut self.lingering).into_iter().for_each(|chunk| self.release(chunk));
    }

    fn mark_failing(&self, error: &io::Error) {
        if !self.zone.is_failing() {
            tracing::warn!("zone {}: the disk fails ({error}); serving without storing", self.zone.name);
        }
        self.zone.failing.store(true, Relaxed);
    }

    /// Peers send a failing node nothing, so it must find out by itself when its disk works again.
    fn try_disk(&mut self) {
        let (id, len) = (self.zone.next_id.fetch_add(1, Relaxed), self.zone.chunk_size().bytes());
        if self.make_room(self.zone.storage.footprint(len), 0) {
            let storage = &self.zone.storage;
            let works = storage.write(id, &[vec![0; len as usize].into()]).and_then(|()| storage.remove(id)).is_ok();
            self.zone.failing.store(!works, Relaxed);
        }
    }

    fn record(&mut self, record: &Record) {
        self.journal.iter_mut().for_each(|journal| journal.append(record));
    }

    /// Runs whenever the queue is empty.
    pub(super) fn rest(&mut self) {
        self.journal.iter_mut().for_each(Journal::flush);
        if self.writing.is_empty() {
            self.zone.congested.store(false, Relaxed);
        }
        self.publish_usage();
    }

    pub(super) fn tick(&mut self) {
        self.journal.iter_mut().for_each(Journal::flush);
        self.release_lingering();
        if self.unpruned > self.used_chunks / 4 {
            self.policy.prune();
            self.copies.retain(|copy| !copy.is_removed());
            self.unpruned = 0;
        }
        let now = Instant::now();
        if now >= self.next_rewrite
            && self.journal.as_ref().is_some_and(Journal::needs_rewrite)
            && let Err(error) = self.rewrite_journal()
        {
            tracing::warn!("zone {}: cannot write the index: {error}", self.zone.name);
            self.next_rewrite = now + RETRY;
        }
        if now >= self.next_trial && self.zone.is_failing() {
            self.try_disk();
            self.next_trial = now + RETRY;
        }
        if now >= self.next_save {
            self.save_popularity();
            self.next_save = now + self.zone.settings.save_interval.0;
        }
        self.publish_usage();
    }

    fn rewrite_journal(&mut self) -> io::Result<()> {
        self.journal.as_mut().map_or(Ok(()), |journal| journal.rewrite(&self.zone.index))
    }

    pub(super) fn save_popularity(&mut self) {
        if let Some(Err(error)) = self.journal.as_mut().map(|journal| journal.save_popularity(&self.zone.index)) {
            tracing::warn!("zone {}: cannot save popularity: {error}", self.zone.name);
        }
    }

    fn publish_usage(&self) {
        *self.zone.usage.lock() = Usage { bytes: self.used_bytes, chunks: self.used_chunks };
        self.zone.metrics.bytes.set(self.used_bytes as i64);
        self.zone.metrics.chunks.set(self.used_chunks as i64 - self.writing.len() as i64);
    }
}
