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

use crate::allocator;

/// The allocator hears of the room for free buffers in steps of this many bytes, and so seldom.
const ROOM_STEP: u64 = 1 << 20;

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
}

impl Budget {
    /// How long a miss waits for memory before it is refused.
    pub const TIMEOUT: Duration = Duration::from_secs(1);

    pub fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit, used: AtomicU64::new(0), released: Notify::new() })
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn used(&self) -> u64 {
        self.used.load(SeqCst)
    }

    pub fn try_reserve(self: &Arc<Self>, bytes: u64, need: Need) -> Option<Reservation> {
        let grown = |used: u64| used.checked_add(bytes).filter(|&total| total <= self.ceiling(need));
        let used = self.used.fetch_update(SeqCst, SeqCst, grown).ok()? + bytes;
        allocator::keep_buffers_within(self.room_for_free_buffers(used) as usize);
        Some(Reservation { budget: self.clone(), bytes })
    }

    /// Free buffers are not charged, and give way to all that is. A few are always kept for the disks' threads.
    fn room_for_free_buffers(&self, used: u64) -> u64 {
        (self.limit - used).min(self.limit / 4).max(ROOM_STEP) / ROOM_STEP * ROOM_STEP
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_buffers_have_what_is_left_of_the_budget_up_to_a_quarter() {
        let rooms =
            [0, 48 << 20, (56 << 20) + 1, 64 << 20].map(|used| Budget::new(64 << 20).room_for_free_buffers(used));
        assert_eq!(rooms, [16 << 20, 16 << 20, 7 << 20, 1 << 20]);
    }
}
