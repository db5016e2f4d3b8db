//! The parts that the benchmarks measure on their own. No promise is made about any of them.

pub use crate::{
    budget::{Budget, Need},
    cluster::{Member, Peer, Roster, View},
    config::{ClusterSettings, CommonSettings, PolicyKind, PoolSettings, Selection, Size, StorageKind, ZoneSettings},
    format::frame::encode as encode_frame,
    object::*,
    peer::{PeerKey, Protocol, wire},
    store::{DataDir, Store, Tombstones, Zone, eviction, slots},
    telemetry::Metrics,
    upstream::origins::{Event, Origins},
};
