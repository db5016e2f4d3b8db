//! A zone as its users see it: look-ups, reads and inserts.

use std::{
    io,
    ops::Range,
    os::unix::fs::FileExt,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::{
    Chunk, ChunkFile, Content, DataDir, LostChunk, Pin, Pins, Shared, StoreError,
    departed::Departed,
    index::{Index, Placed, Removed},
    journal::Journal,
    resident::SMALL,
    storage::{Storage, Stored},
    writer::{Job, Write, Writer},
    writer_threads,
};
use crate::{
    clock,
    config::ZoneSettings,
    object::{Checksum, ChunkBytes, ChunkSize, ObjectKey, ObjectMeta, Request, Tier, Version},
    telemetry::ZoneMetrics,
};

/// How long a fill waits for room in the write queue before the disk counts as slow.
const QUEUE_TIMEOUT: Duration = Duration::from_millis(500);

/// What a queued job costs beyond its bytes, which bounds the number of jobs.
const JOB_KIB: u32 = 4;

/// A copy is worth a place in a full zone if it is used this many times as often as what gives way to it.
const COPY_FACTOR: u64 = 128;

/// What the writer has charged to the zone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub bytes: u64,
    pub chunks: u64,
}

pub struct Zone {
    pub name: String,
    pub settings: ZoneSettings,
    pub(super) index: Index,
    pub(super) storage: Box<dyn Storage>,
    pub(super) shared: Arc<Shared>,
    pub metrics: ZoneMetrics,
    /// Set while the write queue is too long to wait for; the writer clears it.
    pub(super) congested: AtomicBool,
    /// Set by a failed write, and cleared by the next that succeeds.
    pub(super) failing: AtomicBool,
    /// When the last owned chunk that was evicted had last been used, in Unix microseconds.
    pub(super) evicted_up_to: AtomicU64,
    pub(super) usage: Mutex<Usage>,
    departed: Departed,
    chunk_size: ChunkSize,
    pub(super) next_id: AtomicU64,
    /// Makes sure that metadata reaches the journal before any chunk that refers to it.
    placing: Mutex<()>,
    submit: Box<dyn Fn(Job) + Send + Sync>,
    queue_kib: Arc<Semaphore>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl Zone {
    pub(super) fn open(
        name: &str,
        settings: &ZoneSettings,
        storage: Box<dyn Storage>,
        data_dir: &DataDir,
        shared: Arc<Shared>,
        metrics: ZoneMetrics,
    ) -> Result<Arc<Self>, StoreError> {
        let chunk_size = ChunkSize::new(settings.chunk_size.0).expect("the config is checked");
        let path = data_dir.file("index").join(format!("{name}.journal"));
        let (journal, index) = if storage.is_durable() {
            let (journal, index) = Journal::load(name, path.clone(), chunk_size, shared.tombstones.clone())?;
            (Some(journal), index)
        } else {
            (None, Index::new(shared.tombstones.clone(), 0))
        };
        let mut chunks = index.all_chunks();
        chunks.sort_by_cached_key(|chunk| chunk.id);
        journal.iter().for_each(|journal| journal.restore_popularity(&chunks));

        let (jobs, queue) = mpsc::channel();
        // Sending fails only once the zone is closed.
        let zone = Self::new(name, settings, storage, index, shared, metrics, move |job| drop(jobs.send(job)));
        let writer = Writer::new(zone.clone(), journal, &chunks);
        let written = zone.clone();
        let run = move || writer_threads::run(&written, writer, chunks, queue);
        let thread = thread::Builder::new().name("zone-writer".into()).spawn(run);
        *zone.writer.lock() = Some(thread.map_err(StoreError::at(path))?);
        Ok(zone)
    }

    /// `submit` takes jobs to the zone's writer.
    pub(super) fn new(
        name: &str,
        settings: &ZoneSettings,
        storage: Box<dyn Storage>,
        index: Index,
        shared: Arc<Shared>,
        metrics: ZoneMetrics,
        submit: impl Fn(Job) + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            name: name.to_owned(),
            settings: settings.clone(),
            next_id: AtomicU64::new(clock::unix_micros()),
            queue_kib: Arc::new(Semaphore::new((shared.budget.limit() / 4 / 1024) as usize + JOB_KIB as usize)),
            congested: AtomicBool::new(false),
            failing: AtomicBool::new(false),
            evicted_up_to: AtomicU64::new(clock::unix_micros()),
            usage: Mutex::default(),
            placing: Mutex::new(()),
            departed: Departed::default(),
            writer: Mutex::new(None),
            chunk_size: ChunkSize::new(settings.chunk_size.0).expect("the config is checked"),
            submit: Box::new(submit),
            index,
            storage,
            shared,
            metrics,
        })
    }

    pub fn chunk_size(&self) -> ChunkSize {
        self.chunk_size
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }

    /// Whether the disk works, and keeps up.
    pub fn takes_writes(&self) -> bool {
        !self.is_failing() && !self.congested.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    /// If the zone is full, the recent past in which a copy must be used to deserve its place.
    pub fn copy_window(&self) -> Option<Range<u64>> {
        let Usage { bytes, chunks } = self.usage();
        let is_full = bytes + self.storage.footprint(self.chunk_size.bytes()) > self.settings.size.0
            || self.settings.max_chunks.is_some_and(|most| chunks >= most);
        is_full.then(|| self.recent_past())
    }

    pub(super) fn recent_past(&self) -> Range<u64> {
        let now = clock::unix_micros();
        now - now.saturating_sub(self.evicted_up_to.load(Relaxed)) / COPY_FACTOR..now
    }

    /// Whether the object is small enough to be stored here.
    pub fn admits(&self, meta: &ObjectMeta) -> bool {
        self.admits_length(meta, meta.length.unwrap_or(0))
    }

    fn admits_length(&self, meta: &ObjectMeta, length: u64) -> bool {
        // A part of an object that cannot be resumed is of no use.
        let fits = meta.version.resumable || length <= self.settings.size.0 / 2;
        fits && self.settings.max_object_size.is_none_or(|most| length <= most.0)
    }

    /// The stored metadata that answers `request`, fresh or not.
    pub fn find(&self, request: &Request) -> Option<Arc<ObjectMeta>> {
        self.index.find(request).filter(|meta| meta.length.is_some())
    }

    pub fn meta(&self, key: &ObjectKey, version: Version) -> Option<Arc<ObjectMeta>> {
        self.index.with_entry(key, version, |entry| entry.meta.clone())
    }

    pub fn chunk(&self, meta: &ObjectMeta, index: u32) -> Option<Arc<Chunk>> {
        self.index.with_entry(&meta.key, meta.version, |entry| entry.chunk(index).cloned())?
    }

    pub fn first_missing(&self, meta: &ObjectMeta, mut chunks: Range<u32>) -> Option<u32> {
        let first = chunks.clone().next();
        let search = |entry: &super::index::Entry| chunks.find(|&index| entry.chunk(index).is_none());
        self.index.with_entry(&meta.key, meta.version, search).unwrap_or(first)
    }

    /// Pins every chunk of an object, if all are here.
    pub fn pin_all(&self, meta: &ObjectMeta) -> Option<Pins> {
        let pins = Pins::default();
        for index in self.chunk_size.covering(&(0..meta.length?)) {
            pins.add(&self.chunk(meta, index)?)?;
        }
        Some(pins)
    }

    pub fn keys(&self) -> Vec<ObjectKey> {
        self.index.keys()
    }

    /// Blocks while it walks the index.
    pub fn metas_in(&self, space: &str) -> Vec<Arc<ObjectMeta>> {
        self.index.metas_in(space)
    }

    /// Whether any variant is stored under `key`, in whole or in part.
    pub fn contains(&self, key: &ObjectKey) -> bool {
        self.index.contains(key)
    }

    /// The variants stored under `key`, each with the chunks that have bytes.
    pub fn variants(&self, key: &ObjectKey) -> Vec<(Arc<ObjectMeta>, Vec<Arc<Chunk>>)> {
        let mut variants = self.index.variants(key);
        variants.iter_mut().for_each(|(_, chunks)| chunks.retain(|chunk| chunk.index != Chunk::META_ONLY));
        variants
    }

    /// A chunk's checked content and where it was. A damaged chunk is dropped and reads as absent.
    pub async fn read(self: &Arc<Self>, meta: &Arc<ObjectMeta>, chunk: &Arc<Chunk>) -> Option<(Arc<Content>, Tier)> {
        let kept = chunk.content.lock().clone();
        if let Some(content) = kept {
            chunk.referenced.store(true, Relaxed);
            match &*content {
                Content::File(file) if is_verified(chunk, file) => return Some((content, Tier::Disk)),
                Content::File(_) => {}
                _ => return Some((content, Tier::Memory)),
            }
        }
        // Boxed to keep the future of a hit small.
        Box::pin(self.load(meta, chunk)).await.inspect_err(|error| self.report_unreadable(meta, chunk, error)).ok()
    }

    async fn load(self: &Arc<Self>, meta: &Arc<ObjectMeta>, chunk: &Arc<Chunk>) -> io::Result<(Arc<Content>, Tier)> {
        let mut file = match self.storage.open(chunk.id)? {
            Stored::Bytes(bytes) => return Ok((Arc::new(Content::Memory { bytes, _reservation: None }), Tier::Memory)),
            Stored::File(file) => ChunkFile::new(file, chunk.size()),
        };
        if !is_verified(chunk, &file) {
            let (zone, meta, chunk) = (self.clone(), meta.clone(), chunk.clone());
            // Another reader may have done it while this one waited for a thread.
            let check = move || {
                if is_verified(&chunk, &file) { Ok(file) } else { zone.verify(&meta, &chunk, &file).map(|()| file) }
            };
            file = tokio::task::spawn_blocking(check).await??;
        }
        let residents = &self.shared.residents;
        let content = match chunk.size() {
            len @ ..SMALL => residents.keep_bytes(chunk, file.read(0, len as usize).await?),
            _ => residents.keep_file(chunk, file),
        };
        Ok((content, Tier::Disk))
    }

    /// Reads the whole file, which also warms the page cache for `sendfile`. Blocks.
    pub(super) fn verify(&self, meta: &ObjectMeta, chunk: &Chunk, file: &ChunkFile) -> io::Result<()> {
        let fingerprint = file.fingerprint()?;
        let mut bytes = vec![0; chunk.len as usize];
        file.file.read_exact_at(&mut bytes, 0)?;
        // While the length was unknown, a chunk was summed as the only one if it was.
        let sum = |length| Checksum::of(&[Bytes::from(bytes)], self.chunk_size, chunk.index, length);
        let length = meta.length.or_else(|| self.meta(&meta.key, meta.version)?.length);
        if sum(length.or((chunk.size() < self.chunk_size.bytes()).then_some(chunk.size()))) != chunk.checksum {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "wrong checksum"));
        }
        chunk.verified_as.store(fingerprint, Relaxed);
        Ok(())
    }

    pub(super) fn report_unreadable(&self, meta: &Arc<ObjectMeta>, chunk: &Arc<Chunk>, error: &io::Error) {
        if matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)) {
            return;
        }
        let removed = self.index.remove_chunk(chunk);
        // If nothing was removed, an eviction came first and explains the error.
        if !removed.is_empty() {
            tracing::warn!("zone {}: dropped chunk {} of {:?}: {error}", self.name, chunk.index, meta.key);
            self.metrics.damaged_chunks.inc();
            self.delete(removed);
            self.report_lost(meta, chunk.index);
        }
    }

    /// Whether a chunk of the object may have been evicted or lost lately.
    pub fn may_have_lost(&self, key: &ObjectKey) -> bool {
        self.departed.may_have(key)
    }

    pub(super) fn note_departure(&self, key: &ObjectKey) {
        self.departed.add(key.digest().short(), self.usage().chunks as usize);
    }

    pub(super) fn report_lost(&self, meta: &Arc<ObjectMeta>, index: u32) {
        self.note_departure(&meta.key);
        if index != Chunk::META_ONLY {
            let _ = self.shared.losses.try_send(LostChunk { meta: meta.clone(), index });
        }
    }

    /// Makes a chunk readable at once and queues its write. Returns it, if the zone has taken it.
    ///
    /// `stored` is called once the bytes need no longer be held, and never if the write fails.
    pub async fn insert(
        &self,
        meta: &Arc<ObjectMeta>,
        index: u32,
        bytes: Arc<ChunkBytes>,
        stored: impl FnOnce(Pin) + Send + 'static,
    ) -> Option<Arc<Chunk>> {
        let len = bytes.size();
        if !self.admits_length(meta, meta.length.unwrap_or(self.chunk_size.start(index) + len)) {
            return None;
        }
        let Some(room) = self.queue_room(len).await else {
            self.metrics.skipped_writes.inc();
            self.report_lost(meta, index);
            return None;
        };
        let chunk = self.new_chunk(meta, index, len as u32, bytes.checksum);
        *chunk.content.lock() = Some(Arc::new(Content::Unwritten(bytes.clone())));
        let placed = self.place(meta, Some(chunk.clone()))?;
        if Arc::ptr_eq(&placed, &chunk) {
            let write = Write { version: meta.version, chunk, bytes: Some((bytes, Box::new(stored))), _room: room };
            self.send(Job::Write(write));
        } else if let Some(pin) = placed.pin() {
            stored(pin);
        }
        Some(placed)
    }

    /// Stores metadata that has no bytes: an empty object's, or the answer to a HEAD.
    pub fn insert_meta(&self, meta: &Arc<ObjectMeta>) {
        if self.meta(&meta.key, meta.version).is_some() {
            return self.update_meta(meta);
        }
        let Ok(room) = self.queue_kib.clone().try_acquire_many_owned(JOB_KIB) else {
            return self.metrics.skipped_writes.inc();
        };
        let chunk = self.new_chunk(meta, Chunk::META_ONLY, 0, Checksum::default());
        if self.place(meta, Some(chunk.clone())).is_some_and(|placed| Arc::ptr_eq(&placed, &chunk)) {
            self.send(Job::Write(Write { version: meta.version, chunk, bytes: None, _room: room }));
        }
    }

    /// Renews the stored metadata of this version, or drops an older version.
    pub fn update_meta(&self, meta: &Arc<ObjectMeta>) {
        self.place(meta, None);
    }

    /// Returns once the writer has dealt with all that was inserted before, and has journalled it.
    pub async fn flush(&self) {
        let (done, flushed) = oneshot::channel();
        self.send(Job::Flush(done));
        let _ = flushed.await;
    }

    /// Frees the space of purged objects. Blocks while it walks the index.
    pub fn sweep(&self) {
        self.keys().iter().for_each(|key| self.delete(self.index.sweep(key, false)));
    }

    /// Sweeps, gives every survivor the newest purge vector, and saves that. Blocks.
    pub fn advance_vectors(&self) -> io::Result<()> {
        self.keys().iter().for_each(|key| self.delete(self.index.sweep(key, true)));
        let (done, result) = mpsc::channel();
        self.send(Job::Rewrite(done));
        result.recv().map_err(io::Error::other)?
    }

    pub(super) fn close(&self) {
        self.send(Job::Stop);
        if let Some(writer) = self.writer.lock().take() {
            let _ = writer.join();
            self.storage.close();
        }
    }

    fn new_chunk(&self, meta: &ObjectMeta, index: u32, len: u32, checksum: Checksum) -> Arc<Chunk> {
        Arc::new(Chunk::new(self.next_id.fetch_add(1, Relaxed), meta, index, len, checksum, clock::unix_micros()))
    }

    fn place(&self, meta: &Arc<ObjectMeta>, chunk: Option<Arc<Chunk>>) -> Option<Arc<Chunk>> {
        let _in_order = self.placing.lock();
        let Placed { meta: renewed, chunk, removed, doubted } = self.index.place(meta, chunk);
        self.delete(removed);
        doubted.into_iter().for_each(|index| self.report_lost(meta, index));
        if let Some(meta) = renewed {
            let room = self.queue_kib.clone().try_acquire_many_owned(JOB_KIB).ok();
            // A renewal that finds the queue full is lost at a restart, and costs a revalidation.
            if chunk.is_some() || room.is_some() {
                self.send(Job::Meta { meta, _room: room });
            }
        }
        chunk
    }

    async fn queue_room(&self, len: u64) -> Option<OwnedSemaphorePermit> {
        let kib = (len / 1024) as u32 + JOB_KIB;
        if self.congested.load(Relaxed) {
            return self.queue_kib.clone().try_acquire_many_owned(kib).ok();
        }
        let room = tokio::time::timeout(QUEUE_TIMEOUT, self.queue_kib.clone().acquire_many_owned(kib)).await;
        room.inspect_err(|_| self.congested.store(true, Relaxed)).ok()?.ok()
    }

    pub(super) fn delete(&self, removed: Removed) {
        if !removed.is_empty() {
            self.send(Job::Delete(removed));
        }
    }

    fn send(&self, job: Job) {
        (self.submit)(job);
    }
}

fn is_verified(chunk: &Chunk, file: &ChunkFile) -> bool {
    file.fingerprint().is_ok_and(|fingerprint| fingerprint == chunk.verified_as.load(Relaxed))
}
