//! After a ring change, a paced sweep offers what is stored here to the owners that may lack it.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::{Filled, Replicator, creditor, debts::Creditor, put::Offered};
use crate::{
    cluster::{roster::State, view::View},
    object::ObjectKey,
    store::Zone,
};

/// Changes come in bursts, and one sweep serves a whole burst.
const SETTLE: Duration = Duration::from_millis(300);

const OBJECTS_AT_ONCE: usize = 4;

/// What an offer costs, in bytes of the reseeding rate, even if nothing is wanted.
const OFFER_COST: u64 = 4 << 10;

struct Sweep<'a> {
    replicator: &'a Replicator,
    view: &'a View,
    /// The view of the last sweep. An object that has the same owners in both needs no offer.
    settled: Option<&'a View>,
    /// Owners that are offered everything, because their debts were too many to list.
    overflowed: &'a [Creditor],
}

impl Replicator {
    /// Whether stored chunks may be missing on their owners without being in the backlog.
    pub fn is_reseeding(&self) -> bool {
        let (has_overflowed, view) = (self.debts.lock().has_overflowed(), self.membership.view());
        let is_settled = self.settled.lock().as_ref().is_some_and(|settled| same_placement(settled, &view));
        self.membership.has_peers() && (has_overflowed || !is_settled || view.wanted_ring().is_some())
    }

    pub(super) async fn reseed(self: Arc<Self>) {
        let mut changes = self.membership.changes();
        self.membership.catch_up().wait().await;
        loop {
            sleep(SETTLE).await;
            changes.mark_unchanged();
            let (view, overflowed) = (self.membership.view(), self.debts.lock().owed_a_sweep());
            let is_settled = self.settled.lock().as_ref().is_some_and(|settled| same_placement(settled, &view));
            if !is_settled || !overflowed.is_empty() {
                let settled = self.settled.lock().take();
                overflowed.iter().for_each(|&owner| self.debts.lock().begin_sweep(owner));
                Sweep { replicator: &self, view: &view, settled: settled.as_deref(), overflowed: &overflowed }
                    .run()
                    .await;
            }
            *self.settled.lock() = Some(view);
            tokio::select! {
                biased;
                () = changes.changed() => {}
                () = self.overflowed.notified() => {}
            }
        }
    }
}

/// Whether the same members, in the same epochs, are on the ring in both.
fn same_placement(a: &View, b: &View) -> bool {
    let placed = |view: &View| -> Vec<_> {
        let up = view.peers.iter().filter(|peer| peer.member.state != State::Down);
        up.map(|peer| (creditor(peer), peer.member.profile.sites.len())).collect()
    };
    placed(a) == placed(b)
}

impl Sweep<'_> {
    async fn run(&self) {
        let zones: Vec<_> = self.replicator.store.zones().collect();
        for zone in zones {
            stream::iter(zone.keys()).for_each_concurrent(OBJECTS_AT_ONCE, |key| self.offer(zone, key)).await;
        }
    }

    async fn offer(&self, zone: &Arc<Zone>, key: ObjectKey) {
        tokio::task::coop::consume_budget().await;
        let replicator = self.replicator;
        let Some(space) = replicator.spaces.named(key.space()).filter(|space| Arc::ptr_eq(&space.zone, zone)) else {
            return;
        };
        let placement = space.naming.placement(&key);
        let owners: Vec<_> = self.view.owners(&placement).collect();
        let is_settled =
            |settled: &View| settled.owners(&placement).map(creditor).eq(owners.iter().map(|o| creditor(o)));
        let is_settled = self.settled.is_some_and(is_settled);
        for owner in owners {
            if !replicator.takes(owner, &space) || is_settled && !self.overflowed.contains(&creditor(owner)) {
                continue;
            }
            for (meta, chunks) in zone.variants(&key).into_iter().filter(|(meta, _)| meta.length.is_some()) {
                replicator.reseed_pacer.wait(OFFER_COST).await;
                let chunks: Vec<_> = chunks.into_iter().map(Offered::Stored).collect();
                let is_failing = replicator.debts.lock().is_failing(creditor(owner));
                if is_failing || !replicator.put(owner, &space, &meta, &chunks, Some(&replicator.reseed_pacer)).await {
                    replicator.owe(owner, Filled { space: space.clone(), meta, index: None, bytes: None });
                }
            }
        }
    }
}
