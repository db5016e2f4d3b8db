//! Hands one of `ringside::fuzzing::TARGETS` to libFuzzer. Run it through `fuzz/run`.

#![no_main]

use std::{env, fs, path::Path, sync::LazyLock};

use ringside::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("FUZZ_TARGET names a target")
});

fn plant_seeds() {
    for (number, seed) in (TARGET.seeds)().into_iter().enumerate() {
        fs::write(Path::new("corpus").join(format!("seed-{number}")), seed).expect("the corpus is writable");
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |input: &[u8]| (TARGET.check)(input));
