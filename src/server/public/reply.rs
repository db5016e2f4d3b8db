//! The status lines and headers of replies.

use http::{Method, StatusCode};

use super::{body::Body, handler::Incoming, response::Response};
use crate::{
    clock,
    object::{CacheResult, Failure, FailureKind, Headers, ObjectMeta, Outcome, Tier},
};

/// The fields that a 304 repeats (RFC 9110, section 15.4.5), and a cookie meant for this client.
const IN_NOT_MODIFIED: [&[u8]; 8] =
    [b"cache-control", b"content-location", b"date", b"etag", b"expires", b"last-modified", b"set-cookie", b"vary"];

const EXPOSED: &str = "accept-ranges, cache-status, content-length, content-range, etag, x-cache, x-data-source";

/// A reply of this node's own, which no cache should keep.
pub fn text(status: StatusCode, message: impl std::fmt::Display) -> Response {
    let mut response = Response::new(status, Body::Whole(format!("{message}\n").into()));
    response.set("content-type", "text/plain; charset=utf-8");
    response.set("x-content-type-options", "nosniff");
    response.set("cache-control", "no-store");
    response
}

pub fn only_reads() -> Response {
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, "expected GET or HEAD");
    response.set("allow", "GET, HEAD");
    response
}

pub fn json(status: StatusCode, value: &impl serde::Serialize) -> Response {
    let mut response = Response::new(status, Body::Whole(serde_json::to_vec(value).unwrap_or_default().into()));
    response.set("content-type", "application/json; charset=utf-8");
    response.set("x-content-type-options", "nosniff");
    response
}

pub fn json_failure(failure: &Failure) -> Response {
    let body = serde_json::json!({ "type": "exception", "message": failure.detail });
    let mut response = json(status(failure.http_status()), &body);
    response.set("cache-control", "no-store");
    if failure.http_status() == 503 {
        response.set("retry-after", "1");
    }
    response
}

pub fn failure(failure: &Failure) -> Response {
    let mut response = text(status(failure.http_status()), failure);
    response.set("cache-status", "ringside; fwd=miss; reason=error");
    match (failure.kind, failure.retry_after) {
        (FailureKind::Overloaded, _) => response.set("retry-after", "1"),
        (FailureKind::Changed, _) | (_, None) => {}
        (_, Some(seconds)) => response.set_number("Retry-After", seconds.into()),
    }
    response
}

pub fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).ok().filter(|status| !status.is_informational()).unwrap_or(StatusCode::BAD_GATEWAY)
}

/// A reply with those of `headers` that `keep` passes.
pub fn with_headers(code: u16, headers: &Headers, keep: impl Fn(&[u8]) -> bool, body: Body) -> Response {
    let mut response = Response::new(status(code), body);
    headers
        .iter()
        .filter(|(name, _)| keep(name) && !Headers::is_tag_list(name))
        .for_each(|(name, value)| response.append(name, value));
    response
}

pub fn of_object(code: u16, meta: &ObjectMeta, keep: impl Fn(&[u8]) -> bool, body: Body) -> Response {
    let mut response = with_headers(code, &meta.headers, keep, body);
    if meta.status == 200 {
        response.set_literal("Accept-Ranges", "bytes");
    }
    response
}

pub fn not_modified(meta: &ObjectMeta) -> Response {
    with_headers(304, &meta.headers, |name| IN_NOT_MODIFIED.contains(&name), Body::Absent(None))
}

/// Says where the first chunk came from, how old the object is, and why it is not stored.
pub fn add_outcome(
    response: &mut Response,
    Outcome { result, tier, kept }: Outcome,
    meta: Option<&ObjectMeta>,
    unstored: Option<&str>,
) {
    macro_rules! with_tier {
        ($parameters:literal) => {
            match tier {
                Tier::Memory => concat!("ringside; ", $parameters, "; detail=memory"),
                Tier::Disk => concat!("ringside; ", $parameters, "; detail=disk"),
                Tier::Peer => concat!("ringside; ", $parameters, "; detail=peer"),
                Tier::Origin => concat!("ringside; ", $parameters, "; detail=origin"),
            }
        };
    }
    let (x_cache, cache_status) = match result {
        CacheResult::Hit => ("hit", with_tier!("hit")),
        CacheResult::Stale => ("hit", with_tier!("hit; ttl=-1")),
        CacheResult::Revalidated => ("hit", with_tier!("fwd=stale; fwd-status=304")),
        CacheResult::Miss => ("miss", with_tier!("fwd=miss")),
        CacheResult::Pending => ("pending", with_tier!("fwd=miss; collapsed")),
        CacheResult::Pass => ("miss", with_tier!("fwd=bypass")),
    };
    response.set_literal("X-Cache", x_cache);
    response.set_literal("X-Data-Source", if kept { "local" } else { "external" });
    match unstored {
        Some(reason) => response.append("cache-status", format!("{cache_status}; reason={reason}")),
        None => response.append("cache-status", cache_status),
    }
    if let Some(meta) = meta.filter(|_| result != CacheResult::Pass) {
        response.set_number("Age", meta.freshness.age(clock::unix_millis()));
    }
}

/// The value for `Access-Control-Allow-Origin`, if the site allows this request's origin.
fn allowed_origin<'a>(incoming: &Incoming<'a>) -> Option<&'a str> {
    let allowed = incoming.site.settings.cors_origins();
    if allowed.iter().any(|origin| origin == "*") {
        return Some("*");
    }
    let origin = incoming.headers.get("origin")?;
    let is_name =
        |name: &str| !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
    let fits = |pattern: &String| match pattern.trim_end_matches('/').split_once('*') {
        Some((scheme, domain)) => {
            origin.strip_prefix(scheme).and_then(|host| host.strip_suffix(domain)).is_some_and(is_name)
        }
        None => pattern.trim_end_matches('/') == origin,
    };
    allowed.iter().any(fits).then_some(origin)
}

/// The answer to a CORS preflight, if this is one and the site has CORS settings of its own.
pub fn preflight(incoming: &Incoming<'_>) -> Option<Response> {
    let asked = |name| incoming.headers.get(name);
    if incoming.method != Method::OPTIONS || incoming.site.settings.cors_origins().is_empty() {
        return None;
    }
    let mut response = Response::new(StatusCode::NO_CONTENT, Body::Absent(None));
    response.set("access-control-allow-methods", asked("access-control-request-method")?);
    if let Some(headers) = asked("access-control-request-headers") {
        response.set("access-control-allow-headers", headers);
    }
    response.set("access-control-max-age", "600");
    response.set("vary", "Access-Control-Request-Method, Access-Control-Request-Headers");
    Some(response)
}

pub fn add_site_headers(response: &mut Response, incoming: &Incoming<'_>) {
    let settings = &incoming.site.settings;
    if !settings.cors_origins().is_empty() {
        response.remove("access-control-allow-origin");
        let allowed = allowed_origin(incoming);
        if allowed != Some("*") {
            response.append("vary", "Origin");
        }
        if let Some(origin) = allowed {
            response.set("access-control-allow-origin", origin);
            response.set("access-control-expose-headers", EXPOSED);
        }
    }
    for (name, value) in &settings.headers {
        // A year's lifetime meant for the content must not stick to a passing error.
        if !name.eq_ignore_ascii_case("cache-control") || response.status.as_u16() < 400 {
            response.set(name, value);
        }
    }
}
