//! The status lines and headers of replies.

use actix_http::{
    Method, StatusCode,
    header::{self, HeaderName, HeaderValue},
};
use bytes::Bytes;

use super::{body::Body, handler::Incoming};
use crate::{
    clock,
    object::{CacheResult, Failure, FailureKind, Headers, ObjectMeta, Outcome, Tier},
};

pub type Response = actix_http::Response<Body>;

/// The fields that a 304 repeats (RFC 9110, section 15.4.5), and a cookie meant for this client.
const IN_NOT_MODIFIED: [&[u8]; 8] =
    [b"cache-control", b"content-location", b"date", b"etag", b"expires", b"last-modified", b"set-cookie", b"vary"];

const EXPOSED: &str = "accept-ranges, cache-status, content-length, content-range, etag, x-cache, x-data-source";

pub fn set(response: &mut Response, name: HeaderName, value: impl Into<Bytes>) {
    if let Ok(value) = HeaderValue::from_maybe_shared(value.into()) {
        response.headers_mut().insert(name, value);
    }
}

/// A reply of this node's own, which no cache should keep.
pub fn text(status: StatusCode, message: impl std::fmt::Display) -> Response {
    let mut response = Response::with_body(status, Body::Whole(format!("{message}\n").into()));
    set(&mut response, header::CONTENT_TYPE, "text/plain; charset=utf-8");
    set(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    set(&mut response, header::CACHE_CONTROL, "no-store");
    response
}

pub fn json(status: StatusCode, value: &impl serde::Serialize) -> Response {
    let mut response = Response::with_body(status, Body::Whole(serde_json::to_vec(value).unwrap_or_default().into()));
    set(&mut response, header::CONTENT_TYPE, "application/json; charset=utf-8");
    set(&mut response, header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    response
}

pub fn json_failure(failure: &Failure) -> Response {
    let body = serde_json::json!({ "type": "exception", "message": failure.detail });
    let mut response = json(status(failure.http_status()), &body);
    set(&mut response, header::CACHE_CONTROL, "no-store");
    if failure.http_status() == 503 {
        set(&mut response, header::RETRY_AFTER, "1");
    }
    response
}

pub fn failure(failure: &Failure) -> Response {
    let mut response = text(status(failure.http_status()), failure);
    if failure.kind == FailureKind::Overloaded {
        set(&mut response, header::RETRY_AFTER, "1");
    }
    response
}

pub fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).ok().filter(|status| !status.is_informational()).unwrap_or(StatusCode::BAD_GATEWAY)
}

/// A reply with those of `headers` that `keep` passes and that are valid HTTP.
pub fn with_headers(code: u16, headers: &Headers, keep: impl Fn(&[u8]) -> bool, body: Body) -> Response {
    let is_close_delimited = matches!(&body, Body::Streamed(streamed) if streamed.is_close_delimited);
    let mut response = Response::with_body(status(code), body);
    if is_close_delimited {
        response.head_mut().no_chunking(true);
        response.head_mut().set_connection_type(actix_http::ConnectionType::Close);
    }
    let fields = response.headers_mut();
    for (name, value) in headers.iter().filter(|(name, _)| keep(name)) {
        if let (Ok(name), Ok(value)) =
            (HeaderName::from_bytes(name), HeaderValue::from_maybe_shared(headers.share(value)))
        {
            fields.append(name, value);
        }
    }
    response
}

pub fn of_object(code: u16, meta: &ObjectMeta, keep: impl Fn(&[u8]) -> bool, body: Body) -> Response {
    let mut response = with_headers(code, &meta.headers, keep, body);
    if meta.status == 200 {
        response.headers_mut().insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    response
}

pub fn not_modified(meta: &ObjectMeta) -> Response {
    with_headers(304, &meta.headers, |name| IN_NOT_MODIFIED.contains(&name), Body::Absent(None))
}

/// Says where the first chunk came from, and how old the object is.
pub fn add_outcome(response: &mut Response, Outcome { result, tier, kept }: Outcome, meta: Option<&ObjectMeta>) {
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
    let fields = response.headers_mut();
    fields.insert(const { HeaderName::from_static("x-cache") }, HeaderValue::from_static(x_cache));
    fields.insert(
        const { HeaderName::from_static("x-data-source") },
        HeaderValue::from_static(if kept { "local" } else { "external" }),
    );
    fields.append(const { HeaderName::from_static("cache-status") }, HeaderValue::from_static(cache_status));
    if let Some(meta) = meta.filter(|_| result != CacheResult::Pass) {
        fields.insert(header::AGE, meta.freshness.age(clock::unix_millis()).into());
    }
}

/// The value for `Access-Control-Allow-Origin`, if the site allows this request's origin.
fn allowed_origin(incoming: &Incoming<'_>) -> Option<String> {
    let allowed = &incoming.site.settings.cors_origins;
    if allowed.iter().any(|origin| origin == "*") {
        return Some("*".into());
    }
    allowed
        .iter()
        .map(|origin| origin.trim_end_matches('/'))
        .find(|origin| incoming.headers.get("origin") == Some(origin))
        .map(str::to_owned)
}

/// The answer to a CORS preflight, if this is one and the site has CORS settings of its own.
pub fn preflight(incoming: &Incoming<'_>) -> Option<Response> {
    let asked = |name| incoming.headers.get(name).map(str::to_owned);
    if incoming.method != Method::OPTIONS || incoming.site.settings.cors_origins.is_empty() {
        return None;
    }
    let mut response = Response::with_body(StatusCode::NO_CONTENT, Body::Absent(None));
    set(&mut response, header::ACCESS_CONTROL_ALLOW_METHODS, asked("access-control-request-method")?);
    if let Some(headers) = asked("access-control-request-headers") {
        set(&mut response, header::ACCESS_CONTROL_ALLOW_HEADERS, headers);
    }
    set(&mut response, header::ACCESS_CONTROL_MAX_AGE, "600");
    set(&mut response, header::VARY, "Access-Control-Request-Method, Access-Control-Request-Headers");
    Some(response)
}

pub fn add_site_headers(response: &mut Response, incoming: &Incoming<'_>) {
    let settings = &incoming.site.settings;
    if !settings.cors_origins.is_empty() {
        response.headers_mut().remove(header::ACCESS_CONTROL_ALLOW_ORIGIN);
        let allowed = allowed_origin(incoming);
        if allowed.as_deref() != Some("*") {
            response.headers_mut().append(header::VARY, HeaderValue::from_static("Origin"));
        }
        if let Some(origin) = allowed {
            set(response, header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            set(response, header::ACCESS_CONTROL_EXPOSE_HEADERS, EXPOSED);
        }
    }
    for (name, value) in &settings.headers {
        let Ok(name) = HeaderName::from_bytes(name.as_bytes()) else { continue };
        // A year's lifetime meant for the content must not stick to a passing error.
        if name != header::CACHE_CONTROL || response.status().as_u16() < 400 {
            set(response, name, value.clone());
        }
    }
}
