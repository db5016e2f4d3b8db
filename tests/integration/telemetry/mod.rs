//! Metrics, logs and traces.

mod logs;
mod metrics;
mod traces;

use crate::support::*;

/// A server that takes any POST.
fn collector() -> Origin {
    let collector = Origin::start();
    collector.script(|_, reply| _ = reply.replace(200, ""));
    collector
}
