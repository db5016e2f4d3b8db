//! A zone on a storage that can be made full, read-only or slow.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use proptest::prelude::*;
use tokio::sync::oneshot;

use super::{
    storage::{Memory, Storage, Stored},
    *,
};
use crate::{
    budget::Need,
    config::PolicyKind,
    object::{Checksum, ChunkBytes},
};

const CHUNK: u64 = 64 << 10;

#[derive(Default)]
struct Faulty {
    chunks: Memory,
    error: Mutex<Option<io::ErrorKind>>,
    /// Writes wait while a test holds this.
    brake: RwLock<()>,
    used: AtomicU64,
    most_used: AtomicU64,
    most_chunks: AtomicU64,
    has_overwritten: AtomicBool,
}

impl Storage for Arc<Faulty> {
    fn write(&self, id: u64, pieces: &[Bytes]) -> io::Result<()> {
        let _moving = self.brake.read();
        self.error.lock().map_or(Ok(()), Err)?;
        self.has_overwritten.fetch_or(self.chunks.open(id).is_ok(), SeqCst);
        let footprint = self.footprint(pieces.concat().len() as u64);
        self.most_used.fetch_max(self.used.fetch_add(footprint, SeqCst) + footprint, SeqCst);
        self.most_chunks.fetch_max(self.ids().len() as u64 + 1, SeqCst);
        self.chunks.write(id, pieces)
    }

    fn open(&self, id: u64) -> io::Result<Stored> {
        self.chunks.open(id)
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        if let Stored::Bytes(bytes) = self.chunks.open(id)? {
            self.used.fetch_sub(self.footprint(bytes.len() as u64), SeqCst);
        }
        self.chunks.remove(id)
    }

    fn ids(&self) -> Vec<u64> {
        self.chunks.ids()
    }

    fn footprint(&self, len: u64) -> u64 {
        self.chunks.footprint(len)
    }

    fn overhead(&self) -> u64 {
        0
    }

    fn is_durable(&self) -> bool {
        false
    }
}

struct Rig {
    zone: Arc<Zone>,
    storage: Arc<Faulty>,
    _directory: tempfile::TempDir,
}

impl Rig {
    fn new(settings: ZoneSettings) -> Self {
        let (directory, storage, budget) =
            (tempfile::tempdir().unwrap(), Arc::<Faulty>::default(), Budget::new(64 * CHUNK));
        let residents = resident::Residents::new(budget.clone());
        let shared = Arc::new(Shared {
            workers: 1,
            versions: Default::default(),
            tombstones: Arc::default(),
            residents,
            budget,
            losses: mpsc::channel(1).0,
        });
        let (settings, data_dir) =
            (ZoneSettings { chunk_size: Size(CHUNK), ..settings }, DataDir::open(directory.path()).unwrap());
        let zone = Zone::open(
            "test",
            &settings,
            Box::new(storage.clone()),
            &data_dir,
            shared,
            Metrics::default().zone("test"),
        )
        .unwrap();
        Self { zone, storage, _directory: directory }
    }

    /// The receiver gets a pin if the chunk is written, and is closed if it is not.
    async fn insert(&self, meta: &Arc<ObjectMeta>, index: u32) -> oneshot::Receiver<Pin> {
        let len = self.zone.chunk_size().len(index, meta.length);
        let _reservation = self.zone.shared.budget.try_reserve(len, Need::Now).unwrap();
        let bytes =
            ChunkBytes { pieces: vec![vec![7; len as usize].into()], checksum: Checksum::default(), _reservation };
        let (stored, pin) = oneshot::channel();
        self.zone.insert(meta, index, Arc::new(bytes), |pin| drop(stored.send(pin))).await;
        pin
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        self.zone.close();
    }
}

#[tokio::test]
async fn a_full_or_read_only_disk_skips_and_counts_until_it_recovers() {
    let (rig, meta) = (Rig::new(ZoneSettings::default()), Arc::new(ObjectMeta::sample("/film", 9 * CHUNK)));
    rig.insert(&meta, 0).await.await.unwrap();
    for (index, error) in [(1, io::ErrorKind::StorageFull), (2, io::ErrorKind::ReadOnlyFilesystem)] {
        *rig.storage.error.lock() = Some(error);
        assert!(rig.insert(&meta, index).await.await.is_err());
        assert!(rig.zone.is_failing() && rig.zone.chunk(&meta, index).is_none());
    }
    assert_eq!(rig.zone.metrics.skipped_writes.get(), 2);
    assert!(rig.zone.read(&meta, &rig.zone.chunk(&meta, 0).unwrap()).await.is_some());

    *rig.storage.error.lock() = None;
    rig.insert(&meta, 3).await.await.unwrap();
    assert!(!rig.zone.is_failing());
}

#[test]
fn a_slow_disk_skips_what_its_queue_cannot_hold_and_serves_what_it_does() {
    let (rig, meta) = (Rig::new(ZoneSettings::default()), Arc::new(ObjectMeta::sample("/film", 100 * CHUNK)));
    let stuck = rig.storage.brake.write();
    block_on(async {
        for index in 0..100 {
            drop(rig.insert(&meta, index).await);
        }
        assert!(rig.zone.read(&meta, &rig.zone.chunk(&meta, 5).unwrap()).await.is_some());
    });
    assert!(rig.zone.shared.budget.used() <= 16 * CHUNK);
    assert!(rig.zone.metrics.skipped_writes.get() >= 84);
    drop(stuck);
}

#[tokio::test]
async fn a_pinned_chunk_stays_readable_after_its_eviction() {
    let (rig, meta) = (
        Rig::new(ZoneSettings { max_chunks: Some(2), ..ZoneSettings::default() }),
        Arc::new(ObjectMeta::sample("/film", 9 * CHUNK)),
    );
    let pin = rig.insert(&meta, 0).await.await.unwrap();
    for index in 1..5 {
        rig.insert(&meta, index).await.await.unwrap();
    }
    assert!(rig.zone.chunk(&meta, 0).is_none() && rig.zone.read(&meta, pin.chunk()).await.is_some());
    assert_eq!(rig.storage.most_chunks.load(SeqCst), 2);
}

fn block_on(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(test);
}

proptest! {
    #![proptest_config(crate::seeded(12))]

    #[test]
    fn every_policy_keeps_to_its_limits(
        operations in prop::collection::vec((0..10u8, 0..30u64, 0..4u32), 400),
        max_chunks in 3..40u64,
    ) {
        for policy in [PolicyKind::S3Fifo, PolicyKind::LruSp, PolicyKind::Slru, PolicyKind::Lru] {
            let rig = Rig::new(ZoneSettings { size: Size(10 * CHUNK), max_chunks: Some(max_chunks), policy, ..ZoneSettings::default() });
            block_on(async {
                for &(operation, object, index) in &operations {
                    let meta = Arc::new(ObjectMeta::sample(&format!("/{object}"), 1 + object.pow(3) * 10));
                    let index = index.min(rig.zone.chunk_size().index(meta.length.unwrap() - 1));
                    match operation {
                        0 => rig.zone.remove_version(&meta.key, meta.version),
                        1..5 => rig.zone.chunk(&meta, index).iter().for_each(|chunk| chunk.touch(crate::clock::unix_micros())),
                        _ => drop(rig.insert(&meta, index).await.await.expect("a policy can always make room")),
                    }
                }
            });
            rig.zone.close();
            let indexed = rig.zone.index.all_chunks().len();
            prop_assert!(rig.storage.most_used.load(SeqCst) <= 10 * CHUNK && rig.storage.most_chunks.load(SeqCst) <= max_chunks);
            prop_assert!(rig.zone.metrics.evictions.get() > 0 && !rig.storage.has_overwritten.load(SeqCst));
            prop_assert_eq!(rig.storage.ids().len(), indexed);
        }
    }
}
