//! Ringside beside nginx, Varnish and bare QUIC, against its targets.
//!
//! `cargo bench --bench compare [-- PART...]`
//!
//! `RINGSIDE_BENCH_PROGRAM` names another `ringside` to measure, and `RINGSIDE_BENCH_BASELINE` one to stand beside it.
//! `RINGSIDE_BENCH_QUICK=1` shrinks every part, to show that it runs; its figures then mean nothing.

mod bare_quic;
mod bare_relay;
mod cluster;
mod fetch;
mod h2load;
mod machine;
mod network;
mod nginx;
mod parts;
#[path = "../../tests/support/path.rs"]
mod path;
mod report;
mod servers;
#[path = "../support/mod.rs"]
mod support;
mod tls;
mod wrk;

use std::{env, process::ExitCode, time::Instant};

fn main() -> ExitCode {
    support::run(|wanted| {
        machine::raise_descriptor_limit()?;
        let mut failed = Vec::new();
        for (name, run) in support::select(parts::ALL, |part| part.0, wanted)? {
            let began = Instant::now();
            match run() {
                Ok(()) => eprintln!("\n{name} took {:.0?}", began.elapsed()),
                Err(error) => {
                    eprintln!("\n{name} failed: {error}");
                    failed.push(*name);
                }
            }
        }
        if failed.is_empty() { Ok(()) } else { Err(format!("these parts failed: {}", failed.join(", ")).into()) }
    })
}

fn sized<T>(full: T, quick: T) -> T {
    if env::var_os("RINGSIDE_BENCH_QUICK").is_some() { quick } else { full }
}
