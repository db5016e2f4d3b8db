//! What a full zone writes for each byte that it stores, and how much of its size holds living objects.
//!
//! Requests follow a Zipf law of 0.9 over ten times as many objects as fit. Bytes are the kernel's count of what the
//! process has dirtied, so the index file and rounding to pages are in it.

use std::fs;

use ringside::internals::{PolicyKind, Size, ZoneSettings};

use crate::{
    fill::Filler,
    support::{
        Result,
        objects::{self, POLICIES},
        origin,
        process::scratch,
        table,
    },
};

const ZONE_SIZE: u64 = 128 << 20;
const ZIPF: f64 = 0.9;

pub fn report() -> Result {
    let columns =
        ["Policy", "Objects", "Written for each byte stored", "At most 2", "Bodies, of the zone's size", "Misses"];
    table::begin("A full zone under skewed churn", &columns);
    for (name, policy) in POLICIES {
        for path in ["/tile/0", "/image/0"] {
            let body = origin::content(path).ok_or("the origin has no such object")?;
            let [written, held, missed] = churn(policy, body)?;
            let (size, verdict) = (format!("{} KiB", body.len() >> 10), table::verdict(written <= 2.0));
            table::row([
                format!("`{name}`"),
                size,
                format!("{written:.2}"),
                verdict,
                format!("{held:.2}"),
                format!("{missed:.3}"),
            ]);
        }
    }
    Ok(())
}

/// Stores twice the zone's size, and then measures as much again.
fn churn(policy: PolicyKind, body: &'static [u8]) -> Result<[f64; 3]> {
    let (directory, length) = (scratch()?, body.len() as u64);
    let filler =
        Filler::open(directory.path(), ZoneSettings { size: Size(ZONE_SIZE), policy, ..ZoneSettings::default() })?;
    let (zone, mut random, catalogue) = (filler.zone(), fastrand::Rng::with_seed(1), (10 * ZONE_SIZE / length) as f64);
    let mut turn_over = async || -> Result<u64> {
        let (mut requests, mut stored) = (0, 0);
        while stored < 2 * ZONE_SIZE {
            let rank = (random.f64() * (catalogue.powf(1.0 - ZIPF) - 1.0) + 1.0).powf(1.0 / (1.0 - ZIPF));
            let meta = filler.meta(rank as u64, length);
            match zone.open(&meta.key).await.chunk(&meta, 0) {
                Some(chunk) => chunk.touch(objects::unix_micros()),
                None => stored += filler.insert(&meta, body).await.map(|()| length)?,
            }
            requests += 1;
        }
        zone.flush().await;
        Ok(requests)
    };
    filler.runtime.block_on(turn_over())?;
    let before = written_bytes()?;
    let requests = filler.runtime.block_on(turn_over())?;
    let (written, held) = (written_bytes()? - before, zone.usage().chunks * length);
    Ok([
        written as f64 / (2 * ZONE_SIZE) as f64,
        held as f64 / ZONE_SIZE as f64,
        (2 * ZONE_SIZE / length) as f64 / requests as f64,
    ])
}

fn written_bytes() -> Result<u64> {
    let counts = fs::read_to_string("/proc/self/io")?;
    Ok(counts.lines().find_map(|line| line.strip_prefix("write_bytes: ")).ok_or("the kernel counts no I/O")?.parse()?)
}
