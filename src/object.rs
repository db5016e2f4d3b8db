//! What a cached object is: its name, its head, its chunks and the purges that can end it.
//!
//! These types are stored and sent to peers as they are, so their field order is part of both
//! formats (`proto/peer.md`, `docs/storage.md`).

mod chunk;
mod failure;
mod grid;
mod head;
mod headers;
mod key;
mod proof;
mod purge;
mod request;

pub use chunk::{Checksum, ChunkBytes, ChunkSize};
pub use failure::{Failure, FailureKind};
pub use grid::{Bounds, Canvas, Grid, Projection, Tiles};
pub use head::{Freshness, Head, Version};
pub use headers::Headers;
pub use key::{Name, Naming, ObjectKey};
pub use proof::{Proof, Verification, from_multihash, multihash};
pub use purge::{Issuer, Purge, Stamp, Target, TileArea};
pub use request::{CacheResult, Outcome, Request, Tier, Want};
