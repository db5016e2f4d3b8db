//! Fetches the chunks of an unverified object that no reader has asked for, so that it can be judged.

use std::{collections::HashSet, sync::Arc};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Progress, Verifier};
use crate::{
    clock::Pacer,
    fill::{Backend, Follower, Grant, Permission, Query},
    object::{CacheResult, Failure, FailureKind, ObjectKey, ObjectMeta, Proof, Request, Want},
    read::Delivery,
};

/// Objects whose requests are counted. Beyond it, the one asked for longest ago starts anew.
const MAX_COUNTED: usize = 16_384;
/// Passes that may run or wait. A further object gets its pass when it has been asked for again.
const MAX_PASSES: usize = 1024;
const WHOLE_FETCHES_AT_ONCE: usize = 32;
/// They share `verify_rate`. More than one, so that a slow origin holds up only its own object.
const PACED_AT_ONCE: usize = 4;
/// Attempts of one pass. The source decides when to give up; this bounds one that never does.
const MAX_ATTEMPTS: usize = 16;

pub struct Passes {
    requests: Mutex<LinkedHashMap<ObjectKey, u32>>,
    begun: Mutex<HashSet<ObjectKey>>,
    whole_fetches: Semaphore,
    paced: Semaphore,
}

impl Default for Passes {
    fn default() -> Self {
        Self {
            requests: Mutex::default(),
            begun: Mutex::default(),
            whole_fetches: Semaphore::new(WHOLE_FETCHES_AT_ONCE),
            paced: Semaphore::new(PACED_AT_ONCE),
        }
    }
}

impl Passes {
    /// Counts a request, and says whether it makes `enough`.
    fn count(&self, key: &ObjectKey, enough: u32) -> bool {
        let mut requests = self.requests.lock();
        let count = requests.remove(key).unwrap_or(0) + 1;
        if count < enough {
            requests.insert(key.clone(), count);
        }
        if requests.len() > MAX_COUNTED {
            requests.pop_front();
        }
        count >= enough
    }
}

impl Verifier {
    /// Begins a pass over a small object that this node fetches, or a watched one that it owns.
    pub(super) fn consider_pass(self: Arc<Self>, backend: &Arc<Backend>, meta: &Arc<ObjectMeta>, result: CacheResult) {
        let (all, zone, settings) = (self.all.clone(), backend.zone(), &self.source.settings);
        if !zone.admits(meta)
            || zone.is_failing()
            || zone.chunk_size().covering(&Want::Whole.of(meta)).end > Proof::MAX_CHUNKS
        {
            return;
        }
        let is_small = meta.length.is_some_and(|length| length <= settings.whole_fetch_size.0);
        let is_own_fill = is_small && result == CacheResult::Miss;
        let is_due =
            is_own_fill || all.parts.membership.owns(&meta.key) && all.passes.count(&meta.key, settings.verify_after);
        let mut begun = all.passes.begun.lock();
        if !is_due || begun.len() >= MAX_PASSES || !begun.insert(meta.key.clone()) {
            return;
        }
        let (request, meta) = (Arc::new(Request::internal(meta.key.clone())), meta.clone());
        let query = Query { backend: backend.clone(), request, permission: Permission::Fill };
        all.parts.runtime.spawn(async move {
            let passes = &self.all.passes;
            let _turn = if is_small { &passes.whole_fetches } else { &passes.paced }.acquire().await;
            let pacer = (!is_small).then_some(&self.pacer);
            let pass = async {
                if !is_own_fill {
                    // It may have been purged or refuted while it waited for its turn.
                    if self.all.parts.tombstones.is_dead(&meta) {
                        return Ok(());
                    }
                    self.read_through_primary(&query, pacer).await?;
                }
                self.verify(&query, meta, pacer).await
            };
            if let Err(failure) = pass.await {
                tracing::debug!("cannot verify {:?}: {failure}", query.request.key);
            }
            passes.begun.lock().remove(&query.request.key);
        });
    }

    async fn verify(&self, query: &Query, mut meta: Arc<ObjectMeta>, pacer: Option<&Pacer>) -> Result<(), Failure> {
        let tombstones = &self.all.parts.tombstones;
        let mut follower = Follower::new(self.all.parts.fills.clone(), query.clone()).await;
        for _ in 0..MAX_ATTEMPTS {
            match self.see_every_chunk(&mut follower, &meta, pacer).await {
                _ if tombstones.is_purged(&meta) => break,
                Err(failure) if failure.kind == FailureKind::Changed => {}
                _ if tombstones.is_dead(&meta) => {}
                ended => return ended,
            }
            let Grant::Shared(next) = follower.open((0..1).into()).await? else { break };
            meta = next.meta;
        }
        Ok(())
    }

    /// Leaves the fetching to an owner ahead of this one, which must see every attempt to tell who lied.
    async fn read_through_primary(&self, query: &Query, pacer: Option<&Pacer>) -> Result<(), Failure> {
        if self.all.parts.membership.owners_ahead(&query.request.key).is_empty() {
            return Ok(());
        }
        let cursor =
            self.all.parts.reader.open(&Query { permission: Permission::Client, ..query.clone() }, Want::Whole).await?;
        let Some(mut cursor) = cursor.filter(|cursor| cursor.meta().awaited_hash().is_some()) else { return Ok(()) };
        cursor.seek(Want::Whole.of(cursor.meta())).await?;
        while let Some(piece) = cursor.next(Delivery::COPIED).await? {
            if let Some(pacer) = pacer {
                pacer.wait(piece.len() as u64).await;
            }
        }
        Ok(())
    }

    async fn see_every_chunk(
        &self,
        follower: &mut Follower,
        meta: &Arc<ObjectMeta>,
        pacer: Option<&Pacer>,
    ) -> Result<(), Failure> {
        let (parts, backend) = (&self.all.parts, follower.query().backend.clone());
        let size = backend.zone().chunk_size();
        // A paced pass takes about a second's worth at a time.
        let step = pacer.map_or(u64::MAX, |_| self.source.settings.verify_rate.0).min(parts.read_ahead);
        let (step, mut reached) = (size.index(step).max(1), None);
        while let Progress::Lacking(gap) = self.advance(&backend, meta, None).await?
            && reached.replace(gap.start) < Some(gap.start)
        {
            let bytes = size.start(gap.start)..size.start(gap.end.min(gap.start + step));
            if let Some(pacer) = pacer {
                pacer.wait(bytes.end - bytes.start).await;
            }
            if !parts.budget.has_spare() {
                return Err(Failure::out_of_memory());
            }
            follower.complete(meta, bytes).await?;
        }
        Ok(())
    }
}
