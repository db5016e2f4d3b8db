//! Miss ratios of the eviction policies, on a seeded video workload and on a trace.
//!
//! `cargo bench --features internals --bench eviction [-- TRACE]`, with one object number a line.

mod cache;
#[path = "../support/mod.rs"]
mod support;
mod trace;
mod video;

use std::process::ExitCode;

fn main() -> ExitCode {
    support::run(|traces| {
        if traces.is_empty() {
            eprintln!("To replay a trace too, name its file after `--`.");
        }
        traces.iter().try_for_each(|file| trace::report(file.as_ref()))?;
        video::report();
        Ok(())
    })
}
