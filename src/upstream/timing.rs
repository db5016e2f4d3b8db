//! When a reply was asked for and when it came.

use crate::{clock, object::Freshness};

/// Unix milliseconds. The origin had the version that it sent at some moment between the two.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub requested_ms: u64,
    pub answered_ms: u64,
}

impl Timing {
    /// For a reply that has just been read.
    pub fn since(requested_ms: u64) -> Self {
        Self { requested_ms, answered_ms: clock::unix_millis() }
    }

    /// For what needed no request.
    pub fn now() -> Self {
        let now_ms = clock::unix_millis();
        Self { requested_ms: now_ms, answered_ms: now_ms }
    }

    /// The reply's date, with no lifetime. It is the request's, since a reply may lie unread while the object changes.
    pub fn dated(self) -> Freshness {
        let latency_ms = u32::try_from(self.answered_ms.saturating_sub(self.requested_ms)).unwrap_or(u32::MAX);
        Freshness { requested_ms: self.requested_ms, latency_ms, ..Freshness::default() }
    }
}
