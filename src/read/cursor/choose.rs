//! Chooses where a cursor's next chunk comes from, and what to fetch or copy beside it.

use std::{ops::Range, sync::Arc, time::Duration};

use super::{Cursor, Feed, MAX_FALSE_STARTS, tier_of_relayed, unreadable};
use crate::{
    clock,
    download::{Claim, Grant, GrowingChunk, Subject},
    object::{CacheResult, Failure, FailureKind, ObjectMeta, Outcome, Tier, Verification},
    peer::wire::VersionRule,
    read::{
        Asker,
        relay::{Relay, Relayed},
    },
    store::Chunk,
};

/// How far ahead a relay looks for a stored chunk to stop at.
const RELAY_HORIZON: u32 = 256;
/// A run that reaches a reader's chunk this soon is not worth another request to the origin.
const SEEK_TIMEOUT: Duration = Duration::from_millis(200);

impl Cursor {
    /// Decides where the bytes at the cursor come from: local, else owner, else origin.
    pub(super) async fn find_feed(&mut self) -> Result<(), Failure> {
        for _ in 0..MAX_FALSE_STARTS {
            if !matches!(self.feed, Feed::Undecided) || self.remaining.is_empty() {
                return Ok(());
            }
            if self.is_uncacheable() {
                return Err(Failure::new(FailureKind::Unreachable, "the reply broke off"));
            }
            let index = self.zone().chunk_size().index(self.remaining.start);
            if let Some(claim) = self.window.take(index) {
                Box::pin(self.follow(claim)).await?;
            } else if let Some(chunk) = self.stored_chunk(index) {
                self.load(&chunk).await;
            } else {
                Box::pin(self.request(index)).await?;
                continue;
            }
            if let Some(missing) = self.due_for_read_ahead() {
                Box::pin(self.read_ahead(missing)).await;
            }
        }
        Err(unreadable())
    }

    fn stored_chunk(&mut self, index: u32) -> Option<Arc<Chunk>> {
        if self.meta.length.is_none()
            && let Some(meta) = self.zone().meta(&self.meta.key, self.meta.version)
        {
            self.meta = meta;
            self.remaining.end = self.remaining.end.min(self.meta.length.unwrap_or(u64::MAX));
        }
        let chunk = self.zone().chunk(&self.meta, index).or_else(|| self.pins.as_ref()?.get(index))?;
        if !self.meta.may_have_chunk(index, &chunk.checksum) {
            // The store has not heard the verdict; with it, it drops the chunk.
            self.zone().update_meta(&self.meta);
            return None;
        }
        Some(chunk)
    }

    async fn load(&mut self, chunk: &Arc<Chunk>) {
        let Some((content, tier)) = self.zone().read(&self.meta, chunk).await else {
            self.pins = None;
            return;
        };
        // A peer that fills itself from this node is no viewer.
        if self.query.asker != Asker::CachedOnly {
            chunk.touch(clock::unix_micros());
        }
        let size = self.zone().chunk_size();
        let start = size.start(chunk.index);
        if chunk.size() < size.bytes() {
            self.remaining.end = self.remaining.end.min(start + chunk.size());
        }
        self.feed = Feed::Stored { content, start, end: start + chunk.size(), _held: None };
        self.feed_outcome = Outcome { tier, result: CacheResult::Hit, kept: true };
    }

    async fn follow(&mut self, Claim { chunk, began, was_whole }: Claim) -> Result<(), Failure> {
        // Before the wait, so that the next run's round trip overlaps this one's.
        if let Some(missing) = self.due_for_read_ahead() {
            self.read_ahead(missing).await;
        }
        let (tier, result) = match self.source_of(&chunk).await {
            // The origin refused another client's request, which says nothing about this one's.
            Err(Failure { kind: FailureKind::Status(_), .. }) if !began => return Ok(()),
            source => source.or_else(|failure| self.explain(failure))?,
        };
        let (tier, result) = match (tier, result) {
            _ if was_whole => (Tier::Memory, CacheResult::Hit),
            (Tier::Peer, result) => (tier_of_relayed(result), result),
            (tier, CacheResult::Miss) if !began => (tier, CacheResult::Pending),
            source => source,
        };
        self.feed_outcome = Outcome { tier, result, kept: self.zone().admits(&self.meta) };
        self.feed = Feed::Growing(chunk);
        Ok(())
    }

    /// Waits for a chunk's first bytes.
    ///
    /// An object with a hash is fetched far ahead of its readers, and a seek must not queue behind that.
    async fn source_of(&mut self, chunk: &GrowingChunk) -> Result<(Tier, CacheResult), Failure> {
        if self.meta.verification == Verification::NotRequired {
            return chunk.source().await;
        }
        loop {
            if let Ok(source) = tokio::time::timeout(SEEK_TIMEOUT, chunk.source()).await {
                return source;
            }
            let overdue = Subject::Overdue { meta: self.meta.clone(), index: chunk.index };
            let _ = self.reader.downloads.ask(self.query.ask(overdue)).await;
        }
    }

    /// Has an owner send the chunks from `index` on, or else claims them here.
    async fn request(&mut self, index: u32) -> Result<(), Failure> {
        let (reader, size) = (self.reader.clone(), self.zone().chunk_size());
        if self.remaining.is_empty() {
            return Ok(());
        }
        if self.opened.1 == CacheResult::Stale && self.bytes_read == 0 && self.is_replaced() {
            // The revalidation that this request began has overtaken it, so the origin need not be asked again.
            return Err(Failure::changed());
        }
        let chunks = size.covering(&self.remaining);
        let next_stored = (index + 1..chunks.end)
            .take(RELAY_HORIZON as usize)
            .find(|&later| self.zone().chunk(&self.meta, later).is_some());
        let lacking = self.remaining.start
            ..next_stored.filter(|_| self.meta.length.is_some()).map_or(self.remaining.end, |later| size.start(later));
        let version = VersionRule::Exactly(self.meta.version);
        if let Relayed::Found { result, relay, .. } =
            reader.relay(&self.query, lacking.into(), version, Some(&self.meta), &mut self.passed_over).await?
        {
            self.begin_relay(relay, result);
            return Ok(());
        }

        let chunks = if self.has_memory_to_spare() { self.window_span() } else { index..index + 1 };
        match reader.downloads.ask(self.query.ask(Subject::Chunks { meta: self.meta.clone(), chunks })).await? {
            Grant::Shared(share) if share.until > index => self.window.extend(share),
            _ => return Err(Failure::not_cached()),
        }
        Ok(())
    }

    fn is_replaced(&self) -> bool {
        let is_newer = |stored: Arc<ObjectMeta>| {
            stored.version != self.meta.version && stored.freshness.requested_ms >= self.meta.freshness.requested_ms
        };
        self.reader.cluster.local.store.tombstones().is_superseded(&self.meta)
            || self.zone().find(&self.query.request).is_some_and(is_newer)
    }

    pub(super) fn begin_relay(&mut self, relay: Box<Relay>, result: CacheResult) {
        let kept = relay.is_owner && result != CacheResult::Pass && self.zone().admits(&self.meta);
        self.feed_outcome = Outcome { tier: tier_of_relayed(result), result, kept };
        self.feed = Feed::Relay(relay);
    }

    /// Has the chunks under `relayed` copied here, if this node owns them or they are hot.
    pub(super) fn consider_copies(&mut self, relayed: Range<u64>, is_owner: bool) {
        let zone = self.zone().clone();
        let size = zone.chunk_size();
        let uncounted: Vec<_> =
            size.covering(&relayed).filter(|&index| self.counted.replace(index) != Some(index)).collect();
        if self.is_uncacheable() || self.meta.length.is_none() || !zone.admits(&self.meta) || zone.is_failing() {
            return;
        }
        for index in uncounted {
            let (start, len) = (size.start(index), size.len(index, self.meta.length));
            let wanted = self.remaining.end.min(start + len).saturating_sub(relayed.start.max(start));
            let is_worth_it = match is_owner {
                // A fill's chunks come by PUT.
                true => self.feed_outcome.tier == Tier::Peer,
                false => self.reader.hot.relayed(self.meta.version, index, wanted, len, zone.copy_window()),
            };
            if is_worth_it && self.has_memory_to_spare() {
                self.reader.copy(self.query.site.clone(), self.meta.clone(), index);
            }
        }
    }

    fn window_span(&self) -> Range<u32> {
        let (zone, size) = (self.zone(), self.zone().chunk_size());
        // What is not stored waits in memory for this reader, however slow it is.
        let limit = if zone.admits(&self.meta) && !zone.is_failing() {
            self.reader.read_ahead
        } else {
            self.reader.read_ahead.min(2 * size.bytes())
        };
        self.window.span(size.covering(&self.remaining), self.bytes_read, limit, size)
    }

    fn due_for_read_ahead(&mut self) -> Option<Range<u32>> {
        let due = self.window.due(self.window_span())?;
        Some(self.zone().first_missing(&self.meta, due.clone())?..due.end)
    }

    /// An owner reads ahead for those it relays to. A failure here shows when the chunk is needed.
    async fn read_ahead(&mut self, chunks: Range<u32>) {
        if self.has_memory_to_spare() && self.reader.owners_ahead(&self.query, &self.passed_over).is_empty() {
            let ask = self.query.ask(Subject::Chunks { meta: self.meta.clone(), chunks });
            if let Ok(Grant::Shared(share)) = self.reader.downloads.ask(ask).await {
                self.window.extend(share);
            }
        }
    }

    fn has_memory_to_spare(&self) -> bool {
        self.reader.cluster.local.budget.has_spare()
    }
}
