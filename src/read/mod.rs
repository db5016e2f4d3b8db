//! Turns a request into metadata and an ordered stream of bytes: local, else owner, else origin.

mod cursor;
mod lookup;
mod markers;
mod relay;
mod seed;
mod verify;
mod window;

use std::sync::Arc;

pub use cursor::{Cursor, Delivery};
pub use lookup::Lookup;
use markers::Markers;
use relay::Relayed;

use crate::{
    budget::{Budget, Need},
    clock,
    cluster::{Cluster, HotChunks},
    download::{Ask, Downloads, Grant, Reach, Subject},
    object::{CacheResult, Failure, FailureKind, ObjectMeta, Request, Tier, Version, Want},
    peer::wire::VersionRule,
    site::Site,
    store::Pins,
};

/// What a request that is waiting for metadata costs, in buffers and futures.
const MISS_COST: u64 = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Asker {
    Client,
    /// A peer's `GET{fill}`. It is never passed on, so rings that disagree cannot loop.
    Peer,
    /// A peer's `GET{cached-only}`.
    CachedOnly,
}

/// Who asks for what. Shared by everything that one request does.
#[derive(Clone)]
pub struct Query {
    pub site: Arc<Site>,
    pub request: Arc<Request>,
    pub asker: Asker,
}

impl Query {
    fn ask(&self, subject: Subject) -> Ask {
        let reach = if self.asker == Asker::CachedOnly { Reach::Joining } else { Reach::Origin };
        Ask { site: self.site.clone(), request: self.request.clone(), subject, reach }
    }
}

pub struct Reader {
    pub cluster: Arc<Cluster>,
    pub downloads: Downloads,
    /// Objects whose last reply could not be shared.
    pub unshared: Markers,
    /// Objects that are being revalidated in the background.
    refreshing: Markers,
    hot: HotChunks,
    passes: verify::Passes,
    seeds: seed::Seeds,
    background: tokio::runtime::Handle,
    read_ahead: u64,
}

impl Reader {
    pub fn new(cluster: Arc<Cluster>, downloads: Downloads, read_ahead: u64) -> Arc<Self> {
        Arc::new(Self {
            cluster,
            downloads,
            unshared: Markers::default(),
            refreshing: Markers::default(),
            hot: HotChunks::default(),
            passes: verify::Passes::default(),
            seeds: seed::Seeds::default(),
            background: tokio::runtime::Handle::current(),
            read_ahead,
        })
    }

    /// Finds the metadata, and has the first wanted bytes on their way.
    ///
    /// `None` means that the request must be passed to the origin as it came.
    pub async fn open(self: &Arc<Self>, query: &Query, want: Want) -> Result<Option<Cursor>, Failure> {
        if query.asker == Asker::Client && !self.cluster.catch_up.is_current() {
            Box::pin(self.cluster.catch_up.wait()).await;
        }
        let cursor = match self.stored(query) {
            Some((meta, pins)) if meta.freshness.is_fresh(clock::unix_millis()) => {
                Some(Cursor::new(self, query, meta, (Tier::Memory, CacheResult::Hit), pins))
            }
            // Boxed to keep the future of a hit small.
            stale => Box::pin(self.open_slowly(query, want, stale)).await?,
        };
        if let Some(cursor) = cursor.as_ref().filter(|cursor| cursor.meta().awaited_hash().is_some()) {
            self.consider_verifying(query, cursor);
        }
        Ok(cursor)
    }

    /// One version, fresh or not, for a peer that has begun to read it elsewhere.
    pub async fn open_version(
        self: &Arc<Self>,
        query: &Query,
        version: Version,
        want: Want,
    ) -> Result<Cursor, Failure> {
        if let Some(meta) = self.cluster.local.zone(&query.site).meta(&query.request.key, version) {
            return Ok(Cursor::new(self, query, meta, (Tier::Memory, CacheResult::Hit), None));
        }
        // A new fill could never be the version of an earlier one.
        let asker = if version.resumable { query.asker } else { Asker::CachedOnly };
        let cursor = self.open(&Query { asker, ..query.clone() }, want).await?;
        cursor.filter(|cursor| cursor.meta().version == version).ok_or_else(Failure::not_cached)
    }

    /// Has a chunk copied from a peer in the background.
    pub fn copy(self: &Arc<Self>, site: Arc<Site>, meta: Arc<ObjectMeta>, index: u32) {
        let request = Arc::new(Request::internal(meta.key.clone()));
        let ask =
            Ask { site, request, subject: Subject::Chunks { meta, chunks: index..index + 1 }, reach: Reach::Peers };
        let reader = self.clone();
        tokio::spawn(async move { reader.downloads.ask(ask).await.is_ok() });
    }

    /// The stored metadata, unless it is of an object that can be neither read whole nor completed.
    fn stored(&self, query: &Query) -> Option<(Arc<ObjectMeta>, Option<Pins>)> {
        let zone = self.cluster.local.zone(&query.site);
        let meta = zone.find(&query.request)?;
        let pins = if meta.version.resumable { None } else { Some(zone.pin_all(&meta)?) };
        Some((meta, pins))
    }

    async fn open_slowly(
        self: &Arc<Self>,
        query: &Query,
        want: Want,
        stale: Option<(Arc<ObjectMeta>, Option<Pins>)>,
    ) -> Result<Option<Cursor>, Failure> {
        let Some((meta, pins)) = stale.filter(|_| query.asker != Asker::CachedOnly) else {
            return self.fetch(query, want, None).await;
        };
        let freshness = meta.freshness;
        let may_stand_in = |grace| freshness.is_within(grace, clock::unix_millis());
        if may_stand_in(freshness.while_revalidating) {
            self.revalidate_in_background(query, meta.clone());
        } else {
            let fetched = self.fetch(query, want, Some(&meta)).await;
            let grace = match &fetched {
                Err(Failure { kind: FailureKind::Unreachable | FailureKind::Timeout, .. }) => freshness.if_unreachable,
                Err(failure) if failure.http_status() >= 500 => freshness.if_error,
                Ok(Some(cursor)) if matches!(cursor.meta().status, 500 | 502..=504) => freshness.if_error,
                _ => 0,
            };
            // A purge may have come while the origin was being waited for.
            if !may_stand_in(grace) || self.cluster.local.store.tombstones().is_dead(&meta) {
                return fetched;
            }
        }
        Ok(Some(Cursor::new(self, query, meta, (Tier::Memory, CacheResult::Stale), pins)))
    }

    fn revalidate_in_background(self: &Arc<Self>, query: &Query, stale: Arc<ObjectMeta>) {
        if self.refreshing.mark(&stale.key) {
            let (reader, query) = (self.clone(), query.clone());
            tokio::spawn(async move {
                // A failure leaves the marker to expire, which spaces the attempts out.
                if reader.fetch(&query, Want::Whole, Some(&stale)).await.is_ok() {
                    reader.refreshing.clear(&stale.key);
                }
            });
        }
    }

    /// Gets current metadata from the first owner that answers, or as that owner.
    async fn fetch(
        self: &Arc<Self>,
        query: &Query,
        want: Want,
        stale: Option<&Arc<ObjectMeta>>,
    ) -> Result<Option<Cursor>, Failure> {
        if query.asker == Asker::CachedOnly {
            return self.download(query, want).await;
        }
        if self.unshared.contains(&query.request.key) {
            return Ok(None);
        }
        let waiting = self.cluster.local.budget.reserve(MISS_COST, Need::Spare, Budget::TIMEOUT).await;
        let _waiting = waiting.ok_or_else(Failure::out_of_memory)?;

        let zone = self.cluster.local.zone(&query.site);
        let has_first_chunk =
            |meta: &&Arc<ObjectMeta>| zone.chunk(meta, zone.chunk_size().index(want.of(meta).start)).is_some();
        let rule = stale.filter(has_first_chunk).map_or(VersionRule::Current, |meta| VersionRule::MetaIf(meta.version));
        let mut passed_over = Vec::new();
        match self.relay(query, want, rule, None, &mut passed_over).await? {
            Relayed::Found { meta, result, relay } => {
                if (stale.is_some() || meta.proof().is_some()) && result != CacheResult::Pass {
                    zone.update_meta(&meta);
                }
                Ok(Some(Cursor::relaying(self, query, meta, result, relay, passed_over)))
            }
            Relayed::Pass => Ok(None),
            Relayed::NoOwner => Ok(self.download(query, want).await?.map(|cursor| cursor.passing_over(passed_over))),
        }
    }

    async fn download(self: &Arc<Self>, query: &Query, mut want: Want) -> Result<Option<Cursor>, Failure> {
        let size = self.cluster.local.zone(&query.site).chunk_size();
        let window = window::chunks(window::initial(want), self.read_ahead, size);
        if let Want::Last(_) = want {
            // Which chunks a suffix touches depends on the length, so the metadata comes first.
            match self.downloads.ask(query.ask(Subject::Open { want: Want::Head, window })).await? {
                Grant::Shared(share) if share.meta.version.resumable => {
                    return Ok(Some(Cursor::sharing(self, query, share, want)));
                }
                Grant::Uncacheable { lasting: true, .. } | Grant::Pass { .. } => return Ok(None),
                _ => want = Want::Whole,
            }
        }
        let (cursor, lasting) = match self.downloads.ask(query.ask(Subject::Open { want, window })).await? {
            Grant::Shared(share) => (Some(Cursor::sharing(self, query, share, want)), false),
            Grant::Uncacheable { reply, lasting } => (Some(Cursor::exclusive(self, query, reply)), lasting),
            Grant::Pass { lasting } => (None, lasting),
        };
        if lasting {
            self.unshared.mark(&query.request.key);
        }
        Ok(cursor)
    }
}
