//! PUT: offers chunks to an owner, and sends those that it lacks.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use tokio::time::timeout;

use super::{Filled, Replicator};
use crate::{
    budget::{Budget, Need},
    clock::Pacer,
    cluster::{spaces::Space, view::Peer},
    object::{Checksum, ChunkBytes, Failure, FailureKind, ObjectMeta},
    peer::{
        Exchange, FrameError, Link, PeerError, Priority,
        wire::{Message, Pong, Put, SentMeta},
    },
    store::{Chunk, Content, Zone},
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

impl Offered {
    pub fn all_stored(zone: &Zone, meta: &ObjectMeta) -> Vec<Self> {
        let stored = zone.variants(&meta.key).into_iter().filter(|(stored, _)| stored.version == meta.version);
        stored.flat_map(|(_, chunks)| chunks).map(Self::Stored).collect()
    }

    fn summary(&self) -> (u32, Checksum) {
        match self {
            Self::Stored(chunk) => (chunk.index, chunk.checksum),
            Self::Held(index, bytes) => (*index, bytes.checksum),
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
            let Some(link) = owner.live_link() else { return false };
            if let Err(error) = self.offer(link, zone, meta, batch, pacer).await {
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
        let offer = Put::Offer {
            meta: self.sent(meta),
            chunk_size: zone.chunk_size().bytes(),
            chunks: chunks.iter().map(Offered::summary).collect(),
        };
        let mut exchange = step(link.call(Message::Put(offer), Priority::Background)).await?;
        let Message::Pong(Pong::Wanted(wanted)) = step(exchange.receive()).await? else {
            return Err(PeerError::Unexpected);
        };
        let gone = || PeerError::Broken("the chunk is no longer stored".into());
        for offered in chunks.iter().filter(|offered| wanted.contains(&offered.summary().0)) {
            let (content, len) = match offered {
                Offered::Stored(chunk) => (zone.read(meta, chunk).await.ok_or_else(gone)?.0, chunk.size()),
                Offered::Held(_, bytes) => (Arc::new(Content::Unwritten(bytes.clone())), bytes.size()),
            };
            let mut sent = 0;
            while sent < len {
                let piece = content.read(sent..len.min(sent + Content::READ_LEN)).await.map_err(|_| gone())?;
                sent += piece.len() as u64;
                if let Some(pacer) = pacer {
                    pacer.wait(piece.len() as u64).await;
                }
                self.pace_serving(piece.len() as u64).await;
                step(exchange.send_bytes(piece)).await?;
            }
        }
        match step(exchange.receive()).await? {
            Message::Pong(Pong::Done) => Ok(()),
            Message::Pong(Pong::Failed(failure)) => Err(PeerError::Relayed(failure)),
            _ => Err(PeerError::Unexpected),
        }
    }

    /// The receiving side. It says `Done` only once every offered chunk is written, or if it wants none of them.
    pub async fn accept_offer(
        &self,
        exchange: &mut Exchange,
        meta: SentMeta,
        chunk_size: u64,
        offered: Vec<(u32, Checksum)>,
    ) -> Result<(), PeerError> {
        let link = exchange.link.clone();
        self.membership.measure_clock(&link).await?;
        let meta = meta.receive(&link).filter(|meta| meta.length.is_some()).ok_or(PeerError::Unexpected)?;
        // Stored chunks could not be told from purged ones. The purge is on its way, and the offer will come again.
        if !offered.is_empty() && !self.store.tombstones().seen().includes(&meta.purge_vector) {
            return exchange
                .pong(Pong::Failed(Failure::new(FailureKind::Overloaded, "a purge has yet to arrive")))
                .await;
        }
        let fits = |space: &Arc<Space>| space.zone.chunk_size().bytes() == chunk_size && space.zone.admits(&meta);
        let tombstones = self.store.tombstones();
        let is_wanted = !self.membership.is_leaving() && !tombstones.is_purged(&meta.key, &meta.purge_vector);
        let space = self.spaces.named(meta.key.space()).filter(|space| is_wanted && fits(space));
        let Some(space) = space.clone().filter(|space| !tombstones.is_superseded(&meta) && space.zone.observe(&meta))
        else {
            // The offer comes again until its sender has dropped the version, or the origin has confirmed it.
            if space.is_some() && !offered.is_empty() {
                self.membership.tell_outdated(link.peer, &meta);
                return exchange.pong(Pong::Failed(Failure::changed())).await;
            }
            exchange.pong(Pong::Wanted(Vec::new())).await?;
            return exchange.pong(Pong::Done).await;
        };

        let (zone, size) = (&space.zone, space.zone.chunk_size());
        if meta.length == Some(0) {
            zone.insert_meta(&meta);
        }
        let (mut held, mut lacking) = (Vec::new(), Vec::new());
        for (index, checksum) in offered.into_iter().filter(|&(index, _)| size.len(index, meta.length) > 0) {
            // Only an owner is offered chunks, so any copy that it has is now its own.
            match zone.chunk(&meta, index).inspect(|chunk| chunk.set_copy(false)) {
                None => lacking.push((index, checksum)),
                chunk => held.push(chunk),
            }
        }
        exchange.pong(Pong::Wanted(lacking.iter().map(|chunk| chunk.0).collect())).await?;
        for &(index, checksum) in &lacking {
            let len = size.len(index, meta.length);
            let reservation = self.budget.reserve(len, Need::Spare, Budget::TIMEOUT).await;
            let _reservation = reservation.ok_or_else(|| PeerError::Broken("no memory to spare".into()))?;
            let pieces = receive_chunk(exchange, len as usize).await?;
            self.metrics.peer_bytes_received.inc_by(len);
            if Checksum::of(&pieces, size, index, meta.length) != checksum {
                return Err(FrameError::Checksum.into());
            }
            // A chunk that the object's proof refutes would be refused again and again.
            if zone.meta(&meta.key, meta.version).is_none_or(|stored| stored.may_have_chunk(index, &checksum)) {
                held.push(
                    zone.insert(&meta, index, Arc::new(ChunkBytes { pieces, checksum, _reservation }), drop).await,
                );
            }
        }

        // A node that only stood in for an owner may never get to offer the chunks to the others.
        if !self.membership.view().is_owner(link.peer, &space.naming.placement(&meta.key)) {
            let filled =
                |&(index, _): &_| Filled { space: space.clone(), meta: meta.clone(), index: Some(index), bytes: None };
            lacking.iter().map(filled).for_each(|filled| self.replicate(filled));
        }
        let is_settled = |chunk: &Option<Arc<Chunk>>| chunk.as_ref().is_some_and(|chunk| chunk.is_settled());
        if !lacking.is_empty() || !held.iter().all(is_settled) {
            zone.flush().await;
        }
        let unwritten = || Pong::Failed(Failure::new(FailureKind::Status(507), "the chunks were not written"));
        exchange.pong(if held.iter().all(is_settled) { Pong::Done } else { unwritten() }).await
    }
}

async fn receive_chunk(exchange: &mut Exchange, mut left: usize) -> Result<Vec<Bytes>, PeerError> {
    let mut pieces = Vec::new();
    while left > 0 {
        let len = match step(exchange.receive()).await? {
            Message::Put(Put::Bytes(len)) if (1..=left).contains(&(len as usize)) => len as usize,
            _ => return Err(PeerError::Unexpected),
        };
        let mut piece = BytesMut::zeroed(len);
        step(exchange.receive_exact(&mut piece)).await?;
        pieces.push(piece.freeze());
        left -= len;
    }
    Ok(pieces)
}

async fn step<T>(wait: impl Future<Output = Result<T, PeerError>>) -> Result<T, PeerError> {
    timeout(STALL, wait).await.unwrap_or(Err(PeerError::Silent))
}
