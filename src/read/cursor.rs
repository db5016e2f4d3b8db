//! One reader's position in one version of an object.

mod choose;

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::TryStreamExt;

use super::{Asker, Query, Reader, relay::Relay, window::Window};
use crate::{
    download::{GrowingChunk, Read, Share},
    object::{CacheResult, Failure, FailureKind, ObjectMeta, Outcome, Tier, Want},
    peer::PeerKey,
    site::{Body, Reply, http::exactly},
    store::{ChunkFile, Content, Pins, Zone},
};

/// Sources that may come to nothing in a row before the read fails.
const MAX_FALSE_STARTS: u32 = 12;

/// Once the metadata is out, a reply waits this long for an overloaded node rather than break off.
const OVERLOAD_TIMEOUT: Duration = Duration::from_secs(30);
const OVERLOAD_PAUSE: Duration = Duration::from_millis(100);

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
    Uncacheable {
        body: Body,
        span: Range<u64>,
    },
}

pub struct Cursor {
    reader: Arc<Reader>,
    query: Query,
    meta: Arc<ObjectMeta>,
    /// How the metadata was found.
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
    /// The hash of what has been read, while that is all of an unverified object.
    audit: Option<Box<blake3::Hasher>>,
}

impl Cursor {
    pub(super) fn new(
        reader: &Arc<Reader>,
        query: &Query,
        meta: Arc<ObjectMeta>,
        opened: (Tier, CacheResult),
        pins: Option<Pins>,
    ) -> Self {
        Self {
            reader: reader.clone(),
            query: query.clone(),
            meta,
            opened,
            remaining: 0..0,
            bytes_read: 0,
            feed: Feed::Undecided,
            feed_outcome: Outcome { tier: opened.0, result: opened.1, kept: opened.1 != CacheResult::Pass },
            window: Window::new(Want::From(0)),
            pins,
            passed_over: Vec::new(),
            counted: None,
            audit: None,
        }
    }

    pub(super) fn sharing(reader: &Arc<Reader>, query: &Query, mut share: Share, want: Want) -> Self {
        let mut cursor = Self::new(reader, query, share.meta.clone(), share.source, share.pins.take());
        cursor.window = Window::new(want);
        cursor.window.extend(share);
        cursor
    }

    pub(super) fn exclusive(reader: &Arc<Reader>, query: &Query, reply: Reply) -> Self {
        let feed = Feed::Uncacheable { body: reply.body, span: reply.span };
        Self { feed, ..Self::new(reader, query, reply.meta, (Tier::Origin, CacheResult::Pass), None) }
    }

    pub(super) fn relaying(
        reader: &Arc<Reader>,
        query: &Query,
        meta: Arc<ObjectMeta>,
        result: CacheResult,
        relay: Box<Relay>,
        passed_over: Vec<PeerKey>,
    ) -> Self {
        let pins = (!meta.version.resumable).then(|| reader.cluster.local.zone(&query.site).pin_all(&meta)).flatten();
        let mut cursor =
            Self { passed_over, ..Self::new(reader, query, meta, (tier_of_relayed(result), result), pins) };
        cursor.begin_relay(relay, result);
        cursor
    }

    pub(super) fn passing_over(self, passed_over: Vec<PeerKey>) -> Self {
        Self { passed_over, ..self }
    }

    pub fn meta(&self) -> &Arc<ObjectMeta> {
        &self.meta
    }

    pub fn is_uncacheable(&self) -> bool {
        self.opened.1 == CacheResult::Pass
    }

    /// Whether [`next`](Self::next) would answer without waiting for the network.
    pub fn is_local(&self) -> bool {
        matches!(self.feed, Feed::Stored { .. })
    }

    pub(super) fn is_relayed(&self) -> bool {
        matches!(self.feed, Feed::Relay(_))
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
            _ if range.is_empty() || !self.is_uncacheable() => true,
            Feed::Uncacheable { span, .. } => span.start <= range.start && range.end <= span.end,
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
            Feed::Uncacheable { body, span } if span == range || range.is_empty() => Feed::Uncacheable { body, span },
            Feed::Uncacheable { body, span } => Feed::Uncacheable {
                body: exactly(body, range.start.saturating_sub(span.start), range.end - range.start),
                span: range.clone(),
            },
            _ => Feed::Undecided,
        };
        if self.bytes_read > 0 {
            self.window.rewind();
        }
        let is_whole = self.meta.length.is_some_and(|length| range == (0..length));
        let needs_audit = is_whole && self.meta.awaited_hash().is_some() && self.query.asker != Asker::CachedOnly;
        self.audit = needs_audit.then(Box::default);
        self.remaining = range;
        self.find_feed().await.inspect_err(|failure| self.note_failure(failure))
    }

    /// The next bytes of the range; `None` only at its end.
    pub async fn next(&mut self, mut delivery: Delivery) -> Result<Option<Bytes>, Failure> {
        delivery.without_copying.take_if(|_| self.audit.is_some());
        let (mut false_starts, mut overloaded_since) = (0, None);
        while !self.remaining.is_empty() {
            match self.read(delivery).await {
                Ok(Some(mut bytes)) => {
                    bytes.truncate((self.remaining.end - self.remaining.start).min(bytes.len() as u64) as usize);
                    self.remaining.start += bytes.len() as u64;
                    self.bytes_read += bytes.len() as u64;
                    if let Some(audit) = &mut self.audit {
                        audit.update(&bytes);
                        if self.remaining.is_empty() {
                            Box::pin(self.conclude_audit()).await?;
                        }
                    }
                    return Ok(Some(bytes));
                }
                Ok(None) if false_starts < MAX_FALSE_STARTS => false_starts += 1,
                Ok(None) => return Err(unreadable()),
                Err(failure)
                    if failure.kind == FailureKind::Overloaded
                        && !self.is_uncacheable()
                        && overloaded_since.get_or_insert_with(Instant::now).elapsed() < OVERLOAD_TIMEOUT =>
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

    /// Decides whether the last bytes may go out. It rests on the bytes that this reader was given,
    /// since a chunk may have been fetched twice, from origins that differ.
    async fn conclude_audit(&mut self) -> Result<(), Failure> {
        // The fill's own verdict comes first, so that the client's next request finds it.
        if let Feed::Growing(growing) = &self.feed {
            growing.checksum().await?;
        }
        let found = self.audit.take().map(|audit| *audit.finalize().as_bytes());
        let Some((expected, found)) =
            self.meta.awaited_hash().zip(found).filter(|(expected, found)| *expected != found)
        else {
            return Ok(());
        };
        let cluster = &self.reader.cluster;
        let is_verified =
            self.zone().meta(&self.meta.key, self.meta.version).is_some_and(|meta| meta.proof().is_some());
        if is_verified {
            return Err(Failure::new(FailureKind::BadReply, Failure::mismatch(expected, &found).detail));
        }
        if !cluster.local.store.tombstones().is_dead(&self.meta) {
            cluster.retract(&self.meta).await;
        }
        Err(Failure::mismatch(expected, &found))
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
                // Nothing goes out under verified metadata before it has been checked.
                if self.meta.proof().is_some() {
                    let checksum = growing.checksum().await.or_else(|failure| self.explain(failure))?;
                    if !self.meta.may_have_chunk(growing.index, &checksum) {
                        return Ok(None);
                    }
                }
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
                            && let Some((content, _)) = self.zone().read(&self.meta, &chunk).await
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
                    Ok(None) if self.meta.length.is_none() => self.remaining.end = position,
                    Ok(None) => {}
                    Err(error) => {
                        self.reader.excuse(&link, error)?;
                        self.passed_over.push(link.peer);
                    }
                }
                Ok(None)
            }
            Feed::Uncacheable { body, .. } => {
                let piece = body.try_next().await?;
                if piece.is_none() && self.meta.length.is_none() {
                    self.remaining.end = position;
                }
                Ok(piece)
            }
            Feed::Undecided | Feed::Stored { .. } => Ok(None),
        }
    }

    /// A run that found the bytes nowhere was not allowed to go to the origin.
    fn explain<T>(&self, failure: Failure) -> Result<T, Failure> {
        Err(match failure.kind {
            FailureKind::NotCached if self.query.asker == Asker::CachedOnly => failure,
            FailureKind::NotCached if self.meta.version.resumable => unreadable(),
            FailureKind::NotCached => Failure::changed(),
            _ => failure,
        })
    }

    /// An owner's notice of a new version may still be on its way when the next request comes.
    fn note_failure(&self, failure: &Failure) {
        if failure.kind == FailureKind::Changed && !self.is_uncacheable() {
            self.reader.cluster.drop_version(&self.meta.key, self.meta.version);
        }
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
