//! How evenly the ring spreads copies, and how many a join moves.

use std::collections::HashMap;

use ringside::internals::{Name, ObjectKey, PeerKey, View};

use crate::{
    cluster::{Cluster, REPLICAS},
    support::{measure::on_this_thread, node::SITE, table},
};

/// A larger cluster gets more, or chance would hide the ring's own unevenness.
const OBJECTS: usize = 1_000_000;
const OBJECTS_PER_PEER: usize = 1000;

pub fn report(sizes: &[usize]) {
    let columns = [
        "Peers",
        "Emptiest and fullest peer, of the mean",
        "Copies moved by a join",
        "Ideal",
        "Moved between old peers",
        "Ring build, CPU ms",
    ];
    table::begin(&format!("Placement with k = {REPLICAS}"), &columns);
    for &size in sizes {
        let mut cluster = Cluster::of(size);
        let before = cluster.view(None);
        let (emptiest, fullest) = balance(&before);
        let newcomer = cluster.join();
        let (after, build) = on_this_thread(|| cluster.view(Some(&before)));
        let receivers = receivers(&before, &after);
        table::row([
            size.to_string(),
            format!("{emptiest:.2}, {fullest:.2}"),
            format!("{:.3}%", 100.0 * receivers.len() as f64 / (OBJECTS * REPLICAS) as f64),
            format!("{:.3}%", 100.0 / (size + 1) as f64),
            receivers.iter().filter(|&&key| key != newcomer).count().to_string(),
            format!("{:.0}", build * 1e3),
        ]);
    }
}

fn objects(count: usize) -> impl Iterator<Item = ObjectKey> {
    (0..count as u64).map(|id| ObjectKey::new(SITE, Name::Id(id)))
}

fn balance(view: &View) -> (f64, f64) {
    let count = OBJECTS.max(view.peers.len() * OBJECTS_PER_PEER);
    let mut copies = HashMap::<PeerKey, u32>::new();
    for object in objects(count) {
        view.owners(&object).for_each(|owner| *copies.entry(owner.key).or_default() += 1);
    }
    let mean = (count * REPLICAS) as f64 / view.peers.len() as f64;
    let shares = view.peers.iter().map(|peer| f64::from(copies.get(&peer.key).copied().unwrap_or(0)) / mean);
    shares.fold((f64::MAX, 0.0), |(least, most), share| (least.min(share), most.max(share)))
}

/// For each copy that must move, the peer that it moves to.
fn receivers(before: &View, after: &View) -> Vec<PeerKey> {
    let mut receivers = Vec::new();
    for object in objects(OBJECTS) {
        let former: Vec<_> = before.owners(&object).map(|owner| owner.key).collect();
        receivers.extend(after.owners(&object).map(|owner| owner.key).filter(|key| !former.contains(key)));
    }
    receivers
}
