//! A disk for the simulation, under the production index and writer.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use super::{
    Chunk, LostChunk, Store, Tombstones, Usage, Zone,
    index::Index,
    storage::{Storage, Stored},
    writer::{Job, TICK, Writer},
};
use crate::{budget::Budget, config::ZoneSettings, object::ObjectMeta, task, telemetry::Metrics};

/// Outlives the node's process. Clones are the same disk.
#[derive(Clone, Default)]
pub struct Disk(pub Arc<Mutex<Platter>>);

#[derive(Default)]
pub struct Platter {
    /// For each write.
    pub delay: Duration,
    pub is_full: bool,
    files: BTreeMap<u64, Bytes>,
    damaged: BTreeSet<u64>,
    /// What the journal would give back.
    journal: Vec<(Arc<ObjectMeta>, Vec<Arc<Chunk>>)>,
}

impl Disk {
    /// Spoils one stored chunk, if there is one.
    pub fn damage(&self, rng: &mut fastrand::Rng) {
        let mut platter = self.0.lock();
        let id = rng.choice(platter.files.keys().copied());
        platter.damaged.extend(id);
    }

    pub fn bytes_held(&self) -> u64 {
        self.0.lock().files.values().map(|file| file.len() as u64).sum()
    }

    /// What the writer has charged for the files' bytes alone.
    pub fn bytes_charged(zone: &Zone) -> u64 {
        let Usage { bytes, chunks } = zone.usage();
        bytes - chunks * zone.storage.footprint(0)
    }

    /// The process has ended. What had been written stays.
    pub fn power_off(&self, zone: &Zone) {
        let mut journal: Vec<_> = zone.keys().iter().flat_map(|key| zone.index.variants(key)).collect();
        journal.iter_mut().for_each(|(_, chunks)| chunks.retain(|chunk| chunk.was_written()));
        journal.retain(|(meta, chunks)| meta.length.is_some() && !chunks.is_empty());
        self.0.lock().journal = journal;
    }

    /// A store with one zone, `default`. Its writer is a task of the current process.
    pub fn open(
        &self,
        settings: &ZoneSettings,
        tombstones: Arc<Tombstones>,
        budget: Arc<Budget>,
        metrics: &Metrics,
    ) -> (Store, mpsc::Receiver<LostChunk>) {
        let index = Index::new(tombstones.clone(), 0);
        for (meta, chunks) in std::mem::take(&mut self.0.lock().journal) {
            let load = |old: &Arc<Chunk>| {
                Arc::new(Chunk::new(old.id, &meta, old.index, old.len, old.checksum, old.last_used()))
            };
            let chunks = chunks.iter().map(load).inspect(|chunk| chunk.written.store(true, Relaxed)).collect();
            index.restore(meta, chunks);
        }
        let mut loaded = index.all_chunks();
        loaded.sort_by_key(|chunk| chunk.id);

        let ((mut store, lost), (jobs, queue)) =
            (Store::without_zones(tombstones, budget, 1), mpsc::unbounded_channel());
        let submit = move |job| match job {
            // Its caller blocks, which on one thread would be for ever.
            Job::Rewrite(done) => drop(done.send(Ok(()))),
            job => drop(jobs.send(job)),
        };
        let zone = Zone::new(
            "default",
            settings,
            Box::new(self.clone()),
            index,
            store.shared.clone(),
            metrics.zone("default"),
            submit,
        );
        let mut writer = Writer::new(zone.clone(), None, &loaded);
        writer.recover(loaded);
        task::spawn(self.clone().write_all(zone.clone(), writer, queue));
        store.zones.insert(zone.name.clone(), zone);
        (store, lost)
    }

    async fn write_all(self, zone: Arc<Zone>, mut writer: Writer, mut queue: mpsc::UnboundedReceiver<Job>) {
        loop {
            if queue.is_empty() {
                writer.rest();
            }
            match timeout(TICK * 4, queue.recv()).await {
                Ok(Some(job)) => {
                    let Some(begun) = writer.handle(job) else { continue };
                    let delay = self.0.lock().delay;
                    if !delay.is_zero() {
                        sleep(delay).await;
                    }
                    let written = begun.run(&zone);
                    writer.finish(begun, written);
                }
                Ok(None) => return,
                Err(_) => writer.tick(),
            }
        }
    }
}

impl Storage for Disk {
    fn write(&self, id: u64, pieces: &[Bytes]) -> io::Result<()> {
        let mut platter = self.0.lock();
        if platter.is_full {
            return Err(io::ErrorKind::StorageFull.into());
        }
        platter.files.insert(id, pieces.concat().into());
        Ok(())
    }

    fn open(&self, id: u64) -> io::Result<Stored> {
        let platter = self.0.lock();
        let bytes = platter.files.get(&id).ok_or(io::ErrorKind::NotFound)?;
        if platter.damaged.contains(&id) {
            Err(io::ErrorKind::InvalidData.into())
        } else {
            Ok(Stored::Bytes(bytes.clone()))
        }
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        self.0.lock().files.remove(&id);
        Ok(())
    }

    fn ids(&self) -> Vec<u64> {
        self.0.lock().files.keys().copied().collect()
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
