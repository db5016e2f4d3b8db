//! Real nodes over real sockets. Needs nothing but cargo.

mod caching;
mod clients;
mod commands;
mod discovery;
mod failover;
mod faults;
mod fills;
mod frames;
mod origins;
mod purges;
mod ranges;
mod readers;
mod replication;
mod sites;
mod storage;
#[path = "../support/mod.rs"]
mod support;
mod trust;
