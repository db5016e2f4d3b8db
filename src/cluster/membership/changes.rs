//! Tells those who follow the view that there is a new one.
//!
//! Tokio's `watch` wakes its receivers in a random order, which no simulation could repeat.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Changes {
    count: AtomicU64,
    notify: Notify,
}

pub struct Subscriber {
    changes: Arc<Changes>,
    seen: u64,
}

impl Changes {
    pub fn announce(&self) {
        self.count.fetch_add(1, SeqCst);
        self.notify.notify_waiters();
    }

    pub fn subscribe(self: &Arc<Self>) -> Subscriber {
        Subscriber { changes: self.clone(), seen: self.count.load(SeqCst) }
    }
}

impl Subscriber {
    /// Returns at once if there has been a change since the last call.
    pub async fn changed(&mut self) {
        let notified = self.changes.notify.notified();
        if self.changes.count.load(SeqCst) == self.seen {
            notified.await;
        }
        self.seen = self.changes.count.load(SeqCst);
    }

    pub fn mark_unchanged(&mut self) {
        self.seen = self.changes.count.load(SeqCst);
    }
}
