//! The store with millions of chunks and under churn, a node's memory under pressure, and the expiry of tiles.
//!
//! `cargo bench --features internals --bench store [-- PART...]`
//! needs 5 GB and a million inodes under `TMPDIR`.

mod churn;
mod costs;
mod expiry;
mod fill;
mod million;
mod pressure;
#[path = "../support/mod.rs"]
mod support;

use std::process::ExitCode;

type Part = (&'static str, fn() -> support::Result);

const PARTS: &[Part] = &[
    ("videos", million::videos),
    ("objects", million::objects),
    ("ten-million", million::ten_million),
    ("churn", churn::report),
    ("costs", costs::report),
    ("pressure", pressure::report),
    ("expiry", expiry::report),
];

fn main() -> ExitCode {
    support::run(|wanted| support::select(PARTS, |part| part.0, wanted)?.iter().try_for_each(|part| part.1()))
}
