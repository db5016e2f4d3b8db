//! What a cached object is: its name, its metadata, its chunks and the purges that can end it.
//!
//! `format/` says how they are stored and sent to peers.

mod checksum;
mod chunk;
mod failure;
mod grid;
mod headers;
mod key;
mod meta;
mod proof;
mod purge;
mod request;
mod trail;

pub use checksum::{Algorithm, Checksum};
pub use chunk::{ChunkBytes, ChunkSize};
pub use failure::{Failure, FailureKind};
pub use grid::{Bounds, Canvas, Grid, Projection, Tiles};
pub use headers::{Headers, NameFilter};
pub use key::{KeyDigest, Name, Naming, ObjectKey};
pub use meta::{Freshness, ObjectMeta, Version};
pub use proof::{Proof, Verification, from_multihash, multihash};
pub use purge::{Issuer, Purge, PurgeVector, Target, TileArea};
pub use request::{CacheResult, Outcome, Request, Tier, Want};
pub use trail::Trail;
