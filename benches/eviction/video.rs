//! A seeded video workload: a few popular titles, viewers who leave early, and seeks.

use std::ops::RangeInclusive;

use hashlink::LruCache;

use crate::{
    cache::{Read, miss_ratio},
    support::{objects::POLICIES, table},
};

const TITLES: u32 = 2000;
const TITLE_CHUNKS: RangeInclusive<u32> = 50..=1000;
const ZIPF_EXPONENT: f64 = 0.9;
const VIEWS: usize = 50_000;
const MEAN_CHUNKS_WATCHED: f64 = 40.0;

/// Capacities, as a percentage of the catalogue.
const CAPACITIES: [usize; 2] = [2, 10];

pub fn report() {
    let mut random = fastrand::Rng::with_seed(1);
    let lengths: Vec<_> = (0..TITLES).map(|_| random.u32(TITLE_CHUNKS)).collect();
    let reads = reads(&lengths, &mut random);
    let catalogue = lengths.iter().sum::<u32>() as usize;
    let capacities = CAPACITIES.map(|percent| catalogue * percent / 100);

    let title = format!("Origin bytes per byte read: {} reads in a catalogue of {catalogue} chunks", reads.len());
    let [small, large] = CAPACITIES.map(|percent| format!("Room for {percent}%"));
    table::begin(&title, &["Cache", &small, &large]);
    let row = |name: String, [small, large]: [f64; 2]| table::row([name, format!("{small:.3}"), format!("{large:.3}")]);
    for (name, kind) in POLICIES {
        row(format!("`{name}`"), capacities.map(|capacity| miss_ratio(kind, capacity, &reads)));
    }
    row("whole objects, LRU".into(), capacities.map(|capacity| whole_object_traffic(capacity, &reads)));
}

/// Half of the views begin at the start, and half at a random place.
fn reads(lengths: &[u32], random: &mut fastrand::Rng) -> Vec<Read> {
    let mut total = 0.0;
    let accumulate = |rank| {
        total += f64::from(rank).powf(-ZIPF_EXPONENT);
        total
    };
    let popularity: Vec<_> = (1..=TITLES).map(accumulate).collect();
    let view = |_| {
        let ticket = random.f64() * total;
        let title = popularity.partition_point(|&up_to| up_to < ticket);
        let object_chunks = lengths[title];
        let first = if random.bool() { 0 } else { random.u32(..object_chunks) };
        let watched = 1 + (-MEAN_CHUNKS_WATCHED * (1.0 - random.f64()).ln()) as u32;
        (first..object_chunks.min(first + watched)).map(move |chunk| Read {
            object: title as u32,
            object_chunks,
            chunk,
        })
    };
    (0..VIEWS).flat_map(view).collect()
}

/// The baseline fetches and evicts whole titles.
fn whole_object_traffic(capacity: usize, reads: &[Read]) -> f64 {
    let mut cached = LruCache::new_unbounded();
    let (mut used, mut fetched) = (0, 0);
    for read in reads {
        if cached.get(&read.object).is_none() {
            let length = read.object_chunks as usize;
            cached.insert(read.object, length);
            (used, fetched) = (used + length, fetched + length);
            while used > capacity {
                used -= cached.remove_lru().expect("something uses the room").1;
            }
        }
    }
    fetched as f64 / reads.len() as f64
}
