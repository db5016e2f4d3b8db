//! One reader's position in one version of an object.

use std::{ops::Range, sync::Arc};

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;

use super::{Piece, successor};
use crate::{
    clock,
    fill::{Direct, Follower, GrowingChunk, Permission, Read, Supply},
    object::{CacheResult, Checksum, Failure, FailureKind, ObjectMeta, Outcome, Tier, Trail},
    store::{Chunk, Content, Zone},
};

/// Sources that may come to nothing in a row before the read fails.
const MAX_FALSE_STARTS: u32 = 12;

/// How the caller wants its bytes.
#[derive(Clone, Copy)]
pub struct Delivery {
    pub max_len: u64,
    /// The most that is copied out of a file at once.
    pub read_len: u64,
}

impl Delivery {
    /// Pieces that may be read, of a size that a stalled reader can afford to hold.
    pub const COPIED: Self = Self { max_len: Content::READ_LEN, read_len: Content::READ_LEN };

    pub const TO_PEER: Self = Self { max_len: Content::PEER_READ_LEN, read_len: Content::PEER_READ_LEN };
}

/// Where the bytes at the cursor's position come from.
enum Feed {
    Undecided,
    Stored {
        content: Arc<Content>,
        start: u64,
        end: u64,
        checksum: Checksum,
        _held: Option<Arc<GrowingChunk>>,
    },
    Growing {
        chunk: Arc<GrowingChunk>,
        began: bool,
    },
    /// A reply that only this reader has. It can be read once and forwards; its span is what is left of it,
    /// which begins with the rest of a piece that was too long.
    Direct(Box<Direct>, Bytes),
}

pub struct Cursor {
    follower: Follower,
    meta: Arc<ObjectMeta>,
    /// How the metadata was found.
    opened: (Tier, CacheResult),
    /// What is left to read. Ends at `u64::MAX` until an unknown length is met.
    remaining: Range<u64>,
    bytes_read: u64,
    feed: Feed,
    feed_outcome: Outcome,
    /// The hash of what has been read, while that is all of an unverified object.
    audit: Option<Box<blake3::Hasher>>,
    /// The chunks that have been read, unless the reader has moved since.
    trail: Option<Trail>,
    /// Whether the reader has bytes from elsewhere too, and so needs this very version.
    is_bound: bool,
}

impl Cursor {
    pub(super) fn new(follower: Follower, meta: Arc<ObjectMeta>, opened: (Tier, CacheResult)) -> Self {
        let feed_outcome = Outcome { tier: opened.0, result: opened.1, kept: true };
        Self {
            follower,
            meta,
            opened,
            remaining: 0..0,
            bytes_read: 0,
            feed: Feed::Undecided,
            feed_outcome,
            audit: None,
            trail: Some(Trail::from(0)),
            is_bound: false,
        }
    }

    pub(super) fn direct(follower: Follower, direct: Box<Direct>) -> Self {
        let (meta, feed_outcome) = (direct.reply.meta.clone(), direct.outcome());
        let opened = (feed_outcome.tier, feed_outcome.result);
        Self { feed: Feed::Direct(direct, Bytes::new()), feed_outcome, ..Self::new(follower, meta, opened) }
    }

    pub(super) fn bound_to_version(self) -> Self {
        Self { is_bound: true, ..self }
    }

    pub fn meta(&self) -> &Arc<ObjectMeta> {
        &self.meta
    }

    pub fn is_uncacheable(&self) -> bool {
        self.opened.1 == CacheResult::Pass
    }

    /// Whether [`next`](Self::next) would wait for no origin: the bytes are stored, here or on the peer that is sending them.
    pub fn is_stored(&self) -> bool {
        match &self.feed {
            Feed::Direct(direct, _) => direct.reply.result == CacheResult::Hit,
            feed => matches!(feed, Feed::Stored { .. }),
        }
    }

    /// Whether it would wait for no peer and no disk either.
    pub fn is_in_memory(&self) -> bool {
        matches!(&self.feed, Feed::Stored { content, .. } if !matches!(**content, Content::File(_)))
    }

    pub fn position(&self) -> u64 {
        self.remaining.start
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

    /// Whether `range` can be read. An uncacheable reply has only what the origin sent.
    pub fn can_seek(&self, range: &Range<u64>) -> bool {
        match &self.feed {
            _ if range.is_empty() || !self.is_uncacheable() => true,
            Feed::Direct(direct, _) => direct.reply.span.start <= range.start && range.end <= direct.reply.span.end,
            _ => false,
        }
    }

    /// Moves to `range` and finds a source for it, so that a failure can still become a status.
    pub async fn seek(&mut self, range: Range<u64>) -> Result<(), Failure> {
        // A relay is asked for anew rather than read through more than a chunk that is not wanted.
        let reach = if self.is_uncacheable() { u64::MAX } else { self.zone().chunk_size().bytes() };
        let is_near = |span: &Range<u64>| span.contains(&range.start) && range.start - span.start < reach;
        if !matches!(&self.feed, Feed::Direct(direct, _) if is_near(&direct.reply.span) || range.is_empty() && self.is_uncacheable())
        {
            self.feed = Feed::Undecided;
        }
        if self.bytes_read > 0 {
            self.follower.rewind();
        }
        let first = self.zone().chunk_size().index(range.start);
        self.trail = self.trail.take().filter(|_| self.bytes_read == 0).map(|_| Trail::from(first));
        let is_whole = self.meta.length.is_some_and(|length| range == (0..length));
        let needs_audit = is_whole && self.meta.awaited_hash().is_some() && self.is_viewer();
        self.audit = needs_audit.then(Box::default);
        self.remaining = range;
        self.find_feed().await.inspect_err(|failure| self.note_failure(failure))
    }

    /// The next bytes of the range; `None` only at its end.
    pub async fn next(&mut self, delivery: Delivery) -> Result<Option<Bytes>, Failure> {
        let Some(piece) = self.next_piece(delivery, false).await? else { return Ok(None) };
        piece.read().await.map(Some)
    }

    /// The same, but what lies in a file is left there if the caller `may_send_file`.
    pub async fn next_piece(&mut self, delivery: Delivery, may_send_file: bool) -> Result<Option<Piece>, Failure> {
        let (mut false_starts, mut overloaded_since) = (0, None);
        while !self.remaining.is_empty() {
            match self.read(delivery, may_send_file && self.audit.is_none()).await {
                Ok(Some(mut piece)) => {
                    if piece.size() > self.remaining.end - self.remaining.start {
                        piece = piece.split_to(self.remaining.end - self.remaining.start);
                    }
                    self.remaining.start += piece.size();
                    self.bytes_read += piece.size();
                    if let (Some(audit), Piece::Bytes(bytes)) = (&mut self.audit, &piece) {
                        audit.update(bytes);
                        if self.remaining.is_empty() {
                            Box::pin(self.conclude_audit()).await?;
                        }
                    }
                    return Ok(Some(piece));
                }
                Ok(None) if false_starts < MAX_FALSE_STARTS => false_starts += 1,
                Ok(None) => return Err(Failure::unreadable()),
                Err(failure) => {
                    let may_pass = failure.kind == FailureKind::Overloaded && !self.is_uncacheable();
                    if !may_pass || !Box::pin(self.follower.outlast_overload(&mut overloaded_since)).await {
                        self.note_failure(&failure);
                        Box::pin(self.go_on_in_successor(failure)).await?;
                        continue;
                    }
                }
            }
            self.leave_feed();
        }
        Ok(None)
    }

    fn leave_feed(&mut self) {
        let (size, position) = (self.zone().chunk_size(), self.remaining.start);
        let left = match std::mem::replace(&mut self.feed, Feed::Undecided) {
            Feed::Stored { start, checksum, .. } => Some((size.index(start), checksum)),
            Feed::Growing { chunk, .. } => chunk.checksum_if_complete().map(|checksum| (chunk.index, checksum)),
            Feed::Direct(..) | Feed::Undecided => None,
        };
        if let (Some(trail), Some((index, checksum))) = (&mut self.trail, left)
            && position == size.start(index + 1)
        {
            trail.add(index, &checksum);
        }
    }

    /// A peer may store what it is sent under the old version, so for a peer that must be one which all have dropped.
    /// Whoever may not go on tells its peer what it has sent, so that the peer can.
    async fn go_on_in_successor(&mut self, failure: Failure) -> Result<(), Failure> {
        let Some(mut trail) = self.trail.take().filter(|_| failure.is_renamed() && self.bytes_read > 0) else {
            return Err(failure);
        };
        if let (Feed::Direct(..), Some(relayed)) = (&self.feed, &failure.sent) {
            trail.append(relayed);
        }
        if self.is_bound || !self.meta.version.resumable && self.follower.query().permission < Permission::Client {
            return Err(Failure { sent: Some(Box::new(trail)), ..failure });
        }
        *self = successor::follow(&trail, &self.follower, &self.meta, self.remaining.clone()).await.ok_or(failure)?;
        Ok(())
    }

    /// Decides whether the last bytes may go out. It rests on the bytes that this reader was given,
    /// since a chunk may have been fetched twice, from origins that differ.
    async fn conclude_audit(&mut self) -> Result<(), Failure> {
        // The fill's own verdict comes first, so that the client's next request finds it.
        if let Feed::Growing { chunk, .. } = &self.feed {
            chunk.checksum().await?;
        }
        let (backend, found) =
            (&self.follower.query().backend, self.audit.take().map(|audit| *audit.finalize().as_bytes()));
        match (self.meta.awaited_hash().zip(found), &backend.integrity) {
            (Some((expected, found)), Some(integrity)) if *expected != found => {
                Err(integrity.refute(backend, &self.meta, Failure::mismatch(expected, &found)).await)
            }
            _ => Ok(()),
        }
    }

    /// Takes the chunk at the cursor from the store, or else whatever `fill` supplies.
    async fn find_feed(&mut self) -> Result<(), Failure> {
        for _ in 0..MAX_FALSE_STARTS {
            if !matches!(self.feed, Feed::Undecided) || self.remaining.is_empty() {
                return Ok(());
            }
            if self.is_uncacheable() {
                return Err(Failure::new(FailureKind::Unreachable, "the reply broke off"));
            }
            if let Some(chunk) = self.stored_chunk() {
                self.load(&chunk).await;
                if let Some(due) = self.follower.due(&self.meta, &self.remaining, self.bytes_read) {
                    Box::pin(self.follower.read_ahead(&self.meta, due, self.remaining.end)).await;
                }
            } else if !self.remaining.is_empty() {
                // Boxed to keep the future of a hit small.
                match Box::pin(self.follower.supply(&self.meta, &self.remaining, self.bytes_read)).await? {
                    Some(Supply::Growing { chunk, outcome, began }) => {
                        (self.feed_outcome, self.feed) = (outcome, Feed::Growing { chunk, began });
                    }
                    Some(Supply::Direct(direct)) => {
                        (self.feed_outcome, self.feed) = (direct.outcome(), Feed::Direct(direct, Bytes::new()))
                    }
                    None => {}
                }
            }
        }
        Err(Failure::unreadable())
    }

    fn stored_chunk(&mut self) -> Option<Arc<Chunk>> {
        if self.meta.length.is_none()
            && let Some(meta) = self.follower.object().meta(&self.meta.key, self.meta.version)
        {
            self.meta = meta;
            self.remaining.end = self.remaining.end.min(self.meta.length.unwrap_or(u64::MAX));
        }
        let index = self.zone().chunk_size().index(self.remaining.start);
        let chunk = self.follower.stored(&self.meta, index)?;
        if !self.meta.may_have_chunk(index, &chunk.checksum) {
            // The store has not heard the verdict; with it, it drops the chunk.
            self.zone().update_meta(&self.meta);
            return None;
        }
        Some(chunk)
    }

    async fn load(&mut self, chunk: &Arc<Chunk>) {
        let Some((content, tier)) = self.zone().read(&self.meta, chunk).await else { return self.follower.unpin() };
        chunk.touch(clock::unix_micros());
        let size = self.zone().chunk_size();
        let start = size.start(chunk.index);
        if chunk.size() < size.bytes() {
            self.remaining.end = self.remaining.end.min(start + chunk.size());
        }
        self.feed = Feed::Stored { content, start, end: start + chunk.size(), checksum: chunk.checksum, _held: None };
        self.feed_outcome = Outcome { tier, result: CacheResult::Hit, kept: true };
    }

    /// `None` if the feed has no more to give.
    async fn read(&mut self, delivery: Delivery, may_send_file: bool) -> Result<Option<Piece>, Failure> {
        self.find_feed().await?;
        let Feed::Stored { content, start, end, .. } = &self.feed else {
            return Ok(self.read_from_network(delivery.max_len, may_send_file).await?.map(Piece::Bytes));
        };
        let until = self.remaining.end.min(*end).min(self.remaining.start.saturating_add(delivery.max_len));
        let within = self.remaining.start - start..until - start;
        if within.is_empty() {
            return Ok(None);
        }
        if let Content::File(file) = &**content
            && may_send_file
            && within.end - within.start >= Piece::MIN_FILE
        {
            return Ok(Some(Piece::File(file.clone(), within)));
        }
        // After an error the chunk is looked up again, which checks it and drops it if need be.
        Ok(content.read(within, delivery.read_len).await.ok().map(Piece::Bytes))
    }

    async fn read_from_network(&mut self, max_len: u64, may_send_file: bool) -> Result<Option<Bytes>, Failure> {
        match &mut self.feed {
            Feed::Growing { chunk, began } => {
                let (chunk, began) = (chunk.clone(), *began);
                Box::pin(self.read_growing(chunk, may_send_file))
                    .await
                    .or_else(|failure| self.follower.recover(&self.meta, failure, began).map(|()| None))
            }
            Feed::Direct(direct, unread) => loop {
                let span = &mut direct.reply.span;
                let next = if unread.is_empty() {
                    direct.reply.body.try_next().await
                } else {
                    Ok(Some(std::mem::take(unread)))
                };
                match next {
                    Ok(Some(mut piece)) => {
                        let early = self.remaining.start.saturating_sub(span.start).min(piece.len() as u64);
                        *unread = piece.split_off(early.saturating_add(max_len).min(piece.len() as u64) as usize);
                        span.start += piece.len() as u64;
                        piece.advance(early as usize);
                        if !piece.is_empty() {
                            return Ok(Some(piece));
                        }
                    }
                    Ok(None) => {
                        if self.meta.length.is_none() {
                            self.remaining.end = self.remaining.start;
                        }
                        return Ok(None);
                    }
                    Err(failure) => return self.follower.lose(direct, failure).map(|()| None),
                }
            },
            Feed::Undecided | Feed::Stored { .. } => Ok(None),
        }
    }

    async fn read_growing(
        &mut self,
        growing: Arc<GrowingChunk>,
        may_send_file: bool,
    ) -> Result<Option<Bytes>, Failure> {
        let (start, position) = (self.zone().chunk_size().start(growing.index), self.remaining.start);
        // Nothing goes out under verified metadata before it has been checked.
        if self.meta.proof().is_some() && !self.meta.may_have_chunk(growing.index, &growing.checksum().await?) {
            return Ok(None);
        }
        match growing.read(position - start, may_send_file).await? {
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
                    let piece = content.read(within, Content::READ_LEN).await.ok();
                    self.feed = Feed::Stored {
                        content,
                        start,
                        end: start + chunk.size(),
                        checksum: chunk.checksum,
                        _held: Some(growing),
                    };
                    return Ok(piece);
                }
            }
        }
        Ok(None)
    }

    /// An owner's notice of a new version may still be on its way when the next request comes. A version that cannot
    /// be resumed has only been lost to this reader, and a copy of it is still welcome.
    fn note_failure(&self, failure: &Failure) {
        if failure.kind == FailureKind::Changed && self.meta.version.resumable && !self.is_uncacheable() {
            self.zone().drop_version(&self.meta.key, self.meta.version);
        }
    }

    /// A peer that fills itself from this node is none.
    fn is_viewer(&self) -> bool {
        self.follower.query().permission >= Permission::Fill
    }

    fn zone(&self) -> &Arc<Zone> {
        self.follower.zone()
    }
}
