//! Spreads purges to every member, fetches those that this node missed, and frees what they killed.

mod history;
mod log;

use std::{io, sync::Arc, time::Duration};

use futures_util::future::join_all;
#[cfg(test)]
pub use log::LogFile;
pub use log::PurgeLog;
use serde::{Deserialize, Serialize};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep, timeout},
};

use super::{
    membership::{Behind, Membership},
    view::Peer,
};
use crate::{
    clock,
    object::{ObjectKey, ObjectMeta, Purge, PurgeVector, Target},
    peer::{
        Link, PeerError,
        wire::{Delete, Get, Message, Pong},
    },
    store::Store,
    task,
};

/// How long a member gets to acknowledge a purge before it is reported as pending.
const ACKNOWLEDGE_WITHIN: Duration = Duration::from_secs(2);

/// A sweep rests this many times as long as it worked, and at least `SWEEP_PAUSE`.
const SWEEP_REST_FACTOR: u32 = 10;
const SWEEP_PAUSE: Duration = Duration::from_millis(500);

/// Member names, sorted.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PurgeReport {
    /// These serve the old bytes no more.
    pub applied: Vec<String>,
    /// These will catch up before they serve stored content, once they can reach a peer.
    pub pending: Vec<String>,
    /// For a purge of one object: these had it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub held_by: Option<Vec<String>>,
}

pub struct Purger {
    log: Arc<PurgeLog>,
    membership: Arc<Membership>,
    store: Arc<Store>,
}

impl Purger {
    /// Its tasks end with the current runtime.
    pub fn start(
        log: Arc<PurgeLog>,
        membership: Arc<Membership>,
        behind: mpsc::Receiver<Behind>,
        store: Arc<Store>,
        retention: Duration,
    ) -> Arc<Self> {
        let purger = Arc::new(Self { log, membership, store });
        task::spawn(purger.clone().catch_up(behind));
        task::spawn(purger.clone().tidy(retention));
        purger
    }

    /// Fails, with nothing purged, only if this node cannot record the purges.
    pub async fn purge(&self, targets: Vec<Target>) -> io::Result<PurgeReport> {
        self.issue(targets, false).await
    }

    /// As [`purge`](Self::purge). A soft one only makes its targets stale.
    pub async fn issue(&self, targets: Vec<Target>, is_soft: bool) -> io::Result<PurgeReport> {
        let (last, view) = (self.log.issue(targets, is_soft).await?, self.membership.view());
        let deliver = async |peer: &Peer| match (peer.open_link(), &last) {
            (_, None) => true,
            (Some(link), Some(last)) => self.push(link, last).await.is_ok(),
            (None, _) => peer.key == self.membership.key(),
        };
        let (mut report, answers) = (PurgeReport::default(), join_all(view.everyone().map(deliver)).await);
        for (peer, applied) in view.everyone().zip(answers) {
            if applied { &mut report.applied } else { &mut report.pending }.push(peer.member.profile.name.clone());
        }
        report.applied.sort();
        report.pending.sort();
        Ok(report)
    }

    /// Takes a peer's purges, and returns those that are now applied and durable.
    pub async fn accept(&self, after: PurgeVector, purges: Vec<Purge>) -> io::Result<PurgeVector> {
        self.log.apply(after, purges).await;
        let seen = self.seen();
        self.log.save().await.map(|()| seen)
    }

    pub async fn purges_after(&self, after: PurgeVector) -> Delete {
        Delete::Purges { purges: self.log.since(after.clone()).await, after }
    }

    /// Purges an object that a client has changed, but only if some member has it, so that
    /// strangers' POSTs cannot flood the log. A silent member does not hold the client up for long.
    pub async fn invalidate(self: &Arc<Self>, key: ObjectKey, is_held_here: bool) {
        if is_held_here || self.membership.ask_everyone(Message::Get(Get::Holds(key.clone()))).await.contains(&true) {
            let _ = timeout(self.membership.hedge_after() * 3, task::spawn(self.clone().purge_unasked(key))).await;
        }
    }

    /// Drops a version that the origin no longer has. The future tells the members, and ends when they have answered.
    ///
    /// The notice is not logged, since a live playlist changes every second. A member that misses
    /// it finds out when its copy goes stale; if the copy is still fresh, the object is purged.
    pub fn retract(self: &Arc<Self>, old: &ObjectMeta) -> impl Future<Output = ()> + use<> {
        let (purger, key, version) = (self.clone(), old.key.clone(), old.version);
        let is_fresh = old.freshness.is_fresh(clock::unix_millis());
        self.store.drop_version(&key, version);
        async move {
            let notice = Message::Delete(Delete::Superseded { key: key.clone(), version });
            if purger.membership.ask_everyone(notice).await.contains(&false) && is_fresh {
                task::spawn(purger.purge_unasked(key));
            }
        }
    }

    /// Has every member forget its 404s under `folders`, and ends when they have answered or been silent.
    ///
    /// It is not logged: a member that misses it keeps a 404 for its few seconds.
    pub async fn announce_listing(&self, playlist: ObjectKey, folders: Vec<String>) {
        self.store.tombstones().listings.note_change(&playlist, &folders);
        self.membership.tell_version_2(Message::Delete(Delete::Listed { playlist, folders })).await;
    }

    fn seen(&self) -> PurgeVector {
        self.store.tombstones().seen()
    }

    async fn purge_unasked(self: Arc<Self>, key: ObjectKey) {
        if let Err(error) = self.purge(vec![Target::Object(key)]).await {
            tracing::warn!("cannot purge a changed object: cannot write the purge log: {error}");
        }
    }

    async fn push(&self, link: &Arc<Link>, purge: &Purge) -> Result<(), PeerError> {
        let mut after = PurgeVector::default();
        after.advance(purge.issuer, purge.number - 1);
        let mut delete = Delete::Purges { after, purges: vec![purge.clone()] };
        // A long list takes several frames, and a member gets its time anew with each that it takes.
        let mut known = None;
        loop {
            let answer = timeout(ACKNOWLEDGE_WITHIN, link.ask(Message::Delete(delete), ACKNOWLEDGE_WITHIN)).await;
            match answer.map_err(|_| PeerError::Silent)?? {
                Message::Pong(Pong::Seen(seen)) if seen.get(purge.issuer) >= purge.number => return Ok(()),
                // It lacks earlier ones.
                Message::Pong(Pong::Seen(seen)) if known.replace(seen.clone()).as_ref() != Some(&seen) => {
                    delete = self.purges_after(seen).await
                }
                _ => return Err(PeerError::Unexpected),
            }
        }
    }

    /// One peer at a time: every PING of every peer shows the same gap, and a long list is wanted once.
    async fn catch_up(self: Arc<Self>, mut peers: mpsc::Receiver<Behind>) {
        while let Some(behind) = peers.recv().await {
            let before = self.seen();
            if let Err(error) = self.pull(&behind.link, &behind.seen).await {
                tracing::debug!("cannot get purges from {}: {error}", behind.link.address());
            }
            // The purges are in effect, so clients need not wait for the disk.
            drop(behind);
            if self.seen() != before {
                let log = self.log.clone();
                task::spawn(async move {
                    log.save().await.inspect_err(|error| tracing::warn!("cannot write the purge log: {error}"))
                });
            }
        }
    }

    async fn pull(&self, link: &Arc<Link>, theirs: &PurgeVector) -> Result<(), PeerError> {
        let mut before = None;
        while !self.seen().includes(theirs) && before.replace(self.seen()) != before && link.silent_for().is_none() {
            let answer = link.ask(Message::Get(Get::Purges { after: self.seen() }), ACKNOWLEDGE_WITHIN).await?;
            let Message::Delete(Delete::Purges { after, purges }) = answer else { return Err(PeerError::Unexpected) };
            self.log.apply(after, purges).await;
        }
        Ok(())
    }

    /// Frees the space of purged objects, and compacts the log once it may.
    async fn tidy(self: Arc<Self>, retention: Duration) {
        loop {
            let grown = self.log.grown.notified();
            let has_grown = timeout((retention / 4).min(Duration::from_secs(3600)), grown).await.is_ok();
            let (log, store, began) = (self.log.clone(), self.store.clone(), Instant::now());
            let compacted = task::blocking(move || {
                let issued_before = clock::unix_seconds().saturating_sub(retention.as_secs());
                let compacted =
                    log.compact(issued_before, || store.zones().try_for_each(|zone| zone.advance_vectors()));
                if has_grown && !matches!(compacted, Ok(true)) {
                    // One that fails is made up for by the next.
                    store.zones().for_each(|zone| drop(zone.sweep()));
                }
                compacted
            });
            let saved = async { if compacted.await? { self.log.save().await } else { Ok(()) } };
            if let Err(error) = saved.await {
                tracing::warn!("cannot compact the purge log: {error}");
            }
            sleep(SWEEP_PAUSE.max(began.elapsed() * SWEEP_REST_FACTOR)).await;
        }
    }
}
