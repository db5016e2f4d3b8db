//! What the metrics, the access log and a trace say of a request.

use std::time::{Instant, SystemTime};

use super::{
    Front,
    connection::Connection,
    handler::{Arrival, Head},
    response::Response,
};
use crate::{
    object::Failure,
    telemetry::{Span, access_log::Entry},
};

const REQUEST_ID: &str = "x-request-id";
const MAX_REQUEST_ID: usize = 128;

/// nginx's status for a client that left before the reply's head.
const CLIENT_LEFT: u16 = 499;

/// Lasts as long as the exchange, and is written when it ends, however that comes about.
pub struct Record<'a> {
    front: &'a Front,
    pub arrival: Arrival,
    /// The bytes of the body that the connection has taken.
    pub sent: u64,
    span: Option<Box<Span>>,
    entry: Option<Box<Entry>>,
}

impl<'a> Record<'a> {
    /// Makes its span the parent that `head` names.
    pub fn begin(front: &'a Front, connection: &Connection, head: &mut Head<'_>) -> Self {
        let (began, client) = (Instant::now(), front.client_address(connection, &head.headers));
        let method = || format!("{:.16}", head.method.as_str());
        let mut span =
            front.node.tracer.as_ref().and_then(|tracer| tracer.begin(method(), &head.headers)).map(Box::new);
        if let Some(span) = &mut span {
            span.set("http.request.method", head.method.to_string());
            span.set("url.path", format!("{:.500}", head.shown_path()));
            span.set("client.address", client.to_string());
            head.headers = span.inject(&head.headers);
        }
        let entry = front.access_log.is_some().then(|| {
            // A trusted proxy's id is kept, so that both logs have the same.
            let is_kept = |id: &&str| connection.is_proxy && (1..=MAX_REQUEST_ID).contains(&id.len());
            let given = head.headers.get(REQUEST_ID).filter(is_kept);
            Box::new(Entry {
                time: String::new(),
                request_id: given.map_or_else(|| format!("{:032x}", fastrand::u128(..)), str::to_owned),
                trace_id: span.as_deref().map(Span::trace_id),
                client,
                method: format!("{:.16}", head.method.as_str()),
                host: format!("{:.255}", head.authority()),
                path: format!("{:.2000}", head.shown_path()),
                range: head.headers.get("range").map(|range| format!("{range:.100}")),
                status: CLIENT_LEFT,
                length: 0,
                cache: None,
                first_byte_ms: None,
            })
        });
        Self { front, arrival: Arrival { began, client, is_traced: span.is_some() }, sent: 0, span, entry }
    }

    /// Sees the reply just before its head goes out, and gives it its date and the entry's id.
    pub fn note_reply(&mut self, response: &mut Response) {
        let status = response.status;
        response.date();
        self.front.node.metrics.responses(status.as_u16()).inc();
        if let Some(entry) = &mut self.entry {
            response.set(REQUEST_ID, &entry.request_id);
            (entry.status, entry.cache) = (status.as_u16(), response.get("x-cache").map(str::to_owned));
            entry.first_byte_ms = Some(self.arrival.began.elapsed().as_micros() as f64 / 1000.0);
        }
        if let Some(span) = &mut self.span {
            span.set("http.response.status_code", i64::from(status.as_u16()));
            response.get("cache-status").inspect(|status| span.set("ringside.cache_status", status.to_string()));
            if status.is_server_error() {
                span.fail(status);
            }
        }
    }

    /// The body has broken off.
    pub fn note_failure(&mut self, failure: &Failure) {
        self.front.node.metrics.failed_requests.inc();
        self.span.iter_mut().for_each(|span| span.fail(failure));
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        if let Some((log, entry)) = self.front.access_log.as_ref().zip(self.entry.take()) {
            let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
            log.send(Entry { time, length: self.sent, ..*entry });
        }
    }
}
