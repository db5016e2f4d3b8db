//! Turns a request into metadata and an ordered stream of bytes.
//!
//! A hit ends here. At any gap a reader asks `fill`, and follows what it is given.

mod cursor;
mod lookup;
mod piece;
mod successor;

use std::sync::Arc;

pub use cursor::{Cursor, Delivery};
pub use lookup::{Lookup, Lookups};
pub use piece::Piece;

use crate::{
    clock,
    cluster::CatchUp,
    fill::{Fills, Follower, Grant, Permission, Query},
    object::{CacheResult, Failure, Tier, Version, Want},
};

const HIT: (Tier, CacheResult) = (Tier::Memory, CacheResult::Hit);

#[derive(Clone)]
pub struct Reader {
    fills: Arc<Fills>,
    catch_up: CatchUp,
}

impl Reader {
    pub fn new(fills: Arc<Fills>, catch_up: CatchUp) -> Self {
        Self { fills, catch_up }
    }

    /// Finds the metadata, and has the first wanted bytes on their way.
    ///
    /// `None` means that the request must be passed to the origin as it came.
    pub async fn open(&self, query: &Query, want: Want) -> Result<Option<Cursor>, Failure> {
        if query.permission == Permission::Client && !self.catch_up.is_current() {
            Box::pin(self.catch_up.wait()).await;
        }
        open(&self.fills, query, want).await
    }

    /// One version, fresh or not, for a peer that has begun to read it elsewhere.
    pub async fn open_version(&self, query: &Query, version: Version, want: Want) -> Result<Cursor, Failure> {
        let mut follower = Follower::new(self.fills.clone(), query.clone()).await;
        if let Some(meta) = follower.object().meta(&query.request.key, version) {
            // Without its pins the reader still gets as much as is there.
            follower.pin(&meta);
            return Ok(Cursor::new(follower, meta, HIT).bound_to_version());
        }
        // A new fill could never be the version of an earlier one.
        let permission = if version.resumable { query.permission } else { Permission::OnlyIfCached };
        let cursor = self.open(&Query { permission, ..query.clone() }, want).await?;
        cursor
            .filter(|cursor| cursor.meta().version == version)
            .map(Cursor::bound_to_version)
            .ok_or_else(Failure::not_cached)
    }
}

async fn open(fills: &Arc<Fills>, query: &Query, want: Want) -> Result<Option<Cursor>, Failure> {
    let mut follower = Follower::new(fills.clone(), query.clone()).await;
    let fresh = follower
        .object()
        .find(&query.request)
        .filter(|meta| meta.describes(want) && meta.freshness.is_fresh(clock::unix_millis()));
    let (meta, source, is_from_owner) = match fresh.filter(|meta| follower.pin(meta).is_some()) {
        Some(meta) => (meta, HIT, false),
        // Boxed to keep the future of a hit small.
        None => match Box::pin(follower.open(want)).await? {
            Grant::Shared(share) => (share.meta, share.source, share.is_from_owner),
            Grant::Direct(direct) => return Ok(Some(Cursor::direct(follower, direct))),
            Grant::Pass => return Ok(None),
        },
    };
    let is_unproved = meta.awaited_hash().is_some() && query.permission >= Permission::Fill && !is_from_owner;
    if let Some(integrity) = query.backend.integrity.as_ref().filter(|_| is_unproved) {
        integrity.clone().opened(&query.backend, &meta, source.1);
    }
    Ok(Some(Cursor::new(follower, meta, source)))
}
