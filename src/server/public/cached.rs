//! Answers a GET or HEAD from the cache.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::{Method, StatusCode};

use super::{
    body::Body,
    compress::Coding,
    gunzip,
    handler::Incoming,
    plan::{Plan, parse_ranges, plan},
    reply,
    response::Response,
};
use crate::{
    fill::{Permission, Query},
    object::{CacheResult, Failure, FailureKind, Headers, ObjectMeta, Outcome, Request, Tier, Want},
    read::{Cursor, Delivery, Piece},
    site::Kind,
    system,
    telemetry::Metrics,
    upstream::freshness::Exchange,
};

/// How often an object that changes before its first byte is out is opened again.
const MAX_REOPENINGS: u32 = 2;

/// A range of an object of unknown length waits this long, or for this many bytes, for the end.
/// After that the client gets the whole object, as it does at once if that is what its range asks for.
const LENGTH_TIMEOUT: Duration = Duration::from_secs(10);
const LENGTH_LIMIT: u64 = 256 << 20;

/// Where a kind of site departs from plain HTTP.
pub trait ReplyRules {
    fn plan(&self, request: &Headers, wants: &[Want], meta: &ObjectMeta) -> Plan {
        plan(request, wants, meta)
    }

    fn refusal(&self, status: StatusCode, message: &str) -> Response {
        reply::text(status, message)
    }

    /// Whether a field of the stored metadata is for clients.
    fn has_field(&self, _meta: &ObjectMeta, _name: &[u8]) -> bool {
        true
    }

    fn finish(&self, _response: &mut Response, _meta: &ObjectMeta) {}
}

pub struct PlainHttp;

impl ReplyRules for PlainHttp {}

/// `None` if the request must be passed through.
pub async fn respond(
    incoming: &Incoming<'_>,
    request: Request,
    rules: &impl ReplyRules,
) -> Result<Option<Response>, Failure> {
    let is_head = incoming.method == Method::HEAD;
    let wants = incoming.headers.get("range").filter(|_| !is_head).map(parse_ranges).unwrap_or_default();
    let max_ranges = incoming.front.settings.max_ranges;
    if wants.len() > max_ranges {
        return Ok(Some(rules.refusal(StatusCode::RANGE_NOT_SATISFIABLE, &format!("more than {max_ranges} ranges"))));
    }

    let reader = &incoming.front.node.reader;
    let query =
        Query { backend: incoming.site.backend.clone(), request: Arc::new(request), permission: Permission::Client };
    let mut want = if is_head { Want::Head } else { wants.first().copied().unwrap_or(Want::Whole) };
    let (mut reopenings, mut first_outcome) = (0, None);
    loop {
        let is_range_of_unknown_length = |cursor: &Cursor| {
            let (meta, is_whole) = (cursor.meta(), matches!(wants[..], [] | [Want::From(0)]));
            meta.length.is_none() && meta.status == 200 && !is_whole && !cursor.is_uncacheable()
        };
        let answer = match reader.open(&query, want).await {
            Ok(Some(cursor)) if first_outcome.is_none() && is_range_of_unknown_length(&cursor) => {
                first_outcome = Some(Box::pin(read_to_end(cursor)).await?);
                continue;
            }
            Ok(Some(cursor)) => answer(incoming, cursor, &wants, first_outcome, rules).await,
            // An owner finds a change while it opens the object for this node.
            unopened => unopened.map(|_| None),
        };
        match answer {
            Err(failure) if failure.kind == FailureKind::Changed && reopenings < MAX_REOPENINGS => {
                reopenings += 1;
                want = if reopenings == MAX_REOPENINGS { Want::Whole } else { want };
            }
            answer => return answer,
        }
    }
}

/// Returns how the first chunk was found, which is what the reply will report.
async fn read_to_end(mut cursor: Cursor) -> Result<Outcome, Failure> {
    cursor.seek(0..LENGTH_LIMIT).await?;
    let outcome = cursor.outcome();
    let reading = async {
        while cursor.next(Delivery::COPIED).await?.is_some() {}
        Ok(outcome)
    };
    tokio::time::timeout(LENGTH_TIMEOUT, reading).await.unwrap_or(Ok(outcome))
}

async fn answer(
    incoming: &Incoming<'_>,
    mut cursor: Cursor,
    wants: &[Want],
    first_outcome: Option<Outcome>,
    rules: &impl ReplyRules,
) -> Result<Option<Response>, Failure> {
    let meta = cursor.meta().clone();
    let has_forms = incoming.site.settings.compress && !cursor.is_uncacheable() && incoming.front.forms.apply_to(&meta);
    if has_forms
        && wants.is_empty()
        && let Some(coding) = Coding::preferred_by(incoming.headers)
        && let Some(mut response) = Box::pin(compressed(incoming, &mut cursor, coding, rules)).await?
    {
        finish(incoming, &mut response, (&meta, cursor.outcome()), has_forms, rules);
        return Ok(Some(response));
    }
    let must_decode = gunzip::is_needed(incoming.headers, &meta.headers);
    // An uncacheable reply can be read only once and forwards, so it has at most one range.
    let wants = if must_decode || cursor.is_uncacheable() && wants.len() > 1 { &[] } else { wants };
    let plan = rules.plan(incoming.headers, wants, &meta);
    let is_as_stored = plan == Plan::Whole && !must_decode;
    let has_field = |name: &[u8]| rules.has_field(&meta, name) && (is_as_stored || !Headers::is_checksum(name));
    let first = match &plan {
        Plan::Whole if incoming.method != Method::HEAD => Want::Whole.of(&meta),
        Plan::Ranges(ranges) => ranges[0].clone(),
        _ => 0..0,
    };
    if !cursor.can_seek(&first) {
        return Ok(None);
    }
    cursor.seek(first.clone()).await?;

    let outcome = first_outcome.unwrap_or_else(|| cursor.outcome());
    let mut response = match plan {
        Plan::NotModified => reply::not_modified(&meta),
        Plan::PreconditionFailed => {
            rules.refusal(StatusCode::PRECONDITION_FAILED, "the object is not the one that the request requires")
        }
        Plan::Unsatisfiable => {
            let mut response = rules.refusal(StatusCode::RANGE_NOT_SATISFIABLE, "the range lies outside the object");
            response.set("content-range", format!("bytes */{}", meta.length.unwrap_or(0)));
            response
        }
        Plan::Whole => {
            let length = meta.length.filter(|_| !must_decode);
            let body = if incoming.method == Method::HEAD {
                Body::Absent(length)
            } else if must_decode {
                let parts = Parts { may_send_file: false, ..Parts::new(incoming, cursor) };
                Body::streamed(incoming, None, gunzip::decode(parts.into_stream().and_then(Piece::read).boxed()))
            } else {
                Parts::new(incoming, cursor).into_body(incoming, length).await?
            };
            reply::of_object(meta.status, &meta, has_field, body)
        }
        Plan::Ranges(ranges) if ranges.len() == 1 => {
            let body = Parts::new(incoming, cursor).into_body(incoming, Some(first.end - first.start)).await?;
            let mut response = reply::of_object(206, &meta, has_field, body);
            response.set("content-range", content_range(&first, &meta));
            response
        }
        Plan::Ranges(ranges) => multipart(incoming, cursor, &ranges, has_field),
    };
    gunzip::describe(&mut response, &meta.headers, must_decode);
    finish(incoming, &mut response, (&meta, outcome), has_forms, rules);
    Ok(Some(response))
}

fn finish(
    incoming: &Incoming<'_>,
    response: &mut Response,
    (meta, outcome): (&ObjectMeta, Outcome),
    has_forms: bool,
    rules: &impl ReplyRules,
) {
    if has_forms && !meta.headers.list("vary").any(|name| name.eq_ignore_ascii_case(b"accept-encoding")) {
        response.append("vary", "Accept-Encoding");
    }
    if let (Kind::Http(source), Tier::Peer | Tier::Origin) = (&incoming.site.kind, outcome.tier) {
        source.note_fetched(incoming.target);
    }
    reply::add_outcome(response, outcome, Some(meta), why_unstored(incoming, meta, outcome));
    rules.finish(response, meta);
    incoming.front.node.metrics.note_reply(outcome.result, incoming.arrival.began.elapsed());
}

/// `None`, with the cursor unmoved, if the plain bytes must do.
async fn compressed(
    incoming: &Incoming<'_>,
    cursor: &mut Cursor,
    coding: Coding,
    rules: &impl ReplyRules,
) -> Result<Option<Response>, Failure> {
    let (forms, form) = (&incoming.front.forms, coding.describe(cursor.meta()));
    let body = match rules.plan(incoming.headers, &[], &form) {
        Plan::NotModified => return Ok(Some(reply::not_modified(&form))),
        Plan::Whole if incoming.method == Method::HEAD => Body::Absent(forms.length(cursor.meta(), coding)),
        Plan::Whole => {
            let Some(bytes) = forms.get(cursor, coding).await? else { return Ok(None) };
            incoming.front.node.metrics.client_bytes(cursor.tier()).inc_by(bytes.len() as u64);
            match incoming.site.settings.rate_limit {
                None => Body::Whole(bytes),
                Some(_) => Body::streamed(incoming, Some(bytes.len() as u64), stream::iter([Ok(bytes)]).boxed()),
            }
        }
        _ => return Ok(None),
    };
    Ok(Some(reply::with_headers(200, &form.headers, |name| rules.has_field(&form, name), body)))
}

/// It is worked out again from the metadata, so that a node which only relays the reply can tell too.
fn why_unstored(incoming: &Incoming<'_>, meta: &ObjectMeta, outcome: Outcome) -> Option<&'static str> {
    let too_large = (!incoming.site.backend.zone().admits(meta)).then_some("too-large");
    match (&incoming.site.kind, outcome.result) {
        (Kind::Http(source), CacheResult::Pass) => {
            let exchange = Exchange::behind(meta, incoming.headers);
            let refusal = exchange.freshness(&source.rules.lifetimes(incoming.target)).err();
            refusal.map(|refusal| refusal.reason).or(too_large).or(Some("not-stored"))
        }
        (_, CacheResult::Miss | CacheResult::Pending) => too_large,
        _ => None,
    }
}

fn content_range(range: &Range<u64>, meta: &ObjectMeta) -> String {
    format!("bytes {}-{}/{}", range.start, range.end - 1, meta.length.unwrap_or(0))
}

fn multipart(
    incoming: &Incoming<'_>,
    cursor: Cursor,
    ranges: &[Range<u64>],
    has_field: impl Fn(&[u8]) -> bool,
) -> Response {
    let meta = cursor.meta().clone();
    let boundary = format!("{:032x}", fastrand::u128(..));
    let content_type =
        meta.headers.get("content-type").map(|value| format!("Content-Type: {value}\r\n")).unwrap_or_default();
    let preamble =
        |range| format!("\r\n--{boundary}\r\n{content_type}Content-Range: {}\r\n\r\n", content_range(range, &meta));
    let mut parts = Parts::new(incoming, cursor);
    parts.later.extend(ranges.iter().map(|range| (preamble(range).into(), range.clone())));
    parts.later.push_back((format!("\r\n--{boundary}--\r\n").into(), 0..0));
    // The cursor is at the first range already, but its preamble comes first.
    parts.text = parts.later.pop_front().map(|(text, _)| text);
    let texts = parts.later.iter().map(|(text, _)| text).chain(&parts.text);
    let length = texts.map(|text| text.len() as u64).chain(ranges.iter().map(|range| range.end - range.start)).sum();

    let mut response =
        reply::of_object(206, &meta, has_field, Body::of_pieces(incoming, Some(length), parts.into_stream().boxed()));
    response.set("content-type", format!("multipart/byteranges; boundary={boundary}"));
    response
}

/// A body: the rest of the cursor's range, then any further ranges, each after a text.
struct Parts {
    cursor: Cursor,
    max_len: u64,
    may_send_file: bool,
    text: Option<Bytes>,
    later: VecDeque<(Bytes, Range<u64>)>,
    metrics: Arc<Metrics>,
}

impl Parts {
    fn new(incoming: &Incoming<'_>, cursor: Cursor) -> Self {
        let (max_len, metrics) = (Body::write_size(&incoming.site.settings), incoming.front.node.metrics.clone());
        let may_send_file = system::CAN_SEND_FILE && !incoming.connection.is_secure;
        Self { cursor, max_len, may_send_file, text: None, later: VecDeque::new(), metrics }
    }

    async fn next(&mut self) -> Result<Option<Piece>, Failure> {
        if let Some(text) = self.text.take() {
            return Ok(Some(Piece::Bytes(text)));
        }
        let delivery = Delivery { max_len: self.max_len, ..Delivery::COPIED };
        if let Some(piece) = self.cursor.next_piece(delivery, self.may_send_file).await? {
            self.metrics.client_bytes(self.cursor.tier()).inc_by(piece.size());
            return Ok(Some(piece));
        }
        let Some((text, range)) = self.later.pop_front() else { return Ok(None) };
        Box::pin(self.cursor.seek(range)).await?;
        Ok(Some(Piece::Bytes(text)))
    }

    /// A small body that is at hand is one piece, and needs no stream.
    async fn into_body(mut self, incoming: &Incoming<'_>, length: Option<u64>) -> Result<Body, Failure> {
        let is_small = length.is_some_and(|length| length < Piece::MIN_FILE) || self.cursor.is_in_memory();
        if self.cursor.is_finished()
            || is_small && self.cursor.is_stored() && incoming.site.settings.rate_limit.is_none()
        {
            self.text = match self.next().await? {
                Some(piece) => Some(piece.read().await?),
                None => None,
            };
            if self.cursor.is_finished() {
                return Ok(Body::Whole(self.text.unwrap_or_default()));
            }
        }
        Ok(Body::of_pieces(incoming, length, self.into_stream().boxed()))
    }

    fn into_stream(self) -> impl Stream<Item = Result<Piece, Failure>> {
        stream::try_unfold(Box::new(self), |mut parts| async { Ok(parts.next().await?.map(|piece| (piece, parts))) })
    }
}
