//! The time to choose one origin among 10,000.
//!
//! `cargo bench --features internals --bench origins`

mod support;

use std::{hint::black_box, process::ExitCode, time::Duration};

use ringside::internals::{CommonSettings, Event, Origins, PoolSettings, Selection};
use support::{Result, measure::median_cpu, table};

const ORIGINS: u16 = 10_000;
const TARGET_MICROS: f64 = 5.0;
const STRATEGIES: [(&str, Selection); 3] =
    [("fastest", Selection::Fastest), ("round-robin", Selection::RoundRobin), ("hash", Selection::Hash)];

fn main() -> ExitCode {
    support::run(|_| {
        let columns = ["Strategy", "Selection, µs", "Under 5 µs", "With all suspended, µs", "Snapshot rebuild, ms"];
        table::begin("CPU time with 10,000 origins", &columns);
        for (name, selection) in STRATEGIES {
            let origins = origins(selection)?;
            let healthy = micros_per_choice(&origins, 200_000);
            let rebuild = median_cpu(|| origins.refresh());
            origins.all().iter().for_each(|origin| origin.record(Event::Unreachable));
            origins.refresh();
            let suspended = micros_per_choice(&origins, 20);
            table::row([
                format!("`{name}`"),
                format!("{healthy:.2}"),
                table::verdict(healthy < TARGET_MICROS),
                format!("{suspended:.0}"),
                format!("{:.1}", rebuild * 1e3),
            ]);
        }
        Ok(())
    })
}

/// Nine in ten are vetted and the rest are new. None is ever dialled.
fn origins(selection: Selection) -> Result<Origins> {
    let mut random = fastrand::Rng::with_seed(1);
    let urls = (1..=ORIGINS).map(|port| format!("http://127.0.0.1:{port}").parse());
    let pool = PoolSettings {
        origins: urls.collect::<std::result::Result<_, _>>()?,
        origin_weights: (0..ORIGINS).map(|_| random.u32(1..=4)).collect(),
        selection,
        ..PoolSettings::default()
    };
    let origins = Origins::new(&CommonSettings::default(), &pool, false, None);
    for origin in origins.all().iter().take(usize::from(ORIGINS) / 10 * 9) {
        for _ in 0..10 {
            origin.record(Event::Answered(Duration::from_millis(random.u64(5..200))));
            origin.record(Event::Transferred);
        }
    }
    origins.refresh();
    Ok(origins)
}

fn micros_per_choice(origins: &Origins, choices: u32) -> f64 {
    let mut random = fastrand::Rng::with_seed(2);
    let seconds = median_cpu(|| {
        for _ in 0..choices {
            black_box(origins.choose(random.u64(..), &[]).expect("no origin is disqualified"));
        }
    });
    seconds * 1e6 / f64::from(choices)
}
