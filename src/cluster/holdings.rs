//! Which chunks of an object each member stores.

use std::{ops::Range, time::Duration};

use futures_util::future::join_all;

use super::{Cluster, Peer, View};
use crate::{
    object::ObjectKey,
    peer::wire::{Get, Holding, Message, Pong},
};

const TIMEOUT: Duration = Duration::from_secs(1);
/// Keeps the answer within a frame.
const MAX_RUNS: usize = 10_000;

impl Cluster {
    /// Of the newest variant that this node has.
    pub fn holding(&self, key: &ObjectKey) -> Option<Holding> {
        let zone = self.local.zone(self.local.sites.load().in_space(key.space())?).clone();
        let (meta, chunks) = zone.variants(key).into_iter().max_by_key(|(meta, _)| meta.freshness.requested_ms)?;
        let runs = chunks.chunk_by(|a, b| a.index + 1 == b.index).take(MAX_RUNS);
        let runs: Vec<Range<u32>> = runs.map(|run| run[0].index..run[0].index + run.len() as u32).collect();
        Some(Holding { length: meta.length, chunk_size: zone.chunk_size().bytes(), chunks: runs })
    }

    /// For each member of `view`; an error if it did not answer.
    pub async fn holdings(&self, view: &View, key: &ObjectKey) -> Vec<Result<Option<Holding>, ()>> {
        let ask = async |peer: &Peer| {
            if peer.key == self.local.key {
                return Ok(self.holding(key));
            }
            match peer.open_link().ok_or(())?.ask(Message::Get(Get::Chunks(key.clone())), TIMEOUT).await {
                Ok(Message::Pong(Pong::Chunks(holding))) => Ok(holding),
                _ => Err(()),
            }
        };
        join_all(view.peers.iter().map(ask)).await
    }
}
