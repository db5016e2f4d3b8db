//! Objects on disk, the index that finds them, and the policies that evict them.
//!
//! Memory holds only a short [`slots`] entry for each chunk. To use an object, a reader opens it, which reads its
//! metadata from a [`segment`] unless it is open already. Each zone has threads of its own for writing and evicting,
//! and each disk has some for reads, so a slow disk delays nobody else. `docs/storage.md` describes the files.

mod adopt;
mod chunk;
mod content;
pub mod data_dir;
mod departed;
mod disks;
pub mod eviction;
mod expired_tiles;
mod format_1;
mod index;
pub mod index_file;
mod listings;
mod load;
mod open_object;
mod open_objects;
pub mod records;
mod resident;
mod scrub;
pub mod segment;
#[cfg(test)]
pub mod simulated;
pub mod slots;
mod storage;
mod tombstones;
mod versions;
mod walk;
mod writer;
mod zone;

use std::{collections::BTreeMap, io, path::PathBuf, sync::Arc};

pub use adopt::Room;
pub use chunk::{Chunk, Pin, Pins};
pub use content::{ChunkFile, Content};
pub use data_dir::DataDir;
use disks::Disks;
pub use listings::Listings;
pub use open_object::OpenObject;
use tokio::sync::mpsc;
pub use tombstones::Tombstones;
pub use zone::{Usage, Zone};

use crate::{
    budget::Budget,
    config::{Size, ZoneSettings},
    object::{ObjectKey, ObjectMeta, Version},
    telemetry::Metrics,
};

/// Lost chunks that may wait for repair. Further ones are fetched when next asked for.
const REPAIR_QUEUE: usize = 1024;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{}: {error}", path.display())]
    Io { path: PathBuf, error: io::Error },
    #[error("{} is in use by another Ringside node", .0.display())]
    InUse(PathBuf),
    #[error(
        "{} holds format {found}, written by a newer Ringside; this one reads format {}. Nothing was changed",
        path.display(), data_dir::FORMAT
    )]
    NewerFormat { path: PathBuf, found: u64 },
    #[error(
        "it is {wanted}, but zone {zone} holds chunks of {stored}. Set it back, or delete {} to start the zone empty", index.display()
    )]
    ChunkSizeChanged { zone: String, wanted: Size, stored: Size, index: PathBuf },
}

impl StoreError {
    pub fn at(path: impl Into<PathBuf>) -> impl FnOnce(io::Error) -> Self {
        |error| Self::Io { path: path.into(), error }
    }
}

/// A chunk that was dropped because it failed its checksum, or that could not be written.
pub struct LostChunk {
    pub meta: Arc<ObjectMeta>,
    pub index: u32,
}

/// What all the zones of a node share.
struct Shared {
    tombstones: Arc<Tombstones>,
    versions: versions::Versions,
    residents: resident::Residents,
    budget: Arc<Budget>,
    losses: mpsc::Sender<LostChunk>,
    /// How many threads may feed a zone.
    workers: usize,
}

pub struct Store {
    zones: BTreeMap<String, Arc<Zone>>,
    shared: Arc<Shared>,
}

impl Store {
    /// Loads every zone's index. Blocks for as long as that takes.
    pub fn open(
        data_dir: &DataDir,
        zones: &BTreeMap<String, ZoneSettings>,
        tombstones: Arc<Tombstones>,
        budget: Arc<Budget>,
        workers: usize,
        metrics: &Metrics,
    ) -> Result<(Self, mpsc::Receiver<LostChunk>), StoreError> {
        let (mut store, lost) = Self::without_zones(tombstones, budget, workers);
        for (name, settings) in zones {
            let disks = Disks::open(
                settings,
                data_dir.file("zones").join(name),
                resident::descriptors() / 8 / zones.len() as u64,
            )?;
            let parts =
                zone::Parts { name, settings, disks, shared: store.shared.clone(), metrics: metrics.zone(name) };
            store.zones.insert(name.clone(), Zone::start(parts, data_dir)?);
        }
        Ok((store, lost))
    }

    fn without_zones(
        tombstones: Arc<Tombstones>,
        budget: Arc<Budget>,
        workers: usize,
    ) -> (Self, mpsc::Receiver<LostChunk>) {
        let (losses, lost) = mpsc::channel(REPAIR_QUEUE);
        let residents = resident::Residents::new(budget.clone());
        let shared = Shared { tombstones, versions: Default::default(), residents, budget, losses, workers };
        (Self { zones: BTreeMap::new(), shared: Arc::new(shared) }, lost)
    }

    /// Drops a version from every zone, since a reload may have moved its site.
    pub fn drop_version(&self, key: &ObjectKey, version: Version) {
        self.zones().for_each(|zone| zone.drop_version(key, version));
    }

    /// The same for an object that may have to be read from a disk first.
    pub async fn drop_version_and_wait(&self, key: &ObjectKey, version: Version) {
        self.tombstones().supersede(version);
        for zone in self.zones.values() {
            let _held = zone.inspect(key).await;
            zone.remove_version(key, version);
        }
    }

    /// The zone that a site names. The config guarantees that it exists.
    pub fn zone(&self, name: &str) -> &Arc<Zone> {
        &self.zones[name]
    }

    pub fn zones(&self) -> impl Iterator<Item = &Arc<Zone>> {
        self.zones.values()
    }

    pub fn tombstones(&self) -> &Arc<Tombstones> {
        &self.shared.tombstones
    }

    /// The part of the budget that keeps objects open.
    pub fn memory_tier_bytes(&self) -> u64 {
        self.shared.residents.used()
    }

    /// Finishes the queued writes and saves popularity. Blocks.
    pub fn close(&self) {
        self.zones().for_each(|zone| zone.close());
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.close();
    }
}

#[cfg(test)]
mod tests;
