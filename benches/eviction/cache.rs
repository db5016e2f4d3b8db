//! A zone reduced to its policy: equal chunks, no bytes, and a clock that ticks once a read.

use std::{collections::HashMap, sync::Arc};

use ringside::internals::{Checksum, Chunk, PolicyKind, PurgeVector, eviction};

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
    let mut policy = eviction::policy(kind);
    let (mut metas, mut cached) = (HashMap::new(), HashMap::<u64, Arc<Chunk>>::new());
    let mut misses = 0;
    for (turn, read) in (1..).zip(reads) {
        let (id, now) = (u64::from(read.object) << 32 | u64::from(read.chunk), turn * MICROS_PER_READ);
        if let Some(chunk) = cached.get(&id) {
            chunk.touch(now);
            continue;
        }
        misses += 1;
        if cached.len() == capacity {
            cached.remove(&policy.evict(now).expect("the cache is full").id);
        }
        let length = u64::from(read.object_chunks) * u64::from(CHUNK);
        let meta = metas
            .entry(read.object)
            .or_insert_with(|| objects::meta(read.object.into(), length, &PurgeVector::default()));
        let chunk = Arc::new(Chunk::new(id, meta, read.chunk, CHUNK, Checksum::default(), now));
        cached.insert(id, chunk.clone());
        policy.admit(chunk);
    }
    f64::from(misses) / reads.len() as f64
}
