//! All that memory holds for each record and chunk file of a zone: 32 bytes in a flat array.
//!
//! Only the zone's writer changes what a slot describes. A hit counts itself in `uses`, and if it comes so late that
//! the slot has gone to another chunk, that one gains a hit.

use std::sync::{
    OnceLock,
    atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;

pub use crate::format::SlotKind as Kind;
use crate::object::ObjectKey;

pub type SlotId = u32;
pub const NO_SLOT: SlotId = SlotId::MAX;

/// A chunk may take two slots, and dead ones wait a while in the eviction queues.
pub const MAX_CHUNKS: u64 = 1 << 30;

const PAGE_SLOTS: usize = 1 << 12;
const FAN_OUT: usize = 1 << 10;

const LEN_BITS: u32 = 25;
const KINDS: [Kind; 4] = [Kind::Meta, Kind::Bodiless, Kind::Packed, Kind::File];

/// 48 bits that stand for a key. Keys that share them are told apart once their records have been read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct KeyHash(u64);

impl KeyHash {
    /// The same for every spelling of a URL, so that a purge finds them all.
    pub fn of(key: &ObjectKey) -> Self {
        Self::from_bits(key.unescaped_digest().short())
    }

    pub fn from_bits(bits: u64) -> Self {
        Self(bits & u64::MAX >> 16)
    }

    pub fn bits(self) -> u64 {
        self.0
    }
}

/// What a slot describes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub hash: KeyHash,
    pub kind: Kind,
    /// Where a record is. For a file, the chunk's index, and above that the number of its disk.
    pub place: u64,
    pub len: u32,
    /// The size of the whole object, which is kept to eight significant bits.
    pub object_kib: u32,
}

impl Extent {
    pub const MAX_LEN: u32 = (1 << LEN_BITS) - 1;

    /// The index of the empty chunk that stands for metadata without bytes.
    pub const NO_INDEX: u32 = u32::MAX;

    pub fn kib(length: u64) -> u32 {
        u32::try_from(length.div_ceil(1024)).unwrap_or(u32::MAX)
    }

    pub fn file_place(index: u32, disk: u8) -> u64 {
        u64::from(disk) << 32 | u64::from(index)
    }

    pub fn chunk_index(&self) -> u32 {
        match self.kind {
            Kind::File => self.place as u32,
            Kind::Packed => 0,
            Kind::Meta | Kind::Bodiless => Self::NO_INDEX,
        }
    }

    pub fn file_disk(&self) -> u8 {
        (self.place >> 32) as u8
    }
}

#[derive(Clone, Copy)]
pub enum Flag {
    Alive = 1 << 27,
    /// An eviction queue names it, so it is not used again even when it is dead.
    Queued = 1 << 28,
    /// Other nodes own it, so losing it costs no fetch from the origin. Forgotten at a restart.
    Copy = 1 << 29,
    /// The rest of its object is useless without it.
    Indivisible = 1 << 30,
}

#[derive(Default)]
pub struct Slot {
    /// The hash, and above it the upper half of the object's size as an `f32`.
    name: AtomicU64,
    place: AtomicU64,
    pub uses: Uses,
    /// The length, the kind and the flags.
    state: AtomicU32,
    /// The next in its eviction queue, or the next that is free.
    next: AtomicU32,
}

impl Slot {
    pub fn extent(&self) -> Extent {
        let (name, state) = (self.name.load(Relaxed), self.state.load(Relaxed));
        Extent {
            hash: KeyHash::from_bits(name),
            kind: KINDS[(state >> LEN_BITS) as usize % KINDS.len()],
            place: self.place.load(Relaxed),
            len: state & Extent::MAX_LEN,
            object_kib: f32::from_bits(((name >> 48) as u32) << 16) as u32,
        }
    }

    pub fn hash(&self) -> KeyHash {
        KeyHash::from_bits(self.name.load(Relaxed))
    }

    pub(super) fn relocate(&self, place: u64, len: u32) {
        self.place.store(place, Relaxed);
        self.state.fetch_xor((self.state.load(Relaxed) ^ len) & Extent::MAX_LEN, Relaxed);
    }

    pub(super) fn set_kind(&self, kind: Kind) {
        self.state.fetch_xor((self.extent().kind as u32 ^ kind as u32) << LEN_BITS, Relaxed);
    }

    pub fn is(&self, flag: Flag) -> bool {
        self.state.load(Relaxed) & flag as u32 != 0
    }

    pub fn set(&self, flag: Flag, is_on: bool) {
        match is_on {
            true => self.state.fetch_or(flag as u32, Relaxed),
            false => self.state.fetch_and(!(flag as u32), Relaxed),
        };
    }

    pub(super) fn next(&self) -> SlotId {
        self.next.load(Relaxed)
    }

    pub(super) fn set_next(&self, next: SlotId) {
        self.next.store(next, Relaxed);
    }
}

/// A chunk's last use in 48 bits, its hits in 14, and in 2 those that its eviction policy has yet to see.
///
/// Two changes that race may count as one, which is cheaper than a locked instruction.
#[derive(Default)]
pub struct Uses(AtomicU64);

impl Uses {
    const MICROS_PER_TICK: u64 = 16;
    const MAX_HITS: u32 = (1 << 14) - 1;
    pub const MAX_UNSEEN: u32 = 3;

    /// Times are in Unix microseconds.
    pub fn pack(last_used: u64, hits: u32, unseen: u32) -> u64 {
        let ticks = (last_used / Self::MICROS_PER_TICK).min(u64::MAX >> 16);
        ticks << 16 | u64::from(hits.min(Self::MAX_HITS) << 2 | unseen.min(Self::MAX_UNSEEN))
    }

    pub fn packed(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn set(&self, packed: u64) {
        self.0.store(packed, Relaxed);
    }

    /// This is all that a hit does for any policy; they catch up when they evict.
    pub fn touch(&self, now: u64) {
        self.set(Self::pack(now, self.hits() + 1, self.unseen() + 1));
    }

    pub fn last_used(&self) -> u64 {
        (self.packed() >> 16) * Self::MICROS_PER_TICK
    }

    pub fn hits(&self) -> u32 {
        (self.packed() >> 2) as u32 & Self::MAX_HITS
    }

    pub fn unseen(&self) -> u32 {
        self.packed() as u32 & Self::MAX_UNSEEN
    }

    /// Returns how many were unseen until now.
    pub fn set_unseen(&self, unseen: u32) -> u32 {
        let before = self.packed();
        self.set(before & !u64::from(Self::MAX_UNSEEN) | u64::from(unseen.min(Self::MAX_UNSEEN)));
        before as u32 & Self::MAX_UNSEEN
    }
}

type Lazy<T> = OnceLock<Box<[T]>>;

/// Grows by pages that never move, so that a slot is read without a lock.
pub struct Slots {
    pages: Box<[Lazy<Lazy<Slot>>]>,
    count: AtomicU32,
    first_free: Mutex<SlotId>,
    /// Whether there have been hits since popularity was last saved.
    pub(super) has_hits: AtomicBool,
}

fn defaults<T: Default>(count: usize) -> Box<[T]> {
    std::iter::repeat_with(T::default).take(count).collect()
}

impl Default for Slots {
    fn default() -> Self {
        Self { pages: defaults(FAN_OUT), count: 0.into(), first_free: NO_SLOT.into(), has_hits: false.into() }
    }
}

impl std::ops::Index<SlotId> for Slots {
    type Output = Slot;

    fn index(&self, id: SlotId) -> &Slot {
        let page = id as usize / PAGE_SLOTS;
        let pages = self.pages[page / FAN_OUT].get_or_init(|| defaults(FAN_OUT));
        &pages[page % FAN_OUT].get_or_init(|| defaults(PAGE_SLOTS))[id as usize % PAGE_SLOTS]
    }
}

impl Slots {
    /// All that have ever been used are below this.
    pub fn count(&self) -> SlotId {
        self.count.load(Relaxed)
    }

    pub fn alive(&self) -> impl Iterator<Item = SlotId> {
        (0..self.count()).filter(|&id| self[id].is(Flag::Alive))
    }

    pub fn add(&self, Extent { hash, kind, place, len, object_kib }: Extent, uses: u64) -> SlotId {
        let mut first_free = self.first_free.lock();
        let id = match *first_free {
            NO_SLOT => self.count.fetch_add(1, Relaxed),
            free => std::mem::replace(&mut *first_free, self[free].next()),
        };
        let slot = &self[id];
        slot.name.store(u64::from((object_kib as f32).to_bits() >> 16) << 48 | hash.0, Relaxed);
        slot.place.store(place, Relaxed);
        slot.uses.set(uses);
        slot.state.store(Flag::Alive as u32 | (kind as u32) << LEN_BITS | len & Extent::MAX_LEN, Relaxed);
        id
    }

    /// A slot is free once both this and `Queued` have been cleared.
    pub fn clear(&self, id: SlotId, flag: Flag) {
        let slot = &self[id];
        slot.set(flag, false);
        if !slot.is(Flag::Alive) && !slot.is(Flag::Queued) {
            slot.set_next(std::mem::replace(&mut *self.first_free.lock(), id));
        }
    }
}
