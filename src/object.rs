//! What a cached object is: its name, its metadata, its chunks and the purges that can end it.
//!
//! These types are stored and sent to peers as they are, so their field order is part of both
//! formats (`proto/peer.md`, `docs/storage.md`).

mod chunk;
mod failure;
mod grid;
mod headers;
mod key;
mod meta;
mod proof;
mod purge;
mod request;

pub use chunk::{Checksum, ChunkBytes, ChunkSize};
pub use failure::{Failure, FailureKind};
pub use grid::{Bounds, Canvas, Grid, Projection, Tiles};
pub use headers::Headers;
pub use key::{Name, Naming, ObjectKey};
pub use meta::{Freshness, ObjectMeta, Version};
pub use proof::{Proof, Verification, from_multihash, multihash};
pub use purge::{Issuer, Purge, PurgeVector, Target, TileArea};
pub use request::{CacheResult, Outcome, Request, Tier, Want};
