//! A disk for the simulation, under the production index and writer.

use std::{collections::BTreeSet, io, sync::Arc, time::Duration};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use super::{
    LostChunk, OpenObject, Store, Tombstones, Zone,
    disks::{self, Disks},
    index_file::{self, Restored},
    segment,
    slots::KeyHash,
    storage::{Memory, Name, Storage, Stored, Wait},
    writer::{Job, TICK, Writer},
    zone::Parts,
};
use crate::{
    budget::Budget,
    config::ZoneSettings,
    format::{Decoded, IndexRecord},
    object::{ObjectKey, PurgeVector},
    task,
    telemetry::Metrics,
};

/// Outlives the node's process. Clones are the same disk.
#[derive(Clone, Default)]
pub struct Disk(pub Arc<Mutex<Platter>>);

#[derive(Default)]
pub struct Platter {
    /// For each write.
    pub delay: Duration,
    pub is_full: bool,
    /// Whether nothing is in the page cache, and the memory tier keeps nothing for long.
    pub is_cold: bool,
    files: Memory,
    /// The places to which packed objects were written.
    packed: Vec<u64>,
    damaged_files: BTreeSet<u64>,
    damaged_records: BTreeSet<u64>,
    /// What the index file would give back.
    index: Vec<IndexRecord>,
    swept: PurgeVector,
}

impl Platter {
    fn sorted_files(&self) -> Vec<Name> {
        let mut names = self.files.list();
        names.sort();
        names
    }

    fn wait(&self, wait: Wait) -> io::Result<()> {
        if self.is_cold && wait == Wait::Never { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
    }

    fn has_room(&self) -> io::Result<()> {
        if self.is_full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}

impl Disk {
    /// Spoils the bytes of one chunk, if there is one.
    pub fn damage(&self, rng: &mut fastrand::Rng) {
        let mut platter = self.0.lock();
        match rng.choice(platter.sorted_files()) {
            Some(Name::Chunk(id)) => _ = platter.damaged_files.insert(id),
            Some(Name::Segment(_)) => {
                let place = rng.choice(platter.packed.iter().copied());
                platter.damaged_records.extend(place);
            }
            None => {}
        }
    }

    /// What its files take, which is what the writer must have charged.
    pub fn bytes_held(&self) -> u64 {
        let platter = self.0.lock();
        let len = |name| match (name, &platter.files) {
            (Name::Segment(id), files) => files.segment_len(id).ok(),
            (Name::Chunk(id), files) => match files.open(id, Wait::Allowed) {
                Ok(Stored::Bytes(bytes)) => Some(bytes.len() as u64),
                _ => None,
            },
        };
        platter.files.list().into_iter().filter_map(len).map(|len| self.footprint(len)).sum()
    }

    /// The process has ended. What had been written stays.
    pub fn power_off(&self, zone: &Zone) {
        let mut platter = self.0.lock();
        let begin = IndexRecord::Begin { chunk_size: zone.chunk_size().bytes(), swept: platter.swept.clone() };
        let records = zone.index.slots.alive().flat_map(|slot| index_file::describe(&zone.index, slot));
        platter.index = [begin].into_iter().chain(records).collect();
    }

    /// A store with one zone, `default`. Its writer is a task of the current process.
    pub fn open(
        &self,
        settings: &ZoneSettings,
        tombstones: Arc<Tombstones>,
        budget: Arc<Budget>,
        metrics: &Metrics,
    ) -> (Store, mpsc::Receiver<LostChunk>) {
        let mut restored = Restored::default();
        std::mem::take(&mut self.0.lock().index)
            .into_iter()
            .for_each(|record| restored.apply(Decoded::Understood(record)));
        // No place that was damaged is used again.
        restored.last_place = self.0.lock().packed.iter().copied().fold(restored.last_place, u64::max);

        let ((mut store, lost), (jobs, queue)) =
            (Store::without_zones(tombstones, budget, 1), mpsc::unbounded_channel());
        let submit = move |job| match job {
            // Its caller blocks, which on one thread would be for ever.
            Job::Save(done) => drop(done.send(Ok(()))),
            job => drop(jobs.send(job)),
        };
        let disks = Disks::new(vec![disks::Disk::new("simulated".into(), Box::new(self.clone()))]);
        let parts =
            Parts { name: "default", settings, disks, shared: store.shared.clone(), metrics: metrics.zone("default") };
        let (zone, mut writer) = Zone::new(parts, restored, submit);
        writer.recover();
        task::spawn(self.clone().write_all(zone.clone(), writer, queue));
        store.zones.insert(zone.name.to_string(), zone);
        (store, lost)
    }

    async fn write_all(self, zone: Arc<Zone>, mut writer: Writer, mut queue: mpsc::UnboundedReceiver<Job>) {
        loop {
            if queue.is_empty() {
                writer.rest();
            }
            match timeout(TICK * 4, queue.recv()).await {
                Ok(Some(job)) => {
                    let (delay, is_write) = (self.0.lock().delay, matches!(job, Job::Write(_)));
                    let begun = writer.handle(job);
                    if is_write && !delay.is_zero() {
                        sleep(delay).await;
                    }
                    if let Some(begun) = begun {
                        let written = begun.run(&zone);
                        writer.finish(begun, written);
                    }
                }
                Ok(None) => return,
                Err(_) => writer.tick(),
            }
            let mut platter = self.0.lock();
            platter.swept = writer.swept.clone();
            if platter.is_cold {
                zone.shared.residents.clear();
            }
        }
    }
}

impl Zone {
    pub fn memory_tier_bytes(&self) -> u64 {
        self.shared.residents.used()
    }

    /// Opens an object without waiting, which a simulated disk allows.
    pub fn open_now(&self, key: &ObjectKey) -> Arc<OpenObject> {
        self.load_waiting(KeyHash::of(key))
    }
}

impl Storage for Disk {
    fn write(&self, chunk: u64, pieces: &[Bytes]) -> io::Result<u32> {
        let platter = self.0.lock();
        platter.has_room().and_then(|()| platter.files.write(chunk, pieces))
    }

    fn open(&self, chunk: u64, wait: Wait) -> io::Result<Stored> {
        let platter = self.0.lock();
        let stored = platter.wait(wait).and_then(|()| platter.files.open(chunk, wait))?;
        if platter.damaged_files.contains(&chunk) { Err(io::ErrorKind::InvalidData.into()) } else { Ok(stored) }
    }

    fn append(&self, segment: u64, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let mut platter = self.0.lock();
        platter.has_room()?;
        platter.packed.extend((pieces.len() > 1).then_some(segment::place(segment, offset)));
        platter.files.append(segment, offset, pieces)
    }

    fn read(&self, segment: u64, offset: u64, len: usize, wait: Wait) -> io::Result<Bytes> {
        let platter = self.0.lock();
        let mut record = platter.wait(wait).and_then(|()| platter.files.read(segment, offset, len, wait))?.to_vec();
        if let Some(last) =
            record.last_mut().filter(|_| platter.damaged_records.contains(&segment::place(segment, offset)))
        {
            *last ^= 1;
        }
        Ok(record.into())
    }

    fn segment_len(&self, segment: u64) -> io::Result<u64> {
        self.0.lock().files.segment_len(segment)
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        self.0.lock().files.remove(name)
    }

    fn list(&self) -> Vec<Name> {
        self.0.lock().sorted_files()
    }

    fn footprint(&self, len: u64) -> u64 {
        len + 64
    }

    fn overhead(&self) -> u64 {
        0
    }

    fn is_durable(&self) -> bool {
        false
    }
}
