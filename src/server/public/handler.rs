//! Checks a request, finds its site, and sends it to the cache or past it.

use std::{net::IpAddr, rc::Rc, sync::Arc, time::Instant};

use http::{Method, StatusCode};

use super::{Front, cached, connection::Connection, guard, joystream, pass, purge, reply, response::Response, tiles};
use crate::{
    object::{Failure, FailureKind, Headers, ObjectKey, Request},
    site::{Kind, Site, access::split_token, http::HttpSource},
    text::path_of,
    upstream::{Upload, s3},
};

/// Fields that the cache answers itself, or that would make an origin's reply differ unannounced.
const NOT_FORWARDED: [&str; 8] = [
    "host",
    "range",
    "if-range",
    "if-match",
    "if-none-match",
    "if-modified-since",
    "if-unmodified-since",
    "accept-encoding",
];

/// Some origins take these for `Range`, and only they know what they make of them.
const OTHER_RANGES: [&str; 2] = ["x-ms-range", "request-range"];

/// A request that has been through this many Ringside nodes is going round in a circle.
const MAX_HOPS: usize = 8;

/// What a request is before its body, in no particular version of HTTP.
pub struct Head<'a> {
    pub method: Method,
    /// The path and query as they came.
    pub target: &'a str,
    /// The host and port, if they came with the target.
    pub named_authority: Option<&'a str>,
    pub headers: Headers,
}

impl<'a> Head<'a> {
    /// The path for logs: without the query, or the token of a segment `token=...` wherever a client has put that.
    pub fn shown_path(&self) -> String {
        let path = path_of(self.target);
        let shown =
            |segment: &'a str| if split_token(&format!("/{segment}")).is_some() { "token=<hidden>" } else { segment };
        path.split('/').map(shown).collect::<Vec<_>>().join("/")
    }

    pub fn authority(&self) -> &str {
        self.named_authority.or_else(|| self.headers.get("host")).unwrap_or("")
    }

    pub fn content_length(&self) -> Option<u64> {
        self.headers.get("content-length")?.trim().parse().ok()
    }
}

/// One request, and what is known about it before the cache is asked.
pub struct Incoming<'a> {
    pub front: &'a Front,
    pub connection: &'a Rc<Connection>,
    pub site: &'a Arc<Site>,
    pub method: &'a Method,
    /// The path and query. Once a site's `access` has let the request in, neither they nor the fields hold its token.
    pub target: &'a str,
    pub headers: &'a Headers,
    pub host: &'a str,
    /// The host with its port.
    pub authority: &'a str,
    pub arrival: Arrival,
    /// A token from the URL, which links in the reply must carry too.
    pub link_token: Option<&'a str>,
    /// The layers with `access` that a document for all layers may list.
    pub admitting_layers: &'a [Arc<Site>],
}

#[derive(Clone, Copy)]
pub struct Arrival {
    pub began: Instant,
    pub client: IpAddr,
    pub is_traced: bool,
}

impl Incoming<'_> {
    /// The path after the site's `path_prefix`, and the query.
    pub fn path_in_site(&self) -> (&str, &str) {
        let target = self.target.get(self.site.prefix().len()..).unwrap_or("");
        target.split_once('?').unwrap_or((target, ""))
    }

    /// Where the client finds the site, for documents that link to it.
    pub fn base_url(&self) -> Result<String, Failure> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
        if self.authority.is_empty() || !self.authority.bytes().all(is_plain) {
            return Err(Failure::new(FailureKind::Status(400), "expected a Host header with a host name"));
        }
        let was_secure = self.connection.is_proxy && self.headers.get("x-forwarded-proto") == Some("https");
        let scheme = if self.connection.is_secure || was_secure { "https" } else { "http" };
        let token = self.link_token.map(|token| format!("/token={token}")).unwrap_or_default();
        Ok(format!("{scheme}://{}{token}{}", self.authority, self.site.prefix()))
    }

    /// A request for `key` that takes nothing of the client's to an origin, but for this node's trace.
    pub fn bare_request(&self, key: ObjectKey) -> Request {
        let headers = if self.arrival.is_traced { self.headers.only_trace() } else { Headers::default() };
        Request { headers, ..Request::internal(key) }
    }

    pub fn note_failure(&self, failure: &Failure) {
        tracing::debug!("{} {:?} failed: {failure}", self.method, self.path_in_site().0);
        self.front.node.metrics.failed_requests.inc();
    }

    /// The request as it may go to an origin, without the fields named in `dropped`.
    pub fn request(&self, dropped: &[&str]) -> Option<Request> {
        let mut headers = self.headers.end_to_end(dropped);
        // HTTP/2 may split the field, and an HTTP/1.1 origin must get it whole (RFC 9113, section 8.2.3).
        if self.connection.is_multiplexed.get() && headers.all("cookie").nth(1).is_some() {
            let joined = headers.all("cookie").collect::<Vec<_>>().join(&b"; "[..]);
            headers = headers.updated_by(&[("cookie", joined)].into_iter().collect());
        }
        if matches!(&self.site.kind, Kind::Http(source) if source.settings.forward_host) {
            headers = headers.updated_by(&[("host", self.host.to_ascii_lowercase())].into_iter().collect());
        }
        // A field that the bucket never sees must not keep its reply from being shared.
        if matches!(&self.site.kind, Kind::Http(source) if source.settings.pool.s3.is_some()) {
            headers = s3::forwarded(&headers);
        }
        Some(Request { key: self.site.key(self.target)?, headers, client: Some(self.arrival.client) })
    }
}

pub async fn respond(
    front: &Front,
    connection: &Rc<Connection>,
    head: &Head<'_>,
    arrival: Arrival,
    upload: Option<Upload>,
) -> Response {
    let &Head { ref method, target, ref headers, .. } = head;
    let limit = front.settings.max_header_size;
    if target.len() as u64 > limit.0 {
        return reply::text(StatusCode::URI_TOO_LONG, format!("the URL is longer than {limit}"));
    }
    if (target.len() + headers.size()) as u64 > limit.0 {
        return reply::text(
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            format!("the request's head is larger than {limit}"),
        );
    }
    if headers.list("via").filter(|hop| hop.ends_with(b" ringside")).count() >= MAX_HOPS {
        return reply::text(StatusCode::LOOP_DETECTED, "the site's origin leads back to this cache");
    }
    if !target.starts_with('/') || method == Method::CONNECT {
        return reply::text(StatusCode::BAD_REQUEST, "expected a path that begins with /");
    }
    let authority = head.authority();
    let host = crate::text::host_of(authority);
    let sites = front.node.sites.load();
    let Some(guard::Route { site, path_token, target }) = guard::route(&sites, host, target) else {
        return match is_for_family(front, method, target) {
            true => Box::pin(family(front, None)).await,
            false => reply::text(StatusCode::NOT_FOUND, "no site serves this host and path"),
        };
    };
    if sites.evades_access(host, path_of(target), &site) {
        return reply::text(StatusCode::FORBIDDEN, "the path could be taken for a protected one; write it plainly");
    }
    drop(sites);

    let (site, link_token, admitting_layers) = (&site, None, &[][..]);
    let incoming = Incoming {
        front,
        connection,
        site,
        method,
        target,
        headers,
        host,
        authority,
        arrival,
        link_token,
        admitting_layers,
    };
    if purge::is_purge(&incoming) {
        return Box::pin(purge::respond(&incoming)).await;
    }
    if !guard::is_guarded(&incoming) {
        return serve(&incoming, upload).await;
    }
    Box::pin(serve_guarded(&incoming, path_token, upload)).await
}

async fn serve_guarded<'a>(incoming: &Incoming<'a>, path_token: Option<&'a str>, upload: Option<Upload>) -> Response {
    match guard::admit(incoming, path_token).await {
        Ok(guard::Pass { site, request: Some(request), layers }) => {
            let (target, headers, link_token) = (&*request.target, &request.headers, request.link_token);
            let admitted =
                Incoming { site: &site, target, headers, link_token, admitting_layers: &layers, ..*incoming };
            let mut response = serve(&admitted, upload).await;
            guard::keep_private(&mut response, link_token);
            response
        }
        Ok(_) => serve(incoming, upload).await,
        Err(mut refusal) => {
            reply::add_site_headers(&mut refusal, incoming);
            if let Kind::Joystream(_) = incoming.site.kind {
                refusal.set("access-control-allow-origin", "*");
            }
            refusal
        }
    }
}

async fn serve(incoming: &Incoming<'_>, upload: Option<Upload>) -> Response {
    if is_for_family(incoming.front, incoming.method, incoming.target) {
        return Box::pin(family(incoming.front, Some(incoming.site))).await;
    }
    let answer = match &incoming.site.kind {
        Kind::Http(source) => proxy(incoming, source, upload).await,
        Kind::Joystream(source) => Ok(joystream::respond(incoming, source).await),
        Kind::Tiles(layer) => tiles::respond(incoming, layer).await,
    };
    let mut response =
        answer.inspect_err(|failure| incoming.note_failure(failure)).unwrap_or_else(|failure| reply::failure(&failure));
    reply::add_site_headers(&mut response, incoming);
    response
}

/// Without the section, the path is an http site's origin's like any other.
fn is_for_family(front: &Front, method: &Method, target: &str) -> bool {
    front.node.family.settings.is_some() && method == Method::GET && target == "/api/v1/family"
}

async fn proxy(incoming: &Incoming<'_>, source: &HttpSource, upload: Option<Upload>) -> Result<Response, Failure> {
    if let Some(preflight) = reply::preflight(incoming) {
        return Ok(preflight);
    }
    let (is_read, is_bucket) =
        (matches!(*incoming.method, Method::GET | Method::HEAD), source.settings.pool.s3.is_some());
    if is_bucket && !is_read {
        return Ok(reply::only_reads());
    }
    if is_read
        && source.rules.may_cache(incoming.target)
        && (is_bucket || !OTHER_RANGES.iter().any(|name| incoming.headers.contains(name)))
        && let Some(request) = incoming.request(&NOT_FORWARDED)
        && let Some(response) = cached::respond(incoming, request, &cached::PlainHttp).await?
    {
        if source.settings.prefetch > 0
            && incoming.method == Method::GET
            && let Some(request) = incoming.request(&NOT_FORWARDED)
        {
            incoming.front.prefetcher.follow(incoming, request, &response, source.settings.prefetch.into());
        }
        return Ok(response);
    }
    Box::pin(pass::respond(incoming, source, upload)).await
}

/// Any page may ask which region this is.
pub async fn family(front: &Front, site: Option<&Site>) -> Response {
    let mut response = match crate::server::family::report(&front.node.family, site).await {
        Ok(report) => reply::json(StatusCode::OK, &*report),
        Err(failure) => reply::json_failure(&failure),
    };
    response.set("access-control-allow-origin", "*");
    response.set("timing-allow-origin", "*");
    response
}
