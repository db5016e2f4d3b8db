//! The index's record of one stored chunk.

use std::collections::BTreeMap;
use std::sync::{
    Arc,
    atomic::{
        AtomicBool, AtomicU32, AtomicU64,
        Ordering::{Relaxed, SeqCst},
    },
};

use parking_lot::Mutex;

use super::Content;
use crate::object::{Checksum, ObjectKey, ObjectMeta};

pub struct Chunk {
    /// Names its file. Never reused, so a file is never overwritten while the kernel sends it.
    pub id: u64,
    pub(super) key: ObjectKey,
    pub index: u32,
    pub(super) len: u32,
    pub checksum: Checksum,
    /// The size of the whole object, rounded up.
    pub(super) object_kib: u32,
    pub(super) hits: AtomicU32,
    /// Unix microseconds.
    pub(super) last_used: AtomicU64,
    /// The file's fingerprint when its checksum last matched; zero if this process has not looked.
    pub(super) verified_as: AtomicU32,
    pub(super) written: AtomicBool,
    pub(super) write_failed: AtomicBool,
    /// The CLOCK bit of the table of open chunks.
    pub(super) referenced: AtomicBool,
    pub(super) content: Mutex<Option<Arc<Content>>>,
    /// Other nodes own it, so losing it costs no fetch from the origin. Forgotten at a restart.
    is_copy: AtomicBool,
    removed: AtomicBool,
    pins: AtomicU32,
}

impl Chunk {
    /// The index of the empty chunk that holds bodiless metadata's place in the eviction order.
    pub(super) const META_ONLY: u32 = u32::MAX;

    pub fn new(id: u64, meta: &ObjectMeta, index: u32, len: u32, checksum: Checksum, now: u64) -> Self {
        let object_kib = meta.length.unwrap_or(len.into()).div_ceil(1024);
        Self {
            id,
            key: meta.key.clone(),
            index,
            len,
            checksum,
            object_kib: u32::try_from(object_kib).unwrap_or(u32::MAX),
            hits: AtomicU32::new(0),
            last_used: AtomicU64::new(now),
            verified_as: AtomicU32::new(0),
            written: AtomicBool::new(false),
            write_failed: AtomicBool::new(false),
            referenced: AtomicBool::new(false),
            content: Mutex::new(None),
            is_copy: AtomicBool::new(false),
            removed: AtomicBool::new(false),
            pins: AtomicU32::new(0),
        }
    }

    pub fn size(&self) -> u64 {
        self.len.into()
    }

    /// Records a hit. This is all a hit does for any policy; they catch up when they evict.
    pub fn touch(&self, now: u64) {
        // Two racing hits may count as one, which is cheaper than a locked instruction.
        self.hits.store(self.hits().saturating_add(1), Relaxed);
        self.last_used.store(now, Relaxed);
    }

    /// Takes over a record of use from elsewhere, without losing the hits that it has had here.
    pub(super) fn inherit_uses(&self, hits: u32, last_used: u64) {
        let own_last_use = if self.hits() == 0 { 0 } else { self.last_used() };
        self.last_used.store(last_used.max(own_last_use), Relaxed);
        self.hits.fetch_max(hits, Relaxed);
    }

    pub(super) fn hits(&self) -> u32 {
        self.hits.load(Relaxed)
    }

    pub(super) fn last_used(&self) -> u64 {
        self.last_used.load(Relaxed)
    }

    /// Whether it has reached the zone's storage. It may have been evicted since.
    pub fn was_written(&self) -> bool {
        self.written.load(Relaxed)
    }

    /// Whether it was written, or was evicted or replaced before its turn came. Sending it again would not help.
    pub fn is_settled(&self) -> bool {
        self.was_written() || self.is_removed() && !self.write_failed.load(SeqCst)
    }

    pub fn set_copy(&self, is_copy: bool) {
        self.is_copy.store(is_copy, Relaxed);
    }

    pub fn is_copy(&self) -> bool {
        self.is_copy.load(Relaxed)
    }

    pub(super) fn mark_removed(&self) {
        self.removed.store(true, SeqCst);
    }

    pub(super) fn is_removed(&self) -> bool {
        self.removed.load(SeqCst)
    }

    pub(super) fn is_pinned(&self) -> bool {
        self.pins.load(SeqCst) > 0
    }

    /// Fails if the chunk has left the index, as its file may be gone.
    pub fn pin(self: &Arc<Self>) -> Option<Pin> {
        // Counting before looking means that the writer sees the pin or this sees the removal.
        self.pins.fetch_add(1, SeqCst);
        let pin = Pin(self.clone());
        (!self.is_removed()).then_some(pin)
    }
}

/// Keeps a chunk readable, and its space charged, even after it is evicted or replaced.
pub struct Pin(Arc<Chunk>);

impl Pin {
    pub fn chunk(&self) -> &Arc<Chunk> {
        &self.0
    }
}

/// Pins on the chunks of an object that cannot be fetched again, shared by its fill and its readers.
#[derive(Clone, Default)]
pub struct Pins(Arc<Mutex<BTreeMap<u32, Pin>>>);

impl Pins {
    /// Fails if the chunk has left the index.
    pub fn add(&self, chunk: &Arc<Chunk>) -> Option<()> {
        self.0.lock().insert(chunk.index, chunk.pin()?);
        Some(())
    }

    pub fn get(&self, index: u32) -> Option<Arc<Chunk>> {
        self.0.lock().get(&index).map(|pin| pin.0.clone())
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, SeqCst);
    }
}
