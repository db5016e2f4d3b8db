//! After a ring change, a paced sweep offers what is stored here to the owners that may lack it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    Filled, Owed, Replicator, creditor,
    debts::{BATCH_BYTES, Creditor},
};
use crate::{
    cluster::view::{Peer, View},
    object::ObjectMeta,
    peer::PeerKey,
    store::Zone,
    task,
};

/// Changes come in bursts, and one sweep serves a whole burst.
const SETTLE: Duration = Duration::from_millis(300);

const OBJECTS_AT_ONCE: usize = 4;

/// What an offer costs, in bytes of the reseeding rate, even if nothing is wanted.
const OFFER_COST: u64 = 4 << 10;
const BATCHED_OFFER_COST: u64 = 512;

struct Sweep<'a> {
    replicator: &'a Replicator,
    view: &'a View,
    /// The view of the last sweep. An object that has the same owners in both needs no offer.
    settled: Option<&'a View>,
    /// Owners that are offered everything, because their debts were too many to list.
    overflowed: &'a [Creditor],
    /// For each owner, the small objects that have yet to be offered, and the room that they take.
    batches: Mutex<BTreeMap<PeerKey, (Vec<Owed>, usize)>>,
}

impl Replicator {
    /// Whether stored chunks may be missing on their owners without being in the backlog.
    pub fn is_reseeding(&self) -> bool {
        let (has_overflowed, view) = (self.all_debts().any(|debts| debts.has_overflowed()), self.membership.view());
        let is_settled = self.settled.lock().as_ref().is_some_and(|settled| settled.places_like(&view));
        self.membership.has_peers() && (has_overflowed || !is_settled || view.wanted_ring().is_some())
    }

    pub(super) async fn reseed(self: Arc<Self>) {
        let mut changes = self.membership.changes();
        self.membership.catch_up().started().await;
        loop {
            self.announce_progress();
            sleep(SETTLE).await;
            changes.mark_unchanged();
            let view = self.membership.view();
            let overflowed: Vec<_> = self.all_debts().flat_map(|debts| debts.owed_a_sweep()).collect();
            let is_settled = self.settled.lock().as_ref().is_some_and(|settled| settled.places_like(&view));
            if !is_settled || !overflowed.is_empty() {
                let settled = self.settled.lock().take();
                self.all_debts().for_each(|mut debts| overflowed.iter().for_each(|&owner| debts.begin_sweep(owner)));
                Sweep {
                    replicator: &self,
                    view: &view,
                    settled: settled.as_deref(),
                    overflowed: &overflowed,
                    batches: Mutex::default(),
                }
                .run()
                .await;
            }
            *self.settled.lock() = Some(view);
            self.announce_progress();
            tokio::select! {
                biased;
                () = changes.changed() => {}
                () = self.overflowed.notified() => {}
            }
        }
    }
}

impl Sweep<'_> {
    async fn run(&self) {
        let zones: Vec<_> = self.replicator.store.zones().collect();
        for zone in zones {
            let mut walk = zone.walk();
            while let Some((metas, rest)) = task::blocking(move || Some((walk.next()?, walk))).await {
                let metas = metas
                    .inspect_err(|error| tracing::warn!("zone {}: cannot reseed some objects: {error}", zone.name));
                stream::iter(metas.unwrap_or_default())
                    .for_each_concurrent(OBJECTS_AT_ONCE, |meta| self.offer(zone, meta))
                    .await;
                walk = rest;
            }
        }
        let unfilled = std::mem::take(&mut *self.batches.lock());
        for (owner, (batch, _)) in unfilled.into_iter().filter_map(|(key, batch)| Some((self.view.peer(key)?, batch))) {
            self.offer_batch(owner, batch).await;
        }
    }

    async fn offer(&self, zone: &Arc<Zone>, meta: Arc<ObjectMeta>) {
        tokio::task::coop::consume_budget().await;
        let (replicator, key) = (self.replicator, &meta.key);
        let Some(space) = replicator.space_to_offer(zone, &meta) else { return };
        let placement = space.naming.placement(key);
        let owners: Vec<_> = self.view.owners(&placement).collect();
        let is_settled =
            |settled: &View| settled.owners(&placement).map(creditor).eq(owners.iter().map(|o| creditor(o)));
        let is_settled = self.settled.is_some_and(is_settled);
        for owner in owners {
            if !replicator.takes(owner, &space) || is_settled && !self.overflowed.contains(&creditor(owner)) {
                continue;
            }
            let mut owed = Owed::new(owner, Filled::stored(space.clone(), meta.clone(), None), true);
            if let Some(len) = owed.batched_len {
                self.offer_batch(owner, self.add_to_batch(owner, owed, len)).await;
                continue;
            }
            replicator.reseed_pacer.wait(OFFER_COST).await;
            if self.is_failing(owner)
                || !replicator.pay_single(owner, &mut owed.filled, Some(&replicator.reseed_pacer)).await
            {
                replicator.owe(owner, owed.filled, true);
            }
        }
    }

    /// Returns the batch if it is now full.
    fn add_to_batch(&self, owner: &Peer, owed: Owed, len: usize) -> Vec<Owed> {
        let mut batches = self.batches.lock();
        let (batch, bytes) = batches.entry(owner.key).or_default();
        batch.push(owed);
        *bytes += len;
        if *bytes >= BATCH_BYTES { batches.remove(&owner.key).unwrap_or_default().0 } else { Vec::new() }
    }

    async fn offer_batch(&self, owner: &Peer, mut batch: Vec<Owed>) {
        let replicator = self.replicator;
        if !batch.is_empty() && !self.is_failing(owner) {
            replicator.reseed_pacer.wait(OFFER_COST + batch.len() as u64 * BATCHED_OFFER_COST).await;
            batch = replicator.put_batch(owner, batch, Some(&replicator.reseed_pacer)).await;
        }
        batch.into_iter().for_each(|owed| replicator.owe(owner, owed.filled, true));
    }

    fn is_failing(&self, owner: &Peer) -> bool {
        self.replicator.all_debts().any(|debts| debts.is_failing(creditor(owner)))
    }
}
