//! An HTTP origin in memory, whose objects change and which fails and lies as far as a cache can tell.

use std::{io, ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use parking_lot::Mutex;
use tokio::{sync::oneshot, time::sleep};

use super::{
    process::{self, Process},
    trace::Trace,
};
use crate::upstream::transport::{HttpBody, HttpRequest, HttpResponse, Transport, TransportError};

/// The fields in which each reply names its edition, and which reply of the origin's it is.
pub const EDITION: &str = "x-edition";
pub const SERIAL: &str = "x-serial";

/// Request fields that each reply repeats, to show whose request it answers.
pub const CLIENT: &str = "x-client";
pub const LANGUAGE: &str = "x-language";

#[derive(Clone, Debug)]
pub struct Object {
    pub has_etag: bool,
    pub has_ranges: bool,
    pub states_length: bool,
    pub varies: bool,
    pub quirk: Option<Quirk>,
    pub cache_control: &'static str,
    /// The length of each edition so far. The last is current.
    pub editions: Vec<u64>,
}

/// What an origin always does for an object. Unlike a fault, it excuses no failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quirk {
    EmptyHead,
    LabelsRanges200,
    CapsRanges,
    CompressesRanges,
    RefusesRanges,
    OverstatesRanges,
    ConfirmsAnything,
    NewEtagEachTime,
}

impl Quirk {
    pub const ALL: [Self; 8] = [
        Self::EmptyHead,
        Self::LabelsRanges200,
        Self::CapsRanges,
        Self::CompressesRanges,
        Self::RefusesRanges,
        Self::OverstatesRanges,
        Self::ConfirmsAnything,
        Self::NewEtagEachTime,
    ];

    /// Whether one request can still bring just one whole chunk.
    pub fn keeps_ranges(self) -> bool {
        matches!(self, Self::EmptyHead | Self::LabelsRanges200 | Self::ConfirmsAnything)
    }
}

#[derive(Clone)]
pub struct Origin(pub Arc<Mutex<State>>);

pub struct State {
    pub objects: Vec<Object>,
    /// For each object, how often each byte has been sent.
    pub sent: Vec<Vec<u8>>,
    pub serial: u64,
    /// The chance that a reply goes wrong.
    pub failure_rate: f64,
    /// Is told whom the next reply is for, and of which object, before that reply can be read.
    pub informant: Option<oneshot::Sender<(Arc<Process>, usize)>>,
    longest_delay_ms: u64,
    rng: fastrand::Rng,
    trace: Trace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    Refuses,
    Hangs,
    ServerError,
    TooManyRequests,
    BreaksOff,
    EndsEarly,
    IgnoresRange,
    SendsAnotherRange,
}

const FAULTS: [Fault; 8] = [
    Fault::Refuses,
    Fault::Hangs,
    Fault::ServerError,
    Fault::TooManyRequests,
    Fault::BreaksOff,
    Fault::EndsEarly,
    Fault::IgnoresRange,
    Fault::SendsAnotherRange,
];

impl Object {
    /// Whether the origin can be asked for more of an edition.
    pub fn is_resumable(&self) -> bool {
        self.has_etag && self.states_length && self.quirk != Some(Quirk::NewEtagEachTime)
    }
}

/// No two editions agree on more than a few bytes in a row.
pub fn content(object: usize, edition: usize, bytes: Range<u64>) -> Vec<u8> {
    let salt = (object as u64) << 48 | (edition as u64) << 32;
    bytes.map(|offset| ((salt | offset).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8).collect()
}

impl Origin {
    pub fn new(objects: Vec<Object>, longest_delay_ms: u64, rng: fastrand::Rng, trace: Trace) -> Self {
        let sent = vec![Vec::new(); objects.len()];
        Self(Arc::new(Mutex::new(State {
            objects,
            sent,
            serial: 0,
            failure_rate: 0.0,
            informant: None,
            longest_delay_ms,
            rng,
            trace,
        })))
    }

    async fn delay(&self) {
        let delay = {
            let state = &mut *self.0.lock();
            state.rng.u64(1..=state.longest_delay_ms)
        };
        sleep(Duration::from_millis(delay)).await;
    }

    async fn answer(self, request: HttpRequest) -> Result<HttpResponse, TransportError> {
        let fault = {
            let state = &mut *self.0.lock();
            state.rng.choice(FAULTS).filter(|_| state.rng.f64() < state.failure_rate)
        };
        // The edition is chosen between two delays, so replies may overtake each other.
        self.delay().await;
        let response = match fault {
            Some(Fault::Refuses) => Err(TransportError::NotConnected("refused", String::new())),
            Some(Fault::Hangs) => std::future::pending().await,
            _ => Ok(self.respond(&request, fault)),
        };
        self.delay().await;
        response
    }

    fn respond(&self, request: &HttpRequest, fault: Option<Fault>) -> HttpResponse {
        let state = &mut *self.0.lock();
        let number: usize = request.url.rsplit('/').next().and_then(|name| name.parse().ok()).expect("a known path");
        if let Some((informant, asker)) = state.informant.take().zip(process::current()) {
            let _ = informant.send((asker, number));
        }
        let object = &state.objects[number];
        let (edition, length) = (object.editions.len() - 1, object.editions[object.editions.len() - 1]);
        let has = |quirk| object.quirk == Some(quirk);
        let etag = format!("\"{edition}-{}\"", if has(Quirk::NewEtagEachTime) { state.serial } else { 0 });
        let is_current = |theirs| object.has_etag && (theirs == etag || has(Quirk::ConfirmsAnything));
        let range = request.headers.get("range").filter(|_| object.has_ranges && fault != Some(Fault::IgnoresRange));
        let (status, mut span) = match range.map(parse_range) {
            _ if fault == Some(Fault::ServerError) => (503, 0..0),
            _ if fault == Some(Fault::TooManyRequests) => (429, 0..0),
            _ if request.headers.get("if-none-match").is_some_and(is_current) => (304, 0..0),
            _ if request.method == "HEAD" && has(Quirk::EmptyHead) => (200, 0..0),
            Some(_) if has(Quirk::RefusesRanges) => (400, 0..0),
            Some(range) if range.start >= length => (416, 0..0),
            Some(range) if has(Quirk::CapsRanges) => (206, range.start..range.end.min(length).min(range.start + 700)),
            Some(range) => (206, range.start..range.end.min(length)),
            None => (200, 0..length),
        };
        if fault == Some(Fault::SendsAnotherRange) && status == 206 {
            span.start = state.rng.u64(..span.end);
        }

        state.serial += 1;
        let mut fields = vec![(EDITION, edition.to_string()), (SERIAL, state.serial.to_string())];
        fields.extend((status < 400).then(|| ("cache-control", object.cache_control.to_owned())));
        fields.extend([CLIENT, LANGUAGE].map(|name| (name, request.headers.get(name).unwrap_or("none").to_owned())));
        fields.extend(object.varies.then(|| ("vary", LANGUAGE.to_owned())));
        fields.extend(object.has_etag.then_some(("etag", etag)));
        fields.push(("surrogate-key", format!("all object-{number}")));
        fields.extend((status == 429).then(|| ("retry-after", "1".to_owned())));
        let (is_part, is_compressed) = (status == 206, status == 206 && has(Quirk::CompressesRanges));
        let last = || if has(Quirk::OverstatesRanges) { length } else { span.end - 1 };
        fields.extend(is_part.then(|| ("content-range", format!("bytes {}-{}/{length}", span.start, last()))));
        fields.extend(is_compressed.then(|| ("content-encoding", "gzip".to_owned())));
        let stated = ((object.states_length || status != 200) && !is_compressed).then_some(span.end - span.start);
        let status = if is_part && has(Quirk::LabelsRanges200) { 200 } else { status };
        if is_compressed {
            span = span.start + 1..span.end + 20;
        }
        fields.extend(stated.map(|length| ("content-length", length.to_string())));
        state.trace.note(format_args!(
            "origin: {} /{number} {range:?}: {status} of edition {edition} {fault:?}",
            request.method
        ));

        let (is_head, mut breaks) = (request.method == "HEAD", fault == Some(Fault::BreaksOff));
        if is_head {
            (span, breaks) = (0..0, false);
        } else if breaks || fault == Some(Fault::EndsEarly) && stated.is_some() && !span.is_empty() {
            // HTTP's framing shows any body that is shorter than its stated length.
            (span.end, breaks) = (state.rng.u64(span.start..=span.end.saturating_sub(1).max(span.start)), true);
        }
        let pieces =
            stream::unfold((self.clone(), span), move |(origin, span)| origin.next_piece(number, edition, span));
        let end = stream::iter(breaks.then(|| Err(io::ErrorKind::UnexpectedEof.into())));
        let body = HttpBody { length: if is_head { Some(0) } else { stated }, pieces: pieces.chain(end).boxed() };
        HttpResponse { status, headers: fields.into_iter().collect(), body }
    }

    async fn next_piece(
        self,
        object: usize,
        edition: usize,
        span: Range<u64>,
    ) -> Option<(io::Result<Bytes>, (Self, Range<u64>))> {
        if span.is_empty() {
            return None;
        }
        if self.0.lock().rng.bool() {
            self.delay().await;
        }
        let end = {
            let state = &mut *self.0.lock();
            let (end, sent) = (span.end.min(span.start + state.rng.u64(1..4000)), &mut state.sent[object]);
            sent.resize(sent.len().max(end as usize), 0);
            sent[span.start as usize..end as usize].iter_mut().for_each(|count| *count = count.saturating_add(1));
            end
        };
        Some((Ok(content(object, edition, span.start..end).into()), (self, end..span.end)))
    }
}

impl Transport for Origin {
    fn send(&self, request: HttpRequest) -> BoxFuture<'static, Result<HttpResponse, TransportError>> {
        self.clone().answer(request).boxed()
    }
}

fn parse_range(field: &str) -> Range<u64> {
    let (first, last) = field.trim_start_matches("bytes=").split_once('-').expect("a range");
    first.parse().expect("a first byte")..last.parse().map_or(u64::MAX, |last: u64| last + 1)
}
