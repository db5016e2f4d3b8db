//! Extends a part of an uncacheable object to its end, so that no byte is fetched twice.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::HttpSource;
use crate::{
    object::{Failure, ObjectMeta, Want},
    upstream::{Answer, Body, Known, Reply, Upstream, UpstreamRequest, exactly},
};

const MAX_BREAKS: u32 = 8;

struct Continuation {
    source: Arc<HttpSource>,
    fetch: UpstreamRequest,
    meta: Arc<ObjectMeta>,
    body: Body,
    /// The bytes that have been given out, and their hash.
    read: Range<u64>,
    hash: blake3::Hasher,
    end: u64,
    breaks: u32,
}

/// The rest is asked for only if the client reads that far, and in as many ranges as the origin makes of it or breaks off.
pub fn continued(source: &Arc<HttpSource>, fetch: &UpstreamRequest, reply: Reply) -> Reply {
    let (start, end) = (reply.span.start, reply.meta.length.unwrap_or(0));
    if reply.span.end >= end && !reply.meta.version.resumable || reply.span.is_empty() {
        return reply;
    }
    let (source, fetch, meta, hash) = (source.clone(), fetch.clone(), reply.meta.clone(), blake3::Hasher::new());
    let rest =
        Box::new(Continuation { source, fetch, meta, body: reply.body, read: start..start, hash, end, breaks: 0 });
    let body = stream::try_unfold(rest, |mut rest| async { Ok(rest.next().await?.map(|piece| (piece, rest))) });
    Reply { span: start..end, body: body.boxed(), ..reply }
}

impl Continuation {
    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        while self.read.end < self.end {
            match self.body.try_next().await {
                Ok(Some(piece)) => {
                    self.read.end += piece.len() as u64;
                    self.hash.update(&piece);
                    return Ok(Some(piece));
                }
                Ok(None) => {}
                Err(_) if self.meta.version.resumable && self.breaks < MAX_BREAKS => self.breaks += 1,
                Err(failure) => return Err(failure),
            }
            self.body = match self.ask(Known::Version(self.meta.clone()), self.read.end).await {
                Err(failure) if failure.is_renamed() => self.begin_again().await?,
                body => body?,
            };
        }
        Ok(None)
    }

    /// Goes on in a whole new reply, if that has the very bytes that were given out.
    async fn begin_again(&mut self) -> Result<Body, Failure> {
        let (mut body, mut hash) = (self.ask(Known::Nothing, self.read.start).await?, blake3::Hasher::new());
        let (len, mut rest) = (self.read.end - self.read.start, Bytes::new());
        while hash.count() < len {
            rest = body.try_next().await?.ok_or_else(Failure::changed)?;
            hash.update(&rest.split_to((len - hash.count()).min(rest.len() as u64) as usize));
        }
        if hash.finalize() != self.hash.finalize() {
            return Err(Failure::changed());
        }
        Ok(stream::iter([Ok(rest)]).chain(body).boxed())
    }

    async fn ask(&mut self, known: Known, from: u64) -> Result<Body, Failure> {
        let want = if let Known::Version(_) = known { (from..self.end).into() } else { Want::Whole };
        match self.source.clone().fetch(UpstreamRequest { want, known, ..self.fetch.clone() }).await? {
            Answer::Shared(more) | Answer::Uncacheable { reply: more, .. }
                if more.meta.length == Some(self.end) && more.span.contains(&from) =>
            {
                self.meta = more.meta;
                Ok(exactly(more.body, from - more.span.start, more.span.end - from))
            }
            _ => Err(Failure::changed()),
        }
    }
}
