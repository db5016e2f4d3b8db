//! Reads an origin's response as metadata and the place of its bytes in the object.

use std::{
    collections::BTreeSet,
    ops::Range,
    time::{Duration, UNIX_EPOCH},
};

use super::{
    Form,
    hops::{Hop, restricted},
};
use crate::{
    config::Identity,
    object::{ChunkSize, Headers, ObjectMeta, PurgeVector, Request, Verification, Version},
    upstream::{
        Timing,
        freshness::{Exchange, Lifetimes, Uncacheable, date},
    },
};

/// Fields that the cache works out afresh for each reply.
const NOT_STORED: [&str; 5] = ["content-length", "age", "accept-ranges", "x-cache", "x-data-source"];

/// Fields that describe the stored bytes, which a 304 therefore cannot change.
const NOT_RENEWED: [&str; 3] = ["content-encoding", "content-range", "etag"];

/// What a 304 renews if its other fields are meant for its own request alone.
const OF_FRESHNESS: [&[u8]; 6] = [b"age", b"cache-control", b"cdn-cache-control", b"date", b"expires", b"set-cookie"];

/// Request fields that change only the CORS fields of a reply. Some origins name them in `Vary` only when they are sent.
const OF_CORS: [&[u8]; 3] = [b"origin", b"access-control-request-method", b"access-control-request-headers"];

/// What came, short of the body.
#[derive(Clone, Copy)]
pub struct ResponseHead<'a> {
    pub status: u16,
    pub headers: &'a Headers,
    /// The length of the body, or for a HEAD the length that a GET would have.
    pub length: Option<u64>,
    pub timing: Timing,
    pub hops: &'a [Hop],
}

/// What an object's metadata takes from elsewhere than the response.
pub struct Context<'a> {
    pub request: &'a Request,
    pub purge_vector: &'a PurgeVector,
    /// Absent if the origin's validators have proved to identify nothing.
    pub identity: Option<Identity>,
    pub lifetimes: &'a Lifetimes,
    /// For a reply that nothing identifies. It is random, so the caller draws it.
    pub one_fill: Version,
}

pub struct Described {
    pub meta: ObjectMeta,
    /// The bytes of the object that the body holds.
    pub span: Range<u64>,
    pub sharing: Result<(), Uncacheable>,
}

pub enum Renewal {
    Renewed(ObjectMeta),
    /// The 304 is about other bytes than those that are stored.
    Mistaken,
    Uncacheable(Uncacheable),
}

/// Whether the body is a range. Some origins send one with the status 200.
pub fn is_partial(form: &Form, response: ResponseHead<'_>) -> bool {
    let is_mislabelled = || {
        let Some((span, length)) = response.headers.get("content-range").and_then(content_range) else { return false };
        let is_all = length.is_some() && (Some(span.end - span.start) == length || response.length == length);
        !is_all && (form.is_ranged() || response.length.is_none_or(|sent| sent == span.end - span.start))
    };
    // A range that cannot be read is no reason to take the body for the whole.
    let is_doubtful = || {
        form.is_ranged()
            && response
                .headers
                .get("content-range")
                .is_some_and(|field| field.starts_with("bytes") && content_range(field).is_none())
    };
    response.status == 206 || response.status == 200 && (is_mislabelled() || is_doubtful())
}

/// The bytes of the object that the body holds, and the object's length. `None` if the response contradicts itself.
pub fn extent(form: &Form, response: ResponseHead<'_>) -> Option<(Range<u64>, Option<u64>)> {
    if !is_partial(form, response) {
        return Some((0..response.length.unwrap_or(u64::MAX), response.length));
    }
    let (span, length) = content_range(response.headers.get("content-range")?)?;
    // Without a length, nothing shows whether the range was cut before or after it was compressed.
    let fits = response.length.map_or(encoding(response.headers).is_empty(), |sent| sent == span.end - span.start);
    fits.then_some((span, length))
}

/// `None` if the response contradicts itself, or the object is too long to count its chunks.
pub fn describe(form: &Form, response: ResponseHead<'_>, context: &Context<'_>) -> Option<Described> {
    let (request, timing) = (context.request, response.timing);
    let (span, length) = extent(form, response)?;
    if length.is_some_and(|length| length > ChunkSize::MAX_OBJECT) {
        return None;
    }
    let status = if response.status == 206 { 200 } else { response.status };
    let judged = restricted(response.headers.clone(), status, response, &request.headers, context.lifetimes);
    let mut headers = dated(&judged.end_to_end(&NOT_STORED), timing);
    if status == 200 && headers.get("content-range").and_then(content_range).is_some() {
        // A checksum that comes with a part may be of that part.
        let is_whole = span == (0..length.unwrap_or(u64::MAX));
        headers = headers
            .iter()
            .filter(|(name, _)| *name != b"content-range" && (is_whole || !Headers::is_checksum(name)))
            .collect();
    }

    let (variant, is_from_head) = (ObjectMeta::variant_of(&headers, &request.headers), *form == Form::Head);
    // Many origins give a HEAD the length of its own empty body.
    let stated = length.filter(|&length| status == 200 && !(is_from_head && length == 0));
    let version = stated.and_then(|length| version(&headers, length, variant, response, context));
    let freshness = Exchange { request: &request.headers, status, reply: &judged, timing }.freshness(context.lifetimes);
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
        is_from_head,
    };
    Some(Described { meta, span, sharing: freshness.map(drop) })
}

/// Whether `sent` describes the bytes of `known`, although it may name other fields in `Vary`.
pub fn is_same_version(
    known: &ObjectMeta,
    sent: &ObjectMeta,
    response: ResponseHead<'_>,
    context: &Context<'_>,
) -> bool {
    let as_known = || version(&sent.headers, sent.length?, known.variant, response, context);
    // A strong ETag is one representation's alone, but a date or a length may be all of theirs.
    let is_named = context.identity == Some(Identity::Validator) && sent.headers.contains("etag");
    known.version == sent.version
        || (is_named || vary_alike(&known.headers, &sent.headers)) && as_known() == Some(known.version)
}

/// The fields that ask whether `stale` is still current.
pub fn conditions(stale: &ObjectMeta, identity: Option<Identity>) -> impl Iterator<Item = (&'static str, &str)> {
    let etag = stale.headers.get("etag");
    // Some origins go by the date if they are given both, and a date is good only to the second.
    let is_dated = identity == Some(Identity::Length) || etag.is_none() && settled_date(&stale.headers).is_some();
    let modified = stale.headers.get("last-modified").filter(|_| is_dated);
    etag.map(|etag| ("if-none-match", etag)).into_iter().chain(modified.map(|date| ("if-modified-since", date)))
}

/// `stale`, brought up to date by a 304.
pub fn renew(stale: &ObjectMeta, response: ResponseHead<'_>, context: &Context<'_>) -> Renewal {
    let (request, timing) = (&context.request.headers, response.timing);
    if context.identity != Some(Identity::Length) && !confirms(stale, response, context) {
        return Renewal::Mistaken;
    }
    let mut news = dated(&response.headers.end_to_end(&NOT_RENEWED), timing);
    let renewed =
        |news: &Headers| restricted(stale.headers.updated_by(news), stale.status, response, request, context.lifetimes);
    let mut judged = renewed(&news);
    if ObjectMeta::variant_of(&judged, request) != stale.variant {
        if !vary_alike(&stale.headers, &judged) {
            return Renewal::Mistaken;
        }
        news = news.iter().filter(|(name, _)| OF_FRESHNESS.contains(name)).collect();
        let vary = stale.headers.iter().filter(|(name, _)| *name == b"vary");
        let unvaried = renewed(&news).end_to_end(&["vary"]);
        judged = unvaried.updated_by(&vary.collect());
    }
    match (Exchange { request, status: stale.status, reply: &judged, timing }).freshness(context.lifetimes) {
        Ok(freshness) => Renewal::Renewed(ObjectMeta {
            headers: judged.end_to_end(&NOT_STORED),
            freshness,
            purge_vector: context.purge_vector.clone(),
            ..stale.clone()
        }),
        Err(refusal) => Renewal::Uncacheable(refusal),
    }
}

fn confirms(stale: &ObjectMeta, response: ResponseHead<'_>, context: &Context<'_>) -> bool {
    let has_etag = stale.headers.contains("etag") || response.headers.contains("etag");
    let validator = if has_etag { "etag" } else { "last-modified" };
    let [stored, confirmed] = [&stale.headers, response.headers].map(|headers| headers.get(validator).map(opaque));
    let is_from_the_same_place = || {
        stale.length.and_then(|length| version(&stale.headers, length, stale.variant, response, context))
            == Some(stale.version)
    };
    (confirmed.is_none() || confirmed == stored) && (response.hops.is_empty() || is_from_the_same_place())
}

/// A validator holds only for the URL that gave it, so the path to which redirects have led counts too.
fn version(
    headers: &Headers,
    length: u64,
    variant: Option<[u8; 16]>,
    response: ResponseHead<'_>,
    context: &Context<'_>,
) -> Option<Version> {
    let (validator, encoding) = (identity(headers, context.identity?)?, headers.get("content-encoding").unwrap_or(""));
    let place = response.hops.last().filter(|_| context.identity == Some(Identity::Validator)).map(|hop| &*hop.path);
    let evidence = [
        &length.to_be_bytes(),
        validator.as_bytes(),
        encoding.as_bytes(),
        &variant.unwrap_or_default(),
        place.unwrap_or("").as_bytes(),
    ];
    Some(Version::derived(&context.request.key, &evidence[..4 + usize::from(place.is_some())]))
}

/// What, beside the length, proves that two responses hold the same bytes.
fn identity(headers: &Headers, rule: Identity) -> Option<&str> {
    match (rule, headers.get("etag")) {
        (Identity::Length, _) => Some(""),
        (Identity::Validator, Some(etag)) => (!etag.starts_with("W/") && !etag.is_empty()).then_some(etag),
        (Identity::Validator, None) => settled_date(headers),
    }
}

/// `Last-Modified`, unless the file was changed within the last second, and so could change again unnoticed.
fn settled_date(headers: &Headers) -> Option<&str> {
    (date(headers, "last-modified")? < date(headers, "date")?).then(|| headers.get("last-modified"))?
}

fn opaque(validator: &str) -> &str {
    validator.trim_start_matches("W/").trim_matches('"')
}

fn encoding(headers: &Headers) -> &str {
    headers.get("content-encoding").filter(|encoding| !encoding.eq_ignore_ascii_case("identity")).unwrap_or("")
}

/// Whether two replies vary by the same fields, those of CORS aside.
fn vary_alike(one: &Headers, other: &Headers) -> bool {
    let names = |headers: &Headers| {
        let names = headers.list("vary").map(<[u8]>::to_ascii_lowercase);
        names.filter(|name| !OF_CORS.contains(&&name[..])).collect::<BTreeSet<_>>()
    };
    names(one) == names(other)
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
