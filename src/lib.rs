//! Ringside is a clustered cache for video, images and map tiles.
//!
//! [`Node`] runs one member of a cluster from a [`Config`]; [`Client`] reads from a cluster and
//! caches nothing. `docs/architecture.md` follows one request through the modules.

mod allocator;
mod budget;
#[doc(hidden)]
pub mod cli;
mod client;
mod clock;
mod cluster;
mod config;
mod fill;
mod format;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod node;
mod object;
mod peer;
mod read;
mod recent;
mod server;
#[cfg(test)]
mod sim;
mod site;
mod store;
mod system;
mod task;
mod telemetry;
mod text;
mod tls;
mod upstream;
mod worker;

#[doc(hidden)]
pub use allocator::Allocator;
pub use client::{Client, ClientError, Download};
pub use config::{Config, ConfigError};
pub use node::{Node, StartError};

/// Property tests run the same cases every time.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config { cases, rng_seed, failure_persistence: None, ..Default::default() }
}
