//! PUT: offers chunks to an owner, and sends those that it lacks.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, stream};
use tokio::{sync::mpsc, time::timeout};

use super::{Cluster, Peer};
use crate::{
    budget::{Budget, Need},
    clock::Pacer,
    object::{Checksum, ChunkBytes, Failure, FailureKind, ObjectMeta},
    peer::{
        Exchange, Link, PeerError, Priority,
        wire::{Message, Pong, Put, SentMeta},
    },
    site::Site,
    store::{Chunk, Content, Zone},
};

/// Fills that may wait to be replicated. What overflows is left to a reseeding sweep.
pub const QUEUE: usize = 16_384;
const AT_ONCE: usize = 16;

/// Chunks in one offer.
const BATCH: usize = 256;

/// The longest wait for any one step of a PUT.
const STALL: Duration = Duration::from_secs(10);

const LAST_PUTS: Duration = Duration::from_secs(2);

/// What a fill has for the other owners.
pub struct Filled {
    pub site: Arc<Site>,
    pub meta: Arc<ObjectMeta>,
    /// `None` stands for every chunk that is stored.
    pub index: Option<u32>,
    /// The chunk itself, if this node's disk cannot be relied on to have it.
    pub bytes: Option<Arc<ChunkBytes>>,
}

#[derive(Clone)]
pub(super) enum Offered {
    Stored(Arc<Chunk>),
    Held(u32, Arc<ChunkBytes>),
}

impl Offered {
    fn all_stored(zone: &Zone, meta: &ObjectMeta) -> Vec<Self> {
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

impl Cluster {
    /// Never waits.
    pub fn replicate(&self, filled: Filled) {
        if self.network.is_none() {
            return;
        }
        self.local.metrics.replication_backlog.inc();
        if let Err(refused) = self.replication.try_send(filled) {
            let Filled { site, meta, .. } = refused.into_inner();
            self.view().owners(&site.naming.placement(&meta.key)).for_each(|owner| self.unsettle(owner.key));
            self.local.metrics.replication_backlog.dec();
        }
    }

    /// Returns once every owner has taken what is stored here of the object.
    pub async fn place_on_owners(&self, site: &Site, meta: Arc<ObjectMeta>) -> Result<(), Failure> {
        let (zone, view, placement) = (self.local.zone(site), self.view(), site.naming.placement(&meta.key));
        let (chunks, owners) = (Offered::all_stored(zone, &meta), view.owners(&placement).collect::<Vec<_>>());
        for owner in owners {
            let is_able = owner.stores(&site.space, zone.chunk_size().bytes());
            if !(is_able && self.offer_to(owner, zone, &meta, &chunks, None).await) {
                let detail = format!("its owner {} did not take it", owner.member.profile.name.escape_debug());
                return Err(Failure::new(FailureKind::Status(507), detail));
            }
        }
        Ok(())
    }

    /// Gives renewed metadata to every member that has chunks under it.
    pub async fn spread_meta(&self, zone: &Zone, meta: &ObjectMeta) {
        let meta = SentMeta::new(self.local.store.tombstones().with_current_vector(meta));
        self.ask_everyone(Message::Put(Put::Offer { meta, chunk_size: zone.chunk_size().bytes(), chunks: Vec::new() }))
            .await;
    }

    /// Gives the fills of the last moments a chance to reach their other owners before a stop.
    pub async fn finish_replication(&self) {
        let deadline = tokio::time::Instant::now() + LAST_PUTS;
        while self.local.metrics.replication_backlog.get() > 0 && tokio::time::Instant::now() < deadline {
            tokio::time::sleep(LAST_PUTS / 100).await;
        }
    }

    pub(super) async fn replicate_all(self: Arc<Self>, mut queue: mpsc::Receiver<Filled>) {
        stream::poll_fn(|context| queue.poll_recv(context))
            .for_each_concurrent(AT_ONCE, |filled| self.replicate_one(filled))
            .await;
    }

    async fn replicate_one(&self, Filled { site, meta, index, bytes }: Filled) {
        let zone = self.local.zone(&site);
        // The object may have been verified while this waited.
        let meta = meta.awaited_hash().and_then(|_| zone.meta(&meta.key, meta.version)).unwrap_or(meta);
        let chunks: Vec<_> = match (index, bytes) {
            (Some(index), Some(bytes)) => vec![Offered::Held(index, bytes)],
            (Some(index), None) => zone.chunk(&meta, index).map(Offered::Stored).into_iter().collect(),
            (None, _) => Offered::all_stored(zone, &meta),
        };
        let (view, placement) = (self.view(), site.naming.placement(&meta.key));
        let owners: Vec<_> = view.owners(&placement).collect();
        for owner in owners {
            if !self.offer_to(owner, zone, &meta, &chunks, None).await {
                self.unsettle(owner.key);
            }
        }
        self.local.metrics.replication_backlog.dec();
    }

    /// Returns whether `owner` now has all that it should.
    pub(super) async fn offer_to(
        &self,
        owner: &Peer,
        zone: &Arc<Zone>,
        meta: &Arc<ObjectMeta>,
        chunks: &[Offered],
        pacer: Option<&Pacer>,
    ) -> bool {
        // One that does not store begins a new epoch when it does again, and is reseeded then.
        if owner.key == self.local.key || !owner.stores(meta.key.space(), zone.chunk_size().bytes()) {
            return true;
        }
        let Some(link) = owner.open_link().filter(|link| link.silent_for().is_none()) else { return false };
        for batch in chunks.chunks(BATCH).chain((meta.length == Some(0)).then_some(&[][..])) {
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
            meta: SentMeta::new(self.local.store.tombstones().with_current_vector(meta)),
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
            _ => Err(PeerError::Unexpected),
        }
    }

    /// The receiving side. Wants nothing of an object that is purged, or of a site it does not serve.
    pub async fn accept_offer(
        &self,
        exchange: &mut Exchange,
        meta: SentMeta,
        chunk_size: u64,
        mut chunks: Vec<(u32, Checksum)>,
    ) -> Result<(), PeerError> {
        let meta = meta.receive().filter(|meta| meta.length.is_some()).ok_or(PeerError::Unexpected)?;
        let zone = self.local.sites.load().in_space(meta.key.space()).map(|site| self.local.zone(site).clone());
        let zone = zone.filter(|zone| zone.chunk_size().bytes() == chunk_size && zone.admits(&meta));
        let Some(zone) = zone.filter(|_| !self.is_leaving() && !self.local.store.tombstones().is_dead(&meta)) else {
            exchange.pong(Pong::Wanted(Vec::new())).await?;
            return exchange.pong(Pong::Done).await;
        };
        if meta.length == Some(0) {
            zone.insert_meta(&meta)
        } else {
            zone.update_meta(&meta)
        }

        let size = zone.chunk_size();
        // Only an owner is offered chunks, so any copy that it has is now its own.
        let lacks = |index| zone.chunk(&meta, index).inspect(|chunk| chunk.set_copy(false)).is_none();
        chunks.retain(|&(index, _)| size.len(index, meta.length) > 0 && lacks(index));
        exchange.pong(Pong::Wanted(chunks.iter().map(|chunk| chunk.0).collect())).await?;
        for (index, checksum) in chunks {
            let len = size.len(index, meta.length);
            let reservation = self.local.budget.reserve(len, Need::Spare, Budget::TIMEOUT).await;
            let _reservation = reservation.ok_or_else(|| PeerError::Broken("no memory to spare".into()))?;
            let pieces = receive_chunk(exchange, len as usize).await?;
            self.local.metrics.peer_bytes_received.inc_by(len);
            if Checksum::of(&pieces, size, index, meta.length) != checksum {
                return Err(crate::peer::FrameError::Checksum.into());
            }
            zone.insert(&meta, index, Arc::new(ChunkBytes { pieces, checksum, _reservation }), drop).await;
        }
        exchange.pong(Pong::Done).await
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
