//! Reads from an origin as a site's settings say: through its redirects, and with its own word for "missing".

use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use url::Url;

use super::{Client, Response, judge::Hop, origins::Origin, transport::HttpBody};
use crate::{
    config::ReplySettings,
    object::{Failure, FailureKind, Headers},
    telemetry::Metrics,
};

const MAX_REDIRECTS: usize = 5;

const NOT_FOUND: &str = "not found\n";

/// Of a reply that means "missing", these still say who may share the answer, and for how long.
const KEPT_IF_MISSING: [&[u8]; 6] =
    [b"cache-control", b"cdn-cache-control", b"date", b"expires", b"set-cookie", b"vary"];

pub struct ReadRules {
    /// A redirect is followed only to a URL that begins like one of these.
    redirect_targets: Vec<Url>,
    missing_status: Vec<u16>,
}

/// One request that changes nothing. `object` is a hash of what it asks for.
pub struct Read<'a> {
    pub origin: &'a Origin,
    pub method: &'a str,
    pub url: String,
    pub headers: Headers,
    pub object: u64,
}

impl ReadRules {
    /// `origins` are where the site's own origins may send a request.
    pub fn new(settings: &ReplySettings, origins: impl Iterator<Item = Url>) -> Self {
        let named = origins.chain(settings.redirect_origins.iter().map(|url| url.0.clone()));
        Self {
            redirect_targets: named.filter(|_| settings.follow_redirects).collect(),
            missing_status: settings.missing_status.clone(),
        }
    }

    pub async fn read(&self, client: &Client, mut read: Read<'_>, metrics: &Metrics) -> Result<Response, Failure> {
        let mut hops = Vec::new();
        while hops.len() <= MAX_REDIRECTS {
            metrics.origin_requests.inc();
            let response = client.read(read.origin, read.method, &read.url, &read.headers, read.object).await?;
            let Some(next) = self.redirect(&read.url, &response) else {
                let is_missing = self.missing_status.contains(&response.status);
                return Ok(Response { hops, ..if is_missing { not_found(response) } else { response } });
            };
            if next.origin() != read.origin.url.0.origin() {
                read.headers = read.headers.end_to_end(&["host", "authorization", "cookie"]);
            }
            hops.push(Hop { status: response.status, headers: response.headers, path: next.path().into() });
            read.url = next.into();
        }
        Err(Failure::new(FailureKind::BadReply, "the origin redirects too many times"))
    }

    fn redirect(&self, from: &str, response: &Response) -> Option<Url> {
        let location = response.redirect()?;
        let next = Url::parse(from).ok()?.join(location).ok()?;
        let mut named = self.redirect_targets.iter();
        named.any(|url| url.origin() == next.origin() && next.path().starts_with(url.path())).then_some(next)
    }
}

/// The origin's own page would speak of a refusal, and may name a bucket.
fn not_found(response: Response) -> Response {
    let is_kept = |(name, _): &(&[u8], _)| KEPT_IF_MISSING.contains(name) || name.starts_with(b"access-control-");
    let kept = response.headers.iter().filter(is_kept);
    let headers = kept.chain([(&b"content-type"[..], &b"text/plain; charset=utf-8"[..])]).collect();
    let (length, text) = (Some(NOT_FOUND.len() as u64), io::Result::Ok(Bytes::from(NOT_FOUND)));
    Response {
        status: 404,
        headers,
        length,
        body: HttpBody { length, pieces: stream::iter([text]).boxed() },
        ..response
    }
}
