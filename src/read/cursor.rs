//! One reader's position in one version of an object.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{
    Asker, Query, Reader,
    relay::{Relay, Relayed},
    window::Window,
};
use crate::{
    clock,
    download::{Claim, Grant, GrowingChunk, Read, Share, Subject},
    object::{CacheResult, Failure, FailureKind, Head, Outcome, Tier, Want},
    peer::{PeerKey, wire::VersionRule},
    source::{Body, Reply, http::exactly},
    store::{Chunk, ChunkFile, Content, Pins, Zone},
};

/// Sources that may come to nothing in a row before the read fails.
const MAX_FALSE_STARTS: u32 = 12;

/// Once the head is out, a reply waits this long for an overloaded node rather than break off.
const OVERLOAD_PATIENCE: Duration = Duration::from_secs(30);
const OVERLOAD_PAUSE: Duration = Duration::from_millis(100);

/// How far ahead a relay looks for a stored chunk to stop at.
const RELAY_HORIZON: u32 = 256;

/// Makes a piece that stands for a range of a file without reading it, if it can.
type FileView = fn(&ChunkFile, Range<u64>) -> Option<Bytes>;

/// How the caller wants its bytes.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub max_len: u64,
    pub without_copying: Option<FileView>,
}

impl Delivery {
    /// Pieces that may be read, of a size that a stalled reader can afford to hold.
    pub const COPIED: Self = Self { max_len: Content::READ_LEN, without_copying: None };
}

/// Where the bytes at the cursor's position come from.
enum Feed {
    Undecided,
    Stored {
        content: Arc<Content>,
        start: u64,
        end: u64,
        _held: Option<Arc<GrowingChunk>>,
    },
    Growing(Arc<GrowingChunk>),
    Relay(Box<Relay>),
    /// A reply that is this request's alone, and so can be read only once and forwards.
    Exclusive {
        body: Body,
        span: Range<u64>,
    },
}

pub struct Cursor {
    reader: Arc<Reader>,
    query: Query,
    head: Arc<Head>,
    /// How the head was found.
    opened: (Tier, CacheResult),
    /// What is left to read. Ends at `u64::MAX` until an unknown length is met.
    remaining: Range<u64>,
    bytes_read: u64,
    feed: Feed,
    feed_outcome: Outcome,
    window: Window,
    pins: Option<Pins>,
    passed_over: Vec<PeerKey>,
    /// The last chunk that a relay was counted for.
    counted: Option<u32>,
}

impl Cursor {
    pub(super) fn new(
        reader: &Arc<Reader>,
        query: &Query,
        head: Arc<Head>,
        opened: (Tier, CacheResult),
        pins: Option<Pins>,
    ) -> Self {
        Self {
            reader: reader.clone(),
            query: query.clone(),
            head,
            opened,
            remaining: 0..0,
            bytes_read: 0,
            feed: Feed::Undecided,
            feed_outcome: Outcome { tier: opened.0, result: opened.1, kept: opened.1 != CacheResult::Pass },
            window: Window::new(Want::From(0)),
            pins,
            passed_over: Vec::new(),
            counted: None,
        }
    }

    pub(super) fn sharing(reader: &Arc<Reader>, query: &Query, mut share: Share, want: Want) -> Self {
        let mut cursor = Self::new(reader, query, share.head.clone(), share.source, share.pins.take());
        cursor.window = Window::new(want);
        cursor.window.extend(share);
        cursor
    }

    pub(super) fn exclusive(reader: &Arc<Reader>, query: &Query, reply: Reply) -> Self {
        let feed = Feed::Exclusive { body: reply.body, span: reply.span };
        Self { feed, ..Self::new(reader, query, reply.head, (Tier::Origin, CacheResult::Pass), None) }
    }

    pub(super) fn relaying(
        reader: &Arc<Reader>,
        query: &Query,
        head: Arc<Head>,
        result: CacheResult,
        relay: Box<Relay>,
        passed_over: Vec<PeerKey>,
    ) -> Self {
        let pins = (!head.version.resumable).then(|| reader.cluster.local.zone(&query.site).pin_all(&head)).flatten();
        let mut cursor =
            Self { passed_over, ..Self::new(reader, query, head, (tier_of_relayed(result), result), pins) };
        cursor.begin_relay(relay, result);
        cursor
    }

    pub(super) fn passing_over(self, passed_over: Vec<PeerKey>) -> Self {
        Self { passed_over, ..self }
    }

    pub fn head(&self) -> &Arc<Head> {
        &self.head
    }

    pub fn is_exclusive(&self) -> bool {
        self.opened.1 == CacheResult::Pass
    }

    /// Whether [`next`](Self::next) would answer without waiting for the network.
    pub fn is_local(&self) -> bool {
        matches!(self.feed, Feed::Stored { .. })
    }

    pub fn is_finished(&self) -> bool {
        self.remaining.is_empty()
    }

    pub fn tier(&self) -> Tier {
        self.feed_outcome.tier
    }

    /// How the reply came about, as far as the chunk at the cursor tells.
    pub fn outcome(&self) -> Outcome {
        match (self.opened, self.feed_outcome) {
            ((tier, result @ (CacheResult::Miss | CacheResult::Pending | CacheResult::Pass)), fed) => {
                Outcome { tier, result, ..fed }
            }
            ((_, result), fed @ Outcome { result: CacheResult::Hit, .. }) => Outcome { result, ..fed },
            (_, fed) => fed,
        }
    }

    /// Whether `range` can be read. An exclusive reply has only what the origin sent.
    pub fn can_seek(&self, range: &Range<u64>) -> bool {
        match &self.feed {
            _ if range.is_empty() || !self.is_exclusive() => true,
            Feed::Exclusive { span, .. } => span.start <= range.start && range.end <= span.end,
            Feed::Relay(relay) => relay.body.span().start == range.start && range.end <= relay.body.span().end,
            _ => false,
        }
    }

    /// Moves to `range` and finds a source for it, so that a failure can still become a status.
    pub async fn seek(&mut self, range: Range<u64>) -> Result<(), Failure> {
        self.feed = match std::mem::replace(&mut self.feed, Feed::Undecided) {
            Feed::Relay(relay) if relay.body.span().start == range.start && !relay.body.span().is_empty() => {
                Feed::Relay(relay)
            }
            Feed::Exclusive { body, span } if span == range || range.is_empty() => Feed::Exclusive { body, span },
            Feed::Exclusive { body, span } => Feed::Exclusive {
                body: exactly(body, range.start.saturating_sub(span.start), range.end - range.start),
                span: range.clone(),
            },
            _ => Feed::Undecided,
        };
        if self.bytes_read > 0 {
            self.window.rewind();
        }
        self.remaining = range;
        self.find_feed().await.inspect_err(|failure| self.note_failure(failure))
    }

    /// The next bytes of the range; `None` only at its end.
    pub async fn next(&mut self, delivery: Delivery) -> Result<Option<Bytes>, Failure> {
        let (mut false_starts, mut overloaded_since) = (0, None);
        while !self.remaining.is_empty() {
            match self.read(delivery).await {
                Ok(Some(mut bytes)) => {
                    bytes.truncate((self.remaining.end - self.remaining.start).min(bytes.len() as u64) as usize);
                    self.remaining.start += bytes.len() as u64;
                    self.bytes_read += bytes.len() as u64;
                    return Ok(Some(bytes));
                }
                Ok(None) if false_starts < MAX_FALSE_STARTS => false_starts += 1,
                Ok(None) => return Err(unreadable()),
                Err(failure)
                    if failure.kind == FailureKind::Overloaded
                        && !self.is_exclusive()
                        && overloaded_since.get_or_insert_with(Instant::now).elapsed() < OVERLOAD_PATIENCE =>
                {
                    self.passed_over.clear();
                    Box::pin(tokio::time::sleep(OVERLOAD_PAUSE)).await;
                }
                Err(failure) => {
                    self.note_failure(&failure);
                    return Err(failure);
                }
            }
            self.feed = Feed::Undecided;
        }
        Ok(None)
    }

    /// `None` if the feed has no more to give.
    async fn read(&mut self, delivery: Delivery) -> Result<Option<Bytes>, Failure> {
        self.find_feed().await?;
        let Feed::Stored { content, start, end, .. } = &self.feed else {
            return Box::pin(self.read_from_network()).await;
        };
        let until = self.remaining.end.min(*end).min(self.remaining.start.saturating_add(delivery.max_len));
        let within = self.remaining.start - start..until - start;
        if within.is_empty() {
            return Ok(None);
        }
        if let (Content::File(file), Some(without_copying)) = (&**content, delivery.without_copying)
            && let Some(piece) = without_copying(file, within.clone())
        {
            return Ok(Some(piece));
        }
        // After an error the chunk is looked up again, which checks it and drops it if need be.
        Ok(content.read(within).await.ok())
    }

    async fn read_from_network(&mut self) -> Result<Option<Bytes>, Failure> {
        let (size, position) = (self.zone().chunk_size(), self.remaining.start);
        match &mut self.feed {
            Feed::Growing(growing) => {
                let growing = growing.clone();
                let start = size.start(growing.index);
                match growing.read(position - start).await.or_else(|failure| self.explain(failure))? {
                    Read::Bytes(bytes) => return Ok(Some(bytes)),
                    Read::End { is_last: true } => self.remaining.end = position,
                    Read::End { is_last: false } => {}
                    Read::Stored { chunk, is_last } => {
                        if is_last {
                            self.remaining.end = self.remaining.end.min(start + chunk.size());
                        }
                        let within = position - start..chunk.size();
                        if !within.is_empty()
                            && let Some((content, _)) = self.zone().read(&self.head, &chunk).await
                        {
                            let piece = content.read(within).await.ok();
                            self.feed =
                                Feed::Stored { content, start, end: start + chunk.size(), _held: Some(growing) };
                            return Ok(piece);
                        }
                    }
                }
                Ok(None)
            }
            Feed::Relay(relay) => {
                let (link, is_owner) = (relay.link.clone(), relay.is_owner);
                match relay.body.next().await {
                    Ok(Some(bytes)) => {
                        self.reader.cluster.local.metrics.peer_bytes_received.inc_by(bytes.len() as u64);
                        self.consider_copies(position..position + bytes.len() as u64, is_owner);
                        // Its memory goes back now, not when the client next reads.
                        if matches!(&self.feed, Feed::Relay(relay) if relay.body.span().is_empty()) {
                            self.feed = Feed::Undecided;
                        }
                        return Ok(Some(bytes));
                    }
                    Ok(None) if self.head.length.is_none() => self.remaining.end = position,
                    Ok(None) => {}
                    Err(error) => {
                        self.reader.excuse(&link, error)?;
                        self.passed_over.push(link.peer);
                    }
                }
                Ok(None)
            }
            Feed::Exclusive { body, .. } => {
                let piece = body.try_next().await?;
                if piece.is_none() && self.head.length.is_none() {
                    self.remaining.end = position;
                }
                Ok(piece)
            }
            Feed::Undecided | Feed::Stored { .. } => Ok(None),
        }
    }

    /// Decides where the bytes at the cursor come from: local, else owner, else origin.
    async fn find_feed(&mut self) -> Result<(), Failure> {
        for _ in 0..MAX_FALSE_STARTS {
            if !matches!(self.feed, Feed::Undecided) || self.remaining.is_empty() {
                return Ok(());
            }
            if self.is_exclusive() {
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
        if self.head.length.is_none()
            && let Some(head) = self.zone().head(&self.head.key, self.head.version)
        {
            self.head = head;
            self.remaining.end = self.remaining.end.min(self.head.length.unwrap_or(u64::MAX));
        }
        self.zone().chunk(&self.head, index).or_else(|| self.pins.as_ref()?.get(index))
    }

    async fn load(&mut self, chunk: &Arc<Chunk>) {
        let Some((content, tier)) = self.zone().read(&self.head, chunk).await else {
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

    async fn follow(&mut self, Claim { chunk, began }: Claim) -> Result<(), Failure> {
        // Before the wait, so that the next run's round trip overlaps this one's.
        if let Some(missing) = self.due_for_read_ahead() {
            self.read_ahead(missing).await;
        }
        let (tier, result) = match chunk.source().await {
            // The origin refused another client's request, which says nothing about this one's.
            Err(Failure { kind: FailureKind::Status(_), .. }) if !began => return Ok(()),
            source => source.or_else(|failure| self.explain(failure))?,
        };
        let result = match result {
            CacheResult::Miss if !began => CacheResult::Pending,
            result => result,
        };
        let tier = if tier == Tier::Peer { tier_of_relayed(result) } else { tier };
        self.feed_outcome = Outcome { tier, result, kept: self.zone().admits(&self.head) };
        self.feed = Feed::Growing(chunk);
        Ok(())
    }

    /// Has an owner send the chunks from `index` on, or else claims them here.
    async fn request(&mut self, index: u32) -> Result<(), Failure> {
        let (reader, size) = (self.reader.clone(), self.zone().chunk_size());
        if self.remaining.is_empty() {
            return Ok(());
        }
        let chunks = size.covering(&self.remaining);
        let next_stored = (index + 1..chunks.end)
            .take(RELAY_HORIZON as usize)
            .find(|&later| self.zone().chunk(&self.head, later).is_some());
        let lacking = self.remaining.start
            ..next_stored.filter(|_| self.head.length.is_some()).map_or(self.remaining.end, |later| size.start(later));
        let version = VersionRule::Exactly(self.head.version);
        if let Relayed::Found { result, relay, .. } =
            reader.relay(&self.query, lacking.into(), version, Some(&self.head), &mut self.passed_over).await?
        {
            self.begin_relay(relay, result);
            return Ok(());
        }

        let chunks = if self.has_memory_to_spare() { self.window_span() } else { index..index + 1 };
        match reader.downloads.ask(self.query.ask(Subject::Chunks { head: self.head.clone(), chunks })).await? {
            Grant::Shared(share) if share.until > index => self.window.extend(share),
            _ => return Err(Failure::not_cached()),
        }
        Ok(())
    }

    fn begin_relay(&mut self, relay: Box<Relay>, result: CacheResult) {
        let kept = relay.is_owner && result != CacheResult::Pass && self.zone().admits(&self.head);
        self.feed_outcome = Outcome { tier: tier_of_relayed(result), result, kept };
        self.feed = Feed::Relay(relay);
    }

    /// Has the chunks under `relayed` copied here, if this node owns them or they are hot.
    fn consider_copies(&mut self, relayed: Range<u64>, is_owner: bool) {
        let zone = self.zone().clone();
        let size = zone.chunk_size();
        let uncounted: Vec<_> =
            size.covering(&relayed).filter(|&index| self.counted.replace(index) != Some(index)).collect();
        if self.is_exclusive() || self.head.length.is_none() || !zone.admits(&self.head) || zone.is_failing() {
            return;
        }
        for index in uncounted {
            let (start, len) = (size.start(index), size.len(index, self.head.length));
            let wanted = self.remaining.end.min(start + len).saturating_sub(relayed.start.max(start));
            let is_worth_it = match is_owner {
                // A fill's chunks come by PUT.
                true => self.feed_outcome.tier == Tier::Peer,
                false => self.reader.hot.relayed(self.head.version, index, wanted, len),
            };
            if is_worth_it && self.has_memory_to_spare() {
                self.reader.copy(self.query.site.clone(), self.head.clone(), index);
            }
        }
    }

    fn window_span(&self) -> Range<u32> {
        let (zone, size) = (self.zone(), self.zone().chunk_size());
        // What is not stored waits in memory for this reader, however slow it is.
        let limit = if zone.admits(&self.head) && !zone.is_failing() {
            self.reader.read_ahead
        } else {
            self.reader.read_ahead.min(2 * size.bytes())
        };
        self.window.span(size.covering(&self.remaining), self.bytes_read, limit, size)
    }

    fn due_for_read_ahead(&mut self) -> Option<Range<u32>> {
        let due = self.window.due(self.window_span())?;
        Some(self.zone().first_missing(&self.head, due.clone())?..due.end)
    }

    /// An owner reads ahead for those it relays to. A failure here shows when the chunk is needed.
    async fn read_ahead(&mut self, chunks: Range<u32>) {
        if self.has_memory_to_spare() && self.reader.owners_ahead(&self.query, &self.passed_over).is_empty() {
            let ask = self.query.ask(Subject::Chunks { head: self.head.clone(), chunks });
            if let Ok(Grant::Shared(share)) = self.reader.downloads.ask(ask).await {
                self.window.extend(share);
            }
        }
    }

    /// A run that found the bytes nowhere was not allowed to go to the origin.
    fn explain<T>(&self, failure: Failure) -> Result<T, Failure> {
        Err(match failure.kind {
            FailureKind::NotCached if self.query.asker == Asker::CachedOnly => failure,
            FailureKind::NotCached if self.head.version.resumable => unreadable(),
            FailureKind::NotCached => Failure::changed(),
            _ => failure,
        })
    }

    /// An owner's notice of a new version may still be on its way when the next request comes.
    fn note_failure(&self, failure: &Failure) {
        if failure.kind == FailureKind::Changed && !self.is_exclusive() {
            self.reader.cluster.drop_version(&self.head.key, self.head.version);
        }
    }

    fn has_memory_to_spare(&self) -> bool {
        self.reader.cluster.local.budget.has_spare()
    }

    fn zone(&self) -> &Arc<Zone> {
        self.reader.cluster.local.zone(&self.query.site)
    }
}

/// Where the bytes that a peer sends have come from.
fn tier_of_relayed(result: CacheResult) -> Tier {
    match result {
        CacheResult::Miss | CacheResult::Pending | CacheResult::Pass => Tier::Origin,
        CacheResult::Hit | CacheResult::Revalidated | CacheResult::Stale => Tier::Peer,
    }
}

fn unreadable() -> Failure {
    Failure::new(FailureKind::Overloaded, "the chunk cannot be read at the moment")
}
