//! What comes in: clients, operators, peers, and peers asking for a directory.

pub mod admin;
pub mod directory;
pub mod family;
mod listen;
pub mod peer;
pub mod public;

pub use listen::{cannot_listen, listen};
