//! What happened in one simulation, and which invariants it broke.

use std::{fmt::Arguments, sync::Arc};

use parking_lot::Mutex;

use super::process;

/// Clones are the same trace.
#[derive(Clone, Default)]
pub struct Trace(Arc<Mutex<Record>>);

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Record {
    pub events: Vec<String>,
    pub violations: Vec<String>,
}

impl Trace {
    pub fn note(&self, event: Arguments<'_>) {
        self.0.lock().events.push(format!("{:8.3} {event}", process::elapsed().as_secs_f64()));
    }

    pub fn require(&self, holds: bool, otherwise: Arguments<'_>) {
        if !holds {
            self.note(format_args!("VIOLATION: {otherwise}"));
            self.0.lock().violations.push(otherwise.to_string());
        }
    }

    pub fn take(&self) -> Record {
        std::mem::take(&mut self.0.lock())
    }
}
