//! A zone reduced to its policy: equal chunks, no bytes, and a clock that ticks once a read.

use std::collections::HashMap;

use ringside::internals::{
    PolicyKind, eviction,
    slots::{Extent, Flag, KeyHash, Kind, SlotId, Slots, Uses},
};

use crate::support::objects;

const CHUNK: u32 = 1 << 20;

/// Ten reads a second. Only `lru-sp` looks at more than their order.
const MICROS_PER_READ: u64 = 100_000;

#[derive(Clone, Copy)]
pub struct Read {
    pub object: u32,
    pub object_chunks: u32,
    pub chunk: u32,
}

/// From a cold start, with room for `capacity` chunks.
pub fn miss_ratio(kind: PolicyKind, capacity: usize, reads: &[Read]) -> f64 {
    let (slots, mut policy) = (Slots::default(), eviction::policy(kind));
    let (mut hashes, mut cached) = (HashMap::new(), HashMap::<(KeyHash, u64), SlotId>::new());
    let mut misses = 0;
    for (turn, read) in (1..).zip(reads) {
        let hash = *hashes.entry(read.object).or_insert_with(|| KeyHash::of(&objects::key(read.object.into())));
        let (place, now) = (Extent::file_place(read.chunk, 0), turn * MICROS_PER_READ);
        if let Some(&chunk) = cached.get(&(hash, place)) {
            slots[chunk].uses.touch(now);
            continue;
        }
        misses += 1;
        if cached.len() == capacity {
            let victim = policy.evict(&slots, now).expect("the cache is full");
            cached.remove(&(slots[victim].hash(), slots[victim].extent().place));
            slots.clear(victim, Flag::Alive);
        }
        let object_kib = read.object_chunks * (CHUNK >> 10);
        let chunk = slots.add(Extent { hash, kind: Kind::File, place, len: CHUNK, object_kib }, Uses::pack(now, 0, 0));
        cached.insert((hash, place), chunk);
        policy.admit(&slots, chunk);
    }
    f64::from(misses) / reads.len() as f64
}
