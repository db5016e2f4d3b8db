//! Against third-party programs. One that is missing fails its test.

mod atlas;
mod browser;
mod bucket;
mod curl;
mod links;
mod live;
mod mapserver;
mod minio;
mod nginx;
mod pmtiles;
mod preview;
mod prometheus;
mod status_page;
// Each test binary uses a part of the harness.
#[allow(dead_code, unused_imports)]
#[path = "../support/mod.rs"]
mod support;
mod video;

use std::process::Command;

/// Runs a program to its end, and returns what it printed.
#[track_caller]
fn run(program: &str, arguments: &[&str]) -> String {
    let output =
        Command::new(program).args(arguments).output().unwrap_or_else(|error| panic!("{program} is needed: {error}"));
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
