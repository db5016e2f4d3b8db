//! Gets each stored chunk to all of its owners.
//!
//! A filled chunk is a debt to each other owner until that owner says that it has written it.

mod debts;
mod put;
mod reseed;

use std::{sync::Arc, time::Duration};

use debts::{Creditor, Debts};
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use put::Offered;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, sleep_until},
};

use super::{
    membership::Membership,
    roster::State,
    spaces::{Space, Spaces},
    view::{Peer, View},
};
use crate::{
    budget::Budget,
    clock::Pacer,
    config::ClusterSettings,
    object::{ChunkBytes, Failure, FailureKind, ObjectMeta},
    peer::wire::{Message, Put, SentMeta},
    store::Store,
    task,
    telemetry::Metrics,
};

/// How long a node that stops goes on paying its debts.
const LAST_PUTS: Duration = Duration::from_secs(2);

/// What this node has for an object's other owners.
#[derive(Clone)]
pub struct Filled {
    pub space: Arc<Space>,
    pub meta: Arc<ObjectMeta>,
    /// `None` stands for every chunk that is stored.
    pub index: Option<u32>,
    /// The chunk itself, if this node's disk cannot be relied on to have it. It gets one attempt.
    pub bytes: Option<Arc<ChunkBytes>>,
}

pub struct Replicator {
    membership: Arc<Membership>,
    spaces: Arc<Spaces>,
    store: Arc<Store>,
    budget: Arc<Budget>,
    metrics: Arc<Metrics>,
    debts: Mutex<Debts<Filled>>,
    owed: Notify,
    /// The view of the last finished sweep; absent while one runs.
    settled: Mutex<Option<Arc<View>>>,
    overflowed: Notify,
    reseed_pacer: Pacer,
    serve_pacer: Option<Pacer>,
}

impl Replicator {
    /// Its tasks end with the current runtime.
    pub fn start(
        settings: &ClusterSettings,
        membership: Arc<Membership>,
        spaces: Arc<Spaces>,
        store: Arc<Store>,
        budget: Arc<Budget>,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let replicator = Arc::new(Self {
            debts: Mutex::default(),
            owed: Notify::new(),
            settled: Mutex::new(None),
            overflowed: Notify::new(),
            reseed_pacer: Pacer::new(settings.reseed_rate.0),
            serve_pacer: settings.serve_rate.map(|rate| Pacer::new(rate.0)),
            membership,
            spaces,
            store,
            budget,
            metrics,
        });
        if replicator.membership.has_peers() {
            task::spawn(replicator.clone().pay_debts());
            task::spawn(replicator.clone().reseed());
        }
        replicator
    }

    /// Never waits.
    pub fn replicate(&self, filled: Filled) {
        let (view, placement) = (self.membership.view(), filled.space.naming.placement(&filled.meta.key));
        for owner in view.owners(&placement).filter(|owner| self.takes(owner, &filled.space)) {
            self.owe(owner, filled.clone());
        }
    }

    /// Returns once every owner has taken what is stored here of the object.
    pub async fn place_on_owners(&self, space: &Space, meta: Arc<ObjectMeta>) -> Result<(), Failure> {
        let (view, placement) = (self.membership.view(), space.naming.placement(&meta.key));
        let (chunks, owners) = (Offered::all_stored(&space.zone, &meta), view.owners(&placement).collect::<Vec<_>>());
        for owner in owners {
            let is_able = owner.stores(&space.name, space.zone.chunk_size().bytes());
            if !(is_able && (owner.key == self.membership.key() || self.put(owner, space, &meta, &chunks, None).await))
            {
                let detail = format!("its owner {} did not take it", owner.member.profile.name.escape_debug());
                return Err(Failure::new(FailureKind::Status(507), detail));
            }
        }
        Ok(())
    }

    /// Takes renewed metadata, and gives it to every member that has chunks under it.
    pub async fn spread_meta(&self, space: &Space, meta: &Arc<ObjectMeta>) {
        space.zone.update_meta(meta);
        let offer =
            Put::Offer { meta: self.sent(meta), chunk_size: space.zone.chunk_size().bytes(), chunks: Vec::new() };
        self.membership.ask_everyone(Message::Put(offer)).await;
    }

    /// The PUTs that have yet to be acknowledged.
    pub fn backlog(&self) -> usize {
        self.debts.lock().len()
    }

    /// Gives the fills of the last moments a chance to reach their other owners before a stop.
    pub async fn finish(&self) {
        let deadline = Instant::now() + LAST_PUTS;
        while self.debts.lock().is_paying() && Instant::now() < deadline {
            sleep(LAST_PUTS / 100).await;
        }
    }

    /// Waits until `bytes` may go to a peer under `serve_rate`, and counts them.
    pub async fn pace_serving(&self, bytes: u64) {
        if let Some(pacer) = &self.serve_pacer {
            pacer.wait(bytes).await;
        }
        self.metrics.peer_bytes_sent.inc_by(bytes);
    }

    /// One that does not store begins a new epoch when it does again, and is reseeded then.
    fn takes(&self, owner: &Peer, space: &Space) -> bool {
        owner.key != self.membership.key() && owner.stores(&space.name, space.zone.chunk_size().bytes())
    }

    fn owe(&self, owner: &Peer, filled: Filled) {
        self.debts.lock().add(creditor(owner), filled);
        self.owed.notify_one();
    }

    fn sent(&self, meta: &ObjectMeta) -> SentMeta {
        SentMeta::new(self.store.tombstones().with_current_vector(meta))
    }

    async fn pay_debts(self: Arc<Self>) {
        let (mut paying, mut changes) = (FuturesUnordered::new(), self.membership.changes());
        loop {
            let next_due = {
                let (view, mut debts) = (self.membership.view(), self.debts.lock());
                let is_up = |peer: &Peer| !matches!(peer.member.state, State::Down | State::Leaving);
                debts.retain(|(key, epoch)| {
                    view.peer(key).is_some_and(|peer| is_up(peer) && peer.member.epoch <= epoch)
                });
                paying
                    .extend(std::iter::from_fn(|| debts.take_due(Instant::now())).map(|(to, debt)| self.pay(to, debt)));
                if !debts.owed_a_sweep().is_empty() {
                    self.overflowed.notify_one();
                }
                debts.next_due()
            };
            tokio::select! {
                biased;
                Some((to, unpaid)) = paying.next() => self.debts.lock().settle(to, unpaid, Instant::now()),
                () = self.owed.notified() => {}
                () = changes.changed() => {}
                () = sleep_until(next_due.unwrap_or_else(Instant::now)), if next_due.is_some() => {}
            }
        }
    }

    /// Returns the debt if it is still owed.
    async fn pay(&self, to: Creditor, mut debt: Filled) -> (Creditor, Option<Filled>) {
        let (zone, view) = (&debt.space.zone, self.membership.view());
        // Purged bytes must not travel under the metadata of a later fill.
        if debt.bytes.is_some() && self.store.tombstones().is_dead(&debt.meta) {
            return (to, None);
        }
        // The object may have been verified or renewed while this waited.
        let meta = zone.meta(&debt.meta.key, debt.meta.version).filter(|stored| stored.length.is_some());
        let meta = meta.unwrap_or_else(|| debt.meta.clone());
        let chunks: Vec<_> = match (debt.index, debt.bytes.take()) {
            (Some(index), Some(bytes)) => vec![Offered::Held(index, bytes)],
            (Some(index), None) => zone.chunk(&meta, index).map(Offered::Stored).into_iter().collect(),
            (None, _) => Offered::all_stored(zone, &meta),
        };
        let is_paid = match view.peer(to.0) {
            Some(owner) => self.put(owner, &debt.space, &meta, &chunks, None).await,
            None => true,
        };
        (to, (!is_paid).then_some(debt))
    }
}

fn creditor(peer: &Peer) -> Creditor {
    (peer.key, peer.member.epoch)
}
