//! The process's log, on standard error.

use std::io::IsTerminal;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

use crate::config::Level;

pub fn init(level: Level) {
    let level = match level {
        Level::Off => LevelFilter::OFF,
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
    };
    // Libraries log what any client can provoke, such as each dropped connection.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    let console = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false)
        .with_target(false);
    // Fails only if the program that embeds this one has a subscriber already, which then stays.
    let _ = tracing_subscriber::registry().with(console.with_filter(ours)).try_init();
}
