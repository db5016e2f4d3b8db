//! Which chunks of an object each member stores.

use std::{ops::Range, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::view::{Peer, View};
use crate::{
    object::ObjectKey,
    peer::{
        PeerKey,
        wire::{Get, Holding, Message, Pong},
    },
    store::Zone,
};

const TIMEOUT: Duration = Duration::from_secs(1);
/// A purge waits this long to learn whom it concerns.
const BEFORE_PURGE: Duration = Duration::from_millis(300);
/// Keeps the answer within a frame.
const MAX_RUNS: usize = 10_000;

/// Of the newest variant that this node has.
pub async fn here(zone: &Arc<Zone>, key: &ObjectKey) -> Option<Holding> {
    let (meta, chunks) =
        zone.inspect(key).await.variants(key).into_iter().max_by_key(|(meta, _)| meta.freshness.requested_ms)?;
    let runs = chunks.chunk_by(|a, b| a.index + 1 == b.index).take(MAX_RUNS);
    let runs: Vec<Range<u32>> = runs.map(|run| run[0].index..run[0].index + run.len() as u32).collect();
    Some(Holding { length: meta.length, chunk_size: zone.chunk_size().bytes(), chunks: runs })
}

/// For each member of `view`; an error if it did not answer.
pub async fn everywhere(
    view: &View,
    own: PeerKey,
    zone: &Arc<Zone>,
    key: &ObjectKey,
) -> Vec<Result<Option<Holding>, ()>> {
    let ask = async |peer: &Peer| {
        if peer.key == own {
            return Ok(here(zone, key).await);
        }
        match peer.open_link().ok_or(())?.ask(Message::Get(Get::Chunks(key.clone())), TIMEOUT).await {
            Ok(Message::Pong(Pong::Chunks(holding))) => Ok(holding),
            _ => Err(()),
        }
    };
    join_all(view.peers.iter().map(ask)).await
}

/// The names of the members that say soon that they store or are fetching any of `key`, sorted.
pub async fn holders(view: &View, (own, is_held_here): (PeerKey, bool), key: &ObjectKey) -> Vec<String> {
    let holds = async |peer: &Peer| {
        let Some(link) = peer.live_link() else { return peer.key == own && is_held_here };
        let answer = timeout(BEFORE_PURGE, link.ask(Message::Get(Get::Holds(key.clone())), TIMEOUT)).await;
        matches!(answer, Ok(Ok(Message::Pong(Pong::Done))))
    };
    let answers = view.peers.iter().zip(join_all(view.peers.iter().map(holds)).await);
    let mut names: Vec<_> =
        answers.filter(|(_, holds)| *holds).map(|(peer, _)| peer.member.profile.name.clone()).collect();
    names.sort();
    names
}
