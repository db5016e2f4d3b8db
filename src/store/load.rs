//! Opens an object: reads the records that the index has under its key's hash.
//!
//! A miss reads nothing. What the page cache has is read on the caller's thread, and the rest on the disk's.

use std::{
    io,
    mem::take,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
};

use bytes::Bytes;
use smallvec::SmallVec;

use super::{
    Chunk, Content, OpenObject, Zone, disks,
    index::{FileChunk, Records},
    open_object::{self, Chunks, Entry, Removed},
    segment::{self, Record},
    slots::{Extent, KeyHash, Kind, SlotId},
    storage::Wait,
};
use crate::{
    object::{Checksum, ObjectKey, ObjectMeta},
    task,
};

/// What becomes of an object's records.
#[derive(Default)]
struct Sorted {
    entries: SmallVec<[Entry; 1]>,
    unread: Removed,
    unwanted: Removed,
    /// With the metadata, if only the bytes were damaged.
    damage: Vec<(io::Error, Option<Arc<ObjectMeta>>)>,
}

impl Zone {
    /// Opens what is stored under `key`, which may be nothing, and has the memory tier keep it open.
    pub async fn open(self: &Arc<Self>, key: &ObjectKey) -> Arc<OpenObject> {
        let object = self.inspect(key).await;
        self.shared.residents.note_use(&object);
        object
    }

    /// The same for work that no client waits for, which must not displace what clients use.
    pub async fn inspect(self: &Arc<Self>, key: &ObjectKey) -> Arc<OpenObject> {
        let hash = KeyHash::of(key);
        match self.load_if_cached(hash) {
            Ok(object) => object,
            // Boxed to keep the future of a hit small.
            Err(disk) => Box::pin(self.load_from(disk, hash)).await,
        }
    }

    /// The object, if someone holds it open.
    pub fn held(&self, key: &ObjectKey) -> Option<Arc<OpenObject>> {
        self.objects.get(KeyHash::of(key))
    }

    /// Changes an object at once if it can be opened without waiting, as it can if the caller holds it; else soon.
    pub(super) fn edit(
        self: &Arc<Self>,
        key: &ObjectKey,
        change: impl FnOnce(&Arc<Self>, &Arc<OpenObject>) + Send + 'static,
    ) {
        let hash = KeyHash::of(key);
        match self.load_if_cached(hash) {
            Ok(object) => change(self, &object),
            Err(disk) => {
                let zone = self.clone();
                task::spawn(async move { change(&zone, &zone.load_from(disk, hash).await) });
            }
        }
    }

    async fn load_from(self: &Arc<Self>, disk: u8, hash: KeyHash) -> Arc<OpenObject> {
        let zone = self.clone();
        let loaded = self.disks[disk].pool.run(move || Ok(zone.load_waiting(hash))).await;
        // A disk that hangs makes a miss of it.
        loaded.unwrap_or_else(|_| self.load_with(hash, |_| Err(io::ErrorKind::TimedOut.into())))
    }

    /// Blocks.
    pub(super) fn load_waiting(&self, hash: KeyHash) -> Arc<OpenObject> {
        self.load_with(hash, |extent| self.disks.read_record(extent.place, extent.len, Wait::Allowed))
    }

    fn load_with(&self, hash: KeyHash, read: impl Fn(&Extent) -> io::Result<Bytes>) -> Arc<OpenObject> {
        loop {
            let records = self.index.records(hash);
            let read = records.iter().map(|(_, extent)| segment::decode(&read(extent)?)).collect();
            if let Some(object) = self.install(hash, &records, read) {
                return object;
            }
        }
    }

    /// Fails with the disk that would have to be waited for.
    fn load_if_cached(&self, hash: KeyHash) -> Result<Arc<OpenObject>, u8> {
        if let Some(object) = self.objects.get(hash) {
            return Ok(object);
        }
        let records = self.index.records(hash);
        let read = |(_, extent): &(_, Extent)| match self.disks.read_record(extent.place, extent.len, Wait::Never) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Err(self.disks.home(extent.place).unwrap_or(0)),
            bytes => Ok(bytes.and_then(|bytes| segment::decode(&bytes))),
        };
        self.install(hash, &records, records.iter().map(read).collect::<Result<_, _>>()?).ok_or(0)
    }

    /// Fails if the writer has changed the object's records since they were looked up.
    fn install(
        &self,
        hash: KeyHash,
        records: &Records,
        read: SmallVec<[io::Result<Record>; 1]>,
    ) -> Option<Arc<OpenObject>> {
        let mut sorted = Sorted::default();
        let object = self.objects.get_or_open(hash, || {
            (self.index.records(hash) == *records).then_some(())?;
            let object = Arc::new_cyclic(|object| {
                records
                    .iter()
                    .zip(read)
                    .for_each(|(&(slot, extent), read)| self.sort(object, slot, extent, read, &mut sorted));
                OpenObject::new(self.objects.clone(), hash, take(&mut sorted.entries), take(&mut sorted.unread))
            });
            // Before anyone can give the writer another job for this object.
            sorted.unwanted.iter().for_each(|chunk| chunk.mark_removed());
            self.delete(&object, take(&mut sorted.unwanted));
            Some(object)
        })?;
        for (error, meta) in sorted.damage {
            self.metrics.damaged_chunks.inc();
            match &meta {
                Some(meta) => self.report_lost(meta, 0),
                None => self.note_departure(hash),
            }
            let what = meta.map_or("an object".into(), |meta| format!("{:?}", meta.key));
            tracing::warn!("zone {}: dropped {what}: {error}", self.name);
        }
        Some(object)
    }

    fn sort(
        &self,
        object: &Weak<OpenObject>,
        slot: SlotId,
        extent: Extent,
        read: io::Result<Record>,
        sorted: &mut Sorted,
    ) {
        let (meta, body) = match read {
            Ok(Record { meta, body: Some(Err(error)) }) => (Err((error, Some(meta))), None),
            Ok(Record { meta, body })
                if KeyHash::of(&meta.key) == extent.hash && body.is_some() == (extent.kind == Kind::Packed) =>
            {
                (Ok(meta), body.and_then(Result::ok))
            }
            Ok(_) => (Err((io::Error::other("another record is in its place"), None)), None),
            Err(error) => (Err((error, None)), None),
        };
        let mut chunks = self.chunks_of(object, slot, extent, body);
        let meta = match meta {
            Ok(meta) => self.with_known_purges(meta),
            Err((error, _)) if disks::is_transient(&error) => return sorted.unread.extend(chunks),
            Err(damage) => {
                sorted.damage.push(damage);
                return sorted.unwanted.extend(chunks);
            }
        };
        let is_usable = meta.length.is_some() && !self.shared.tombstones.is_dead(&meta);
        let fits =
            |chunk: &Chunk| !chunk.has_bytes() || chunk.size() == self.chunk_size().len(chunk.index, meta.length);
        let is_wanted = |chunk: &Chunk| is_usable && fits(chunk) && open_object::belongs(&meta, chunk);
        sorted.unwanted.extend(chunks.iter().filter(|chunk| !is_wanted(chunk)).cloned());
        chunks.retain(|chunk| is_wanted(chunk));
        if chunks.is_empty() {
            return;
        }

        // A crash between two steps may leave two records of one variant.
        let entry = Entry::new(meta, chunks);
        let rank = |entry: &Entry| (entry.meta.freshness.requested_ms, entry.chunks.len());
        match sorted.entries.iter_mut().find(|twin| twin.is_variant_like(&entry.meta)) {
            Some(twin) if rank(twin) > rank(&entry) => sorted.unwanted.extend(entry.chunks),
            Some(twin) => sorted.unwanted.extend(std::mem::replace(twin, entry).chunks),
            None => sorted.entries.push(entry),
        }
    }

    fn chunks_of(
        &self,
        object: &Weak<OpenObject>,
        slot: SlotId,
        extent: Extent,
        body: Option<(Checksum, Bytes)>,
    ) -> Chunks {
        let slots = &self.index.slots;
        let chunk_in = |slot, len, checksum| {
            let extent = slots[slot].extent();
            let chunk = Chunk::new(object.clone(), slots, (extent.kind, extent.chunk_index(), len), checksum);
            chunk.set_slot(slot);
            Arc::new(chunk)
        };
        let of_file = |&FileChunk { id, checksum, slot, verified_as }: &FileChunk| {
            let extent = slots[slot].extent();
            let chunk = chunk_in(slot, extent.len, checksum);
            chunk.set_file(extent.file_disk(), id);
            chunk.verified_as.store(verified_as, Relaxed);
            chunk
        };
        match body {
            _ if extent.kind == Kind::Meta => self.index.with_files(slot, |files| files.iter().map(of_file).collect()),
            Some((checksum, bytes)) => {
                let chunk = chunk_in(slot, bytes.len() as u32, checksum);
                chunk.is_just_loaded.store(self.disks.is_durable(), Relaxed);
                *chunk.content.lock() = Some(Arc::new(Content::Memory(bytes)));
                [chunk].into()
            }
            None => [chunk_in(slot, 0, Checksum::default())].into(),
        }
    }

    /// Compaction of the purge log widens old purges, but no record is rewritten to say that it outlived them.
    pub(super) fn with_known_purges(&self, meta: Arc<ObjectMeta>) -> Arc<ObjectMeta> {
        if !self.shared.tombstones.is_purged(&meta) {
            return meta;
        }
        // The newer vector would hide a soft purge, which leaves the record as it is too.
        let meta = self.shared.tombstones.softened(meta);
        Arc::new(ObjectMeta { purge_vector: meta.purge_vector.merged(&self.swept.read()), ..ObjectMeta::clone(&meta) })
    }
}
