//! What an operator installs: the manifests, the image and the crate. A missing tool fails its test.

mod compose;
mod directory;
mod docker;
mod image;
mod install;
mod load;
mod manifests;
mod pod;
mod region;
// Each test binary uses a part of the harness.
#[allow(dead_code, unused_imports)]
#[path = "../support/mod.rs"]
mod support;

use std::process::Command;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs a command to its end, and returns what it printed.
#[track_caller]
fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{:?} is needed: {error}", command.get_program()));
    let [printed, complaint] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {printed}{complaint}");
    printed.trim_end().to_owned()
}
