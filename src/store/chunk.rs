//! One chunk of an open object.

use std::{
    collections::BTreeMap,
    sync::{
        Arc, Weak,
        atomic::{
            AtomicBool, AtomicU32, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
};

use parking_lot::Mutex;

use super::{
    Content, OpenObject,
    slots::{Extent, Flag, Kind, NO_SLOT, SlotId, Slots, Uses},
};
use crate::object::Checksum;

pub struct Chunk {
    pub index: u32,
    pub(super) len: u32,
    pub checksum: Checksum,
    pub(super) kind: Kind,
    /// Names its file, if it has one. Never reused, so a file is never overwritten while the kernel sends it.
    pub(super) id: AtomicU64,
    pub(super) disk: AtomicU32,
    /// The file's fingerprint when its checksum last matched; zero if this process has not looked.
    pub(super) verified_as: AtomicU32,
    pub(super) write_failed: AtomicBool,
    /// The CLOCK bit of the table of open files.
    pub(super) referenced: AtomicBool,
    /// Set until the first read of bytes that came from the disk with their record.
    pub(super) is_just_loaded: AtomicBool,
    /// A packed chunk always has it.
    pub(super) content: Mutex<Option<Arc<Content>>>,
    pub(super) object: Weak<OpenObject>,
    slots: Arc<Slots>,
    slot: AtomicU32,
    /// Count until it has a slot.
    early_uses: Uses,
    is_copy: AtomicBool,
    removed: AtomicBool,
    pins: AtomicU32,
}

impl Chunk {
    pub(super) fn new(
        object: Weak<OpenObject>,
        slots: &Arc<Slots>,
        (kind, index, len): (Kind, u32, u32),
        checksum: Checksum,
    ) -> Self {
        Self {
            index,
            len,
            checksum,
            kind,
            id: AtomicU64::new(0),
            disk: AtomicU32::new(0),
            verified_as: AtomicU32::new(0),
            write_failed: AtomicBool::new(false),
            referenced: AtomicBool::new(false),
            is_just_loaded: AtomicBool::new(false),
            content: Mutex::new(None),
            object,
            slots: slots.clone(),
            slot: AtomicU32::new(NO_SLOT),
            early_uses: Uses::default(),
            is_copy: AtomicBool::new(false),
            removed: AtomicBool::new(false),
            pins: AtomicU32::new(0),
        }
    }

    pub fn size(&self) -> u64 {
        self.len.into()
    }

    pub(super) fn has_bytes(&self) -> bool {
        self.index != Extent::NO_INDEX
    }

    /// The disk and the id of its file.
    pub(super) fn file(&self) -> (u8, u64) {
        (self.disk.load(SeqCst) as u8, self.id.load(SeqCst))
    }

    pub(super) fn set_file(&self, disk: u8, id: u64) {
        self.disk.store(disk.into(), SeqCst);
        self.id.store(id, SeqCst);
    }

    /// Where the index has or had it; `None` until it is written.
    pub(super) fn slot(&self) -> Option<SlotId> {
        Some(self.slot.load(SeqCst)).filter(|&slot| slot != NO_SLOT)
    }

    pub(super) fn set_slot(&self, slot: SlotId) {
        self.slot.store(slot, SeqCst);
        self.is_copy.store(self.slots[slot].is(Flag::Copy), Relaxed);
    }

    pub(super) fn uses(&self) -> &Uses {
        self.slot().map_or(&self.early_uses, |slot| &self.slots[slot].uses)
    }

    /// Records a hit at a time in Unix microseconds.
    pub fn touch(&self, now: u64) {
        if !self.is_removed() {
            self.uses().touch(now);
        }
        if !self.slots.has_hits.load(Relaxed) {
            self.slots.has_hits.store(true, Relaxed);
        }
    }

    /// Whether it has reached the zone's storage. It may have been evicted since.
    pub fn was_written(&self) -> bool {
        self.slot().is_some()
    }

    /// Whether it was written, or was evicted or replaced before its turn came. Sending it again would not help.
    pub fn is_settled(&self) -> bool {
        self.was_written() || self.is_removed() && !self.write_failed.load(SeqCst)
    }

    pub fn set_copy(&self, is_copy: bool) {
        self.is_copy.store(is_copy, Relaxed);
        self.slot().filter(|_| !self.is_removed()).inspect(|&slot| self.slots[slot].set(Flag::Copy, is_copy));
    }

    /// Whether other nodes own it, so that losing it costs no fetch from the origin.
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

    /// Fails if the chunk has left its object, as its file may be gone.
    pub fn pin(self: &Arc<Self>) -> Option<Pin> {
        let _object = self.object.upgrade()?;
        // Counting before looking means that the writer sees the pin or this sees the removal.
        self.pins.fetch_add(1, SeqCst);
        let pin = Pin { chunk: self.clone(), _object };
        (!self.is_removed()).then_some(pin)
    }
}

/// Keeps a chunk readable, and its file charged, even after it is evicted or replaced.
pub struct Pin {
    chunk: Arc<Chunk>,
    _object: Arc<OpenObject>,
}

impl Pin {
    pub fn chunk(&self) -> &Arc<Chunk> {
        &self.chunk
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.chunk.pins.fetch_sub(1, SeqCst);
    }
}

/// Pins on the chunks of an object that cannot be fetched again, shared by its fill and its readers.
#[derive(Clone, Default)]
pub struct Pins(Arc<Mutex<BTreeMap<u32, Pin>>>);

impl Pins {
    /// Fails if the chunk has left its object.
    pub fn add(&self, chunk: &Arc<Chunk>) -> Option<()> {
        self.0.lock().insert(chunk.index, chunk.pin()?);
        Some(())
    }

    pub fn get(&self, index: u32) -> Option<Arc<Chunk>> {
        self.0.lock().get(&index).map(|pin| pin.chunk.clone())
    }
}
