//! Puts one request to a site's origins: their choice, and the fields that are forwarded.

use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;

use super::HttpSource;
use crate::{
    object::{Failure, FailureKind, Headers, Request},
    site::{UNTRUSTED, path::climbs},
    upstream::{
        NoReply, Read, Response, Upload,
        origins::{MAX_ORIGINS_TRIED, Origin, OriginId},
        s3,
    },
};

/// One request, on its way through the origins.
pub struct Forwarder<'a> {
    source: &'a HttpSource,
    request: &'a Request,
    target: &'a str,
    object: u64,
    tried: Vec<OriginId>,
    avoid: Option<OriginId>,
}

/// A response, and the share of its origin's connections that it holds.
pub struct Received {
    pub response: Response,
    pub connection: Option<OwnedSemaphorePermit>,
}

impl<'a> Forwarder<'a> {
    pub fn new(
        source: &'a HttpSource,
        request: &'a Request,
        target: &'a str,
        avoid: Option<OriginId>,
    ) -> Result<Self, Failure> {
        let confined =
            source.common.path_prefix != "/" || source.settings.pool.origins.iter().any(|url| url.0.path() != "/");
        if !target.starts_with('/') || confined && climbs(target) {
            return Err(Failure::new(FailureKind::Status(400), "the path must begin with / and may not climb with .."));
        }
        // With an empty key, what is left of the URL would be the bucket itself.
        if source.settings.pool.s3.is_some() && s3::object_path(target).is_none() {
            return Err(Failure::new(FailureKind::Status(404), "not found"));
        }
        let object = request.key.digest().short().swap_bytes();
        Ok(Self { source, request, target, object, tried: Vec::new(), avoid })
    }

    pub fn target(&self) -> &'a str {
        self.target
    }

    pub fn object(&self) -> u64 {
        self.object
    }

    /// The next origin to try, if there is one.
    pub fn next_origin(&mut self) -> Option<Arc<Origin>> {
        if self.tried.len() == MAX_ORIGINS_TRIED {
            return None;
        }
        let choose = |left_out: &[OriginId]| self.source.origins.choose(self.object, left_out);
        let others = self.avoid.and_then(|avoid| choose(&[&self.tried[..], &[avoid]].concat()));
        let origin = others.or_else(|| choose(&self.tried))?;
        self.tried.push(origin.id);
        Some(origin)
    }

    /// Sends the client's request to `origin`, with the fields of `added` in place of the client's.
    pub async fn send(
        &self,
        origin: &Arc<Origin>,
        method: &str,
        added: &Headers,
        upload: Option<Upload>,
    ) -> Result<Received, NoReply> {
        let HttpSource { common, metrics, client, reading, .. } = self.source;
        let connection = match upload {
            // An upload moves at its client's pace, and must not use up the origin's share.
            Some(_) => None,
            None => Some(origin.connection(common.origin_timeout.0).await.map_err(|busy| NoReply::new(busy, false))?),
        };
        let (url, headers) = (format!("{}{}", origin.url, self.target), self.forwarded_headers().updated_by(added));
        let mut response = if matches!(method, "GET" | "HEAD") && upload.is_none() {
            let read = Read { origin, method, url, headers, object: self.object };
            reading.read(client, read, metrics).await.map_err(|failure| NoReply::new(failure, true))?
        } else {
            metrics.origin_requests.inc();
            client.send(method, &url, &headers, upload, self.object).await.inspect_err(|none| none.record(origin))?
        };
        localise_location(&mut response.headers, origin);
        Ok(Received { response, connection })
    }

    fn forwarded_headers(&self) -> Headers {
        let settings = &self.source.settings;
        let asked = self
            .request
            .headers
            .get("host")
            .filter(|host| settings.forward_host && self.source.common.hosts.iter().any(|named| named == host));
        let host = settings.origin_host.as_deref().or(asked).map(|host| ("host", host));
        let client = self.request.client.map(|address| address.to_string());
        let own = host
            .into_iter()
            .chain(client.as_deref().map(|client| ("x-forwarded-for", client)))
            .chain([("via", "1.1 ringside")]);
        let theirs = self.request.headers.end_to_end(&UNTRUSTED);
        theirs.iter().chain(own.map(|(name, value)| (name.as_bytes(), value.as_bytes()))).collect()
    }
}

/// Makes a redirect within the origin a redirect within the site, which the client can follow.
fn localise_location(headers: &mut Headers, origin: &Origin) {
    let Some(location) = headers.get("location") else { return };
    let base_path = origin.url.0.path().trim_end_matches('/');
    let path = location.strip_prefix(&origin.url.to_string()).or_else(|| location.strip_prefix(base_path));
    if let Some(path) =
        path.filter(|path| path.starts_with('/') && !path[1..].starts_with(['/', '\\']) && *path != location)
    {
        *headers = headers.updated_by(&[("location", path)].into_iter().collect());
    }
}
