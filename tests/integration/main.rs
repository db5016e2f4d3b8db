//! Real nodes over real sockets. Needs nothing but cargo.

mod argus;
mod caching;
mod clients;
mod commands;
mod discovery;
mod failover;
mod family;
mod faults;
mod fills;
mod frames;
mod http2;
mod joystream;
mod migration;
mod openapi;
mod operator;
mod origins;
mod packets;
mod private;
mod purges;
mod quirks;
mod races;
mod ranges;
mod readers;
mod replication;
mod segments;
mod sites;
mod soak;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod telemetry;
mod tiles;
mod trust;
