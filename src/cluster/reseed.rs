//! After a ring change, a paced sweep offers what is stored here to the owners that may lack it.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::{Cluster, Peer, View, replication::Offered};
use crate::{clock::Pacer, object::ObjectKey, peer::PeerKey, store::Zone};

/// Changes come in bursts, and one sweep serves a whole burst.
const SETTLE: Duration = Duration::from_millis(300);

/// The pause after a sweep that some owner failed; it doubles up to the second figure.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

const OBJECTS_AT_ONCE: usize = 4;

/// What an offer costs, in bytes of the reseeding rate, even if nothing is wanted.
const OFFER_COST: u64 = 4 << 10;

struct Sweep<'a> {
    cluster: &'a Cluster,
    view: &'a View,
    /// The view of the last finished sweep, whose owners need no second offer.
    settled: Option<&'a View>,
    unsettled: &'a HashSet<PeerKey>,
    pacer: &'a Pacer,
}

impl Cluster {
    /// Has the next sweep offer `owner` everything that it owns.
    pub(super) fn unsettle(&self, owner: PeerKey) {
        if owner != self.local.key && self.unsettled.lock().insert(owner) {
            self.local.metrics.reseed_pending.set(1);
            self.reseed_needed.notify_one();
        }
    }

    pub(super) async fn reseed(self: Arc<Self>) {
        let pacer = Pacer::new(self.settings.reseed_rate.0);
        let (mut settled, mut retry): (Option<Arc<View>>, _) = (None, FIRST_RETRY);
        self.catch_up.wait().await;
        loop {
            self.reseed_needed.notified().await;
            sleep(SETTLE).await;
            let (view, unsettled) = (self.view(), std::mem::take(&mut *self.unsettled.lock()));
            if !unsettled.is_empty() || settled.as_ref().is_none_or(|settled| !same_placement(settled, &view)) {
                Sweep {
                    cluster: &self,
                    view: &view,
                    settled: settled.as_deref(),
                    unsettled: &unsettled,
                    pacer: &pacer,
                }
                .run()
                .await;
            }
            let failed = {
                // Under the lock that a new view is published with, so that none is overlooked.
                let (_table, unsettled) = (self.table.lock(), self.unsettled.lock());
                if unsettled.is_empty() && Arc::ptr_eq(&view, &self.view()) {
                    self.local.metrics.reseed_pending.set(0);
                }
                !unsettled.is_empty()
            };
            if failed {
                // A member going down ends the wait: its objects have one copy fewer from then on.
                let waited = tokio::time::Instant::now() + retry;
                while tokio::time::Instant::now() < waited && same_placement(&view, &self.view()) {
                    sleep(SETTLE).await;
                }
            }
            retry = if failed { (retry * 2).min(LONGEST_RETRY) } else { FIRST_RETRY };
            settled = Some(view);
        }
    }
}

/// Whether the same members, in the same epochs, are on the ring in both.
fn same_placement(a: &View, b: &View) -> bool {
    let placed = |view: &View| -> Vec<_> {
        let up = view.peers.iter().filter(|peer| peer.member.state != super::State::Down);
        up.map(|peer| (peer.key, peer.member.epoch, peer.member.profile.sites.len())).collect()
    };
    placed(a) == placed(b)
}

impl Sweep<'_> {
    async fn run(&self) {
        let zones: Vec<_> = self.cluster.local.store.zones().collect();
        for zone in zones {
            stream::iter(zone.keys()).for_each_concurrent(OBJECTS_AT_ONCE, |key| self.offer(zone, key)).await;
        }
    }

    async fn offer(&self, zone: &Arc<Zone>, key: ObjectKey) {
        tokio::task::coop::consume_budget().await;
        let Some(naming) = self.cluster.local.sites.load().in_space(key.space()).map(|site| site.naming) else {
            return;
        };
        let placement = naming.placement(&key);
        let owners: Vec<_> = self.view.owners(&placement).filter(|owner| self.may_lack(owner, &placement)).collect();
        for owner in owners {
            for (meta, chunks) in zone.variants(&key).into_iter().filter(|(meta, _)| meta.length.is_some()) {
                self.pacer.wait(OFFER_COST).await;
                let chunks: Vec<_> = chunks.into_iter().map(Offered::Stored).collect();
                if !self.cluster.offer_to(owner, zone, &meta, &chunks, Some(self.pacer)).await {
                    self.cluster.unsettle(owner.key);
                }
            }
        }
    }

    fn may_lack(&self, owner: &Peer, placement: &ObjectKey) -> bool {
        let had_it = |view: &View| {
            view.owners(placement).any(|then| (then.key, then.member.epoch) == (owner.key, owner.member.epoch))
        };
        owner.key != self.cluster.local.key
            && (self.unsettled.contains(&owner.key) || !self.settled.is_some_and(had_it))
    }
}
