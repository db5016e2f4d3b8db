//! Keeps a node from serving stored content while it may have missed a purge.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};

/// A pause this long means that the process was frozen. It is well under the time for which a
/// purge waits, so a node that was left pending for being frozen always notices.
const FREEZE: Duration = Duration::from_secs(1);

/// The longest that a node waits for peers before it serves without them.
pub const LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct CatchUp(Arc<Gate>);

struct Gate {
    has_peers: bool,
    started: Instant,
    last_beat_ms: AtomicU64,
    holds: AtomicUsize,
    has_opened: AtomicBool,
    changed: Notify,
}

impl CatchUp {
    pub fn new(has_peers: bool) -> Self {
        Self(Arc::new(Gate {
            has_peers,
            started: Instant::now(),
            last_beat_ms: AtomicU64::new(0),
            holds: AtomicUsize::new(0),
            has_opened: AtomicBool::new(!has_peers),
            changed: Notify::new(),
        }))
    }

    /// Whether the first catching up is over.
    pub fn has_started(&self) -> bool {
        self.0.has_opened.load(SeqCst)
    }

    /// A request that wakes before the watcher does finds the missing beats itself.
    pub fn is_current(&self) -> bool {
        !self.0.has_peers || !self.was_frozen() && self.0.holds.load(SeqCst) == 0
    }

    /// For a request, which is served anyway once the peers have had their time.
    pub async fn wait(&self) {
        let _ = tokio::time::timeout(LIMIT + FREEZE, self.until(Self::is_current)).await;
    }

    /// Ends with the first catching up, which has its own limits.
    pub async fn started(&self) {
        self.until(Self::has_started).await;
    }

    async fn until(&self, holds: fn(&Self) -> bool) {
        loop {
            let mut changed = pin!(self.0.changed.notified());
            changed.as_mut().enable();
            if holds(self) {
                return;
            }
            changed.await;
        }
    }

    /// Closes the gate until the hold is dropped.
    pub fn hold(&self) -> Hold {
        self.0.holds.fetch_add(1, SeqCst);
        Hold(self.0.clone())
    }

    /// Shows that the process runs. Returns a hold if it has not for a while.
    pub(super) fn beat(&self) -> Option<Hold> {
        // One reading for both, or a freeze between two would go unnoticed.
        let now = self.now_ms();
        let hold = self.is_freeze(now).then(|| self.hold());
        self.0.last_beat_ms.store(now, SeqCst);
        self.0.changed.notify_waiters();
        hold
    }

    fn was_frozen(&self) -> bool {
        self.is_freeze(self.now_ms())
    }

    fn is_freeze(&self, now_ms: u64) -> bool {
        now_ms.saturating_sub(self.0.last_beat_ms.load(SeqCst)) > FREEZE.as_millis() as u64
    }

    fn now_ms(&self) -> u64 {
        self.0.started.elapsed().as_millis() as u64
    }
}

pub struct Hold(Arc<Gate>);

impl Drop for Hold {
    fn drop(&mut self) {
        if self.0.holds.fetch_sub(1, SeqCst) == 1 {
            self.0.has_opened.store(true, SeqCst);
            self.0.changed.notify_waiters();
        }
    }
}
