//! Moves bytes from a source into one chunk, and from there to the store and the other owners.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{
    Shared,
    backend::{Backend, Provenance},
    growing::GrowingChunk,
    route::Source,
};
use crate::{
    allocator::SMALL_BUFFER,
    budget::{Budget, Need, Reservation, charged},
    cluster::{Filled, InMemory},
    object::{Algorithm, CacheResult, ChunkBytes, ChunkSize, Failure, FailureKind, ObjectMeta, Tier},
    store::{Pin, Pins},
    upstream::{Body, MAX_BUFFER, Reply, origins::OriginId},
};

/// How long a stream that is under way waits for memory. Asking for it again would cost all that it has sent.
const STREAM_MEMORY_TIMEOUT: Duration = Duration::from_secs(10);

/// A connection to an origin has this many buffers in use while a long reply comes fast.
const ORIGIN_BUFFERS: u64 = 3;

/// An open reply from a peer or an origin.
pub struct Feed {
    body: Body,
    /// The offset in the object of the first byte of `unread`.
    position: u64,
    unread: Bytes,
    /// Whether the buffer behind `unread` is charged, so that chunks may keep it.
    is_charged: bool,
    result: CacheResult,
    origin: Option<OriginId>,
    gave_bytes: bool,
    /// The size of its connection's buffers, as far as the last piece tells.
    buffer_len: usize,
    /// For those buffers, once they may grow.
    buffers: Option<Reservation>,
}

pub enum Setback {
    /// Another source may continue.
    Lost {
        gave_bytes: bool,
        failure: Failure,
    },
    Fatal(Failure),
}

pub struct ChunkFill {
    pub(super) shared: Arc<Shared>,
    pub backend: Arc<Backend>,
    pub meta: Arc<ObjectMeta>,
    pub chunk: Arc<GrowingChunk>,
    pub source: Source,
    pub is_stream: bool,
    pub pins: Pins,
}

pub struct FilledChunk {
    pub feed: Feed,
    /// Has gained its length, if that was unknown and this was the last chunk.
    pub meta: Arc<ObjectMeta>,
    pub is_stored: bool,
}

impl Feed {
    pub fn new(Reply { body, span, origin, result, .. }: Reply) -> Self {
        let (position, unread) = (span.start, Bytes::new());
        Self {
            body,
            position,
            unread,
            is_charged: false,
            result,
            origin,
            gave_bytes: false,
            buffer_len: SMALL_BUFFER,
            buffers: None,
        }
    }

    /// Whether there are bytes left, waiting for some if need be.
    async fn has_more(&mut self, budget: &Arc<Budget>) -> Result<bool, Setback> {
        while self.unread.is_empty() {
            match self.body.try_next().await {
                Ok(Some(bytes)) => self.hold(bytes, budget),
                Ok(None) => return Ok(false),
                Err(failure) => return Err(self.lost(failure)),
            }
        }
        Ok(true)
    }

    /// A piece that fills most of a buffer is worth that buffer's memory, if there is plenty, since it spares a copy.
    fn hold(&mut self, piece: Bytes, budget: &Arc<Budget>) {
        self.buffer_len = if piece.len() > SMALL_BUFFER { MAX_BUFFER } else { SMALL_BUFFER };
        let is_long = (MAX_BUFFER / 2..=MAX_BUFFER).contains(&piece.len());
        let charge = is_long.then(|| budget.try_reserve(MAX_BUFFER as u64, Need::Luxury)).flatten().map(Arc::new);
        (self.unread, self.is_charged) = (charged(piece, charge.as_ref()), charge.is_some());
    }

    /// What its connection's buffers are to be charged anew, if their charge is too small. One that is too large shrinks.
    fn uncharged_buffers(&mut self) -> u64 {
        let needed = ORIGIN_BUFFERS * self.buffer_len as u64;
        let Some(charge) = self.buffers.as_mut().filter(|charge| charge.bytes() >= needed) else { return needed };
        charge.shrink_to(needed);
        0
    }

    fn take(&mut self, until: u64) -> Bytes {
        let taken = self.unread.split_to((until - self.position).min(self.unread.len() as u64) as usize);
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

impl ChunkFill {
    /// Continues from the byte that the chunk has reached.
    pub async fn run(self, mut feed: Feed) -> Result<FilledChunk, Setback> {
        let (chunk, size) = (&self.chunk, self.backend.zone().chunk_size());
        let _relays = self.shared.parts.replicator.prolong_relays(&self.backend.space, &self.meta.key);
        let meta = self.receive(&mut feed).await.inspect_err(|_| {
            if self.backend.integrity.as_ref().is_some_and(|integrity| !integrity.may_mix_origins(&self.meta)) {
                chunk.restart();
            }
        })?;
        let provenance =
            chunk.provenance(|pieces| Algorithm::needed_by(&meta).sum(pieces, size, chunk.index, meta.length));
        let provenance = provenance.ok_or_else(|| feed.ended_early())?;
        let checksum = provenance.checksum;
        let meta = self.check(meta, provenance).await?;
        let bytes = chunk.complete(meta.length == Some(feed.position), checksum).ok_or_else(|| feed.ended_early())?;
        let is_stored = self.store(&meta, bytes).await;
        Ok(FilledChunk { feed, meta, is_stored })
    }

    /// Reads to the chunk's end, and returns the metadata, with its length if that has now shown.
    async fn receive(&self, feed: &mut Feed) -> Result<Arc<ObjectMeta>, Setback> {
        let (chunk, size, budget) = (&self.chunk, self.backend.zone().chunk_size(), &self.shared.parts.budget);
        let (start, capacity) = (size.start(chunk.index), size.len(chunk.index, self.meta.length));
        if chunk.filled().is_none() {
            let timeout = if self.is_stream && chunk.index > 0 { STREAM_MEMORY_TIMEOUT } else { Budget::TIMEOUT };
            let is_large = self.meta.length.is_some_and(|length| length > ORIGIN_BUFFERS * SMALL_BUFFER as u64);
            let buffers = if is_large && self.source == Source::Origin { feed.uncharged_buffers() } else { 0 };
            let mut reservation = budget.reserve(capacity + buffers, Need::Now, timeout).await;
            if buffers > 0 {
                feed.buffers = reservation.as_mut().map(|reservation| reservation.split(buffers));
            }
            let tier = if self.source == Source::Origin { Tier::Origin } else { feed.result.tier_behind_peer() };
            chunk.begin(
                capacity,
                reservation.ok_or_else(|| Setback::Fatal(Failure::out_of_memory()))?,
                (tier, feed.result),
            );
        }

        let (resume_at, end) = (start + chunk.filled().unwrap_or(0), start + capacity);
        if feed.position > resume_at {
            return Err(feed.lost(Failure::new(FailureKind::BadReply, "the reply begins too late")));
        }
        while feed.position < end && feed.has_more(budget).await? {
            if feed.position < resume_at {
                feed.take(resume_at);
                continue;
            }
            let piece = feed.take(end);
            if feed.is_charged {
                chunk.adopt(piece, feed.origin)
            } else {
                chunk.append(&piece, feed.origin)
            }
            feed.gave_bytes = true;
        }
        match self.meta.length {
            // The object ends before this chunk, and nothing here says where.
            None if chunk.index > 0 && feed.position <= start => Err(Setback::Fatal(Failure::not_cached())),
            None if feed.position < end || !feed.has_more(budget).await? => {
                Ok(Arc::new(ObjectMeta { length: Some(feed.position), ..ObjectMeta::clone(&self.meta) }))
            }
            _ if feed.position < end || end >= ChunkSize::MAX_OBJECT => Err(feed.ended_early()),
            _ => Ok(self.meta.clone()),
        }
    }

    /// Holds the chunk to the object's hash, and returns the metadata, proved if it now is.
    async fn check(&self, mut meta: Arc<ObjectMeta>, provenance: Provenance) -> Result<Arc<ObjectMeta>, Setback> {
        let (index, checksum) = (self.chunk.index, provenance.checksum);
        if let Some(integrity) = &self.backend.integrity {
            meta = integrity.check(&self.backend, meta, index, provenance).await.map_err(Setback::Fatal)?;
        }
        if meta.may_have_chunk(index, &checksum) {
            return Ok(meta);
        }
        self.chunk.restart();
        let failure = Failure::new(FailureKind::BadReply, "the origin's bytes are not those that were verified");
        Err(Setback::Lost { gave_bytes: false, failure })
    }

    /// Hands the chunk to the store and to the other owners. Returns whether the store took it.
    async fn store(&self, meta: &Arc<ObjectMeta>, bytes: Arc<ChunkBytes>) -> bool {
        let (parts, zone, index) = (&self.shared.parts, self.backend.zone(), self.chunk.index);
        let (view, placement) = (parts.membership.view(), self.backend.placement(&meta.key));
        let is_copy = self.source != Source::Origin && !view.is_owner(parts.membership.key(), &placement);
        let growing = Arc::downgrade(&self.chunk);
        let release = move |pin: Pin| {
            pin.chunk().set_copy(is_copy);
            if let Some(chunk) = growing.upgrade() {
                chunk.stored(pin);
            }
        };
        let is_stored = if meta.length == Some(0) {
            zone.insert_meta(meta);
            true
        } else {
            let stored = zone.insert(meta, index, bytes.clone(), release).await;
            // An endless reply must not pin the whole zone.
            let is_bounded = meta.length.is_some() || zone.chunk_size().start(index) < parts.read_ahead;
            stored.iter().filter(|_| !meta.version.resumable && is_bounded).for_each(|chunk| _ = self.pins.add(chunk));
            stored.is_some()
        };
        if is_copy {
            self.shared.hot.forget(meta.key.digest(), index);
        }

        // What came from an owner has its copies already. An unknown length waits for the end.
        let is_new_to_owners = self.source.peer().is_none_or(|peer| !view.is_owner(peer, &placement));
        if is_new_to_owners && meta.length.is_some() && zone.admits(meta) {
            let bytes = match is_stored && !zone.is_failing() {
                true if parts.budget.has_room(0, Need::Luxury) => InMemory::Too(bytes),
                false if parts.budget.has_spare() => InMemory::Only(bytes),
                _ => InMemory::No,
            };
            let index = self.meta.length.map(|_| index);
            parts.replicator.replicate(Filled { space: self.backend.space.clone(), meta: meta.clone(), index, bytes });
        }
        is_stored
    }
}
