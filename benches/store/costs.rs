//! How the cost of a hit, an insert and an eviction grows with the zone.
//!
//! The zone is in memory, so that the file system's cost does not hide the index's. Objects have
//! one chunk and are read uniformly, so that nearly every hit must open its object.

use std::{hint::black_box, ops::Range};

use ringside::internals::{PolicyKind, Request, StorageKind, ZoneSettings};

use crate::{
    fill::{Filler, STUB},
    support::{
        Result,
        measure::{median, on_this_thread, process_cpu},
        objects::{self, POLICIES},
        process::scratch,
        table,
    },
};

const SMALL: u64 = 100_000;
const LARGE: u64 = 1_000_000;
const ALLOWED_GROWTH: f64 = 1.5;
const HIT_ROUNDS: u64 = 5;

pub fn report() -> Result {
    table::begin(
        "CPU µs at 100,000 chunks → at a million (growth)",
        &["Policy", "Hit", "Insert", "Insert that evicts"],
    );
    for (name, policy) in POLICIES {
        let (small, large) = (costs(policy, SMALL)?, costs(policy, LARGE)?);
        let cell = |(small, large): (f64, f64)| {
            let growth = large / small;
            format!("{small:.2} → {large:.2} ({growth:.2}, {})", table::verdict(growth <= ALLOWED_GROWTH))
        };
        table::row([format!("`{name}`")].into_iter().chain(small.into_iter().zip(large).map(cell)));
    }
    Ok(())
}

/// Fills a zone, hits it as many times as it has chunks, and replaces half of it.
fn costs(policy: PolicyKind, chunks: u64) -> Result<[f64; 3]> {
    let directory = scratch()?;
    let settings =
        ZoneSettings { storage: StorageKind::Memory, max_chunks: Some(chunks), policy, ..ZoneSettings::default() };
    let filler = Filler::open(directory.path(), settings)?;
    let insert = insert_micros(&filler, 0..chunks)?;
    let hit = median((0..HIT_ROUNDS).map(|seed| hit_micros(&filler, chunks, seed)).collect());
    Ok([hit, insert, insert_micros(&filler, chunks..chunks + chunks / 2)?])
}

/// Counts the whole process, since the zone's writer is a thread of its own.
fn insert_micros(filler: &Filler, numbers: Range<u64>) -> Result<f64> {
    let count = numbers.end - numbers.start;
    let before = process_cpu(std::process::id())?;
    filler.fill(numbers, STUB.len() as u64, STUB)?;
    Ok((process_cpu(std::process::id())? - before).as_secs_f64() * 1e6 / count as f64)
}

fn hit_micros(filler: &Filler, chunks: u64, seed: u64) -> f64 {
    let (zone, mut random) = (filler.zone(), fastrand::Rng::with_seed(seed));
    let requests: Vec<_> =
        (0..chunks / HIT_ROUNDS).map(|_| Request::internal(objects::key(random.u64(..chunks)))).collect();
    let hit_all = async {
        for request in &requests {
            let object = zone.open(&request.key).await;
            let meta = object.find(request).expect("nothing has been evicted");
            let chunk = object.chunk(&meta, 0).expect("an object has its chunk");
            black_box(zone.read(&meta, &chunk).await.expect("memory is always readable"));
            chunk.touch(objects::unix_micros());
        }
    };
    on_this_thread(|| filler.runtime.block_on(hit_all)).1 * 1e6 / requests.len() as f64
}
