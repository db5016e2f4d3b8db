//! Reads objects from a private bucket, with requests that SigV4 signs.
//!
//! The signature is a power that no client may borrow. All that a client has a say in is the key.

mod credentials;
mod environment;
mod reply;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use credentials::Credentials;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use reply::Complaint;
use reqsign_aws_v4::RequestSigner;
use reqsign_core::{Context, SignRequest};

use super::transport::{HttpRequest, HttpResponse, Transport, TransportError};
use crate::{
    config::{CommonSettings, ReplySettings, S3Settings},
    object::Headers,
    text::path_of,
};

/// The fields of a request that may reach a bucket. It answers `Origin` by its own CORS rules.
const FORWARDED: [&[u8]; 11] = [
    b"host",
    b"range",
    b"if-range",
    b"if-match",
    b"if-none-match",
    b"if-modified-since",
    b"if-unmodified-since",
    b"accept-encoding",
    b"origin",
    b"traceparent",
    b"via",
];

/// What SigV4 escapes in a path. A bare `+` would be taken for a space.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/');

const DOUBTFUL_DENIALS: u64 = 3;

pub fn forwarded(headers: &Headers) -> Headers {
    headers.iter().filter(|(name, _)| FORWARDED.contains(name)).collect()
}

/// The path of `target` as a bucket must get it, if it can name an object.
///
/// A path that ends in a slash, or that some server could resolve to one, may list the bucket.
pub fn object_path(target: &str) -> Option<String> {
    let path = percent_decode_str(path_of(target)).decode_utf8().ok()?;
    let is_dots = |segment: &str| matches!(segment.trim(), "." | "..");
    let is_key = !path.ends_with('/') && !path.contains('\0') && !path.split(['/', '\\']).any(is_dots);
    (is_key && path.starts_with('/')).then(|| utf8_percent_encode(&path, ESCAPED).to_string())
}

pub struct Bucket {
    transport: Arc<dyn Transport>,
    signer: RequestSigner,
    context: Context,
    credentials: Credentials,
    /// Keys that may not list the bucket are denied what is missing, and the operator has said so.
    is_denial_missing: bool,
    denials_in_a_row: AtomicU64,
}

impl Bucket {
    pub fn new(
        transport: Arc<dyn Transport>,
        settings: &S3Settings,
        common: &CommonSettings,
        replies: &ReplySettings,
    ) -> io::Result<Self> {
        let context = environment::context(common)?;
        Ok(Self {
            transport,
            signer: RequestSigner::new("s3", &settings.region),
            credentials: Credentials::new(settings),
            context,
            is_denial_missing: replies.missing_status.contains(&403),
            denials_in_a_row: AtomicU64::new(0),
        })
    }

    pub async fn keep_credentials(&self) {
        self.credentials.keep_renewed(&self.context).await;
    }

    /// `secrets` are the operator's own fields. No page of the bucket's but an object comes back.
    pub async fn read(self: Arc<Self>, request: HttpRequest, secrets: Headers) -> Result<HttpResponse, TransportError> {
        if !matches!(&*request.method, "GET" | "HEAD") || request.upload.is_some() {
            return Err(TransportError::Invalid("a bucket is only read".into()));
        }
        let Some(url) = object_url(&request.url) else { return Ok(reply::plain(404, &Headers::default())) };
        let headers = forwarded(&request.headers).updated_by(&secrets);
        let mut response = self.send(&request.method, &url, &headers).await?;
        if request.method == "HEAD" && reply::is_refusal(response.status) {
            // Only a page says why.
            let again =
                self.send("GET", &url, &headers.updated_by(&[("range", "bytes=0-0")].into_iter().collect())).await?;
            response = if reply::is_refusal(again.status) { again } else { response };
        }
        match reply::sift(response).await {
            Ok(response) => {
                self.denials_in_a_row.store(0, Relaxed);
                Ok(response)
            }
            Err(Complaint::Denied(_)) if self.is_denial_missing => {
                if self.denials_in_a_row.fetch_add(1, Relaxed) + 1 == DOUBTFUL_DENIALS {
                    tracing::warn!(
                        "a bucket has answered AccessDenied {DOUBTFUL_DENIALS} times in a row, which missing_status makes 404s; \
                         if those objects exist, the credentials may not read them"
                    );
                }
                Ok(reply::plain(404, &Headers::default()))
            }
            Err(Complaint::Denied(cause)) => Err(TransportError::Refused(403, cause)),
            Err(Complaint::Object(cause)) => Err(TransportError::Refused(502, cause)),
            Err(Complaint::Settings(cause)) => {
                self.credentials.renew_soon();
                Err(TransportError::NotConnected("the origin does not let this cache in", cause))
            }
        }
    }

    async fn send(&self, method: &str, url: &str, headers: &Headers) -> Result<HttpResponse, TransportError> {
        let credential = self.credentials.current().await;
        let credential = credential
            .map_err(|cause| TransportError::NotConnected("this cache has no credentials for the origin", cause))?;
        let invalid = |error: &dyn std::fmt::Display| TransportError::Invalid(error.to_string());
        // Only these must be signed, and a proxy on the way may change the others.
        let signed = headers.iter().filter(|(name, _)| *name == b"host" || name.starts_with(b"x-amz-"));
        let head = signed
            .fold(http::Request::builder().method(method).uri(url), |head, (name, value)| head.header(name, value));
        let (mut head, ()) = head.body(()).map_err(|error| invalid(&error))?.into_parts();
        self.signer
            .sign_request(&self.context, &mut head, Some(&credential), None)
            .await
            .map_err(|error| invalid(&error))?;
        let headers = headers.updated_by(&head.headers.iter().collect());
        self.transport.send(HttpRequest { method: method.into(), url: url.into(), headers, upload: None }).await
    }
}

fn object_url(url: &str) -> Option<String> {
    let host_start = url.find("://")? + 3;
    let (server, target) = url.split_at(host_start + url[host_start..].find('/')?);
    Some(format!("{server}{}", object_path(target)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_key_gives_one_path_and_no_other_path_is_one() {
        for (target, path) in [
            ("/a+b c.mp4?acl", Some("/a%2Bb%20c.mp4")),
            ("/a%2bb%20c.mp4", Some("/a%2Bb%20c.mp4")),
            ("/100%.mp4", Some("/100%25.mp4")),
            ("/100%25.mp4", Some("/100%25.mp4")),
            ("/who%3F&é", Some("/who%3F%26%C3%A9")),
            ("/a//b..c/.d", Some("/a//b..c/.d")),
            ("/", None),
            ("//", None),
            ("/?list-type=2", None),
            ("/a%2F", None),
            ("/.", None),
            ("/a/%2e%2E/b", None),
            ("/a%5C..%5Cb", None),
            ("/%ff", None),
            ("/%00", None),
        ] {
            assert_eq!(object_path(target).as_deref(), path, "{target}");
        }
    }
}
