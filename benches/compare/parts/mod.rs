//! One part for each target. Each starts its own servers and prints one table.

mod cluster;
mod cold;
mod fills;
mod hits;
mod join;
mod latency;
mod lossy;
mod offload;
mod relay;
mod secure;
mod slow_disk;
mod threads;
mod token;

use crate::{network, support::Result};

type Part = (&'static str, fn() -> Result);

pub const ALL: &[Part] = &[
    ("cluster", cluster::run),
    ("cluster-1500", || network::with_ethernet_packets("cluster")),
    ("ranges", hits::ranges),
    ("hot", hits::hot),
    ("many", hits::many),
    ("token", token::run),
    ("latency", latency::run),
    ("slow-disk", slow_disk::run),
    ("tls", secure::http1),
    ("h2", secure::http2),
    ("cold", cold::run),
    ("join", join::run),
    ("relay", relay::run),
    ("relay-1500", || network::with_ethernet_packets("relay")),
    ("lossy", lossy::run),
    ("threads", threads::run),
    ("fills", fills::run),
    ("offload", offload::run),
];
