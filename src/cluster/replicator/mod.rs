//! Gets each stored chunk to all of its owners.
//!
//! A filled chunk is a debt to each other owner until that owner says that it has written it.

mod batch;
mod debts;
mod hand_over;
mod put;
mod relays;
mod reseed;

use std::{sync::Arc, time::Duration};

use debts::{Creditor, Debt, Debts};
use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::{Mutex, MutexGuard};
use put::Offered;
pub use relays::Relay;
use relays::Relays;
use tokio::{
    runtime::Handle,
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
    peer::{
        Link, Protocol,
        wire::{Message, Put, SentMeta},
    },
    store::{Store, Zone},
    task,
    telemetry::Metrics,
    worker,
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
    pub bytes: InMemory,
}

/// Whether the chunk itself comes with the debt. It is held for one attempt at most.
#[derive(Clone, Default)]
pub enum InMemory {
    #[default]
    No,
    /// It spares reading the chunk back.
    Too(Arc<ChunkBytes>),
    /// This node's disk cannot be relied on to have it.
    Only(Arc<ChunkBytes>),
}

impl Filled {
    pub fn stored(space: Arc<Space>, meta: Arc<ObjectMeta>, index: Option<u32>) -> Self {
        Self { space, meta, index, bytes: InMemory::No }
    }

    fn is_stored(&self) -> bool {
        !matches!(self.bytes, InMemory::Only(_))
    }

    /// A debt that has to wait holds no memory that it can do without.
    fn put_off(self) -> Self {
        if self.is_stored() { Self { bytes: InMemory::No, ..self } } else { self }
    }
}

struct Owed {
    filled: Filled,
    batched_len: Option<usize>,
    /// Whether the owner is to be asked before it is sent a small object's bytes.
    may_have_it: bool,
}

impl Debt for Owed {
    fn batched_len(&self) -> Option<usize> {
        self.batched_len
    }
}

/// Each worker pays for its own fills.
#[derive(Default)]
struct Payer {
    debts: Mutex<Debts<Owed>>,
    owed: Notify,
}

pub struct Replicator {
    membership: Arc<Membership>,
    spaces: Arc<Spaces>,
    store: Arc<Store>,
    budget: Arc<Budget>,
    metrics: Arc<Metrics>,
    payers: Vec<Payer>,
    relays: Relays,
    /// The view of the last finished sweep; absent while one runs.
    settled: Mutex<Option<Arc<View>>>,
    overflowed: Notify,
    announcing: Mutex<()>,
    reseed_pacer: Pacer,
    serve_pacer: Option<Pacer>,
}

impl Replicator {
    /// Its tasks end with the current runtime.
    pub fn start(
        settings: &ClusterSettings,
        workers: &[Handle],
        membership: Arc<Membership>,
        spaces: Arc<Spaces>,
        store: Arc<Store>,
        budget: Arc<Budget>,
        metrics: Arc<Metrics>,
    ) -> Arc<Self> {
        let replicator = Arc::new(Self {
            payers: workers.iter().map(|_| Payer::default()).collect(),
            relays: Relays::default(),
            settled: Mutex::new(None),
            overflowed: Notify::new(),
            announcing: Mutex::new(()),
            reseed_pacer: Pacer::new(settings.reseed_rate.0),
            serve_pacer: settings.serve_rate.map(|rate| Pacer::new(rate.0)),
            membership,
            spaces,
            store,
            budget,
            metrics,
        });
        if replicator.membership.has_peers() {
            for (index, runtime) in workers.iter().enumerate() {
                let _entered = runtime.enter();
                task::spawn(replicator.clone().pay_debts(index));
            }
            task::spawn(replicator.clone().reseed());
        }
        replicator
    }

    /// Never waits.
    pub fn replicate(self: &Arc<Self>, filled: Filled) {
        let (view, placement) = (self.membership.view(), filled.space.naming.placement(&filled.meta.key));
        let mut owners = view.owners(&placement).filter(|owner| self.takes(owner, &filled.space)).peekable();
        let needs_heir = owners.peek().is_none() && self.membership.is_leaving();
        let heir = needs_heir.then(|| self.heirs(&view, &filled.space, &placement).next()).flatten();
        owners.chain(heir).for_each(|owner| self.owe_unless_relayed(owner, filled.clone()));
    }

    /// Returns once every owner has taken what is stored here of the object.
    pub async fn place_on_owners(&self, space: &Space, meta: Arc<ObjectMeta>) -> Result<(), Failure> {
        let (view, placement) = (self.membership.view(), space.naming.placement(&meta.key));
        let object = space.zone.inspect(&meta.key).await;
        let (chunks, owners) = (Offered::all_stored(&object, &meta), view.owners(&placement).collect::<Vec<_>>());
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
        self.relays.waiting() + self.all_debts().map(|debts| debts.len()).sum::<usize>()
    }

    /// Gives the fills of the last moments a chance to reach their other owners before a stop.
    ///
    /// A client may have had its last byte while its chunk `is_filling` still, and so is no debt yet.
    pub async fn finish(&self, is_filling: impl Fn() -> bool) {
        let deadline = Instant::now() + LAST_PUTS;
        while (is_filling() || self.all_debts().any(|debts| debts.is_paying())) && Instant::now() < deadline {
            sleep(LAST_PUTS / 100).await;
        }
    }

    pub fn is_paced(&self) -> bool {
        self.serve_pacer.is_some()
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

    fn owe(&self, owner: &Peer, filled: Filled, may_have_it: bool) {
        let Payer { debts, owed } = &self.payers[worker::index() % self.payers.len()];
        let (mut debts, mut debt) = (debts.lock(), Owed::new(owner, filled, may_have_it));
        if debt.batched_len.is_some() || !debts.is_prompt(creditor(owner)) {
            debt.filled = debt.filled.put_off();
        }
        if debts.add(creditor(owner), debt, Instant::now()) {
            owed.notify_one();
        }
    }

    fn all_debts(&self) -> impl Iterator<Item = MutexGuard<'_, Debts<Owed>>> {
        self.payers.iter().map(|payer| payer.debts.lock())
    }

    fn link_to(&self, owner: &Peer) -> Option<Arc<Link>> {
        owner.live_link().and_then(|_| self.membership.nearest_link(owner))
    }

    /// Lets the other members know whether it is worth asking this node for what they lack.
    fn announce_progress(&self) {
        let _in_order = self.announcing.lock();
        let (swept, has_overdue) = (self.settled.lock().clone(), self.all_debts().any(|debts| debts.has_overdue()));
        self.membership.set_settled(swept.as_deref().filter(|_| !has_overdue));
    }

    /// The site that stored metadata belongs to, unless there is nothing of it that another node could use.
    fn space_to_offer(&self, zone: &Arc<Zone>, meta: &ObjectMeta) -> Option<Arc<Space>> {
        let space = self.spaces.named(meta.key.space()).filter(|space| Arc::ptr_eq(&space.zone, zone))?;
        (meta.length.is_some() && !self.store.tombstones().is_dead(meta)).then_some(space)
    }

    fn sent(&self, meta: &Arc<ObjectMeta>) -> SentMeta {
        SentMeta::new(self.store.tombstones().with_current_vector(meta))
    }

    async fn pay_debts(self: Arc<Self>, payer: usize) {
        let Payer { debts, owed } = &self.payers[payer];
        let (mut paying, mut changes, mut had_overdue) = (FuturesUnordered::new(), self.membership.changes(), false);
        let this = &*self;
        let pay = move |(to, due): (Creditor, Vec<Owed>)| async move {
            let (view, sent) = (this.membership.view(), due.len());
            let Some(owner) = view.peer(to.0) else { return (to, sent, Vec::new()) };
            (to, sent, this.pay_or_bequeath(owner, due).await)
        };
        loop {
            let (next_due, has_overdue) = {
                let (view, mut debts, now) = (self.membership.view(), debts.lock(), Instant::now());
                let is_leaving = self.membership.is_leaving();
                let is_up = |peer: &Peer| is_leaving || !matches!(peer.member.state, State::Down | State::Leaving);
                debts.retain(|(key, epoch)| {
                    view.peer(key).is_some_and(|peer| is_up(peer) && peer.member.epoch <= epoch)
                });
                paying.extend(std::iter::from_fn(|| debts.take_due(now)).map(pay));
                if !debts.owed_a_sweep().is_empty() {
                    self.overflowed.notify_one();
                }
                (debts.next_due(now), debts.has_overdue())
            };
            if std::mem::replace(&mut had_overdue, has_overdue) != has_overdue {
                self.announce_progress();
            }
            tokio::select! {
                biased;
                Some((to, sent, unpaid)) = paying.next() => debts.lock().settle(to, sent, unpaid, Instant::now()),
                () = owed.notified() => {}
                () = changes.changed() => {}
                () = sleep_until(next_due.unwrap_or_else(Instant::now)), if next_due.is_some() => {}
            }
        }
    }

    /// Returns what is still owed of a batch or a single debt.
    async fn pay(&self, owner: &Peer, mut debts: Vec<Owed>) -> Vec<Owed> {
        let Some(first) = debts.first_mut() else { return debts };
        match first.batched_len {
            Some(_) => self.put_batch(owner, debts, None).await,
            None if self.pay_single(owner, &mut first.filled, None).await => Vec::new(),
            None => debts,
        }
    }

    async fn pay_single(&self, owner: &Peer, debt: &mut Filled, pacer: Option<&Pacer>) -> bool {
        let object = debt.space.zone.inspect(&debt.meta.key).await;
        // Purged bytes must not travel under the metadata of a later fill.
        if !debt.is_stored() && self.store.tombstones().is_dead(&debt.meta) {
            return true;
        }
        // The object may have been verified or renewed while this waited.
        let meta = object.meta(&debt.meta.key, debt.meta.version).filter(|stored| stored.length.is_some());
        let meta = meta.unwrap_or_else(|| debt.meta.clone());
        let chunks = match (debt.index, std::mem::take(&mut debt.bytes)) {
            (Some(index), InMemory::Only(bytes)) => vec![Offered::Held(index, bytes)],
            (Some(index), held) => match (object.chunk(&meta, index), held) {
                (Some(chunk), InMemory::Too(bytes)) if bytes.checksum == chunk.checksum => {
                    vec![Offered::Held(index, bytes)]
                }
                (chunk, _) => chunk.map(Offered::Stored).into_iter().collect(),
            },
            (None, _) => Offered::all_stored(&object, &meta),
        };
        self.put(owner, &debt.space, &meta, &chunks, pacer).await
    }
}

impl Owed {
    fn new(owner: &Peer, filled: Filled, may_have_it: bool) -> Self {
        let takes_batches = owner.link.as_ref().is_some_and(|link| link.version() > Protocol::V1);
        let batched_len = batch::batched_len(&filled.meta, filled.space.zone.chunk_size().bytes());
        Self { batched_len: batched_len.filter(|_| takes_batches && filled.is_stored()), filled, may_have_it }
    }
}

fn creditor(peer: &Peer) -> Creditor {
    (peer.key, peer.member.epoch)
}
