//! Wall-clock time as plain numbers, limits on waits, and pacing.

use std::{
    pin::Pin,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;
use tokio::time::Instant;

pub fn unix_micros() -> u64 {
    #[cfg(test)]
    if let Some(simulated) = crate::sim::process::unix_micros() {
        return simulated;
    }
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

pub fn unix_millis() -> u64 {
    unix_micros() / 1000
}

pub fn unix_seconds() -> u64 {
    unix_millis() / 1000
}

/// A timeout for work that is mostly done at once, and then costs no timer. `None` if `limit` has passed.
///
/// It borrows the work, of which it would otherwise hold two copies.
pub async fn within<F: Future>(limit: Duration, work: Pin<&mut F>) -> Option<F::Output> {
    tokio::select! {
        biased;
        done = work => Some(done),
        () = async { tokio::time::sleep(limit).await } => None,
    }
}

/// Holds any number of senders to one rate between them.
pub struct Pacer {
    bytes_per_second: u64,
    next_turn: Mutex<Instant>,
}

impl Pacer {
    /// Unused time that may be made up later; without it, timer granularity would lower the rate.
    const SLACK: Duration = Duration::from_millis(20);

    pub fn new(bytes_per_second: u64) -> Self {
        Self { bytes_per_second: bytes_per_second.max(1), next_turn: Mutex::new(Instant::now()) }
    }

    /// Books `bytes` and says how long to wait before sending them.
    pub fn delay(&self, bytes: u64) -> Duration {
        let now = Instant::now();
        let mut next_turn = self.next_turn.lock();
        let turn = (*next_turn).max(now.checked_sub(Self::SLACK).unwrap_or(now));
        *next_turn = turn + Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        turn.saturating_duration_since(now)
    }

    pub async fn wait(&self, bytes: u64) {
        let delay = self.delay(bytes);
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
    }
}
