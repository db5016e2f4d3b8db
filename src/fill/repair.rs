//! Gets back from the peers what this node's disk has lost: chunks that were damaged, or that it failed to write.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::{
    sync::{Semaphore, mpsc},
    time::sleep,
};

use super::{
    Fills,
    backend::Backend,
    follower::Follower,
    request::{Permission, Query},
};
use crate::{
    cluster::Filled,
    object::{ObjectMeta, Request, Want},
    store::LostChunk,
};

/// Repairs that move bytes at once, and those that wait for their next attempt. Further ones stay in the queue.
const AT_ONCE: usize = 4;
const MAX_WAITING: usize = 1024;

/// The pause doubles, so the last attempt comes after four minutes. By then a peer or disk that is still out
/// has been seen to be, and its return begins a reseeding.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const ATTEMPTS: u32 = 9;

impl Fills {
    /// What no peer has is left for its next reader to fetch from the origin.
    pub async fn repair(
        self: Arc<Self>,
        mut lost: mpsc::Receiver<LostChunk>,
        backend_of: impl Fn(&str) -> Option<Arc<Backend>>,
    ) {
        let turns = Semaphore::new(AT_ONCE);
        let repair = async |LostChunk { meta, index }| {
            for attempt in 0..ATTEMPTS {
                let (backend, turn) = (backend_of(meta.key.space()), turns.acquire().await);
                let Some(backend) = backend.filter(|backend| self.should_have(backend, &meta)) else { return };
                if backend.zone().takes_writes() && self.fetch_again(backend.clone(), &meta, index).await {
                    // It may have been lost before the other owners had it.
                    let (space, index) = (backend.space.clone(), Some(index).filter(|_| meta.version.resumable));
                    return self.shared.parts.replicator.replicate(Filled::stored(space, meta, index));
                }
                drop(turn);
                sleep(FIRST_PAUSE * (1 << attempt)).await;
            }
        };
        stream::poll_fn(|context| lost.poll_recv(context)).for_each_concurrent(MAX_WAITING, repair).await;
    }

    fn should_have(&self, backend: &Backend, meta: &ObjectMeta) -> bool {
        let parts = &self.shared.parts;
        // No peer has been given an object whose end has not been seen.
        meta.length.is_some()
            && parts.membership.has_peers()
            && parts.membership.owns(&backend.placement(&meta.key))
            && !parts.tombstones.is_dead(meta)
    }

    async fn fetch_again(self: &Arc<Self>, backend: Arc<Backend>, meta: &Arc<ObjectMeta>, index: u32) -> bool {
        let (size, request) = (backend.zone().chunk_size(), Arc::new(Request::internal(meta.key.clone())));
        // A version that cannot be resumed is lost whole.
        let chunk = size.start(index)..size.start(index) + size.len(index, meta.length);
        let bytes = if meta.version.resumable { chunk } else { Want::Whole.of(meta) };
        let query = Query { backend, request, permission: Permission::PeersOnly };
        let mut follower = Follower::new(self.clone(), query).await;
        if follower.object().first_missing(meta, size.covering(&bytes)).is_none() {
            return true;
        }
        self.shared.parts.metrics.repairs.inc();
        follower.complete(meta, bytes).await.is_ok()
    }
}
