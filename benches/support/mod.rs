//! What the benchmarks share. They read `/proc`, so they run on Linux only.

// Each benchmark is a crate of its own, and uses only a part of this.
#![allow(dead_code)]

pub mod http;
pub mod link;
pub mod measure;
pub mod node;
#[cfg(feature = "internals")]
pub mod objects;
pub mod origin;
pub mod process;
pub mod table;

use std::process::ExitCode;

pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// Runs a benchmark with the arguments that follow `--`, and prints its error as one line.
pub fn run(benchmark: impl FnOnce(&[String]) -> Result) -> ExitCode {
    let (flags, arguments): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|word| word == "--bench");
    // `cargo test --all-targets` runs benchmarks too, unoptimised and without the flag.
    if flags.is_empty() {
        return ExitCode::SUCCESS;
    }
    benchmark(&arguments).map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

/// The parts that `wanted` names, or all if it names none.
pub fn select<'a, T>(parts: &'a [T], name: impl Fn(&T) -> &str, wanted: &[String]) -> Result<Vec<&'a T>> {
    let names: Vec<_> = parts.iter().map(&name).collect();
    if let Some(unknown) = wanted.iter().find(|wanted| !names.contains(&wanted.as_str())) {
        return Err(format!("nothing is named {unknown:?}; there are: {}", names.join(", ")).into());
    }
    Ok(parts.iter().filter(|part| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name(part))).collect())
}
