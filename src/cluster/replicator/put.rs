//! PUT: offers chunks to an owner, and sends those that it lacks.

use std::{pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;

use super::{Filled, Replicator};
use crate::{
    budget::{Budget, Need, Reservation},
    clock::{Pacer, within},
    cluster::{spaces::Space, view::Peer},
    object::{Algorithm, Checksum, ChunkBytes, Failure, FailureKind, ObjectMeta},
    peer::{
        Exchange, FrameError, Link, PeerError, Priority, Protocol,
        wire::{Message, Pong, Put, SentMeta},
    },
    store::{Chunk, Content, OpenObject, Zone},
};

/// Chunks in one offer.
const BATCH: usize = 256;

/// The longest wait for any one step of a PUT.
const STALL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) enum Offered {
    Stored(Arc<Chunk>),
    Held(u32, Arc<ChunkBytes>),
}

pub(super) enum Welcome {
    Yes(Arc<Space>, Arc<OpenObject>),
    /// The offer is to come again.
    Later(Failure),
    Never,
}

impl Offered {
    pub fn all_stored(object: &OpenObject, meta: &ObjectMeta) -> Vec<Self> {
        let stored = object.variants(&meta.key).into_iter().filter(|(stored, _)| stored.version == meta.version);
        stored.flat_map(|(_, chunks)| chunks).map(Self::Stored).collect()
    }

    fn summary(&self) -> (u32, Checksum) {
        match self {
            Self::Stored(chunk) => (chunk.index, chunk.checksum),
            Self::Held(index, bytes) => (*index, bytes.checksum),
        }
    }

    fn size(&self) -> u64 {
        match self {
            Self::Stored(chunk) => chunk.size(),
            Self::Held(_, bytes) => bytes.size(),
        }
    }

    async fn content(&self, zone: &Arc<Zone>, meta: &Arc<ObjectMeta>) -> Result<Arc<Content>, PeerError> {
        match self {
            Self::Stored(chunk) => Ok(zone.read(meta, chunk).await.ok_or_else(gone)?.0),
            Self::Held(_, bytes) => Ok(Arc::new(Content::Unwritten(bytes.clone()))),
        }
    }
}

impl Replicator {
    /// Returns whether `owner` now has written all of `chunks` that it wants.
    pub(super) async fn put(
        &self,
        owner: &Peer,
        Space { zone, .. }: &Space,
        meta: &Arc<ObjectMeta>,
        chunks: &[Offered],
        pacer: Option<&Pacer>,
    ) -> bool {
        for batch in chunks.chunks(BATCH).chain((meta.length == Some(0)).then_some(&[][..])) {
            let Some(link) = self.link_to(owner) else { return false };
            if let Err(error) = self.offer(&link, zone, meta, batch, pacer).await {
                tracing::debug!("cannot replicate {:?} to {}: {error}", meta.key, link.address());
                return false;
            }
        }
        true
    }

    async fn offer(
        &self,
        link: &Arc<Link>,
        zone: &Arc<Zone>,
        meta: &Arc<ObjectMeta>,
        chunks: &[Offered],
        pacer: Option<&Pacer>,
    ) -> Result<(), PeerError> {
        let mut summaries: Vec<_> = chunks.iter().map(Offered::summary).collect();
        for (offered, (index, checksum)) in chunks.iter().zip(&mut summaries) {
            // Protocol 1 knows no other algorithm.
            if link.version() == Protocol::V1 && checksum.algorithm() != Algorithm::Blake3 {
                if let Some(pacer) = pacer {
                    pacer.wait(offered.size()).await;
                }
                let _reservation = self.spare_memory(offered.size()).await?;
                let bytes = offered.content(zone, meta).await?.whole().await.map_err(|_| gone())?;
                *checksum = Algorithm::Blake3.sum(&[bytes], zone.chunk_size(), *index, meta.length);
            }
        }
        let offer = Put::Offer { meta: self.sent(meta), chunk_size: zone.chunk_size().bytes(), chunks: summaries };
        let mut exchange = step(link.call(Message::Put(offer), Priority::Background)).await?;
        let Message::Pong(Pong::Wanted(wanted)) = step(exchange.receive()).await? else {
            return Err(PeerError::Unexpected);
        };
        for offered in chunks.iter().filter(|offered| wanted.contains(&offered.summary().0)) {
            let (content, len) = (offered.content(zone, meta).await?, offered.size());
            let mut sent = 0;
            while sent < len {
                let piece = content
                    .read(sent..len.min(sent + Content::PEER_READ_LEN), Content::PEER_READ_LEN)
                    .await
                    .map_err(|_| gone())?;
                sent += piece.len() as u64;
                if let Some(pacer) = pacer {
                    pacer.wait(piece.len() as u64).await;
                }
                self.pace_serving(piece.len() as u64).await;
                step(exchange.send_bytes(piece)).await?;
            }
        }
        exchange.finish();
        match step(exchange.receive()).await? {
            Message::Pong(Pong::Done) => Ok(()),
            Message::Pong(Pong::Failed(failure)) => Err(PeerError::Relayed(failure)),
            _ => Err(PeerError::Unexpected),
        }
    }

    /// The receiving side. It says `Done` only once every offered chunk is written, or if it wants none of them.
    pub async fn accept_offer(
        self: &Arc<Self>,
        exchange: &mut Exchange,
        meta: SentMeta,
        chunk_size: u64,
        offered: Vec<(u32, Checksum)>,
    ) -> Result<(), PeerError> {
        let link = exchange.link.clone();
        self.membership.measure_clock(&link).await?;
        let meta = meta.receive(&link).filter(|meta| meta.length.is_some()).ok_or(PeerError::Unexpected)?;
        let (space, object) = match self.welcome(&link, &meta, Some((chunk_size, offered.len()))).await {
            Welcome::Yes(space, object) => (space, object),
            Welcome::Later(failure) => return exchange.pong(Pong::Failed(failure)).await,
            Welcome::Never => {
                exchange.pong(Pong::Wanted(Vec::new())).await?;
                return exchange.pong(Pong::Done).await;
            }
        };

        let (zone, size) = (&space.zone, space.zone.chunk_size());
        if meta.length == Some(0) {
            zone.insert_meta(&meta);
        }
        let (mut held, mut lacking) = (Vec::new(), Vec::new());
        for (index, checksum) in offered.into_iter().filter(|&(index, _)| size.len(index, meta.length) > 0) {
            // Only an owner is offered chunks, so any copy that it has is now its own.
            match object.chunk(&meta, index).inspect(|chunk| chunk.set_copy(false)) {
                None => lacking.push((index, checksum)),
                chunk => held.push(chunk),
            }
        }
        exchange.pong(Pong::Wanted(lacking.iter().map(|chunk| chunk.0).collect())).await?;
        for &(index, checksum) in &lacking {
            let len = size.len(index, meta.length);
            let _reservation = self.spare_memory(len).await?;
            let pieces = receive_chunk(exchange, len as usize).await?;
            self.membership.inflow_from(link.peer).add(len as usize);
            if !checksum.vouches_for(&pieces, size, index, &meta) {
                return Err(FrameError::Checksum.into());
            }
            held.extend(
                self.take_chunk(&link, (&space, &object), &meta, index, ChunkBytes { pieces, checksum, _reservation })
                    .await,
            );
        }

        let is_settled = |chunk: &Option<Arc<Chunk>>| chunk.as_ref().is_some_and(|chunk| chunk.is_settled());
        if !lacking.is_empty() || !held.iter().all(is_settled) {
            zone.flush().await;
        }
        let unwritten = || Pong::Failed(Failure::new(FailureKind::Status(507), "the chunks were not written"));
        let is_safe = held.iter().all(|chunk| chunk.as_ref().is_some_and(|chunk| self.vouches_for(chunk)));
        exchange.pong(if is_safe { Pong::Done } else { unwritten() }).await
    }

    async fn spare_memory(&self, bytes: u64) -> Result<Reservation, PeerError> {
        let reservation = self.budget.reserve(bytes, Need::Spare, Budget::TIMEOUT).await;
        reservation.ok_or_else(|| PeerError::Broken("no memory to spare".into()))
    }

    /// A node that has begun to leave may have passed the chunk's place in its hand-over already.
    pub(super) fn vouches_for(&self, chunk: &Chunk) -> bool {
        chunk.is_settled() && !self.membership.is_leaving()
    }

    /// Whether chunks of `meta` are to be stored. `offer` is their size and number, unless it is one small one.
    pub(super) async fn welcome(&self, from: &Link, meta: &Arc<ObjectMeta>, offer: Option<(u64, usize)>) -> Welcome {
        // A sender that is leaving must not take "never" for "stored", since it may have the last copy.
        let unfit = || match self.membership.view().peer(from.peer).is_some_and(|peer| peer.member.profile.leaving) {
            true => Welcome::Later(Failure::new(FailureKind::Status(507), "this node would not store the object")),
            false => Welcome::Never,
        };
        let Some(space) = self.spaces.named(meta.key.space()) else { return unfit() };
        let object = space.zone.inspect(&meta.key).await;
        let (tombstones, has_chunks) = (self.store.tombstones(), offer.is_none_or(|(_, count)| count > 0));
        // Stored chunks could not be told from purged ones. The purge is on its way.
        if has_chunks && !tombstones.seen().includes(&meta.purge_vector) {
            return Welcome::Later(Failure::new(FailureKind::Overloaded, "a purge has yet to arrive"));
        }
        if has_chunks && self.membership.is_leaving() {
            return Welcome::Later(Failure::stopping());
        }
        let is_wanted = !self.membership.is_leaving() && !tombstones.is_purged(meta);
        let fits = offer.is_none_or(|(size, _)| space.zone.chunk_size().bytes() == size) && space.zone.admits(meta);
        match (is_wanted && fits).then_some(space) {
            Some(space) if !tombstones.is_superseded(meta) && space.zone.observe(meta) => Welcome::Yes(space, object),
            // Until its sender has dropped the version, or the origin has confirmed it.
            Some(_) if has_chunks => {
                self.membership.tell_outdated(from.peer, meta);
                Welcome::Later(Failure::changed())
            }
            _ if !fits => unfit(),
            _ => Welcome::Never,
        }
    }

    /// The chunk, if the zone has taken it. `None` if the object's proof refutes it, as it would again and again.
    pub(super) async fn take_chunk(
        self: &Arc<Self>,
        from: &Link,
        (space, object): (&Arc<Space>, &OpenObject),
        meta: &Arc<ObjectMeta>,
        index: u32,
        bytes: ChunkBytes,
    ) -> Option<Option<Arc<Chunk>>> {
        if object.meta(&meta.key, meta.version).is_some_and(|stored| !stored.may_have_chunk(index, &bytes.checksum)) {
            return None;
        }
        let chunk = space.zone.insert(meta, index, Arc::new(bytes), drop).await;
        // A node that only stood in for an owner may never get to offer the chunk to the others.
        if !self.membership.view().is_owner(from.peer, &space.naming.placement(&meta.key)) {
            self.replicate(Filled::stored(space.clone(), meta.clone(), Some(index)));
        }
        Some(chunk)
    }
}

fn gone() -> PeerError {
    PeerError::Broken("the chunk is no longer stored".into())
}

async fn receive_chunk(exchange: &mut Exchange, mut left: usize) -> Result<Vec<Bytes>, PeerError> {
    let mut pieces = Vec::new();
    while left > 0 {
        let len = match step(exchange.receive()).await? {
            Message::Put(Put::Bytes(len)) if (1..=left).contains(&(len as usize)) => len as usize,
            _ => return Err(PeerError::Unexpected),
        };
        pieces.push(step(exchange.receive_all(len)).await?);
        left -= len;
    }
    Ok(pieces)
}

pub(super) async fn step<T>(wait: impl Future<Output = Result<T, PeerError>>) -> Result<T, PeerError> {
    within(STALL, pin!(wait)).await.unwrap_or(Err(PeerError::Silent))
}
