//! A zone as its users see it: what it admits, and its reads and inserts.

use std::{
    io,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::{
    Chunk, ChunkFile, Content, DataDir, LostChunk, OpenObject, Pin, Shared, StoreError,
    departed::Departed,
    disks::{self, Disks},
    index::Index,
    index_file::{self, Restored},
    open_object::{Placed, Removed},
    open_objects::OpenObjects,
    segment::SMALL,
    slots::{Extent, KeyHash, Kind, MAX_CHUNKS, Uses},
    storage::{Stored, Wait, read_at},
    writer::{self, Job, Write, Writer},
};
use crate::{
    clock,
    config::ZoneSettings,
    object::{Checksum, ChunkBytes, ChunkSize, ObjectKey, ObjectMeta, PurgeVector, Tier},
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
    /// What may be added before anything is evicted.
    pub spare_bytes: u64,
}

pub struct Zone {
    pub name: Arc<str>,
    pub settings: ZoneSettings,
    pub metrics: ZoneMetrics,
    pub(super) index: Index,
    pub(super) objects: Arc<OpenObjects>,
    pub(super) disks: Disks,
    pub(super) shared: Arc<Shared>,
    /// The purges that everything here is known to have outlived, whatever its record says.
    pub(super) swept: RwLock<PurgeVector>,
    /// Set while the write queue is too long to wait for; the writer clears it.
    pub(super) congested: AtomicBool,
    pub(super) is_closed: AtomicBool,
    /// When the last owned chunk that was evicted had last been used, in Unix microseconds.
    pub(super) evicted_up_to: AtomicU64,
    pub(super) usage: Mutex<Usage>,
    departed: Departed,
    chunk_size: ChunkSize,
    submit: Box<dyn Fn(Job) + Send + Sync>,
    queue_kib: Arc<Semaphore>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

/// What a zone is made of.
pub(super) struct Parts<'a> {
    pub name: &'a str,
    pub settings: &'a ZoneSettings,
    pub disks: Disks,
    pub shared: Arc<Shared>,
    pub metrics: ZoneMetrics,
}

impl Zone {
    /// Reads the index, and starts the writer.
    pub(super) fn start(parts: Parts<'_>, data_dir: &DataDir) -> Result<Arc<Self>, StoreError> {
        let (file, restored) = if parts.disks.is_durable() {
            let (file, restored) = index_file::load(data_dir, parts.name, parts.settings.chunk_size, &parts.disks)?;
            (Some(file), restored)
        } else {
            (None, Restored::default())
        };
        let (jobs, queue) = writer::threads::channel();
        let (zone, writer) = Self::new(parts, restored, move |job| jobs.send(job));
        let run = move || writer::threads::run(writer.with_file(file), queue);
        let thread = thread::Builder::new().name("zone-writer".into()).spawn(run);
        *zone.writer.lock() = Some(thread.map_err(StoreError::at(data_dir.file("index")))?);
        Ok(zone)
    }

    /// `submit` must take jobs to the writer.
    pub(super) fn new(
        Parts { name, settings, disks, shared, metrics }: Parts<'_>,
        Restored { index, swept, last_chunk, last_place }: Restored,
        submit: impl Fn(Job) + Send + Sync + 'static,
    ) -> (Arc<Self>, Writer) {
        let zone = Arc::new(Self {
            name: name.into(),
            settings: settings.clone(),
            objects: OpenObjects::new(shared.tombstones.clone()),
            swept: swept.into(),
            queue_kib: Arc::new(Semaphore::new((shared.budget.limit() / 4 / 1024) as usize + JOB_KIB as usize)),
            congested: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            evicted_up_to: AtomicU64::new(clock::unix_micros()),
            usage: Mutex::default(),
            departed: Departed::default(),
            writer: Mutex::new(None),
            chunk_size: ChunkSize::new(settings.chunk_size.0).expect("the config is checked"),
            submit: Box::new(submit),
            index,
            disks,
            shared,
            metrics,
        });
        (zone.clone(), Writer::new(zone, last_chunk, last_place))
    }

    pub fn chunk_size(&self) -> ChunkSize {
        self.chunk_size
    }

    pub(super) fn max_chunks(&self) -> u64 {
        self.settings.max_chunks.unwrap_or(u64::MAX).min(MAX_CHUNKS)
    }

    /// Whether it has no disk that takes writes.
    pub fn is_failing(&self) -> bool {
        self.failing_disks() == self.disks.all.len()
    }

    pub fn failing_disks(&self) -> usize {
        self.disks.all.iter().filter(|disk| disk.is_failing()).count()
    }

    /// Whether a disk works, and keeps up.
    pub fn takes_writes(&self) -> bool {
        !self.is_failing() && !self.congested.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        *self.usage.lock()
    }

    /// If the zone is full, the recent past in which a copy must be used to deserve its place.
    pub fn copy_window(&self) -> Option<Range<u64>> {
        let Usage { spare_bytes, chunks, .. } = self.usage();
        let is_full =
            spare_bytes < self.disks[0].storage.footprint(self.chunk_size.bytes()) || chunks >= self.max_chunks();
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

    /// Whether an object of this length goes into a segment.
    pub(super) fn packs(&self, length: u64) -> bool {
        length < SMALL.min(self.chunk_size.bytes())
    }

    /// A chunk's checked content and where it was. A damaged chunk is dropped and reads as absent.
    pub async fn read(self: &Arc<Self>, meta: &Arc<ObjectMeta>, chunk: &Arc<Chunk>) -> Option<(Arc<Content>, Tier)> {
        let kept = chunk.content.lock().clone();
        if let Some(content) = kept {
            match &*content {
                Content::File(file) if is_verified(chunk, file) => {
                    chunk.referenced.store(true, Relaxed);
                    return Some((content, Tier::Disk));
                }
                Content::File(_) => {}
                _ if chunk.is_just_loaded.load(Relaxed) => {
                    chunk.is_just_loaded.store(false, Relaxed);
                    return Some((content, Tier::Disk));
                }
                _ => return Some((content, Tier::Memory)),
            }
        }
        // Boxed to keep the future of a hit small.
        let opened = Box::pin(self.open_file(meta, chunk)).await;
        opened.inspect_err(|error| self.report_unreadable(meta, chunk, error)).ok()
    }

    async fn open_file(
        self: &Arc<Self>,
        meta: &Arc<ObjectMeta>,
        chunk: &Arc<Chunk>,
    ) -> io::Result<(Arc<Content>, Tier)> {
        let content = match self.checked_file(meta, chunk, Wait::Never) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                let (zone, meta, checked) = (self.clone(), meta.clone(), chunk.clone());
                self.disks[chunk.file().0].pool.run(move || zone.checked_file(&meta, &checked, Wait::Allowed)).await?
            }
            content => content?,
        };
        Ok(match content {
            Content::File(_) => (self.shared.residents.keep_file(chunk, content), Tier::Disk),
            _ => (Arc::new(content), Tier::Memory),
        })
    }

    /// A file is checked when this process first reads it, and again if it has changed since.
    fn checked_file(&self, meta: &ObjectMeta, chunk: &Chunk, wait: Wait) -> io::Result<Content> {
        let content = self.file_of(chunk, wait)?;
        match &content {
            Content::File(file) if is_verified(chunk, file) => {}
            Content::File(_) if wait == Wait::Never => return Err(io::ErrorKind::WouldBlock.into()),
            Content::File(file) => self.verify(meta, chunk, file)?,
            _ => {}
        }
        Ok(content)
    }

    /// Unchecked.
    pub(super) fn file_of(&self, chunk: &Chunk, wait: Wait) -> io::Result<Content> {
        let (disk, id) = chunk.file();
        Ok(match self.disks[disk].storage.open(id, wait)? {
            Stored::Bytes(bytes) => Content::Memory(bytes),
            Stored::File(file) => {
                Content::File(Arc::new(ChunkFile::new(file, chunk.size(), self.disks[disk].pool.clone())))
            }
        })
    }

    /// Reads the whole file, which also warms the page cache for `sendfile`. Blocks.
    pub(super) fn verify(&self, meta: &ObjectMeta, chunk: &Chunk, file: &ChunkFile) -> io::Result<()> {
        let fingerprint = file.fingerprint()?;
        let bytes = read_at(&file.file, 0, chunk.len as usize, Wait::Allowed)?;
        // While the length was unknown, a chunk was summed as the only one if it was.
        let sum = |length| chunk.checksum.algorithm().sum(&[bytes], self.chunk_size, chunk.index, length);
        let length = meta.length.or_else(|| chunk.object.upgrade()?.meta(&meta.key, meta.version)?.length);
        if sum(length.or((chunk.size() < self.chunk_size.bytes()).then_some(chunk.size()))) != chunk.checksum {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "wrong checksum"));
        }
        chunk.verified_as.store(fingerprint, Relaxed);
        self.index.note_verified(KeyHash::of(&meta.key), chunk.index, chunk.file().1, fingerprint);
        Ok(())
    }

    pub(super) fn report_unreadable(&self, meta: &Arc<ObjectMeta>, chunk: &Arc<Chunk>, error: &io::Error) {
        let Some(object) = chunk.object.upgrade().filter(|_| !disks::is_transient(error)) else { return };
        // The reader's may have been purged, and its version fetched again.
        let meta = &object.meta(&meta.key, meta.version).unwrap_or_else(|| meta.clone());
        // If nothing was removed, an eviction came first and explains the error.
        if self.remove(&object, |object| object.remove_chunk(chunk)) {
            tracing::warn!("zone {}: dropped chunk {} of {:?}: {error}", self.name, chunk.index, meta.key);
            self.metrics.damaged_chunks.inc();
            self.report_lost(meta, chunk.index);
        }
    }

    /// Whether a chunk of the object may have been evicted or lost lately.
    pub fn may_have_lost(&self, key: &ObjectKey) -> bool {
        self.departed.may_have(KeyHash::of(key))
    }

    pub(super) fn note_departure(&self, hash: KeyHash) {
        self.departed.add(hash, self.usage().chunks as usize);
    }

    pub(super) fn report_lost(&self, meta: &Arc<ObjectMeta>, index: u32) {
        self.note_departure(KeyHash::of(&meta.key));
        if index != Extent::NO_INDEX {
            let _ = self.shared.losses.try_send(LostChunk { meta: meta.clone(), index });
        }
    }

    /// Makes a chunk readable at once and queues its write. Returns it, if the zone has taken it.
    ///
    /// `stored` is called once the bytes need no longer be held, and never if the write fails.
    pub async fn insert(
        self: &Arc<Self>,
        meta: &Arc<ObjectMeta>,
        index: u32,
        bytes: Arc<ChunkBytes>,
        stored: impl FnOnce(Pin) + Send + 'static,
    ) -> Option<Arc<Chunk>> {
        let len = bytes.size();
        if !self.admits_length(meta, meta.length.unwrap_or(self.chunk_size.start(index) + len)) {
            return None;
        }
        let object = self.inspect(&meta.key).await;
        let Some(room) = self.queue_room(len).await else {
            self.metrics.skipped_writes.inc();
            self.report_lost(meta, index);
            return None;
        };
        let kind = if meta.length == Some(len) && self.packs(len) { Kind::Packed } else { Kind::File };
        let chunk = self.new_chunk(&object, (kind, index, len as u32), bytes.checksum);
        *chunk.content.lock() = Some(Arc::new(Content::Unwritten(bytes.clone())));

        let in_order = object.changing.lock();
        let placed = self.place(&object, meta, Some(chunk.clone()))?;
        if Arc::ptr_eq(&placed, &chunk) {
            let (object, bytes) = (object.clone(), Some((bytes, Box::new(stored) as _)));
            self.send(Job::Write(Write { object, version: meta.version, chunk, bytes, _room: room }));
        } else if let Some(pin) = placed.pin() {
            drop(in_order);
            stored(pin);
        }
        Some(placed)
    }

    /// Stores metadata that has no bytes: an empty object's, or the answer to a HEAD.
    pub fn insert_meta(self: &Arc<Self>, meta: &Arc<ObjectMeta>) {
        let Ok(room) = self.queue_kib.clone().try_acquire_many_owned(JOB_KIB) else {
            self.metrics.skipped_writes.inc();
            return self.update_meta(meta);
        };
        let inserted = meta.clone();
        self.edit(&meta.key, move |zone, object| {
            let chunk = zone.new_chunk(object, (Kind::Bodiless, Extent::NO_INDEX, 0), Checksum::default());
            let _in_order = object.changing.lock();
            if zone.place(object, &inserted, Some(chunk.clone())).is_some() {
                let (object, version) = (object.clone(), inserted.version);
                zone.send(Job::Write(Write { object, version, chunk, bytes: None, _room: room }));
            }
        });
    }

    /// Renews the stored metadata of this version, or drops an older version.
    pub fn update_meta(self: &Arc<Self>, meta: &Arc<ObjectMeta>) {
        let renewed = meta.clone();
        self.edit(&meta.key, move |zone, object| {
            let _in_order = object.changing.lock();
            zone.place(object, &renewed, None);
        });
    }

    /// Returns once the writer has dealt with all that was inserted before, and has put it in the index file.
    pub async fn flush(&self) {
        let _ = self.begin_flush().await;
    }

    pub(super) fn begin_flush(&self) -> oneshot::Receiver<()> {
        let (done, flushed) = oneshot::channel();
        self.send(Job::Flush(done));
        flushed
    }

    /// Finishes the queued writes, and makes the index durable. Blocks.
    pub fn save(&self) -> io::Result<()> {
        let (done, result) = mpsc::channel();
        self.send(Job::Save(done));
        result.recv().map_err(io::Error::other)?
    }

    pub(super) fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.send(Job::Stop);
        if let Some(writer) = self.writer.lock().take() {
            let _ = writer.join();
            self.disks.all.iter().for_each(|disk| disk.storage.close());
        }
    }

    fn new_chunk(&self, object: &Arc<OpenObject>, shape: (Kind, u32, u32), checksum: Checksum) -> Arc<Chunk> {
        let chunk = Chunk::new(Arc::downgrade(object), &self.index.slots, shape, checksum);
        chunk.uses().set(Uses::pack(clock::unix_micros(), 0, 0));
        Arc::new(chunk)
    }

    /// The caller holds `object.changing`.
    fn place(&self, object: &Arc<OpenObject>, meta: &Arc<ObjectMeta>, chunk: Option<Arc<Chunk>>) -> Option<Arc<Chunk>> {
        let Placed { renewed, chunk, removed, doubted } = object.place(meta, chunk);
        self.delete(object, removed);
        doubted.into_iter().for_each(|index| self.report_lost(meta, index));
        if let Some(before) = renewed {
            let packed_kib = meta.length.filter(|&length| self.packs(length)).unwrap_or(0) as u32 / 1024;
            let room = self.queue_kib.clone().try_acquire_many_owned(JOB_KIB + packed_kib).ok();
            // A mere renewal that finds the queue full is lost when its object closes, and costs a revalidation.
            if room.is_some() || (before.length, &before.verification) != (meta.length, &meta.verification) {
                self.send(Job::Renew { object: object.clone(), version: meta.version, _room: room });
            }
        }
        chunk
    }

    async fn queue_room(&self, len: u64) -> Option<OwnedSemaphorePermit> {
        let kib = (len / 1024) as u32 + JOB_KIB;
        let at_once = self.queue_kib.clone().try_acquire_many_owned(kib).ok();
        if at_once.is_some() || self.congested.load(Relaxed) {
            return at_once;
        }
        // The writer may be letting small writes gather.
        drop(self.begin_flush());
        let room = tokio::time::timeout(QUEUE_TIMEOUT, self.queue_kib.clone().acquire_many_owned(kib)).await;
        room.inspect_err(|_| self.congested.store(true, Relaxed)).ok()?.ok()
    }

    /// Has the writer delete what `take` takes out of the object. Returns whether there was anything.
    pub(super) fn remove(&self, object: &Arc<OpenObject>, take: impl FnOnce(&OpenObject) -> Removed) -> bool {
        let _in_order = object.changing.lock();
        self.delete(object, take(object))
    }

    pub(super) fn delete(&self, object: &Arc<OpenObject>, removed: Removed) -> bool {
        let is_any = !removed.is_empty();
        if is_any {
            self.send(Job::Delete(object.clone(), removed));
        }
        is_any
    }

    pub(super) fn send(&self, job: Job) {
        (self.submit)(job);
    }
}

fn is_verified(chunk: &Chunk, file: &ChunkFile) -> bool {
    file.fingerprint().is_ok_and(|fingerprint| fingerprint == chunk.verified_as.load(Relaxed))
}
