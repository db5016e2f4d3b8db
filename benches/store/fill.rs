//! A real zone in this process.

use std::{
    ops::Range,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use ringside::internals::{
    Algorithm, Budget, ChunkBytes, DataDir, Metrics, Need, ObjectMeta, Store, Zone, ZoneSettings,
};
use tokio::runtime::{Builder, Runtime};

use crate::support::{Result, objects};

/// The index costs the same whatever a chunk holds.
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
        let (data_dir, budget) = (DataDir::open(path)?, Budget::new(32 << 20));
        let zones = [(ZONE.to_owned(), settings)].into();
        let (store, _) = Store::open(&data_dir, &zones, Arc::default(), budget.clone(), 1, &Metrics::default())?;
        Ok(Self { runtime: Builder::new_current_thread().enable_time().build()?, store, budget, _data_dir: data_dir })
    }

    pub fn zone(&self) -> &Arc<Zone> {
        self.store.zone(ZONE)
    }

    pub fn meta(&self, number: u64, length: u64) -> Arc<ObjectMeta> {
        Arc::new(objects::meta(number, length, &self.store.tombstones().seen()))
    }

    /// Inserts every chunk of these objects, each with the bytes of `body`, and returns once they are stored.
    pub fn fill(&self, numbers: Range<u64>, length: u64, body: &'static [u8]) -> Result {
        self.runtime.block_on(async {
            for number in numbers {
                self.insert(&self.meta(number, length), body).await?;
            }
            self.zone().flush().await;
            Ok(())
        })
    }

    pub async fn insert(&self, meta: &Arc<ObjectMeta>, body: &'static [u8]) -> Result {
        let zone = self.zone();
        let _held = zone.inspect(&meta.key).await;
        for index in zone.chunk_size().covering(&(0..meta.length.unwrap_or(0))) {
            let (pieces, began) = (vec![Bytes::from_static(body)], Instant::now());
            let checksum = Algorithm::needed_by(meta).sum(&pieces, zone.chunk_size(), index, meta.length);
            let _reservation = self.budget.try_reserve(body.len() as u64, Need::Now).ok_or("the budget is spent")?;
            let bytes = Arc::new(ChunkBytes { pieces, checksum, _reservation });
            // A zone whose disk is slow skips writes, but the count must be exact.
            while zone.insert(meta, index, bytes.clone(), drop).await.is_none() {
                if began.elapsed() > WRITE_TIMEOUT {
                    return Err("the zone stores nothing; is the disk full?".into());
                }
                zone.flush().await;
            }
        }
        Ok(())
    }
}
