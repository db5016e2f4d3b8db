//! Spreads purges to every member, and frees what they killed.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::{
    task::spawn_blocking,
    time::{sleep, timeout},
};

use super::{Cluster, Peer};
use crate::{
    clock,
    object::{ObjectKey, ObjectMeta, Purge, PurgeVector, Target, Version},
    peer::{
        Link, PeerError,
        wire::{Delete, Get, Message, Pong},
    },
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
}

impl Cluster {
    /// Fails, with nothing purged, only if this node cannot record the purges.
    pub async fn purge(self: &Arc<Self>, targets: Vec<Target>) -> io::Result<PurgeReport> {
        let cluster = self.clone();
        let last = spawn_blocking(move || cluster.local.purges.issue(targets)).await??;
        let view = self.view();
        let deliver = async |peer: &Peer| match (peer.open_link(), &last) {
            (_, None) => true,
            (Some(link), Some(last)) => self.push_purge(link, last).await.is_ok(),
            (None, _) => peer.key == self.local.key,
        };
        let mut report = PurgeReport::default();
        for (peer, applied) in view.peers.iter().zip(join_all(view.peers.iter().map(deliver)).await) {
            if applied { &mut report.applied } else { &mut report.pending }.push(peer.member.profile.name.clone());
        }
        report.applied.sort();
        report.pending.sort();
        Ok(report)
    }

    async fn push_purge(self: &Arc<Self>, link: &Arc<Link>, purge: &Purge) -> Result<(), PeerError> {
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

    /// Returns once this node has seen what the peer said that it has.
    pub(super) async fn pull_purges(self: &Arc<Self>, link: &Arc<Link>, theirs: &PurgeVector) -> Result<(), PeerError> {
        let tombstones = self.local.store.tombstones();
        // Every PING of every peer shows the same gap, and a long list must not be sent once for each.
        let _turn = timeout(super::catch_up::LIMIT, self.pulling.lock()).await.map_err(|_| PeerError::Silent)?;
        while !tombstones.seen().includes(theirs) {
            let before = tombstones.seen();
            let answer = link.ask(Message::Get(Get::Purges { after: before.clone() }), ACKNOWLEDGE_WITHIN).await?;
            let Message::Delete(Delete::Purges { after, purges }) = answer else { return Err(PeerError::Unexpected) };
            if let Err(error) = self.apply_purges(after, purges).await {
                tracing::warn!("cannot write the purge log: {error}");
            }
            if tombstones.seen() == before {
                break;
            }
        }
        Ok(())
    }

    pub async fn purges_after(self: &Arc<Self>, after: PurgeVector) -> Delete {
        let (cluster, from) = (self.clone(), after.clone());
        let purges = spawn_blocking(move || cluster.local.purges.since(&from)).await.unwrap_or_default();
        Delete::Purges { after, purges }
    }

    pub async fn apply_purges(self: &Arc<Self>, after: PurgeVector, purges: Vec<Purge>) -> io::Result<()> {
        let cluster = self.clone();
        spawn_blocking(move || cluster.local.purges.apply(&after, purges)).await?
    }

    /// Purges an object that a client has changed, but only if some member has it, so that
    /// strangers' POSTs cannot flood the log. A silent member does not hold the client up for long.
    pub async fn invalidate(self: &Arc<Self>, key: ObjectKey, is_held_here: bool) {
        if is_held_here || self.ask_everyone(Message::Get(Get::Holds(key.clone()))).await.contains(&true) {
            let purging = tokio::spawn(self.clone().purge_unasked(key));
            let _ = timeout(self.settings.hedge_after.0 * 3, purging).await;
        }
    }

    /// Drops a version that the origin no longer has, here and on every member.
    ///
    /// The notice is not logged, since a live playlist changes every second. A member that misses
    /// it finds out when its copy goes stale; if the copy is still fresh, the object is purged.
    pub fn supersede(self: &Arc<Self>, old: &ObjectMeta) {
        tokio::spawn(self.retract(old));
    }

    /// Drops a version here at once. The future tells the members, and ends when they have answered.
    pub fn retract(self: &Arc<Self>, old: &ObjectMeta) -> impl Future<Output = ()> + use<> {
        let (cluster, key, version) = (self.clone(), old.key.clone(), old.version);
        let is_fresh = old.freshness.is_fresh(clock::unix_millis());
        self.drop_version(&key, version);
        async move {
            let told = cluster.ask_everyone(Message::Delete(Delete::Superseded { key: key.clone(), version })).await;
            if is_fresh && told.contains(&false) {
                tokio::spawn(cluster.purge_unasked(key));
            }
        }
    }

    async fn purge_unasked(self: Arc<Self>, key: ObjectKey) {
        if let Err(error) = self.purge(vec![Target::Object(key)]).await {
            tracing::warn!("cannot purge a changed object: cannot write the purge log: {error}");
        }
    }

    /// For each other member, whether it answered `request` with `Done`.
    pub(super) async fn ask_everyone(&self, request: Message) -> Vec<bool> {
        let ask = async |peer: &Peer| match peer.open_link().filter(|link| link.silent_for().is_none()) {
            Some(link) => {
                let answer = link.ask(request.clone(), link.timeout(self.settings.hedge_after.0)).await;
                matches!(answer, Ok(Message::Pong(Pong::Done)))
            }
            None => false,
        };
        join_all(self.view().peers.iter().filter(|peer| peer.key != self.local.key).map(ask)).await
    }

    pub fn drop_version(&self, key: &ObjectKey, version: Version) {
        self.local.store.tombstones().supersede(version);
        self.local.store.zones().for_each(|zone| zone.remove_version(key, version));
    }

    /// Frees the space of purged objects, and compacts the log once it may.
    pub(super) async fn tidy_purges(self: Arc<Self>, retention: Duration) {
        loop {
            let grown = timeout((retention / 4).min(Duration::from_secs(3600)), self.local.purges.grown.notified())
                .await
                .is_ok();
            let (cluster, began) = (self.clone(), Instant::now());
            if let Ok(Err(error)) = spawn_blocking(move || cluster.tidy(grown, retention)).await {
                tracing::warn!("cannot compact the purge log: {error}");
            }
            sleep(SWEEP_PAUSE.max(began.elapsed() * SWEEP_REST_FACTOR)).await;
        }
    }

    fn tidy(&self, grown: bool, retention: Duration) -> io::Result<()> {
        let super::Local { store, purges, .. } = &self.local;
        if let Some(count) = purges.due_for_compaction(clock::unix_seconds().saturating_sub(retention.as_secs())) {
            store.zones().try_for_each(|zone| zone.advance_vectors())?;
            return purges.compact(count);
        }
        if grown && store.tombstones().seen() != PurgeVector::default() {
            store.zones().for_each(|zone| zone.sweep());
        }
        Ok(())
    }
}
