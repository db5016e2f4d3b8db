//! A node that stops makes sure that one which stays has each of its chunks.
//!
//! Everything is offered, since an owner may have evicted its copy, and only what is lacking is sent. So a restart
//! moves next to nothing. A member that is leaving too takes no offer, and the next in line gets it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures_util::{StreamExt, future::join_all, stream};
use tokio::time::{Instant, sleep, timeout_at};

use super::{Filled, Owed, Replicator, debts::BATCH_BYTES};
use crate::{
    cluster::{
        roster::State,
        spaces::Space,
        view::{Peer, View},
    },
    object::ObjectKey,
    peer::PeerKey,
    task,
};

/// Offers under way to one member.
const AT_ONCE: usize = 8;

/// What nobody has taken is offered again after these pauses. Objects beyond `MAX_REFUSED` are only counted.
const PAUSES_MS: [u64; 4] = [100, 300, 600, 1000];
const MAX_REFUSED: usize = 16_384;

const NAMED_IN_LOG: usize = 10;

#[derive(Default)]
struct Tally {
    /// Objects that nobody has taken.
    refused: Vec<Filled>,
    unlisted: usize,
    /// Whether every stored object has been offered.
    is_complete: bool,
    /// Whether those have been that have no other owner left.
    are_orphans_done: bool,
}

impl Replicator {
    /// Ends by `deadline`, and logs what it could not hand over.
    pub async fn hand_over(&self, deadline: Instant) {
        let (view, chunks) = (self.membership.view(), self.store.zones().map(|zone| zone.usage().chunks).sum::<u64>());
        if !self.membership.has_peers() || chunks == 0 {
            return;
        }
        if !view.everyone().any(|peer| matches!(peer.member.state, State::Alive | State::Suspect)) {
            return tracing::warn!("could not hand over {chunks} chunks: no other member stays");
        }
        let leavers = view.everyone().filter(|peer| peer.member.state == State::Leaving).count();
        let mut tally = Tally::default();
        let work = async {
            // A large store outlasts the deadline, so what is sure to be lost goes first.
            if leavers >= self.membership.replicas() {
                self.offer_stored(true, &mut tally).await;
            }
            tally = Tally { are_orphans_done: true, ..Tally::default() };
            self.offer_stored(false, &mut tally).await;
            for pause in PAUSES_MS.map(Duration::from_millis) {
                if !tally.refused.is_empty() {
                    sleep(pause).await;
                    tally.refused = self.bequeath(tally.refused.clone()).await;
                }
            }
        };
        let _ = timeout_at(deadline, work).await;
        tally.log();
    }

    /// Who is to have an object when this node has gone: an owner that stays, or else whoever steps in for them.
    pub(super) fn heirs<'a>(
        &'a self,
        view: &'a View,
        space: &'a Space,
        placement: &'a ObjectKey,
    ) -> impl Iterator<Item = &'a Peer> {
        view.fillers(placement).filter(|peer| self.takes(peer, space) && peer.live_link().is_some())
    }

    /// Returns what is still owed. A chunk that was filled after the hand-over goes to the next heir if its owner fails.
    pub(super) async fn pay_or_bequeath(&self, owner: &Peer, debts: Vec<Owed>) -> Vec<Owed> {
        let unpaid = self.pay(owner, debts).await;
        let objects = || unpaid.iter().map(|owed| owed.filled.clone()).collect();
        let is_placed = self.membership.is_leaving() && Box::pin(self.bequeath(objects())).await.is_empty();
        if is_placed { Vec::new() } else { unpaid }
    }

    async fn offer_stored(&self, only_orphans: bool, tally: &mut Tally) {
        let (zones, mut is_complete) = (self.store.zones().collect::<Vec<_>>(), true);
        for zone in zones {
            let mut walk = zone.walk().without_rests();
            while let Some((metas, rest)) = task::blocking(move || Some((walk.next()?, walk))).await {
                (walk, is_complete) = (rest, is_complete && metas.is_ok());
                let view = self.membership.view();
                let is_orphan = |Filled { space, meta, .. }: &Filled| {
                    !view.owners(&space.naming.placement(&meta.key)).any(|owner| self.takes(owner, space))
                };
                let stored = metas
                    .into_iter()
                    .flatten()
                    .filter_map(|meta| Some(Filled::stored(self.space_to_offer(zone, &meta)?, meta, None)));
                let refused = self.bequeath(stored.filter(|object| !only_orphans || is_orphan(object)).collect()).await;
                tally.refused.extend(refused);
                tally.unlisted += tally.refused.drain(MAX_REFUSED.min(tally.refused.len())..).count();
            }
        }
        tally.is_complete = is_complete && !only_orphans;
    }

    /// Offers each object to its heirs in turn. Returns those that none has taken.
    async fn bequeath(&self, mut objects: Vec<Filled>) -> Vec<Filled> {
        let (mut refusers, mut refused) = (BTreeSet::new(), Vec::new());
        while !objects.is_empty() {
            let view = self.membership.view();
            let mut lots = BTreeMap::<PeerKey, (&Peer, Vec<Owed>)>::new();
            for object in objects.drain(..).filter(|object| !self.store.tombstones().is_dead(&object.meta)) {
                let placement = object.space.naming.placement(&object.meta.key);
                let heir = self
                    .heirs(&view, &object.space, &placement)
                    .map(|heir| heir.key)
                    .find(|key| !refusers.contains(key));
                match heir.and_then(|key| view.peer(key)) {
                    Some(heir) => {
                        lots.entry(heir.key).or_insert((heir, Vec::new())).1.push(Owed::new(heir, object, true))
                    }
                    None => refused.push(object),
                }
            }
            let offers = lots.into_values().map(async |(heir, lot)| (heir.key, self.offer_lot(heir, lot).await));
            for (heir, unpaid) in join_all(offers).await.into_iter().filter(|(_, unpaid)| !unpaid.is_empty()) {
                refusers.insert(heir);
                objects.extend(unpaid.into_iter().map(|owed| owed.filled));
            }
        }
        refused
    }

    /// Returns what `heir` has not taken.
    async fn offer_lot(&self, heir: &Peer, lot: Vec<Owed>) -> Vec<Owed> {
        let (mut puts, mut batch, mut batch_bytes) = (Vec::new(), Vec::new(), 0);
        for owed in lot {
            let Some(len) = owed.batched_len else {
                puts.push(vec![owed]);
                continue;
            };
            batch.push(owed);
            batch_bytes += len;
            if batch_bytes >= BATCH_BYTES {
                puts.push(std::mem::take(&mut batch));
                batch_bytes = 0;
            }
        }
        puts.push(batch);
        stream::iter(puts).map(|debts| self.pay(heir, debts)).buffered(AT_ONCE).concat().await
    }
}

impl Tally {
    fn log(mut self) {
        self.refused.sort_by_key(|object| object.meta.version.id);
        self.refused.dedup_by_key(|object| object.meta.version);
        if !self.refused.is_empty() {
            let name = |object: &Filled| format!("{} {:?}", object.space.site, object.meta.key.shown());
            let names: Vec<_> = self.refused.iter().take(NAMED_IN_LOG).map(name).collect();
            let count = self.refused.len() + self.unlisted;
            tracing::warn!("could not hand over {count} objects, which no member took: {}", names.join(", "));
        }
        match (self.is_complete, self.are_orphans_done) {
            (true, _) if self.refused.is_empty() => tracing::info!("every stored object is on a member that stays"),
            (true, _) => {}
            (false, true) => tracing::warn!(
                "could not hand over everything within drain_timeout; the rest has another owner, which may lack it"
            ),
            (false, false) => tracing::warn!(
                "could not hand over everything within drain_timeout; the rest includes objects with no other owner"
            ),
        }
    }
}
