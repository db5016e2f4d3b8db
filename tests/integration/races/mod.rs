//! Orders of events that are rare in service, each forced with gates and signals.

mod bursts;
mod eviction;
mod repairs;
#[cfg(target_os = "linux")]
mod stalls;
mod versions;

use crate::support::*;

/// Paths whose first owner is `node`.
fn led_by(node: &Node) -> impl Iterator<Item = String> {
    (0..).map(|n| format!("/led/{n}")).filter(|path| node.owners(path)[0] == node.name)
}

/// Two nodes with nothing left to offer each other, so that no sweep mends what a test breaks.
fn pair(origin: &Server, prepare: impl FnOnce(&mut Node, &mut Node)) -> Cluster {
    let mut cluster = Cluster::new(2, &origin.url(), "");
    let [a, b] = &mut cluster[..] else { unreachable!() };
    prepare(a, b);
    let cluster = cluster.run();
    cluster.settle();
    cluster
}
