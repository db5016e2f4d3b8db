//! Where bytes come from when this node lacks them.

mod client;
pub mod directives;
pub mod freshness;
mod guard;
pub mod origins;
mod upload;

pub use client::{Client, NoReply, Response};
pub use upload::Upload;
