//! What comes in: clients, operators, peers, and peers asking for a directory.

pub mod admin;
pub mod directory;
pub mod peer;
pub mod public;
