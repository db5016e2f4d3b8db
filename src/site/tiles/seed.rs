//! Puts objects that are fetched together on all their owners, behind the clients' traffic.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};

use crate::{
    cluster::{Membership, Replicator},
    fill::{Backend, Fills, Follower, Grant, Permission, Query},
    object::{CacheResult, Failure, FailureKind, ObjectKey, ObjectMeta, Request, Want},
    peer::wire::{Get, Message, Pong},
};

/// Blocks that one node seeds at once. Further ones wait for as long as their askers do.
const AT_ONCE: usize = 8;
/// How long a block gives way to clients' downloads, so that a busy layer is still seeded.
const LONGEST_YIELD: Duration = Duration::from_secs(5);
const GLANCE: Duration = Duration::from_millis(10);
/// How long a fetched object may take to reach the store.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Seeder {
    fills: Arc<Fills>,
    membership: Arc<Membership>,
    replicator: Arc<Replicator>,
    turns: Semaphore,
    /// Counts the seeds that are at the origin, which tells their downloads from clients'.
    fetching: Semaphore,
}

impl Seeder {
    pub fn new(fills: Arc<Fills>, membership: Arc<Membership>, replicator: Arc<Replicator>) -> Arc<Self> {
        Arc::new(Self {
            fills,
            membership,
            replicator,
            turns: Semaphore::new(AT_ONCE),
            fetching: Semaphore::new(AT_ONCE),
        })
    }

    /// Has the first owner that answers do it. Returns whether the origin was asked.
    pub async fn seed(&self, backend: &Arc<Backend>, keys: Vec<ObjectKey>) -> Result<bool, Failure> {
        let Some(first) = keys.first() else { return Ok(false) };
        for link in self.membership.owners_ahead(&backend.placement(first)) {
            match link.ask_slowly(Message::Get(Get::Seed(keys.clone())), self.membership.hedge_after()).await {
                Ok(Message::Pong(Pong::Seeded { fetched })) => return Ok(fetched),
                Ok(Message::Pong(Pong::Failed(failure))) => return Err(failure),
                _ => self.membership.pass_over(link.peer),
            }
        }
        self.seed_here(backend, &keys).await
    }

    pub async fn seed_here(&self, backend: &Arc<Backend>, keys: &[ObjectKey]) -> Result<bool, Failure> {
        let _turn = self.turns.acquire().await;
        let (mut fetched, mut metas) = (false, Vec::new());
        for key in keys {
            let request = Arc::new(Request::internal(key.clone()));
            let query = Query { backend: backend.clone(), request, permission: Permission::Fill };
            let (meta, result) = self.complete(query, !fetched).await?;
            fetched |= result == CacheResult::Miss;
            metas.push(meta);
        }
        if metas.iter().all(|meta| meta.status == 404) {
            return Err(Failure::new(FailureKind::Status(404), "the source answered 404"));
        }
        let zone = backend.zone();
        for meta in metas {
            let (chunks, deadline) =
                (zone.chunk_size().covering(&Want::Whole.of(&meta)), Instant::now() + STORE_TIMEOUT);
            while zone.inspect(&meta.key).await.first_missing(&meta, chunks.clone()).is_some() {
                if Instant::now() > deadline {
                    return Err(Failure::new(
                        FailureKind::Status(507),
                        format!("{} did not store it", self.membership.name()),
                    ));
                }
                sleep(GLANCE).await;
            }
            self.replicator.place_on_owners(&backend.space, meta).await?;
        }
        Ok(fetched)
    }

    async fn complete(&self, query: Query, yields: bool) -> Result<(Arc<ObjectMeta>, CacheResult), Failure> {
        let mut follower = Follower::new(self.fills.clone(), query.clone()).await;
        if yields && follower.object().find(&query.request).is_none() {
            self.give_way(&query.backend).await;
        }
        let _fetching = self.fetching.acquire().await;
        let Grant::Shared(share) = follower.open(Want::Whole).await? else {
            return Err(Failure::new(FailureKind::BadReply, "the source's reply may not be stored"));
        };
        follower.complete(&share.meta, Want::Whole.of(&share.meta)).await?;
        Ok((share.meta, share.source.1))
    }

    async fn give_way(&self, backend: &Backend) {
        let deadline = Instant::now() + LONGEST_YIELD;
        while backend.slots_taken() > AT_ONCE - self.fetching.available_permits() && Instant::now() < deadline {
            sleep(GLANCE).await;
        }
    }
}
