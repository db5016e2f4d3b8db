//! The parts that the benchmarks measure on their own. No promise is made about any of them.

pub use crate::{
    budget::{Budget, Need},
    cluster::{Member, Membership, Peer, View},
    config::{ClusterSettings, PolicyKind, Selection, SiteSettings, Size, StorageKind, ZoneSettings},
    object::*,
    peer::{PeerKey, frame::encode as encode_frame, wire},
    store::{Chunk, DataDir, Store, Tombstones, Zone, eviction},
    telemetry::Metrics,
    upstream::origins::{Event, Origins},
};
