//! The one memory budget that the memory tier, fills, write queues and relays draw on.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::Notify;

use crate::{allocator, clock};

/// While little of the budget is left, the allocator's free pages would take the node beyond it. They go back this often.
const TRIM_EVERY_MS: u64 = 50;

/// How much of the budget a use may reach into.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// Bytes that a reader is waiting for: all of it.
    Now,
    /// New requests, read-ahead and copies: three quarters, so that begun work can finish.
    Spare,
    /// What only makes things faster: five eighths, which is above what the memory tier may take.
    Luxury,
}

pub struct Budget {
    limit: u64,
    used: AtomicU64,
    released: Notify,
    trimmed_ms: AtomicU64,
}

impl Budget {
    /// How long a miss waits for memory before it is refused.
    pub const TIMEOUT: Duration = Duration::from_secs(1);

    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicU64::new(0), released: Notify::new(), trimmed_ms: AtomicU64::new(0) })
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used.load(SeqCst)
    }

    pub fn try_reserve(self: &Arc<Self>, bytes: u64, need: Need) -> Option<Reservation> {
        let grown = |used: u64| used.checked_add(bytes).filter(|&total| total <= self.ceiling(need));
        if self.used.fetch_update(SeqCst, SeqCst, grown).ok()? + bytes > self.ceiling(Need::Spare) {
            self.trim_if_due();
        }
        Some(Reservation { budget: self.clone(), bytes })
    }

    fn trim_if_due(&self) {
        let now = clock::unix_millis();
        let if_due = |last: u64| (now.abs_diff(last) >= TRIM_EVERY_MS).then_some(now);
        if self.trimmed_ms.fetch_update(SeqCst, SeqCst, if_due).is_ok() {
            allocator::trim();
        }
    }

    /// Whether optional work, such as read-ahead and copies, may begin.
    pub fn has_spare(&self) -> bool {
        self.used() < self.ceiling(Need::Spare)
    }

    /// Whether `bytes` could be reserved now.
    pub fn has_room(&self, bytes: u64, need: Need) -> bool {
        self.used().saturating_add(bytes) <= self.ceiling(need)
    }

    fn ceiling(&self, need: Need) -> u64 {
        match need {
            Need::Now => self.limit,
            Need::Spare => self.limit / 4 * 3,
            Need::Luxury => self.limit / 8 * 5,
        }
    }

    /// Waits up to `timeout` for others to release enough.
    pub async fn reserve(self: &Arc<Self>, bytes: u64, need: Need, timeout: Duration) -> Option<Reservation> {
        if let Some(reservation) = self.try_reserve(bytes, need) {
            return Some(reservation);
        }
        let wait = async {
            loop {
                let mut released = pin!(self.released.notified());
                released.as_mut().enable();
                match self.try_reserve(bytes, need) {
                    Some(reservation) => return reservation,
                    None => released.await,
                }
            }
        };
        tokio::time::timeout(timeout, wait).await.ok()
    }
}

/// Bytes of the budget, given back on drop.
pub struct Reservation {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Reservation {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Takes up to `bytes` out of this one.
    pub fn split(&mut self, bytes: u64) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { budget: self.budget.clone(), bytes }
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: u64) {
        if bytes < self.bytes {
            self.budget.used.fetch_sub(self.bytes - bytes, SeqCst);
            self.budget.released.notify_waiters();
            self.bytes = bytes;
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

/// Makes `piece` keep its block charged, even in the hands of a client that has stalled.
pub fn charged(piece: Bytes, block: Option<&Arc<Reservation>>) -> Bytes {
    struct Charged {
        piece: Bytes,
        _block: Arc<Reservation>,
    }

    impl AsRef<[u8]> for Charged {
        fn as_ref(&self) -> &[u8] {
            &self.piece
        }
    }

    match block {
        Some(block) => Bytes::from_owner(Charged { piece, _block: block.clone() }),
        None => piece,
    }
}
