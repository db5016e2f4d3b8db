//! PUT for small objects: many in one message, and with their bytes unless the owner may have those.

use std::sync::Arc;

use super::{
    Owed, Replicator,
    put::{Welcome, step},
};
use crate::{
    budget::Need,
    clock::Pacer,
    cluster::view::Peer,
    object::{ChunkBytes, ObjectMeta},
    peer::{
        FrameError, Link, PeerError, Priority,
        wire::{Message, Pong, Put, SmallCopy},
    },
};

/// An object that is shorter than this is one chunk at any chunk size.
const SMALL_OBJECT: u64 = 64 << 10;

/// Allows for the fields of fixed length. Metadata that is larger than `MAX_META` goes by itself.
const META_OVERHEAD: usize = 256;
const MAX_META: usize = 64 << 10;

/// The room that an object takes in a batch, if it may go in one.
pub(super) fn batched_len(meta: &ObjectMeta, chunk_size: u64) -> Option<usize> {
    let length = meta.length.filter(|length| (1..SMALL_OBJECT.min(chunk_size)).contains(length))?;
    let described = meta.key.as_bytes().len() + meta.headers.size() + 24 * meta.purge_vector.iter().len();
    (described < MAX_META).then_some(length as usize + described + META_OVERHEAD)
}

impl Replicator {
    /// Returns the debts that are still owed.
    pub(super) async fn put_batch(&self, owner: &Peer, mut debts: Vec<Owed>, pacer: Option<&Pacer>) -> Vec<Owed> {
        let Some(link) = self.link_to(owner) else { return debts };
        loop {
            let (mut copies, mut sent) = (Vec::new(), Vec::new());
            for debt in debts {
                if let Some(copy) = self.small_copy(&debt).await {
                    copies.push(copy);
                    sent.push(debt);
                }
            }
            let wanted = match self.send_batch(&link, copies, pacer).await {
                Ok(wanted) => wanted,
                Err(error) => {
                    tracing::debug!("cannot replicate {} objects to {}: {error}", sent.len(), link.address());
                    return sent;
                }
            };
            debts = sent.into_iter().zip(0..).filter(|(_, at)| wanted.contains(at)).map(|(debt, _)| debt).collect();
            if !debts.iter().any(|debt| debt.may_have_it) {
                return debts;
            }
            debts.iter_mut().for_each(|debt| debt.may_have_it = false);
        }
    }

    /// `None` if it is no longer stored.
    async fn small_copy(&self, Owed { filled, may_have_it, .. }: &Owed) -> Option<SmallCopy> {
        let zone = &filled.space.zone;
        let object = zone.inspect(&filled.meta.key).await;
        let meta = object.meta(&filled.meta.key, filled.meta.version)?;
        let chunk = object.chunk(&meta, 0)?;
        let bytes = if *may_have_it { None } else { Some(zone.read(&meta, &chunk).await?.0.whole().await.ok()?) };
        Some(SmallCopy { meta: self.sent(&meta), checksum: chunk.checksum, bytes })
    }

    async fn send_batch(
        &self,
        link: &Arc<Link>,
        copies: Vec<SmallCopy>,
        pacer: Option<&Pacer>,
    ) -> Result<Vec<u32>, PeerError> {
        if copies.is_empty() {
            return Ok(Vec::new());
        }
        let bytes = copies.iter().flat_map(|copy| &copy.bytes).map(|bytes| bytes.len() as u64).sum();
        if let Some(pacer) = pacer {
            pacer.wait(bytes).await;
        }
        self.pace_serving(bytes).await;
        let mut exchange = step(link.call(Message::Put(Put::Batch(copies)), Priority::Background)).await?;
        exchange.finish();
        match step(exchange.receive()).await? {
            Message::Pong(Pong::Wanted(wanted)) => Ok(wanted),
            _ => Err(PeerError::Unexpected),
        }
    }

    /// The receiving side. Returns once the copies are written, with the places of those that are not.
    pub async fn accept_batch(
        self: &Arc<Self>,
        link: &Arc<Link>,
        copies: Vec<SmallCopy>,
    ) -> Result<Vec<u32>, PeerError> {
        self.membership.measure_clock(link).await?;
        let (mut wanted, mut held, inflow) = (Vec::new(), Vec::new(), self.membership.inflow_from(link.peer));
        for (SmallCopy { meta, checksum, bytes }, at) in copies.into_iter().zip(0..) {
            let meta = meta.receive(link).ok_or(PeerError::Unexpected)?;
            let length =
                meta.length.filter(|length| (1..SMALL_OBJECT).contains(length)).ok_or(PeerError::Unexpected)?;
            let (space, object) = match self.welcome(link, &meta, None).await {
                Welcome::Yes(space, object) => (space, object),
                Welcome::Never => continue,
                Welcome::Later(_) => {
                    wanted.push(at);
                    continue;
                }
            };
            let mut chunk = object.chunk(&meta, 0).inspect(|chunk| chunk.set_copy(false));
            inflow.add(bytes.as_ref().map_or(0, |bytes| bytes.len()));
            if let Some(bytes) = bytes.filter(|_| chunk.is_none())
                && let Some(_reservation) = self.budget.try_reserve(length, Need::Spare)
            {
                let (is_whole, pieces) = (bytes.len() as u64 == length, vec![bytes]);
                if !is_whole || !checksum.vouches_for(&pieces, space.zone.chunk_size(), 0, &meta) {
                    return Err(FrameError::Checksum.into());
                }
                let bytes = ChunkBytes { pieces, checksum, _reservation };
                let Some(taken) = self.take_chunk(link, (&space, &object), &meta, 0, bytes).await else { continue };
                chunk = taken;
            }
            match chunk {
                Some(chunk) => held.push((at, space, chunk)),
                None => wanted.push(at),
            }
        }
        for (at, space, chunk) in held {
            if !chunk.is_settled() {
                space.zone.flush().await;
            }
            wanted.extend((!self.vouches_for(&chunk)).then_some(at));
        }
        Ok(wanted)
    }
}
