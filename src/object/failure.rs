//! Why bytes could not be had, in the terms that decide the caller's next move.

use std::borrow::Cow;

use super::Trail;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailureKind {
    /// No origin could be reached, or the connection broke.
    Unreachable,
    /// An origin stopped answering.
    Timeout,
    /// An origin answered, but with nothing usable.
    BadReply,
    /// The answer is this HTTP status, with no content of the object's.
    Status(u16),
    /// This node is at one of its limits.
    Overloaded,
    /// The version being read no longer exists. Opening the object again finds the new one.
    Changed,
    /// Only cached bytes were asked for, and there are none.
    NotCached,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct Failure {
    pub kind: FailureKind,
    /// Shown to the client, so it names no address or secret.
    pub detail: Cow<'static, str>,
    /// The seconds after which asking again may help.
    pub retry_after: Option<u32>,
    /// What an owner had sent of a version that is now gone. A relay has no checksums of its own.
    pub sent: Option<Box<Trail>>,
}

impl Failure {
    pub fn new(kind: FailureKind, detail: impl Into<Cow<'static, str>>) -> Self {
        Self { kind, detail: detail.into(), retry_after: None, sent: None }
    }

    /// Whether an origin's status is about its own state at the moment, and not about the object.
    pub fn is_passing_status(status: u16) -> bool {
        matches!(status, 408 | 429 | 500 | 502..=504 | 506..=599)
    }

    pub fn out_of_memory() -> Self {
        Self::new(FailureKind::Overloaded, "the node's memory budget is used up")
    }

    pub fn stopping() -> Self {
        Self::new(FailureKind::Overloaded, "the node is stopping")
    }

    pub fn unreadable() -> Self {
        Self::new(FailureKind::Overloaded, "the chunk cannot be read at the moment")
    }

    pub fn changed() -> Self {
        Self::new(FailureKind::Changed, "the object changed while it was being read")
    }

    /// The version is gone, but nothing says that the bytes have changed. A reader may go on with the next version if
    /// that has the very bytes that it has read.
    pub fn renamed() -> Self {
        Self { retry_after: Some(0), ..Self::changed() }
    }

    pub fn is_renamed(&self) -> bool {
        self.kind == FailureKind::Changed && self.retry_after.is_some()
    }

    pub fn malformed_upload() -> Self {
        Self::new(FailureKind::Status(400), "the request's body is malformed or cut short")
    }

    pub fn stalled_upload() -> Self {
        Self::new(FailureKind::Status(408), "the request's body stopped arriving")
    }

    pub fn not_cached() -> Self {
        Self::new(FailureKind::NotCached, "not cached")
    }

    /// Whether another owner would fare no better, as it is the origin's failure and not one node's.
    pub fn is_final(&self) -> bool {
        !matches!(self.kind, FailureKind::Overloaded | FailureKind::NotCached)
    }

    pub fn http_status(&self) -> u16 {
        match self.kind {
            FailureKind::Unreachable | FailureKind::BadReply | FailureKind::Changed => 502,
            FailureKind::Timeout | FailureKind::NotCached => 504,
            FailureKind::Overloaded => 503,
            FailureKind::Status(status) => status,
        }
    }
}
