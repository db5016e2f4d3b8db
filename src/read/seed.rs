//! Puts objects that are fetched together on all their owners, behind the clients' traffic.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Semaphore,
    time::{Instant, sleep},
};

use super::{Asker, Query, Reader};
use crate::{
    download::{Grant, Subject},
    object::{CacheResult, Failure, FailureKind, ObjectKey, ObjectMeta, Request, Want},
    peer::{
        PeerError,
        wire::{Get, Message, Pong},
    },
    site::Site,
};

/// Blocks that one node seeds at once. Further ones wait for as long as their askers do.
const AT_ONCE: usize = 8;
/// How long a block gives way to clients' downloads, so that a busy layer is still seeded.
const LONGEST_YIELD: Duration = Duration::from_secs(5);
const GLANCE: Duration = Duration::from_millis(10);
/// How long a fetched object may take to reach the store.
const STORE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Seeds {
    turns: Semaphore,
    /// Counts the seeds that are at the origin, which tells their downloads from clients'.
    fetching: Semaphore,
}

impl Default for Seeds {
    fn default() -> Self {
        Self { turns: Semaphore::new(AT_ONCE), fetching: Semaphore::new(AT_ONCE) }
    }
}

impl Reader {
    /// Has the first owner that answers do it. Returns whether the origin was asked.
    pub async fn seed(&self, site: &Arc<Site>, keys: Vec<ObjectKey>) -> Result<bool, Failure> {
        let Some(first) = keys.first() else { return Ok(false) };
        let query =
            Query { site: site.clone(), request: Arc::new(Request::internal(first.clone())), asker: Asker::Client };
        for link in self.owners_ahead(&query, &[]) {
            let answer = link.ask_patiently(Message::Get(Get::Seed(keys.clone())), self.cluster.settings.hedge_after.0);
            match answer.await {
                Ok(Message::Pong(Pong::Seeded { fetched })) => return Ok(fetched),
                Ok(Message::Pong(Pong::Failed(failure))) => return Err(failure),
                other => self.excuse(&link, other.err().unwrap_or(PeerError::Unexpected))?,
            }
        }
        self.seed_here(site, &keys).await
    }

    pub async fn seed_here(&self, site: &Arc<Site>, keys: &[ObjectKey]) -> Result<bool, Failure> {
        let _turn = self.seeds.turns.acquire().await;
        let (mut fetched, mut metas) = (false, Vec::new());
        for key in keys {
            let request = Arc::new(Request::internal(key.clone()));
            let query = Query { site: site.clone(), request, asker: Asker::Peer };
            let (meta, result) = self.complete(&query, !fetched).await?;
            fetched |= result == CacheResult::Miss;
            metas.push(meta);
        }
        if metas.iter().all(|meta| meta.status == 404) {
            return Err(Failure::new(FailureKind::Status(404), "the source answered 404"));
        }
        let zone = self.cluster.local.zone(site);
        for meta in metas {
            let (chunks, deadline) =
                (zone.chunk_size().covering(&Want::Whole.of(&meta)), Instant::now() + STORE_TIMEOUT);
            while zone.first_missing(&meta, chunks.clone()).is_some() {
                if Instant::now() > deadline {
                    return Err(Failure::new(
                        FailureKind::Status(507),
                        format!("{} did not store it", self.cluster.local.name),
                    ));
                }
                sleep(GLANCE).await;
            }
            self.cluster.place_on_owners(site, meta).await?;
        }
        Ok(fetched)
    }

    async fn complete(&self, query: &Query, yields: bool) -> Result<(Arc<ObjectMeta>, CacheResult), Failure> {
        if yields && self.cluster.local.zone(&query.site).find(&query.request).is_none() {
            self.give_way(&query.site).await;
        }
        let _fetching = self.seeds.fetching.acquire().await;
        let Grant::Shared(share) =
            self.downloads.ask(query.ask(Subject::Open { want: Want::Whole, window: u32::MAX })).await?
        else {
            return Err(Failure::new(FailureKind::BadReply, "the source's reply may not be stored"));
        };
        for claim in &share.claims {
            claim.chunk.checksum().await?;
        }
        Ok((share.meta, share.source.1))
    }

    async fn give_way(&self, site: &Site) {
        let deadline = Instant::now() + LONGEST_YIELD;
        let at_origin = || site.settings.max_downloads - site.download_slots.available_permits();
        while at_origin() > AT_ONCE - self.seeds.fetching.available_permits() && Instant::now() < deadline {
            sleep(GLANCE).await;
        }
    }
}
