//! A site as the miss path sees it: a key space, an origin, and perhaps a check on what that origin sends.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::future::BoxFuture;
use smallvec::SmallVec;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    cluster::Space,
    object::{CacheResult, Checksum, Failure, FailureKind, ObjectKey, ObjectMeta},
    store::Zone,
    upstream::{Upstream, origins::OriginId},
};

/// Fetches that may wait for a slot, for each slot. Further misses are refused with 503.
const QUEUE_PER_SLOT: usize = 4;
const MIN_QUEUE: usize = 1024;

pub struct Backend {
    pub space: Arc<Space>,
    pub integrity: Option<Arc<dyn Integrity>>,
    origin: Arc<dyn Upstream>,
    /// Each site has its own, so that one hanging origin delays no other site.
    slots: Arc<Semaphore>,
    slot_count: usize,
    queue: Semaphore,
    slot_timeout: Duration,
    successor: OnceLock<Arc<Self>>,
}

/// Proves the versions of a site whose objects have a known hash, and whose origins may lie.
pub trait Integrity: Send + Sync {
    /// Hears that an unproved version was opened, and that this node is not just relaying it.
    fn opened(self: Arc<Self>, backend: &Arc<Backend>, meta: &Arc<ObjectMeta>, result: CacheResult);

    /// Sees each chunk before anyone is told that it is complete. Returns the metadata, proved if it now is.
    fn check<'a>(
        &'a self,
        backend: &'a Backend,
        meta: Arc<ObjectMeta>,
        index: u32,
        chunk: Provenance,
    ) -> BoxFuture<'a, Result<Arc<ObjectMeta>, Failure>>;

    /// Whether one origin may finish a chunk that another began.
    fn may_mix_origins(&self, meta: &ObjectMeta) -> bool;

    /// Hears that all the bytes given to one reader have the wrong hash, and says what that reader is told.
    fn refute<'a>(&'a self, backend: &'a Backend, meta: &'a ObjectMeta, mismatch: Failure) -> BoxFuture<'a, Failure>;
}

/// What one chunk was, and which origins sent it; none if it came from a peer or the store.
#[derive(Clone)]
pub struct Provenance {
    pub checksum: Checksum,
    pub origins: SmallVec<[OriginId; 2]>,
}

impl Backend {
    pub fn new(
        space: Arc<Space>,
        origin: Arc<dyn Upstream>,
        integrity: Option<Arc<dyn Integrity>>,
        slot_count: usize,
        slot_timeout: Duration,
    ) -> Arc<Self> {
        let (slots, queue) = (Semaphore::new(slot_count), Semaphore::new((slot_count * QUEUE_PER_SLOT).max(MIN_QUEUE)));
        let (slots, successor) = (Arc::new(slots), OnceLock::new());
        Arc::new(Self { space, integrity, origin, slots, slot_count, queue, slot_timeout, successor })
    }

    pub fn zone(&self) -> &Arc<Zone> {
        &self.space.zone
    }

    pub fn placement(&self, key: &ObjectKey) -> ObjectKey {
        self.space.naming.placement(key)
    }

    /// How many fetches are at the origin.
    pub fn slots_taken(&self) -> usize {
        self.slot_count - self.slots.available_permits()
    }

    /// After a reload, readers that began before it go on from the new origins.
    pub fn hand_over(&self, successor: &Arc<Self>) {
        let _ = self.successor.set(successor.clone());
    }

    pub(super) fn origin(&self) -> Arc<dyn Upstream> {
        let latest = std::iter::successors(Some(self), |backend| backend.successor.get().map(Arc::as_ref)).last();
        latest.unwrap_or(self).origin.clone()
    }

    pub(super) async fn take_slot(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let busy = || Failure::new(FailureKind::Overloaded, "too many downloads are waiting for this site's origins");
        let _place = self.queue.try_acquire().map_err(|_| busy())?;
        let slot = tokio::time::timeout(self.slot_timeout, self.slots.clone().acquire_owned()).await;
        slot.ok().and_then(Result::ok).ok_or_else(busy)
    }
}
