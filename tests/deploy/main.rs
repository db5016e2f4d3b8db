//! What an operator installs: the chart, the manifests, the image and the crate. A missing tool fails its test.

#[path = "../support/build.rs"]
mod build;
mod chart;
mod compose;
mod directory;
mod docker;
mod image;
mod install;
mod kubernetes;
#[path = "../support/load.rs"]
mod load;
mod manifests;
mod overlay;
mod release;
// Each test binary uses a part of the harness.
#[allow(dead_code, unused_imports)]
#[path = "../support/mod.rs"]
mod support;

use build::{CHECKOUT, run};
