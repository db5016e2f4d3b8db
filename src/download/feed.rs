//! Moves bytes from a source into one chunk, and from there to the store and the other owners.

use std::{sync::Arc, time::Duration};

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;

use super::{GrowingChunk, Progress, Shared};
use crate::{
    budget::Need,
    cluster::Filled,
    object::{CacheResult, Checksum, ChunkSize, Failure, FailureKind, ObjectMeta, Tier},
    site::{Body, Provenance, Site},
    store::Pin,
    upstream::origins::OriginId,
};

/// An open reply from a peer or an origin.
pub struct Feed {
    body: Body,
    /// The offset in the object of the first byte of `unread`.
    position: u64,
    unread: Bytes,
    pub source: (Tier, CacheResult),
    origin: Option<OriginId>,
    pub gave_bytes: bool,
}

pub enum Setback {
    /// Another source may continue.
    Lost {
        gave_bytes: bool,
        failure: Failure,
    },
    Fatal(Failure),
}

pub struct Fill {
    pub(super) shared: Arc<Shared>,
    pub site: Arc<Site>,
    pub meta: Arc<ObjectMeta>,
    pub chunk: Arc<GrowingChunk>,
    pub memory_timeout: Duration,
}

pub struct FilledChunk {
    pub feed: Feed,
    /// Has gained its length, if that was unknown and this was the last chunk.
    pub meta: Arc<ObjectMeta>,
    pub stored: bool,
}

impl Feed {
    pub fn new(body: Body, position: u64, source: (Tier, CacheResult), origin: Option<OriginId>) -> Self {
        Self { body, position, unread: Bytes::new(), source, origin, gave_bytes: false }
    }

    /// Whether there are bytes left, waiting for some if need be.
    async fn has_more(&mut self) -> Result<bool, Setback> {
        while self.unread.is_empty() {
            match self.body.try_next().await {
                Ok(Some(bytes)) => self.unread = bytes,
                Ok(None) => return Ok(false),
                Err(failure) => return Err(self.lost(failure)),
            }
        }
        Ok(true)
    }

    fn take(&mut self, until: u64) -> Bytes {
        let taken = self.unread.slice(..(until - self.position).min(self.unread.len() as u64) as usize);
        self.unread.advance(taken.len());
        self.position += taken.len() as u64;
        taken
    }

    fn lost(&self, failure: Failure) -> Setback {
        Setback::Lost { gave_bytes: self.gave_bytes, failure }
    }

    fn ended_early(&self) -> Setback {
        self.lost(Failure::new(FailureKind::BadReply, "the origin's reply ended early"))
    }
}

impl Fill {
    /// Continues from the byte that the chunk has reached.
    pub async fn run(self, mut feed: Feed) -> Result<FilledChunk, Setback> {
        let Self { shared, site, chunk, memory_timeout, .. } = &self;
        let (cluster, mut meta) = (&shared.cluster, self.meta.clone());
        let zone = cluster.local.zone(site);
        let size = zone.chunk_size();
        let (start, capacity) = (size.start(chunk.index), size.len(chunk.index, meta.length));
        if chunk.filled().is_none() {
            let reservation = cluster.local.budget.reserve(capacity, Need::Now, *memory_timeout).await;
            chunk.begin(capacity, reservation.ok_or_else(|| Setback::Fatal(Failure::out_of_memory()))?, feed.source);
        }

        let (resume_at, end) = (start + chunk.filled().unwrap_or(0), start + capacity);
        while feed.position < end && feed.has_more().await? {
            if feed.position < resume_at {
                feed.take(resume_at);
            } else {
                chunk.append(&feed.take(end), feed.origin);
                feed.gave_bytes = true;
            }
        }
        let length_was_unknown = meta.length.is_none();
        if length_was_unknown && chunk.index > 0 && feed.position <= start {
            // The object ends before this chunk, and nothing here says where.
            return Err(Setback::Fatal(Failure::not_cached()));
        }
        if length_was_unknown && (feed.position < end || !feed.has_more().await?) {
            meta = Arc::new(ObjectMeta { length: Some(feed.position), ..ObjectMeta::clone(&meta) });
        } else if feed.position < end || end >= ChunkSize::MAX_OBJECT {
            return Err(feed.ended_early());
        }

        let is_last = meta.length == Some(feed.position);
        let provenance = chunk.testify(|pieces| Checksum::of(pieces, size, chunk.index, meta.length));
        let provenance = provenance.ok_or_else(|| feed.ended_early())?;
        let meta = self.check(meta, &provenance).await?;
        let bytes = chunk.complete(is_last, provenance.checksum).ok_or_else(|| feed.ended_early())?;
        let stored = if meta.length == Some(0) {
            zone.insert_meta(&meta);
            true
        } else {
            let growing = Arc::downgrade(chunk);
            let is_copy = feed.source.0 == Tier::Peer && !cluster.owns(&site.naming.placement(&meta.key));
            let release = move |pin: Pin| {
                pin.chunk().set_copy(is_copy);
                if let Some(chunk) = growing.upgrade() {
                    chunk.stored(pin);
                }
            };
            zone.insert(&meta, chunk.index, bytes.clone(), release).await
        };

        // What came from a peer has its copies already. An unknown length waits for the end.
        if feed.source.0 == Tier::Origin && meta.length.is_some() && zone.admits(&meta) {
            let bytes = ((!stored || zone.is_failing()) && cluster.local.budget.has_spare()).then_some(bytes);
            let index = (!length_was_unknown).then_some(chunk.index);
            cluster.replicate(Filled { site: site.clone(), meta: meta.clone(), index, bytes });
        }
        Ok(FilledChunk { feed, meta, stored })
    }

    /// Holds the chunk to the object's hash, and returns the metadata, verified if it now is.
    async fn check(&self, mut meta: Arc<ObjectMeta>, provenance: &Provenance) -> Result<Arc<ObjectMeta>, Setback> {
        let Self { shared, site, chunk, .. } = self;
        if meta.awaited_hash().is_some() {
            let progress =
                shared.ledgers.advance(&shared.cluster, site, &meta, Some((chunk.index, provenance.clone())));
            if let Progress::Verified(verified) = progress.await.map_err(Setback::Fatal)? {
                meta = verified;
            }
        }
        if meta.may_have_chunk(chunk.index, &provenance.checksum) {
            return Ok(meta);
        }
        // A proof made by a node with another chunk size accuses nobody.
        let count = shared.cluster.local.zone(site).chunk_size().covering(&(0..meta.length.unwrap_or(0))).len();
        if let (Some(catalogue), &[origin]) = (site.source.catalogue(), &*provenance.origins)
            && meta.proof().is_some_and(|proof| proof.chunks() == count)
        {
            catalogue.caught(&meta, origin);
        }
        chunk.restart();
        let failure = Failure::new(FailureKind::BadReply, "the origin's bytes are not those that were verified");
        Err(Setback::Lost { gave_bytes: false, failure })
    }
}
