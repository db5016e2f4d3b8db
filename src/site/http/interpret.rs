//! Turns an origin's response into metadata and the place of its bytes in the object.

use std::ops::Range;

use crate::{
    clock,
    config::{Identity, SiteSettings},
    object::{ChunkSize, Freshness, Headers, ObjectMeta, Verification, Version},
    site::Fetch,
    upstream::{
        Response,
        freshness::{Exchange, Uncacheable, date},
    },
};

/// Fields that the cache works out afresh for each reply.
const NOT_STORED: [&str; 5] = ["content-length", "age", "accept-ranges", "x-cache", "x-data-source"];

/// Fields that describe the stored bytes, which a 304 therefore cannot change.
const NOT_RENEWED: [&str; 3] = ["content-encoding", "content-range", "etag"];

pub struct Interpreted {
    pub meta: ObjectMeta,
    /// The bytes of the object that the body holds.
    pub span: Range<u64>,
    pub sharing: Result<(), Uncacheable>,
}

/// `None` if the response contradicts itself.
pub fn interpret(response: &Response, fetch: &Fetch, site: &SiteSettings, sent_ms: u64) -> Option<Interpreted> {
    let mut headers = dated(&response.headers.end_to_end(&NOT_STORED));
    let (status, length, span) = if response.status == 206 {
        let (span, length) = content_range(response.headers.get("content-range")?)?;
        if response.length.is_some_and(|sent| sent != span.end - span.start) {
            return None;
        }
        headers = headers.end_to_end(&["content-range"]);
        (200, length, span)
    } else {
        (response.status, response.length, 0..response.length.unwrap_or(u64::MAX))
    };
    if length.is_some_and(|length| length > ChunkSize::MAX_OBJECT) {
        return None;
    }

    let request = &fetch.request;
    let variant = ObjectMeta::variant_of(&headers, &request.headers);
    let version = length.filter(|_| status == 200).zip(identity(&headers, site)).map(|(length, validator)| {
        let encoding = headers.get("content-encoding").unwrap_or("");
        Version::derived(
            &request.key,
            &[&length.to_be_bytes(), validator.as_bytes(), encoding.as_bytes(), &variant.unwrap_or_default()],
        )
    });
    let received_ms = clock::unix_millis();
    let freshness =
        Exchange { request: &request.headers, status, reply: &response.headers, sent_ms, received_ms }.freshness(site);
    let meta = ObjectMeta {
        key: request.key.clone(),
        version: version.unwrap_or_else(Version::of_one_fill),
        status,
        headers,
        length,
        variant,
        freshness: *freshness.as_ref().unwrap_or(&Freshness { requested_ms: received_ms, ..Freshness::default() }),
        purge_vector: fetch.purge_vector.clone(),
        verification: Verification::NotRequired,
    };
    Some(Interpreted { meta, span, sharing: freshness.map(drop) })
}

/// `stale`, brought up to date by a 304. `None` if it may no longer be shared.
pub fn renew(
    stale: &ObjectMeta,
    response: &Response,
    fetch: &Fetch,
    site: &SiteSettings,
    sent_ms: u64,
) -> Option<ObjectMeta> {
    let judged = stale.headers.updated_by(&dated(&response.headers.end_to_end(&NOT_RENEWED)));
    let request = &fetch.request.headers;
    let exchange =
        Exchange { request, status: stale.status, reply: &judged, sent_ms, received_ms: clock::unix_millis() };
    let freshness = exchange.freshness(site).ok()?;
    let headers = judged.end_to_end(&NOT_STORED);
    (ObjectMeta::variant_of(&headers, request) == stale.variant).then(|| ObjectMeta {
        headers,
        freshness,
        purge_vector: fetch.purge_vector.clone(),
        ..stale.clone()
    })
}

/// What, beside the length, proves that two responses hold the same bytes.
fn identity<'a>(headers: &'a Headers, site: &SiteSettings) -> Option<&'a str> {
    match (site.identity, headers.get("etag")) {
        (Identity::Length, _) => Some(""),
        (Identity::Validator, Some(etag)) => (!etag.starts_with("W/") && !etag.is_empty()).then_some(etag),
        // A file changed within the last second could change again unnoticed.
        (Identity::Validator, None) => {
            (date(headers, "last-modified")? < date(headers, "date")?).then(|| headers.get("last-modified"))?
        }
    }
}

fn dated(headers: &Headers) -> Headers {
    if headers.contains("date") {
        return headers.clone();
    }
    headers.updated_by(&[("date", httpdate::fmt_http_date(std::time::SystemTime::now()))].into_iter().collect())
}

/// The span and, if it is stated, the length in `bytes first-last/length`.
pub fn content_range(field: &str) -> Option<(Range<u64>, Option<u64>)> {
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
