//! Logs and metrics.

pub mod access_log;
pub mod logs;
mod metrics;

pub use metrics::{Metrics, ZoneMetrics};
