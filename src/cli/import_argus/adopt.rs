//! Verifies one of Argus's files and copies it into a zone, a chunk at a time.
//!
//! A file is read twice, so that nothing is stored before its hash is known to match, and whatever
//! a kill leaves behind is sound. Nothing is ever evicted: the most valuable files come first.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use tokio::sync::oneshot;

use super::state::Uses;
use crate::{
    budget::{Budget, Need},
    cli::Exit,
    object::{Algorithm, Checksum, ChunkBytes, Failure, ObjectKey, ObjectMeta, Verification, multihash},
    site::joystream::{Asset, SNIFF_LEN},
    store::{Room, Store, Tombstones, Zone},
    task,
    upstream::Timing,
};

/// Left free on the disk, for the index and for an Argus that is still running.
const DISK_RESERVE: u64 = 64 << 20;

/// A zone skips a write that has waited half a second for its queue; an import offers it again.
const OFFERS: usize = 120;

pub enum Refusal {
    /// Why this file is left out. The next may do better.
    File(String),
    /// The zone does not take writes.
    Store,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::File(format!("cannot read it: {error}"))
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self::File(failure.detail.into())
    }
}

pub struct Adopter<'a> {
    zone: &'a Arc<Zone>,
    tombstones: &'a Tombstones,
    disks: &'a [PathBuf],
    space: &'a str,
    budget: Arc<Budget>,
    spare: Room,
}

impl<'a> Adopter<'a> {
    pub async fn new(
        store: &'a Store,
        zone: &str,
        disks: &'a [PathBuf],
        space: &'a str,
        budget: Arc<Budget>,
    ) -> Result<Self, Exit> {
        let (zone, tombstones) = (store.zone(zone), store.tombstones());
        let mut adopter = Self { zone, tombstones, disks, space, budget, spare: Room::default() };
        // Also waits until the zone has been fitted to its size.
        adopter.save().await?;
        adopter.spare = zone.spare_room();
        Ok(adopter)
    }

    /// Waits for the queued writes, and makes the index durable.
    pub async fn save(&self) -> Result<(), Exit> {
        let zone = self.zone.clone();
        task::blocking(move || zone.save())
            .await
            .map_err(|error| Exit::Failed(format!("cannot write the index: {error}")))
    }

    /// Whether the zone has the object, whole and verified.
    pub async fn holds(&self, key: &ObjectKey) -> bool {
        self.zone.inspect(key).await.variants(key).iter().any(|(meta, chunks)| {
            let count = meta.length.map(|length| self.zone.chunk_size().covering(&(0..length)).len());
            matches!(meta.verification, Verification::Verified(_)) && count == Some(chunks.len())
        })
    }

    pub async fn credit(&self, key: &ObjectKey, uses: Uses) {
        let hits = u32::try_from(uses.popularity).unwrap_or(u32::MAX).max(1);
        self.zone.inspect(key).await.inherit_uses(key, hits, uses.last_access_time.saturating_mul(1000));
    }

    pub async fn adopt(&mut self, path: &Path, asset: Option<&Asset>, uses: Uses) -> Result<(), Refusal> {
        let asset = asset.ok_or_else(|| Refusal::File("the squid knows no such object".into()))?;
        require(asset.is_accepted, "the squid says that it has not been uploaded")?;
        let content = asset.content.as_ref().map_err(Failure::clone)?;
        let file = File::open(path)?;
        let size = file.metadata()?.len();
        require(size == content.size, &format!("it has {size} bytes, but the squid says {}", content.size))?;

        let first_bytes = read(&file, 0, size.min(SNIFF_LEN as u64))?;
        let meta = asset.meta(self.space, &first_bytes, 0, self.tombstones.seen(), Timing::now())?;
        require(self.zone.admits(&meta), "it is above the zone's max_object_size (limits.maxCachedItemSize)")?;
        let object = self.zone.inspect(&meta.key).await;
        let (needed, freed) = (self.zone.room_for(size), self.zone.room_taken_by(&object, &meta.key));
        let spare = (self.spare + freed).checked_sub(needed);
        let spare = spare.ok_or_else(|| Refusal::File("the zone has no room left for it".into()))?;
        let free =
            self.disks.iter().flat_map(rustix::fs::statvfs).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        require(
            needed.bytes.saturating_add(DISK_RESERVE) <= free.min().unwrap_or(u64::MAX),
            "the disk has no room left for it",
        )?;

        let chunks = self.zone.chunk_size().covering(&(0..size));
        let checksums = chunks.map(|index| Ok(self.chunk(&file, index, size)?.1)).collect::<io::Result<Vec<_>>>()?;
        let meta = Arc::new(meta.judge(&checksums).map_err(|found| {
            let (found, wanted) = (multihash(&found), multihash(&content.hash));
            Refusal::File(format!("its hash is {found}, but the squid says {wanted}"))
        })?);
        require(matches!(meta.verification, Verification::Verified(_)), "it has too many chunks to be verified")?;

        // What a node fetched for itself may be unverified, and must not end up under this metadata.
        let remove =
            || object.variants(&meta.key).iter().for_each(|(old, _)| self.zone.remove_version(&old.key, old.version));
        remove();
        self.spare = self.spare + freed;
        self.copy(&file, &meta, &checksums).await.inspect_err(|_| remove())?;
        self.spare = spare;
        self.credit(&meta.key, uses).await;
        Ok(())
    }

    async fn copy(&self, file: &File, meta: &Arc<ObjectMeta>, checksums: &[Checksum]) -> Result<(), Refusal> {
        if checksums.is_empty() {
            self.zone.insert_meta(meta);
        }
        for (index, &verified) in (0..).zip(checksums) {
            let (bytes, checksum) = self.chunk(file, index, meta.length.unwrap_or(0))?;
            require(checksum == verified, "it changed while it was being read")?;
            let reservation = self.budget.reserve(bytes.len() as u64, Need::Now, Budget::TIMEOUT).await;
            let chunk = ChunkBytes { pieces: vec![bytes], checksum, _reservation: reservation.ok_or(Refusal::Store)? };
            self.write(meta, index, Arc::new(chunk)).await?;
        }
        if self.holds(&meta.key).await { Ok(()) } else { Err(Refusal::Store) }
    }

    /// Returns once the chunk is in its file.
    async fn write(&self, meta: &Arc<ObjectMeta>, index: u32, chunk: Arc<ChunkBytes>) -> Result<(), Refusal> {
        for _ in 0..OFFERS {
            let (stored, outcome) = oneshot::channel();
            if self.zone.insert(meta, index, chunk.clone(), move |_| stored.send(()).unwrap_or(())).await.is_some() {
                self.zone.flush().await;
                return outcome.await.map_err(|_| Refusal::Store);
            }
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        }
        Err(Refusal::Store)
    }

    fn chunk(&self, file: &File, index: u32, length: u64) -> io::Result<(Bytes, Checksum)> {
        let size = self.zone.chunk_size();
        let bytes = read(file, size.start(index), size.len(index, Some(length)))?;
        let checksum = Algorithm::Blake3.sum(std::slice::from_ref(&bytes), size, index, Some(length));
        Ok((bytes, checksum))
    }
}

fn require(holds: bool, otherwise: &str) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::File(otherwise.into())) }
}

fn read(file: &File, offset: u64, len: u64) -> io::Result<Bytes> {
    let mut bytes = vec![0; len as usize];
    file.read_exact_at(&mut bytes, offset)?;
    Ok(bytes.into())
}
