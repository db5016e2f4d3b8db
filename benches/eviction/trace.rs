//! Replays a trace of equally large objects.

use std::{collections::HashSet, fs, path::Path};

use ringside::internals::PolicyKind;

use crate::{
    cache::{Read, miss_ratio},
    support::{Result, objects::POLICIES, table},
};

/// Capacities, as a percentage of the trace's objects.
const CAPACITIES: [usize; 2] = [2, 10];

/// The requests and objects of web07 (headissue GmbH, Jens Wilke, CC BY 4.0), by which it is recognised.
const WEB07: (usize, usize) = (76_118, 20_484);

/// libCacheSim 0.3.5's miss ratios on web07 at each capacity, and how far ours may be from them.
fn web07_reference(kind: PolicyKind) -> Option<([f64; 2], f64)> {
    match kind {
        PolicyKind::Lru => Some(([0.5586, 0.4434], 0.00005)),
        PolicyKind::Slru => Some(([0.5227, 0.4217], 0.01)),
        PolicyKind::S3Fifo => Some(([0.5119, 0.4178], 0.01)),
        PolicyKind::LruSp => None,
    }
}

pub fn report(file: &Path) -> Result {
    let reads = load(file).map_err(|error| format!("{}: {error}", file.display()))?;
    let objects = reads.iter().map(|read| read.object).collect::<HashSet<_>>().len();
    let capacities = CAPACITIES.map(|percent| (objects * percent / 100).max(1));
    let [small, large] = capacities.map(|capacity| format!("Room for {capacity}"));
    let title = format!("Miss ratio on {} requests for {objects} objects (reference in brackets)", reads.len());
    table::begin(&title, &["Policy", &small, &large, "Target"]);

    for (name, kind) in POLICIES {
        let ratios = capacities.map(|capacity| miss_ratio(kind, capacity, &reads));
        let ([small, large], verdict) = match web07_reference(kind).filter(|_| (reads.len(), objects) == WEB07) {
            Some((reference, tolerance)) => (
                [0, 1].map(|at| format!("{:.4} ({:.4})", ratios[at], reference[at])),
                table::verdict((0..2).all(|at| (ratios[at] - reference[at]).abs() <= tolerance)),
            ),
            None => (ratios.map(|ratio| format!("{ratio:.4}")), "none".into()),
        };
        table::row([format!("`{name}`"), small, large, verdict]);
    }
    Ok(())
}

fn load(file: &Path) -> Result<Vec<Read>> {
    let text = fs::read_to_string(file)?;
    if text.trim().is_empty() {
        return Err("the trace is empty".into());
    }
    let parse = |(line, text): (u64, &str)| match text.trim().parse() {
        Ok(object) => Ok(Read { object, object_chunks: 1, chunk: 0 }),
        Err(_) => Err(format!("line {line}: expected an object number, found {text:?}").into()),
    };
    (1..).zip(text.trim_end().lines()).map(parse).collect()
}
