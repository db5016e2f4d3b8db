//! A zone's index: from a key's hash to its records, and from a record to its chunk files.
//!
//! It holds no key and no metadata, and describes only what has been written. No lock of its is held across a call to
//! a disk.

use std::{collections::HashMap, sync::Arc};

use hashbrown::HashTable;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::slots::{Extent, Flag, KeyHash, Kind, SlotId, Slots};
use crate::object::Checksum;

/// So many that growing one of them is brief.
const SHARDS: usize = 1024;

/// What a chunk file takes beside its slot.
#[derive(Clone, Copy)]
pub struct FileChunk {
    pub id: u64,
    pub checksum: Checksum,
    pub slot: SlotId,
    /// The file's fingerprint when its checksum last matched; zero if this process has not looked.
    pub verified_as: u32,
}

pub type Records = SmallVec<[(SlotId, Extent); 1]>;

#[derive(Default)]
struct Shard {
    records: HashTable<SlotId>,
    /// By their record, and sorted by chunk index.
    files: HashMap<SlotId, Vec<FileChunk>>,
}

pub struct Index {
    pub slots: Arc<Slots>,
    shards: Box<[RwLock<Shard>]>,
    /// Keeps a client from choosing keys that crowd one bucket.
    seed: u64,
}

impl Default for Index {
    fn default() -> Self {
        let shards = std::iter::repeat_with(RwLock::default).take(SHARDS).collect();
        Self { slots: Arc::default(), shards, seed: crate::tls::random().map_or(0, u64::from_le_bytes) }
    }
}

impl Index {
    fn shard(&self, hash: KeyHash) -> &RwLock<Shard> {
        &self.shards[hash.bits() as usize % SHARDS]
    }

    fn bucket(&self, hash: KeyHash) -> u64 {
        let product = u128::from(hash.bits() ^ self.seed) * 0x9e37_79b9_7f4a_7c15;
        product as u64 ^ (product >> 64) as u64
    }

    /// In the order of their places.
    pub fn records(&self, hash: KeyHash) -> Records {
        let shard = self.shard(hash).read();
        let found = shard.records.iter_hash(self.bucket(hash)).map(|&slot| (slot, self.slots[slot].extent()));
        let mut records: Records = found.filter(|(_, extent)| extent.hash == hash).collect();
        records.sort_unstable_by_key(|(_, extent)| extent.place);
        records
    }

    /// The record in `slot`, if it holds one, as it is at one moment.
    pub fn record(&self, slot: SlotId) -> Option<Extent> {
        self.records(self.slots[slot].hash()).iter().find(|(found, _)| *found == slot).map(|&(_, extent)| extent)
    }

    pub fn record_at(&self, hash: KeyHash, place: u64) -> Option<SlotId> {
        self.records(hash).iter().find(|(_, extent)| extent.place == place).map(|&(slot, _)| slot)
    }

    /// The record that describes the chunk in `slot`.
    pub fn record_of(&self, slot: SlotId) -> Option<SlotId> {
        let extent = self.slots[slot].extent();
        if extent.kind != Kind::File {
            return Some(slot);
        }
        let lists = |&record: &SlotId| self.file(record, extent.chunk_index()).is_some_and(|file| file.slot == slot);
        self.records(extent.hash).iter().map(|&(record, _)| record).find(lists)
    }

    /// The slot of one of a record's chunks.
    pub fn any_chunk(&self, record: SlotId) -> SlotId {
        self.with_files(record, |files| files.first().map_or(record, |file| file.slot))
    }

    pub fn with_files<T>(&self, record: SlotId, look: impl FnOnce(&[FileChunk]) -> T) -> T {
        look(self.shard(self.slots[record].hash()).read().files.get(&record).map_or(&[], Vec::as_slice))
    }

    pub fn file(&self, record: SlotId, index: u32) -> Option<FileChunk> {
        self.with_files(record, |files| self.position(files, index).ok().map(|at| files[at]))
    }

    fn position(&self, files: &[FileChunk], index: u32) -> Result<usize, usize> {
        files.binary_search_by_key(&index, |file| self.slots[file.slot].extent().chunk_index())
    }

    pub fn add_record(&self, extent: Extent, uses: u64) -> SlotId {
        let (slot, rehash) = (self.slots.add(extent, uses), |&slot: &SlotId| self.bucket(self.slots[slot].hash()));
        self.shard(extent.hash).write().records.insert_unique(self.bucket(extent.hash), slot, rehash);
        slot
    }

    pub fn move_record(&self, slot: SlotId, place: u64, len: u32) {
        let _at_once = self.shard(self.slots[slot].hash()).write();
        self.slots[slot].relocate(place, len);
    }

    /// A record that now has its object's bytes in it, in place of a file.
    pub fn pack_record(&self, slot: SlotId, place: u64, len: u32) {
        let mut shard = self.shard(self.slots[slot].hash()).write();
        shard.files.remove(&slot).iter().flatten().for_each(|file| self.slots.clear(file.slot, Flag::Alive));
        self.slots[slot].relocate(place, len);
        self.slots[slot].set_kind(Kind::Packed);
    }

    /// Its files go with it.
    pub fn remove_record(&self, slot: SlotId) {
        let hash = self.slots[slot].hash();
        let mut shard = self.shard(hash).write();
        if let Ok(entry) = shard.records.find_entry(self.bucket(hash), |&found| found == slot) {
            entry.remove();
            shard.files.remove(&slot).iter().flatten().for_each(|file| self.slots.clear(file.slot, Flag::Alive));
            self.slots.clear(slot, Flag::Alive);
        }
    }

    /// `file.slot` must be alive. It takes the place of any other with its chunk index.
    pub fn add_file(&self, record: SlotId, file: FileChunk) {
        let extent = self.slots[file.slot].extent();
        let mut shard = self.shard(extent.hash).write();
        let files = shard.files.entry(record).or_default();
        match self.position(files, extent.chunk_index()) {
            Ok(at) => self.slots.clear(std::mem::replace(&mut files[at], file).slot, Flag::Alive),
            Err(at) => {
                // Doubling would leave up to half of the list unused.
                if files.len() == files.capacity() {
                    files.reserve_exact(1 + files.len() / 8);
                }
                files.insert(at, file);
            }
        }
    }

    /// Returns whether the record is left without files.
    pub fn remove_file(&self, record: SlotId, index: u32) -> bool {
        let mut shard = self.shard(self.slots[record].hash()).write();
        let Some(files) = shard.files.get_mut(&record) else { return true };
        if let Ok(at) = self.position(files, index) {
            self.slots.clear(files.remove(at).slot, Flag::Alive);
        }
        if files.len() < files.capacity() / 4 * 3 {
            files.shrink_to_fit();
        }
        files.is_empty()
    }

    pub fn note_verified(&self, hash: KeyHash, index: u32, id: u64, fingerprint: u32) {
        for (record, _) in self.records(hash) {
            if let Some(files) = self.shard(hash).write().files.get_mut(&record)
                && let Ok(at) = self.position(files, index)
                && files[at].id == id
            {
                files[at].verified_as = fingerprint;
            }
        }
    }
}
