//! Logs, metrics and traces. Nothing here makes a request wait.

pub mod access_log;
mod elastic;
pub mod logs;
mod metrics;
mod post;
mod sink;
mod trace;

pub use metrics::{Inflow, Metrics, Sampled, ZoneMetrics};
pub use trace::{Span, SpanKind, Tracer};
