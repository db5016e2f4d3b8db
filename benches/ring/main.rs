//! Clusters of 10, 200 and 10,000 peers as one node sees them: the real ring, membership rules
//! and frames, without a network.
//!
//! `cargo bench --features internals --bench ring`

mod cluster;
mod pings;
mod placement;
#[path = "../support/mod.rs"]
mod support;

use std::process::ExitCode;

const SIZES: [usize; 3] = [10, 200, 10_000];

fn main() -> ExitCode {
    support::run(|_| {
        placement::report(&SIZES);
        pings::report(&SIZES);
        Ok(())
    })
}
