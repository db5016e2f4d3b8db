//! The one thread that writes, evicts and journals for a zone.
//!
//! Room is made before a file is created, so the zone never holds more than its size.

use std::{
    collections::VecDeque,
    io,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
        mpsc::{Receiver, RecvTimeoutError, Sender},
    },
    time::Duration,
};

use tokio::{
    sync::{OwnedSemaphorePermit, oneshot},
    time::Instant,
};

use super::{
    Chunk, Content, Pin, Usage, Zone,
    eviction::{self, Policy},
    index::Removed,
    journal::{Journal, Record},
    resident::SMALL,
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
            next_rewrite: Instant::now(),
            next_trial: Instant::now(),
            next_save: Instant::now() + zone.settings.save_interval.0,
            zone,
        };
        writer.publish_usage();
        writer
    }

    /// `loaded` is the index's chunks at start, sorted by id.
    pub fn run(mut self, loaded: Vec<Arc<Chunk>>, jobs: &Receiver<Job>) {
        self.recover(loaded);
        let mut next_tick = Instant::now();
        loop {
            if Instant::now() >= next_tick {
                self.tick();
                next_tick = Instant::now() + TICK;
            }
            let job = jobs.try_recv().or_else(|_| {
                self.rest();
                jobs.recv_timeout(TICK)
            });
            match job {
                Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => return self.save_popularity(),
                Ok(job) => self.handle(job),
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
    }

    pub(super) fn handle(&mut self, job: Job) {
        match job {
            Job::Write(write) => self.write(write),
            Job::Meta { meta, .. } => self.record(&Record::Meta(meta)),
            Job::Delete(chunks) => self.delete(chunks),
            Job::Flush(done) => {
                self.journal.iter_mut().for_each(Journal::flush);
                let _ = done.send(());
            }
            Job::Rewrite(done) => drop(done.send(self.rewrite_journal())),
            Job::Stop => {}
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

    fn write(&mut self, Write { version, chunk, bytes, _room }: Write) {
        if chunk.is_removed() {
            return;
        }
        let footprint = self.zone.storage.footprint(chunk.size());
        let has_room = self.make_room(footprint, 1);
        // An object that cannot be resumed is evicted whole, so making room may have taken this chunk too.
        if chunk.is_removed() {
            return;
        }
        let written = has_room
            && bytes.as_ref().is_none_or(|(bytes, _)| {
                self.zone.storage.write(chunk.id, &bytes.pieces).inspect_err(|error| self.mark_failing(error)).is_ok()
            });
        if !written {
            chunk.write_failed.store(true, SeqCst);
            self.zone.metrics.skipped_writes.inc();
            let meta = self.zone.meta(&chunk.key, version);
            self.delete(self.zone.index.remove_chunk(&chunk));
            // What found no room would find none the next time either.
            return meta.iter().filter(|_| has_room).for_each(|meta| self.zone.report_lost(meta, chunk.index));
        }
        self.used_bytes += footprint;
        self.used_chunks += 1;
        chunk.written.store(true, Relaxed);
        self.record(&Record::chunk(version, &chunk));

        if let Some((bytes, stored)) = bytes {
            self.zone.failing.store(false, Relaxed);
            if chunk.size() < SMALL && self.zone.storage.is_durable() {
                self.zone.shared.residents.keep_bytes(&chunk, bytes.joined());
            }
            // These are the bytes that were summed, so the first reader need not check them.
            if chunk.size() >= SMALL
                && let Ok(super::storage::Stored::File(file)) = self.zone.storage.open(chunk.id)
            {
                chunk.verified_as.store(super::ChunkFile::new(file, chunk.size()).fingerprint().unwrap_or(0), Relaxed);
            }
            chunk.content.lock().take_if(|content| matches!(**content, Content::Unwritten(_)));
            if let Some(pin) = chunk.pin() {
                stored(pin);
            }
        }
        if chunk.is_copy() { self.copies.push_back(chunk) } else { self.policy.admit(chunk) }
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
        self.zone.congested.store(false, Relaxed);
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

    fn save_popularity(&mut self) {
        if let Some(Err(error)) = self.journal.as_mut().map(|journal| journal.save_popularity(&self.zone.index)) {
            tracing::warn!("zone {}: cannot save popularity: {error}", self.zone.name);
        }
    }

    fn publish_usage(&self) {
        *self.zone.usage.lock() = Usage { bytes: self.used_bytes, chunks: self.used_chunks };
        self.zone.metrics.bytes.set(self.used_bytes as i64);
        self.zone.metrics.chunks.set(self.used_chunks as i64);
    }
}
