//! Reads an origin's response as metadata and the place of its bytes in the object.

use std::{
    ops::Range,
    time::{Duration, UNIX_EPOCH},
};

use crate::{
    config::{Identity, LifetimeSettings},
    object::{ChunkSize, Headers, ObjectMeta, PurgeVector, Request, Verification, Version},
    upstream::{
        Timing,
        freshness::{Exchange, Uncacheable, date},
    },
};

/// Fields that the cache works out afresh for each reply.
const NOT_STORED: [&str; 5] = ["content-length", "age", "accept-ranges", "x-cache", "x-data-source"];

/// Fields that describe the stored bytes, which a 304 therefore cannot change.
const NOT_RENEWED: [&str; 3] = ["content-encoding", "content-range", "etag"];

/// What came, short of the body.
#[derive(Clone, Copy)]
pub struct ResponseHead<'a> {
    pub status: u16,
    pub headers: &'a Headers,
    /// The length of the body, or for a HEAD the length that a GET would have.
    pub length: Option<u64>,
    pub timing: Timing,
}

/// What an object's metadata takes from elsewhere than the response.
pub struct Context<'a> {
    pub request: &'a Request,
    pub purge_vector: &'a PurgeVector,
    pub identity: Identity,
    pub lifetimes: &'a LifetimeSettings,
    /// For a reply that nothing identifies. It is random, so the caller draws it.
    pub one_fill: Version,
}

pub struct Described {
    pub meta: ObjectMeta,
    /// The bytes of the object that the body holds.
    pub span: Range<u64>,
    pub sharing: Result<(), Uncacheable>,
}

/// The bytes of the object that the body holds, and the object's length. `None` if the response contradicts itself.
pub fn extent(response: ResponseHead<'_>) -> Option<(Range<u64>, Option<u64>)> {
    if response.status != 206 {
        return Some((0..response.length.unwrap_or(u64::MAX), response.length));
    }
    let (span, length) = content_range(response.headers.get("content-range")?)?;
    response.length.is_none_or(|sent| sent == span.end - span.start).then_some((span, length))
}

/// `None` if the response contradicts itself, or the object is too long to count its chunks.
pub fn describe(response: ResponseHead<'_>, context: &Context<'_>) -> Option<Described> {
    let timing = response.timing;
    let (span, length) = extent(response)?;
    if length.is_some_and(|length| length > ChunkSize::MAX_OBJECT) {
        return None;
    }
    let headers = dated(&response.headers.end_to_end(&NOT_STORED), timing);
    let (status, headers) = match response.status {
        206 => (200, headers.end_to_end(&["content-range"])),
        status => (status, headers),
    };

    let request = context.request;
    let variant = ObjectMeta::variant_of(&headers, &request.headers);
    let version =
        length.filter(|_| status == 200).zip(identity(&headers, context.identity)).map(|(length, validator)| {
            let encoding = headers.get("content-encoding").unwrap_or("");
            Version::derived(
                &request.key,
                &[&length.to_be_bytes(), validator.as_bytes(), encoding.as_bytes(), &variant.unwrap_or_default()],
            )
        });
    let freshness =
        Exchange { request: &request.headers, status, reply: response.headers, timing }.freshness(context.lifetimes);
    let meta = ObjectMeta {
        key: request.key.clone(),
        version: version.unwrap_or(context.one_fill),
        status,
        headers,
        length,
        variant,
        freshness: freshness.unwrap_or(timing.dated()),
        purge_vector: context.purge_vector.clone(),
        verification: Verification::NotRequired,
    };
    Some(Described { meta, span, sharing: freshness.map(drop) })
}

/// `stale`, brought up to date by a 304. `None` if it may no longer be shared.
pub fn renew(stale: &ObjectMeta, response: ResponseHead<'_>, context: &Context<'_>) -> Option<ObjectMeta> {
    let (request, timing) = (&context.request.headers, response.timing);
    let judged = stale.headers.updated_by(&dated(&response.headers.end_to_end(&NOT_RENEWED), timing));
    let exchange = Exchange { request, status: stale.status, reply: &judged, timing };
    let freshness = exchange.freshness(context.lifetimes).ok()?;
    let headers = judged.end_to_end(&NOT_STORED);
    (ObjectMeta::variant_of(&headers, request) == stale.variant).then(|| ObjectMeta {
        headers,
        freshness,
        purge_vector: context.purge_vector.clone(),
        ..stale.clone()
    })
}

/// What, beside the length, proves that two responses hold the same bytes.
fn identity(headers: &Headers, rule: Identity) -> Option<&str> {
    match (rule, headers.get("etag")) {
        (Identity::Length, _) => Some(""),
        (Identity::Validator, Some(etag)) => (!etag.starts_with("W/") && !etag.is_empty()).then_some(etag),
        // A file changed within the last second could change again unnoticed.
        (Identity::Validator, None) => {
            (date(headers, "last-modified")? < date(headers, "date")?).then(|| headers.get("last-modified"))?
        }
    }
}

fn dated(headers: &Headers, timing: Timing) -> Headers {
    if headers.contains("date") {
        return headers.clone();
    }
    let requested = UNIX_EPOCH + Duration::from_millis(timing.requested_ms);
    headers.updated_by(&[("date", httpdate::fmt_http_date(requested))].into_iter().collect())
}

/// The span and, if it is stated, the length in `bytes first-last/length`.
fn content_range(field: &str) -> Option<(Range<u64>, Option<u64>)> {
    let (span, length) = field.strip_prefix("bytes")?.trim_start().split_once('/')?;
    let (first, last) = span.split_once('-')?;
    let span = first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?;
    let length = if length == "*" { None } else { Some(length.parse().ok()?) };
    (!span.is_empty() && length.is_none_or(|length| span.end <= length)).then_some((span, length))
}

#[cfg(test)]
mod tests {
    use super::content_range;

    #[test]
    fn only_a_consistent_content_range_is_accepted() {
        assert_eq!(content_range("bytes 5-9/10"), Some((5..10, Some(10))));
        assert_eq!(content_range("bytes 5-9/*"), Some((5..10, None)));
        for wrong in ["bytes 5-10/10", "bytes 9-5/10", "bytes */10", "items 5-9/10", "bytes 0-18446744073709551615/*"] {
            assert_eq!(content_range(wrong), None, "{wrong}");
        }
    }
}
