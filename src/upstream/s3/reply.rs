//! Keeps a bucket's own pages, which name it and its keys, from clients, and reads them for the operator.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde::Deserialize;

use crate::{
    object::Headers,
    upstream::transport::{HttpBody, HttpResponse},
};

const MAX_PAGE: usize = 64 << 10;

/// Each with what the operator is told.
pub enum Complaint {
    /// The keys are good, but not for this object.
    Denied(String),
    Object(String),
    /// No request will do better.
    Settings(String),
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct ErrorPage {
    code: String,
    region: Option<String>,
}

/// Whether the status is about the key or the signature, and not the range, the conditions or the server's load.
pub fn is_refusal(status: u16) -> bool {
    (300..500).contains(&status) && !matches!(status, 304 | 408 | 412 | 416 | 429)
}

pub async fn sift(HttpResponse { status, headers, body }: HttpResponse) -> Result<HttpResponse, Complaint> {
    match status {
        200 if is_document(&headers) => Ok(plain(404, &headers)),
        ..300 | 304 => {
            Ok(HttpResponse { status, headers: headers.iter().filter(|(name, _)| is_public(name)).collect(), body })
        }
        _ if !is_refusal(status) => Ok(plain(status, &headers)),
        _ => {
            let page = body.collect(MAX_PAGE).await.unwrap_or_default();
            let page = quick_xml::de::from_reader(&page[..]).unwrap_or_default();
            complaint(status, &headers, page).map_or_else(|| Ok(plain(404, &headers)), Err)
        }
    }
}

/// Every object has a validator. A listing has none, and is what `/bucket` gives if the site's URL names no bucket.
fn is_document(headers: &Headers) -> bool {
    let is_data = headers.get("content-type").is_some_and(|kind| kind.contains("/xml") || kind.contains("/json"));
    is_data && !headers.contains("etag") && !headers.contains("last-modified")
}

fn is_public(name: &[u8]) -> bool {
    let is_of_object = name.starts_with(b"x-amz-meta-") || name.starts_with(b"x-amz-checksum-");
    is_of_object || !name.starts_with(b"x-amz-") && !name.starts_with(b"x-minio-")
}

/// `None` if there is no such object.
fn complaint(status: u16, headers: &Headers, ErrorPage { code, region }: ErrorPage) -> Option<Complaint> {
    // A page may repeat the access key and the signed request, so only single words are taken from it.
    let word = |text: &str| {
        text.chars().take_while(|&letter| letter.is_ascii_alphanumeric() || letter == '-').take(64).collect::<String>()
    };
    let said = format!("the bucket answered {status} {}", word(&code));
    let said = said.trim_end();
    let settings = |mend: &str| Some(Complaint::Settings(format!("{said}: {mend}")));
    match (status, &*code) {
        (_, "SignatureDoesNotMatch") => settings("the secret access key is wrong"),
        (_, "InvalidAccessKeyId") => settings("it does not know the access key id"),
        (_, "ExpiredToken" | "InvalidToken" | "InvalidTokenId" | "TokenRefreshRequired") => {
            settings("the temporary credentials are no longer good")
        }
        (_, "RequestTimeTooSkewed") => settings("this node's clock is wrong"),
        (_, "NoSuchBucket" | "InvalidBucketName") => settings("there is no such bucket"),
        (301 | 307, _)
        | (_, "AuthorizationHeaderMalformed" | "InvalidRegion" | "IllegalLocationConstraintException") => {
            match headers.get("x-amz-bucket-region").or(region.as_deref()) {
                Some(region) => {
                    settings(&format!("the region is wrong, in s3.region or the URL; it is in {}", word(region)))
                }
                None => settings("the region is wrong, in s3.region or the URL"),
            }
        }
        (404, _) | (_, "KeyTooLongError" | "InvalidURI" | "XMinioInvalidObjectName" | "XMinioInvalidResourceName") => {
            None
        }
        (403, "AccessDenied" | "") => Some(Complaint::Denied(format!(
            "{said}: the credentials may not read the object, or it is missing and they may not list the bucket, \
             which missing_status = [403] allows for"
        ))),
        _ => Some(Complaint::Object(said.into())),
    }
}

/// A page of this node's own in place of the bucket's.
pub fn plain(status: u16, theirs: &Headers) -> HttpResponse {
    let is_kept = |name: &[u8]| {
        [&b"content-range"[..], b"date", b"retry-after", b"vary"].contains(&name)
            || name.starts_with(b"access-control-")
    };
    let reason = http::StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
    let text = Bytes::from(reason.unwrap_or("error").to_ascii_lowercase() + "\n");
    let length = text.len().to_string();
    let own = [("content-type", "text/plain; charset=utf-8"), ("content-length", &length)];
    let headers = theirs
        .iter()
        .filter(|(name, _)| is_kept(name))
        .chain(own.map(|(name, value)| (name.as_bytes(), value.as_bytes())));
    let body = HttpBody { length: Some(text.len() as u64), pieces: stream::iter([Ok(text)]).boxed() };
    HttpResponse { status, headers: headers.collect(), body }
}
