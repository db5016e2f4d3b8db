//! A zone on storages that can be made full, read-only or slow, and that outlive it.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
        mpsc,
    },
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;

use crate::{
    budget::{Budget, Need},
    config::{Size, ZoneSettings},
    object::{Checksum, ChunkBytes, ObjectMeta},
    store::{
        DataDir, Pin, Store, Tombstones, Zone,
        disks::{Disk, Disks},
        storage::{Memory, Name, Storage, Stored, Wait},
        writer::Job,
        zone::Parts,
    },
    telemetry::Metrics,
};

pub const CHUNK: u64 = 64 << 10;

#[derive(Default)]
pub struct Faulty {
    files: Memory,
    pub error: Mutex<Option<io::ErrorKind>>,
    /// Writes wait while a test holds this.
    pub brake: RwLock<()>,
    pub used: AtomicU64,
    pub most_used: AtomicU64,
    pub most_files: AtomicU64,
    pub has_overwritten: AtomicBool,
}

impl Faulty {
    fn take(&self, pieces: &[Bytes], is_new: bool) -> io::Result<()> {
        drop(self.brake.read());
        self.error.lock().map_or(Ok(()), Err)?;
        let len = pieces.iter().map(|piece| piece.len() as u64).sum();
        let footprint = if is_new { self.files.footprint(len) } else { len };
        self.most_used.fetch_max(self.used.fetch_add(footprint, SeqCst) + footprint, SeqCst);
        Ok(())
    }

    pub fn chunk_files(&self) -> u64 {
        self.files.list().iter().filter(|name| matches!(name, Name::Chunk(_))).count() as u64
    }
}

impl Storage for Arc<Faulty> {
    fn write(&self, chunk: u64, pieces: &[Bytes]) -> io::Result<u32> {
        self.take(pieces, true)?;
        self.has_overwritten.fetch_or(self.open(chunk, Wait::Allowed).is_ok(), SeqCst);
        self.most_files.fetch_max(self.chunk_files() + 1, SeqCst);
        self.files.write(chunk, pieces)
    }

    fn open(&self, chunk: u64, wait: Wait) -> io::Result<Stored> {
        self.files.open(chunk, wait)
    }

    fn append(&self, segment: u64, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        self.take(pieces, offset == 0)?;
        self.has_overwritten.fetch_or(self.segment_len(segment).unwrap_or(0) != offset, SeqCst);
        self.files.append(segment, offset, pieces)
    }

    fn read(&self, segment: u64, offset: u64, len: usize, wait: Wait) -> io::Result<Bytes> {
        self.files.read(segment, offset, len, wait)
    }

    fn segment_len(&self, segment: u64) -> io::Result<u64> {
        self.files.segment_len(segment)
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        let len = match name {
            Name::Segment(id) => self.segment_len(id)?,
            Name::Chunk(id) => match self.open(id, Wait::Allowed)? {
                Stored::Bytes(bytes) => bytes.len() as u64,
                Stored::File(_) => unreachable!(),
            },
        };
        self.used.fetch_sub(self.footprint(len), SeqCst);
        self.files.remove(name)
    }

    fn list(&self) -> Vec<Name> {
        self.files.list()
    }

    fn footprint(&self, len: u64) -> u64 {
        self.files.footprint(len)
    }

    fn overhead(&self) -> u64 {
        0
    }

    fn is_durable(&self) -> bool {
        true
    }
}

pub struct Rig {
    pub zone: Arc<Zone>,
    pub storage: Arc<Faulty>,
    pub tombstones: Arc<Tombstones>,
    pub directory: tempfile::TempDir,
}

/// What the object's chunk holds.
pub fn content(meta: &ObjectMeta, index: u32, len: u64) -> Bytes {
    vec![meta.version.id[0].wrapping_add(index as u8); len as usize].into()
}

fn start(
    settings: &ZoneSettings,
    storage: &Arc<Faulty>,
    tombstones: &Arc<Tombstones>,
    directory: &tempfile::TempDir,
) -> Arc<Zone> {
    Zone::start(parts(settings, storage, tombstones), &DataDir::open(directory.path()).unwrap()).unwrap()
}

fn parts<'a>(settings: &'a ZoneSettings, storage: &Arc<Faulty>, tombstones: &Arc<Tombstones>) -> Parts<'a> {
    let (store, _) = Store::without_zones(tombstones.clone(), Budget::new(64 * CHUNK), 1);
    let disks = Disks::new(vec![Disk::new("faulty".into(), Box::new(storage.clone()))]);
    Parts { name: "test", settings, disks, shared: store.shared.clone(), metrics: Metrics::default().zone("test") }
}

impl Rig {
    pub fn new(settings: ZoneSettings) -> Self {
        let (directory, storage, tombstones) = (tempfile::tempdir().unwrap(), Arc::default(), Arc::default());
        let zone = start(&ZoneSettings { chunk_size: Size(CHUNK), ..settings }, &storage, &tombstones, &directory);
        Self { zone, storage, tombstones, directory }
    }

    /// Its jobs wait in the receiver, and are never done.
    pub fn without_writer() -> (Self, mpsc::Receiver<Job>) {
        let (directory, storage, tombstones) = (tempfile::tempdir().unwrap(), Arc::default(), Arc::default());
        let (settings, (submit, jobs)) = (ZoneSettings::default(), mpsc::channel());
        let submit = move |job| drop(submit.send(job));
        let (zone, _) = Zone::new(parts(&settings, &storage, &tombstones), Default::default(), submit);
        (Self { zone, storage, tombstones, directory }, jobs)
    }

    /// `meanwhile` may change the settings, and the index file at the path that it is given.
    pub fn restart(&mut self, meanwhile: impl FnOnce(&mut ZoneSettings, &std::path::Path)) {
        self.zone.close();
        let mut settings = self.zone.settings.clone();
        meanwhile(&mut settings, &self.directory.path().join("index/test.index"));
        self.zone = start(&settings, &self.storage, &self.tombstones, &self.directory);
    }

    /// The receiver gets a pin if the chunk is written, and is closed if it is not.
    pub async fn insert(&self, meta: &Arc<ObjectMeta>, index: u32) -> oneshot::Receiver<Pin> {
        let len = self.zone.chunk_size().len(index, meta.length);
        let _reservation = self.zone.shared.budget.try_reserve(len, Need::Now).unwrap();
        let bytes = ChunkBytes { pieces: vec![content(meta, index, len)], checksum: Checksum::default(), _reservation };
        let (stored, pin) = oneshot::channel();
        self.zone.insert(meta, index, Arc::new(bytes), |pin| drop(stored.send(pin))).await;
        pin
    }

    /// Whether the chunk is there. Its bytes must be right if it is.
    pub async fn has(&self, meta: &Arc<ObjectMeta>, index: u32) -> bool {
        let object = self.zone.inspect(&meta.key).await;
        let Some(chunk) = object.chunk(meta, index) else { return false };
        let Some((found, _)) = self.zone.read(meta, &chunk).await else { return false };
        assert!(found.whole().await.unwrap() == content(meta, index, self.zone.chunk_size().len(index, meta.length)));
        true
    }

    /// How many of these have their first chunk.
    pub async fn count(&self, metas: &[Arc<ObjectMeta>]) -> usize {
        let mut count = 0;
        for meta in metas {
            count += usize::from(self.has(meta, 0).await);
        }
        count
    }

    pub async fn fill(&self, metas: &[Arc<ObjectMeta>]) {
        for meta in metas {
            let stored = self.insert(meta, 0).await;
            self.zone.flush().await;
            stored.await.expect("there is always room to be made");
        }
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.zone.close();
    }
}
