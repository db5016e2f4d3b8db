//! A deterministic simulation: whole nodes of the production code on one thread, with a clock, a network, disks
//! and an origin that the test owns. `docs/testing.md` lists the faults and the invariants.

mod checks;
mod client;
mod cluster;
mod machine;
mod net;
mod origin;
pub mod process;
mod scenario;
mod trace;

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use parking_lot::Mutex;
use trace::{Record, Trace};

/// One seed, or `first..end`.
const SEEDS: &str = "RINGSIDE_SEEDS";
const DEFAULT_SEEDS: Range<u64> = 0..300;

/// A run stops after this many seeds have failed.
const MAX_FAILURES: usize = 40;

fn simulate(seed: u64) -> Record {
    // The production code draws from the thread's generator.
    fastrand::seed(seed);
    let (trace, rng) = (Trace::default(), fastrand::Rng::with_seed(fastrand::u64(..)));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    tokio::task::LocalSet::new().block_on(&runtime, async {
        process::begin();
        cluster::Cluster::simulate(rng, trace.clone()).await;
    });
    trace.require(!process::end(), format_args!("a task panicked"));
    trace.take()
}

fn chosen_seeds() -> Range<u64> {
    let Ok(chosen) = std::env::var(SEEDS) else { return DEFAULT_SEEDS };
    let number = |text: &str| text.parse().unwrap_or_else(|_| panic!("{SEEDS} must be a number or first..end"));
    chosen
        .split_once("..")
        .map_or_else(|| number(&chosen)..number(&chosen) + 1, |(first, end)| number(first)..number(end))
}

#[test]
fn no_seed_breaks_an_invariant() {
    let seeds = chosen_seeds();
    let (next, failures) = (AtomicU64::new(seeds.start), Mutex::new(BTreeMap::new()));
    let work = || {
        let mine = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for seed in mine.take_while(|seed| seeds.contains(seed) && failures.lock().len() < MAX_FAILURES) {
            let Record { events, violations } = simulate(seed);
            if seeds.end - seeds.start == 1 {
                events.iter().for_each(|event| println!("{event}"));
            }
            failures.lock().extend(violations.into_iter().next().map(|violation| (seed, violation)));
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from)).for_each(|_| drop(scope.spawn(work)))
    });
    let failures = failures.into_inner();
    if let Some(seed) = failures.keys().next() {
        let listed: String = failures.iter().map(|(seed, violation)| format!("seed {seed}: {violation}\n")).collect();
        panic!("{listed}Replay the first with: {SEEDS}={seed} cargo test --lib no_seed_breaks -- --nocapture");
    }
}

#[test]
fn a_seed_gives_the_same_trace_twice() {
    for seed in chosen_seeds().take(20) {
        let (first, second) = (simulate(seed).events, simulate(seed).events);
        let difference = first.iter().zip(&second).find(|(first, second)| first != second);
        assert_eq!((difference, first.len()), (None, second.len()), "seed {seed}");
        assert!(first.iter().any(|event| event.contains("client")), "seed {seed} had no clients");
    }
}
