//! A real zone in this process, filled with stubs: the index costs the same whatever a chunk holds.

use std::{
    ops::Range,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use ringside::internals::{
    Budget, Checksum, ChunkBytes, DataDir, Metrics, Need, ObjectMeta, Store, Zone, ZoneSettings,
};
use tokio::runtime::{Builder, Runtime};

use crate::support::{Result, objects};

pub const STUB: &[u8] = &[7; 64];

const ZONE: &str = "default";
const WRITE_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Filler {
    pub runtime: Runtime,
    store: Store,
    budget: Arc<Budget>,
    _data_dir: DataDir,
}

impl Filler {
    pub fn open(path: &Path, settings: ZoneSettings) -> Result<Self> {
        let (data_dir, budget) = (DataDir::open(path)?, Budget::new(256 << 20));
        let zones = [(ZONE.to_owned(), settings)].into();
        let (store, _) = Store::open(&data_dir, &zones, Arc::default(), budget.clone(), 1, &Metrics::default())?;
        Ok(Self { runtime: Builder::new_current_thread().enable_time().build()?, store, budget, _data_dir: data_dir })
    }

    pub fn zone(&self) -> &Arc<Zone> {
        self.store.zone(ZONE)
    }

    pub fn metas(&self, numbers: Range<u64>, length: u64) -> Vec<Arc<ObjectMeta>> {
        let purge_vector = self.store.tombstones().seen();
        numbers.map(|number| Arc::new(objects::meta(number, length, &purge_vector))).collect()
    }

    /// Inserts every chunk of these objects, and returns once the zone's writer has stored them.
    pub fn insert(&self, metas: &[Arc<ObjectMeta>]) -> Result {
        let (zone, unwritten) = (self.zone(), Arc::new(AtomicU64::new(0)));
        self.runtime.block_on(async {
            for meta in metas {
                for index in zone.chunk_size().covering(&(0..meta.length.unwrap_or(0))) {
                    let (bytes, began) = (self.stub(meta, index)?, Instant::now());
                    unwritten.fetch_add(1, Relaxed);
                    let count_down = || {
                        let unwritten = unwritten.clone();
                        move |_| _ = unwritten.fetch_sub(1, Relaxed)
                    };
                    // A zone whose disk is slow skips writes, but the count must be exact.
                    while !zone.insert(meta, index, bytes.clone(), count_down()).await {
                        pause(began).await?;
                    }
                }
            }
            let began = Instant::now();
            while unwritten.load(Relaxed) > 0 {
                pause(began).await?;
            }
            Ok(())
        })
    }

    fn stub(&self, meta: &ObjectMeta, index: u32) -> Result<Arc<ChunkBytes>> {
        let pieces = vec![Bytes::from_static(STUB)];
        let checksum = Checksum::of(&pieces, self.zone().chunk_size(), index, meta.length);
        let _reservation = self.budget.try_reserve(STUB.len() as u64, Need::Now).ok_or("the budget is spent")?;
        Ok(Arc::new(ChunkBytes { pieces, checksum, _reservation }))
    }
}

async fn pause(began: Instant) -> Result {
    tokio::time::sleep(Duration::from_millis(5)).await;
    if began.elapsed() < WRITE_TIMEOUT { Ok(()) } else { Err("the zone stores nothing; is the disk full?".into()) }
}
