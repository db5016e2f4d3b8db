//! Fetches a span of an object from the first storage node that has it.

use std::{ops::Range, pin::pin, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::{Asset, Joystream, SNIFF_LEN, holders::rejected};
use crate::{
    object::{CacheResult, Failure, FailureKind, Headers, Name, ObjectMeta},
    upstream::{
        Answer, Body, Known, Reply, Timing, UpstreamRequest, exactly,
        judge::{Form, judge_sized},
        origins::Origin,
    },
};

/// What a node must send in one `origin_timeout`: if it is the only one, and if there are others.
const LEAST_PROGRESS: [usize; 2] = [64 << 10, 1 << 20];

pub async fn fetch(source: Arc<Joystream>, fetch: UpstreamRequest) -> Result<Answer, Failure> {
    let not_found = |why| Failure::new(FailureKind::Status(404), why);
    let Name::Id(id) = fetch.request.key.name() else { return Err(not_found(Asset::UNKNOWN)) };
    let asset = match (source.asset(id, |asset| asset.is_accepted).await, &fetch.known) {
        // Size and hash never change, so a video that is playing can go on without the squid.
        (Err(failure), Known::Version(_)) => source.assets.get(&id).ok_or(failure)?,
        (asset, _) => asset?.ok_or_else(|| not_found(Asset::UNKNOWN))?,
    };
    if !asset.is_accepted {
        return Err(not_found(Asset::NOT_UPLOADED));
    }
    let (size, dispute) = (asset.content.clone()?.size, source.disputes.record(id)?);

    let mut failure = None;
    let mut holders = pin!(source.holders(&asset, size, &dispute, fetch.avoid));
    while let Some(holder) = holders.next().await {
        let transfer = async |origin| {
            Transfer { source: &source, asset: &asset, size, origin, trace: fetch.request.headers.only_trace() }
                .begin(&fetch, dispute.attempts)
                .await
        };
        match async { transfer(holder?).await }.await {
            Ok(reply) => return Ok(Answer::Shared(reply)),
            Err(changed) if changed.kind == FailureKind::Changed => return Err(changed),
            Err(latest) => failure = Some(latest),
        }
    }
    let Failure { kind, detail, .. } =
        failure.unwrap_or_else(|| Failure::new(FailureKind::BadReply, "none that may be asked is listed for it"));
    let otherwise = Failure::new(kind, format!("no storage node has sent the object: {detail}"));
    Err(source.disputes.give_up(id).unwrap_or(otherwise))
}

struct Transfer<'a> {
    source: &'a Joystream,
    asset: &'a Asset,
    size: u64,
    origin: Arc<Origin>,
    trace: Headers,
}

impl Transfer<'_> {
    async fn begin(&self, fetch: &UpstreamRequest, attempt: u32) -> Result<Reply, Failure> {
        let wanted = fetch.span().map_or(0..0, |span| span.start.min(self.size)..span.end.min(self.size));
        let (span, mut body, timing) = self.get(wanted, true).await?;
        let mut first_bytes = None;
        if span.contains(&0) {
            let first = self.first_bytes(&mut body).await?;
            body = stream::iter([Ok(first.clone())]).chain(body).boxed();
            first_bytes = Some(first);
        }
        let meta = match &fetch.known {
            Known::Version(meta) => {
                // The type was sniffed from other bytes than will be verified.
                let differs = |first: Bytes| meta.headers.get("content-type") != Some(self.asset.content_type(&first));
                if meta.length != Some(self.size) || meta.proof().is_none() && first_bytes.is_some_and(differs) {
                    return Err(Failure::changed());
                }
                meta.clone()
            }
            _ => Arc::new(self.new_meta(fetch, attempt, first_bytes.map(|bytes| (bytes, timing))).await?),
        };
        self.source.sources.set(self.asset.id, self.origin.id);
        Ok(Reply { meta, span, body, origin: Some(self.origin.id), result: CacheResult::Miss })
    }

    async fn new_meta(
        &self,
        fetch: &UpstreamRequest,
        attempt: u32,
        first_bytes: Option<(Bytes, Timing)>,
    ) -> Result<ObjectMeta, Failure> {
        let (first_bytes, timing) = match first_bytes {
            Some(first) => first,
            None => {
                let (_, mut body, timing) = self.get(0..self.size.min(SNIFF_LEN as u64), false).await?;
                (self.first_bytes(&mut body).await?, timing)
            }
        };
        let meta =
            self.asset.meta(fetch.request.key.space(), &first_bytes, attempt, fetch.purge_vector.clone(), timing)?;
        match (self.size, meta.awaited_hash()) {
            // No chunk will come to have it judged.
            (0, Some(expected)) => meta.judge(&[]).map_err(|found| Failure::mismatch(expected, &found)),
            _ => Ok(meta),
        }
    }

    /// At least the bytes that decide the type.
    async fn first_bytes(&self, body: &mut Body) -> Result<Bytes, Failure> {
        let mut bytes = BytesMut::new();
        while bytes.len() < SNIFF_LEN
            && let Some(piece) = body.try_next().await?
        {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.freeze())
    }

    /// The bytes of `span`, or of the whole object if the node knows no ranges.
    ///
    /// Only one request of a transfer `takes_connection`, or two full ones would wait for each other.
    async fn get(&self, span: Range<u64>, takes_connection: bool) -> Result<(Range<u64>, Body, Timing), Failure> {
        if span.is_empty() {
            return Ok((0..0, stream::empty().boxed(), Timing::now()));
        }
        let Self { source, origin, .. } = self;
        let (object, timeout) = (self.asset.id, source.common.origin_timeout.0);
        let connection = if takes_connection { Some(origin.connection(timeout).await?) } else { None };
        let range = format!("bytes={}-{}", span.start, span.end - 1);
        let headers =
            self.trace.updated_by(&[("range", &*range), ("accept-encoding", "identity")].into_iter().collect());
        let response = source.ask_for_file(origin, "GET", object, &headers).await?;
        let wrong_extent = "a storage node sent another size or range than was due";
        let span = judge_sized(&Form::Span(span), self.size, response.head())
            .map_err(|unfit| rejected(origin, object, unfit, wrong_extent))?;
        let body = source.client.stream(response.body, origin.clone(), object, connection, &source.metrics);
        let least = LEAST_PROGRESS[usize::from(self.asset.endpoints.len() > 1)];
        let body = with_minimum_rate(exactly(body, 0, span.end - span.start), least, timeout);
        Ok((span, body, response.timing))
    }
}

/// Counts only the time spent waiting for the node, since a slow reader is not its fault.
fn with_minimum_rate(body: Body, least: usize, timeout: Duration) -> Body {
    let pieces = stream::try_unfold((body, 0, Duration::ZERO), move |(mut body, bytes, waited)| async move {
        if waited > timeout {
            return Err(Failure::new(FailureKind::Timeout, "a storage node sends too slowly"));
        }
        let began = Instant::now();
        Ok(body.try_next().await?.map(|piece| match bytes + piece.len() {
            bytes if bytes >= least => (piece, (body, 0, Duration::ZERO)),
            bytes => (piece, (body, bytes, waited + began.elapsed())),
        }))
    });
    pieces.boxed()
}
