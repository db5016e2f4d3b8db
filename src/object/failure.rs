//! Why bytes could not be had, in the terms that decide the caller's next move.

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
    pub detail: String,
}

impl Failure {
    pub fn new(kind: FailureKind, detail: impl Into<String>) -> Self {
        Self { kind, detail: detail.into() }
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
