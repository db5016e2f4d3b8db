//! Merges requests for the same thing into one.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::object::{Failure, FailureKind};

/// Different things that may be asked for at once. Further ones are refused.
const MAX_FLIGHTS: usize = 4096;

type Flight<V> = Shared<BoxFuture<'static, Result<V, Failure>>>;

pub struct Flights<K, V>(Arc<Mutex<HashMap<K, Flight<V>>>>);

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Copy + Eq + Hash + Send + 'static, V: Clone + Send + Sync + 'static> Flights<K, V> {
    /// Runs `work`, unless the same is running. It goes on if its askers leave, so it must end by itself.
    pub async fn join(
        &self,
        key: K,
        work: impl Future<Output = Result<V, Failure>> + Send + 'static,
    ) -> Result<V, Failure> {
        let busy = || Failure::new(FailureKind::Overloaded, "too many look-ups are waiting");
        let mut is_leader = None;
        let flight = {
            let mut flights = self.0.lock();
            if flights.len() >= MAX_FLIGHTS && !flights.contains_key(&key) {
                return Err(busy());
            }
            let begin = || {
                let (done, result) = tokio::sync::oneshot::channel();
                is_leader = Some(done);
                result.map(move |result| result.unwrap_or_else(|_| Err(busy()))).boxed().shared()
            };
            flights.entry(key).or_insert_with(begin).clone()
        };
        if let Some(done) = is_leader {
            let landing = Landing(self.0.clone(), key);
            tokio::spawn(async move {
                let result = work.await;
                drop(landing);
                let _ = done.send(result);
            });
        }
        flight.await
    }
}

/// Ends a flight, even one whose runtime stops under it.
struct Landing<K: Eq + Hash, V>(Arc<Mutex<HashMap<K, Flight<V>>>>, K);

impl<K: Eq + Hash, V> Drop for Landing<K, V> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

/// A figure that takes a walk over a zone to find, and that any client may ask for.
#[derive(Default)]
pub struct Census {
    walks: Flights<(), usize>,
    last: Arc<Mutex<Option<(usize, Instant)>>>,
}

impl Census {
    /// A figure is reused for this many times as long as it took, which bounds the share of a CPU.
    const REUSE_FACTOR: u32 = 20;

    pub async fn get(&self, count: impl FnOnce() -> usize + Send + 'static) -> Result<usize, Failure> {
        if let Some((figure, _)) = self.last.lock().filter(|(_, until)| Instant::now() < *until) {
            return Ok(figure);
        }
        let last = self.last.clone();
        let walk = move || {
            let (began, figure) = (Instant::now(), count());
            *last.lock() = Some((figure, began + began.elapsed() * Self::REUSE_FACTOR));
            figure
        };
        self.walks.join((), async { Ok(tokio::task::spawn_blocking(walk).await.unwrap_or(0)) }).await
    }
}
