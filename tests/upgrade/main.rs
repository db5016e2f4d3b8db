//! This checkout beside the first release, which is built from the git history.

#[path = "../support/build.rs"]
mod build;
#[path = "../support/load.rs"]
mod load;
mod release;
mod rolling;
// Each test binary uses a part of the harness.
#[allow(dead_code, unused_imports)]
#[path = "../support/mod.rs"]
mod support;
