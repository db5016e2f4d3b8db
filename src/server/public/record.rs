//! What the access log and a trace say of a request.

use std::{net::IpAddr, time::SystemTime};

use actix_http::{RequestHead, header::HeaderName};

use super::{
    body::Body,
    handler::Arrival,
    reply::{self, Response},
};
use crate::{
    object::Headers,
    telemetry::{Span, Tracer, access_log::Entry},
};

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_REQUEST_ID: usize = 128;

/// Makes the span the parent that `headers` name.
pub fn begin_trace(tracer: &Tracer, head: &RequestHead, headers: &mut Headers, client: IpAddr) -> Option<Span> {
    let mut span = tracer.begin(format!("{:.16}", head.method.as_str()), headers)?;
    span.set("http.request.method", head.method.to_string());
    span.set("url.path", format!("{:.500}", head.uri.path()));
    span.set("client.address", client.to_string());
    *headers = span.inject(headers);
    Some(span)
}

/// The span ends with the reply's body.
pub fn end_trace(mut span: Span, response: &mut Response) {
    span.set("http.response.status_code", i64::from(response.status().as_u16()));
    if let Some(status) = field(response, "cache-status") {
        span.set("ringside.cache_status", status);
    }
    if response.status().is_server_error() {
        span.fail(response.status());
    }
    if let Body::Streamed(streamed) = response.body() {
        streamed.trace.set(Some(span));
    }
}

/// Gives the reply the entry's id too. A trusted proxy's id is kept, so that both logs have the same.
pub fn entry(
    head: &RequestHead,
    headers: &Headers,
    arrival: Arrival,
    is_proxy: bool,
    span: Option<&Span>,
    response: &mut Response,
) -> Entry {
    let given = headers.get(REQUEST_ID.as_str()).filter(|id| is_proxy && (1..=MAX_REQUEST_ID).contains(&id.len()));
    let request_id = given.map_or_else(|| format!("{:032x}", fastrand::u128(..)), str::to_owned);
    reply::set(response, REQUEST_ID, request_id.clone());
    Entry {
        time: humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
        request_id,
        trace_id: span.map(Span::trace_id),
        client: arrival.client,
        method: format!("{:.16}", head.method.as_str()),
        host: format!("{:.255}", head.uri.host().or_else(|| headers.get("host")).unwrap_or("")),
        path: format!("{:.2000}", head.uri.path()),
        range: headers.get("range").map(|range| format!("{range:.100}")),
        status: response.status().as_u16(),
        length: response.body().length(),
        cache: field(response, "x-cache"),
        first_byte_ms: arrival.began.elapsed().as_micros() as f64 / 1000.0,
    }
}

fn field(response: &Response, name: &str) -> Option<String> {
    response.headers().get_all(name).last()?.to_str().ok().map(str::to_owned)
}
