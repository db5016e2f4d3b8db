//! Fetches the chunks of an unverified object that no reader has asked for, so that it can be judged.

use std::{collections::HashSet, sync::Arc};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Asker, Cursor, Delivery, Query, Reader, window};
use crate::{
    clock::Pacer,
    download::{Grant, Progress, Subject},
    object::{CacheResult, Failure, FailureKind, ObjectKey, ObjectMeta, Proof, Request, Want},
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

impl Reader {
    /// Begins a pass over a small object that this node fetches, or a watched one that it owns.
    pub(super) fn consider_verifying(self: &Arc<Self>, query: &Query, cursor: &Cursor) {
        let (site, meta) = (&query.site, cursor.meta().clone());
        let zone = self.cluster.local.zone(site);
        if query.asker == Asker::CachedOnly || !zone.admits(&meta) || zone.is_failing() || cursor.is_relayed() {
            return;
        }
        if zone.chunk_size().covering(&Want::Whole.of(&meta)).end > Proof::MAX_CHUNKS {
            return;
        }
        let is_small = meta.length.is_some_and(|length| length <= site.settings.whole_fetch_size.0);

        let is_own_fill = is_small && cursor.outcome().result == CacheResult::Miss;
        let is_due =
            is_own_fill || self.cluster.owns(&meta.key) && self.passes.count(&meta.key, site.settings.verify_after);
        let mut begun = self.passes.begun.lock();
        if !is_due || begun.len() >= MAX_PASSES || !begun.insert(meta.key.clone()) {
            return;
        }
        let request = Arc::new(Request::internal(meta.key.clone()));
        let (reader, query) = (self.clone(), Query { site: site.clone(), request, asker: Asker::Peer });
        // Not on the caller's runtime, which ends when the public listeners are closed.
        self.background.spawn(async move {
            let _turn = if is_small { &reader.passes.whole_fetches } else { &reader.passes.paced }.acquire().await;
            let pacer = (!is_small).then_some(&query.site.verify_pacer);
            let pass = async {
                if !is_own_fill {
                    // It may have been purged or refuted while it waited for its turn.
                    if reader.cluster.local.store.tombstones().is_dead(&meta) {
                        return Ok(());
                    }
                    reader.read_through_primary(&query, pacer).await?;
                }
                reader.verify(&query, meta, pacer).await
            };
            if let Err(failure) = pass.await {
                tracing::debug!("cannot verify {:?}: {failure}", query.request.key);
            }
            reader.passes.begun.lock().remove(&query.request.key);
        });
    }

    async fn verify(
        self: &Arc<Self>,
        query: &Query,
        mut meta: Arc<ObjectMeta>,
        pacer: Option<&Pacer>,
    ) -> Result<(), Failure> {
        let tombstones = self.cluster.local.store.tombstones();
        for _ in 0..MAX_ATTEMPTS {
            match self.see_every_chunk(query, &meta, pacer).await {
                _ if tombstones.is_purged(&meta.key, &meta.purge_vector) => break,
                Err(failure) if failure.kind == FailureKind::Changed => {}
                _ if tombstones.is_dead(&meta) => {}
                ended => return ended,
            }
            match self.downloads.ask(query.ask(Subject::Open { want: Want::Whole, window: 1 })).await? {
                Grant::Shared(share) => meta = share.meta,
                _ => break,
            }
        }
        Ok(())
    }

    /// Leaves the fetching to an owner ahead of this one, which must see every attempt to tell who lied.
    async fn read_through_primary(self: &Arc<Self>, query: &Query, pacer: Option<&Pacer>) -> Result<(), Failure> {
        let viewer = Query { asker: Asker::Client, ..query.clone() };
        if self.owners_ahead(&viewer, &[]).is_empty() {
            return Ok(());
        }
        let cursor = self.open(&viewer, Want::Whole).await?;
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
        query: &Query,
        meta: &Arc<ObjectMeta>,
        pacer: Option<&Pacer>,
    ) -> Result<(), Failure> {
        let size = self.cluster.local.zone(&query.site).chunk_size();
        // A paced pass takes about a second's worth at a time.
        let step = pacer.map_or(u64::MAX, |_| query.site.settings.verify_rate.0);
        let (step, mut reached) = (window::chunks(step, self.read_ahead, size), None);
        while let Progress::Lacking(gap) = self.downloads.progress(&query.site, meta).await?
            && reached.replace(gap.start) < Some(gap.start)
        {
            let chunks = gap.start..gap.end.min(gap.start + step);
            if let Some(pacer) = pacer {
                pacer.wait(chunks.len() as u64 * size.bytes()).await;
            }
            if !self.cluster.local.budget.has_spare() {
                return Err(Failure::out_of_memory());
            }
            let ask = query.ask(Subject::Chunks { meta: meta.clone(), chunks });
            let Grant::Shared(share) = self.downloads.ask(ask).await? else { break };
            for claim in share.claims {
                claim.chunk.checksum().await?;
            }
        }
        Ok(())
    }
}
