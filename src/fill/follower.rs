//! One reader's side of the miss path: it asks the coordinator, holds what it is granted, and asks again when
//! that comes to nothing.

use std::{ops::Range, sync::Arc, time::Duration};

use tokio::{
    sync::oneshot,
    time::{Instant, sleep, timeout},
};

use super::{
    Fills, MARKED_FOR,
    growing::GrowingChunk,
    request::{Claim, Direct, FillRequest, Grant, Permission, Query, Subject},
    route::Source,
    window::{self, Window},
};
use crate::{
    budget::{Budget, Need},
    clock,
    object::{CacheResult, Failure, FailureKind, ObjectMeta, Outcome, Tier, Verification, Want},
    store::{Chunk, OpenObject, Pins, Zone},
};

/// What a request that is waiting for metadata costs, in buffers and futures.
const MISS_COST: u64 = 32 << 10;

/// A fetch that reaches a reader's chunk this soon is not worth another request to the origin.
const SEEK_TIMEOUT: Duration = Duration::from_millis(200);

/// Once the metadata is out, a reply waits this long for an overloaded node rather than break off.
const OVERLOAD_TIMEOUT: Duration = Duration::from_secs(30);
const OVERLOAD_PAUSE: Duration = Duration::from_millis(100);

pub struct Follower {
    fills: Arc<Fills>,
    query: Query,
    object: Arc<OpenObject>,
    window: Window,
    pins: Option<Pins>,
    /// Tells fetches that this reader is still there. A hit never makes it.
    presence: Option<Arc<()>>,
    passed_over: Vec<Source>,
    /// Set once a fetch of this reader's has found no owner to finish it.
    fills_here: bool,
    /// Set while it has been given no byte of a stale stand-in.
    may_change_version: bool,
}

/// Where the bytes at a reader's position are to be had.
pub enum Supply {
    Growing { chunk: Arc<GrowingChunk>, outcome: Outcome, began: bool },
    Direct(Box<Direct>),
}

impl Follower {
    /// Opens what is stored under the query's key, and holds it open.
    pub async fn new(fills: Arc<Fills>, query: Query) -> Self {
        let object = query.backend.zone().open(&query.request.key).await;
        let window = Window::new(Want::From(0));
        let (pins, presence, passed_over, fills_here, may_change_version) = Default::default();
        Self { fills, query, object, window, pins, presence, passed_over, fills_here, may_change_version }
    }

    pub fn query(&self) -> &Query {
        &self.query
    }

    pub fn fills(&self) -> &Arc<Fills> {
        &self.fills
    }

    pub fn object(&self) -> &OpenObject {
        &self.object
    }

    pub fn zone(&self) -> &Arc<Zone> {
        self.query.backend.zone()
    }

    /// Holds on to a stored version that could not be fetched again. Fails if a part of it has gone.
    pub fn pin(&mut self, meta: &ObjectMeta) -> Option<()> {
        self.pins =
            if meta.version.resumable { None } else { Some(self.object.pin_all(meta, self.zone().chunk_size())?) };
        Some(())
    }

    /// Finds the current version, and has the first wanted bytes on their way.
    pub async fn open(&mut self, want: Want) -> Result<Grant, Failure> {
        let (fills, Query { backend, request, permission }) = (self.fills.clone(), self.query.clone());
        let may_fetch = permission >= Permission::Fill;
        if !may_fetch && !fills.holds(&backend, &request.key).await {
            return Err(Failure::not_cached());
        }
        if may_fetch && fills.shared.hit_for_pass.get_within(&request.key.digest(), MARKED_FOR).is_some() {
            return Ok(Grant::Pass);
        }
        let stands_in = |stale: Arc<ObjectMeta>| {
            stale.freshness.is_within(stale.freshness.while_revalidating, clock::unix_millis())
        };
        let cost = if may_fetch && !self.object.find(&request).is_some_and(stands_in) { MISS_COST } else { 0 };
        let waiting = fills
            .shared
            .parts
            .budget
            .reserve(cost, if cost > 0 { Need::Spare } else { Need::Now }, Budget::TIMEOUT)
            .await;

        self.window = Window::new(want);
        let window = window::chunks(window::initial(want), fills.shared.parts.read_ahead, backend.zone().chunk_size());
        let open = |want| Subject::Open { want, window, has_memory: waiting.is_some() };
        let mut grant = match want {
            // Which chunks a suffix touches depends on the length, so the metadata comes first.
            Want::Last(_) => match self.ask(open(Want::PROBE)).await? {
                Grant::Shared(share) if share.meta.version.resumable => Grant::Shared(share),
                Grant::Pass => Grant::Pass,
                _ if fills.shared.hit_for_pass.get_within(&request.key.digest(), MARKED_FOR).is_some() => Grant::Pass,
                _ => self.ask(open(Want::Whole)).await?,
            },
            _ => self.ask(open(want)).await?,
        };
        if let Grant::Shared(share) = &mut grant {
            (self.pins, self.may_change_version) = (share.pins.take(), share.source.1 == CacheResult::Stale);
        }
        Ok(grant)
    }

    /// Chunk `index`, if it is to be read from the store. One that is claimed is followed instead.
    pub fn stored(&mut self, meta: &ObjectMeta, index: u32) -> Option<Arc<Chunk>> {
        let pinned = self.pins.as_ref().and_then(|pins| pins.get(index));
        let chunk = pinned.or_else(|| self.object.chunk(meta, index).filter(|_| !self.window.has(index)))?;
        self.window.take(index);
        Some(chunk)
    }

    /// A chunk was damaged, so its pin must not lead to it again.
    pub fn unpin(&mut self) {
        self.pins = None;
    }

    /// The reader has moved elsewhere.
    pub fn rewind(&mut self) {
        self.window.rewind();
    }

    /// Finds the bytes at the start of `remaining`, which were not in the store. `None` if they may be now.
    pub async fn supply(
        &mut self,
        meta: &Arc<ObjectMeta>,
        remaining: &Range<u64>,
        bytes_read: u64,
    ) -> Result<Option<Supply>, Failure> {
        let (fills, index) = (self.fills.clone(), self.zone().chunk_size().index(remaining.start));
        if !self.window.has(index) {
            if self.may_change_version && bytes_read == 0 && fills.shared.parts.tombstones.is_superseded(meta) {
                // The revalidation that this request began has overtaken it, so the origin need not be asked again.
                return Err(Failure::changed());
            }
            let window =
                if fills.shared.parts.budget.has_spare() { self.span(meta, remaining, bytes_read).len() } else { 1 };
            match self
                .ask(Subject::Chunks { meta: meta.clone(), bytes: remaining.clone(), window: window as u32 })
                .await?
            {
                Grant::Shared(share) if share.until > index => {}
                Grant::Direct(direct) if direct.reply.meta.version == meta.version => {
                    return Ok(Some(Supply::Direct(direct)));
                }
                _ => return Err(Failure::not_cached()),
            }
        }
        let Some(Claim { chunk, began, was_whole }) = self.window.take(index) else { return Ok(None) };
        // Before the wait, so that the next fetch's round trip overlaps this one's.
        if let Some(due) = self.due(meta, remaining, bytes_read) {
            self.read_ahead(meta, due, remaining.end).await;
        }
        let (tier, result) = match self.source_of(meta, &chunk).await {
            Ok(_) if was_whole => (Tier::Memory, CacheResult::Hit),
            Ok((tier, CacheResult::Miss)) if !began => (tier, CacheResult::Pending),
            Ok(source) => source,
            Err(failure) => return self.recover(meta, failure, began).map(|()| None),
        };
        Ok(Some(Supply::Growing { chunk, outcome: Outcome { tier, result, kept: self.zone().admits(meta) }, began }))
    }

    /// The chunks ahead of the reader that it is time to ask for, if any of them is missing.
    pub fn due(&mut self, meta: &ObjectMeta, remaining: &Range<u64>, bytes_read: u64) -> Option<Range<u32>> {
        let due = self.window.due(self.span(meta, remaining, bytes_read))?;
        Some(self.object.first_missing(meta, due.clone())?..due.end)
    }

    /// A failure here shows when the chunk is needed.
    pub async fn read_ahead(&mut self, meta: &Arc<ObjectMeta>, chunks: Range<u32>, end: u64) {
        let (bytes, window) = (self.zone().chunk_size().start(chunks.start)..end, chunks.len() as u32);
        if self.fills.shared.parts.budget.has_spare() {
            let _ = self.ask(Subject::ReadAhead { meta: meta.clone(), bytes, window }).await;
        }
    }

    /// Has all the chunks under `bytes` fetched at once, and waits until they are complete.
    pub async fn complete(&mut self, meta: &Arc<ObjectMeta>, bytes: Range<u64>) -> Result<(), Failure> {
        let bytes = bytes.start..bytes.end.min(meta.length.unwrap_or(self.fills.shared.parts.read_ahead));
        let chunks = self.zone().chunk_size().covering(&bytes);
        self.ask(Subject::Chunks { meta: meta.clone(), bytes, window: u32::MAX }).await?;
        for claim in chunks.filter_map(|index| self.window.take(index)) {
            claim.chunk.checksum().await?;
        }
        Ok(())
    }

    /// A claimed chunk has failed. `Ok` if asking for it again may help.
    ///
    /// `NotCached` says that its fetch ended without it and through no fault of the origin's: the peers on its
    /// route lacked it or were lost, or its asker left.
    pub fn recover(&mut self, meta: &ObjectMeta, failure: Failure, began: bool) -> Result<(), Failure> {
        match failure.kind {
            FailureKind::NotCached if self.query.permission < Permission::Fill => Err(failure),
            // It was asked for with another reader's request, which says nothing about this one's.
            FailureKind::Status(_) | FailureKind::NotCached if !began => Ok(()),
            FailureKind::NotCached if self.permission() == Permission::Client => {
                self.fills_here = true;
                Ok(())
            }
            FailureKind::NotCached if meta.version.resumable => Err(Failure::unreadable()),
            FailureKind::NotCached => Err(Failure::renamed()),
            _ => Err(failure),
        }
    }

    /// A reply that came straight to this reader has broken off. `Ok` if the next owner may finish it.
    pub fn lose(&mut self, Direct { source, .. }: &Direct, failure: Failure) -> Result<(), Failure> {
        if *source == Source::Origin || matches!(source, Source::Owner(_)) && failure.is_final() {
            return Err(failure);
        }
        self.fills.shared.pass_over(*source);
        self.passed_over.push(*source);
        Ok(())
    }

    /// Waits a little for an overload to pass, unless it has lasted too long `since` it began.
    pub async fn outlast_overload(&mut self, since: &mut Option<Instant>) -> bool {
        let is_borne = since.get_or_insert_with(Instant::now).elapsed() < OVERLOAD_TIMEOUT;
        if is_borne {
            (self.passed_over, self.fills_here) = (Vec::new(), false);
            sleep(OVERLOAD_PAUSE).await;
        }
        is_borne
    }

    /// Waits for a chunk's first bytes.
    ///
    /// A stream waits to be told that its next chunk is wanted. An object with a hash is fetched far ahead of
    /// its readers, and a seek must not queue behind that.
    async fn source_of(
        &mut self,
        meta: &Arc<ObjectMeta>,
        chunk: &GrowingChunk,
    ) -> Result<(Tier, CacheResult), Failure> {
        let overdue = || Subject::Overdue { meta: meta.clone(), index: chunk.index };
        if !meta.version.resumable && chunk.is_unbegun() {
            self.ask(overdue()).await?;
        }
        while meta.verification != Verification::NotRequired && timeout(SEEK_TIMEOUT, chunk.source()).await.is_err() {
            self.ask(overdue()).await?;
        }
        chunk.source().await
    }

    fn span(&self, meta: &ObjectMeta, remaining: &Range<u64>, bytes_read: u64) -> Range<u32> {
        let (zone, size, read_ahead) = (self.zone(), self.zone().chunk_size(), self.fills.shared.parts.read_ahead);
        // What is not stored waits in memory for this reader, however slow it is.
        let limit = if zone.admits(meta) && !zone.is_failing() { read_ahead } else { read_ahead.min(2 * size.bytes()) };
        self.window.span(size.covering(remaining), bytes_read, limit, size)
    }

    fn permission(&self) -> Permission {
        self.query.permission.min(if self.fills_here { Permission::Fill } else { Permission::Client })
    }

    /// The claims that are granted go into the window.
    async fn ask(&mut self, subject: Subject) -> Result<Grant, Failure> {
        let (reply, answer) = oneshot::channel();
        self.fills
            .send(FillRequest {
                query: Query { permission: self.permission(), ..self.query.clone() },
                object: self.object.clone(),
                subject,
                presence: Arc::downgrade(self.presence.get_or_insert_default()),
                passed_over: self.passed_over.clone(),
                leads: false,
                rounds: 0,
                other_variant: None,
                reply,
            })
            .await;
        let mut grant;
        (grant, self.passed_over) = answer.await.map_err(|_| Failure::stopping())??;
        if let Grant::Shared(share) = &mut grant {
            self.window.extend(share.meta.version, std::mem::take(&mut share.claims), share.until);
        }
        Ok(grant)
    }
}
