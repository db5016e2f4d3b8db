//! Streams a request that the cache has no part in to the origin, and its reply back.

use std::{pin::pin, time::Duration};

use actix_http::{Method, Payload};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use tokio::{sync::mpsc, time};

use super::{
    body::Body,
    handler::Incoming,
    reply::{self, Response},
};
use crate::{
    object::{CacheResult, Failure, FailureKind, Outcome, Tier},
    site::{Passed, PassedReply, http::HttpSource},
    upstream::Upload,
};

pub async fn respond(incoming: &Incoming<'_>, source: &HttpSource, payload: Payload) -> Result<Response, Failure> {
    let request =
        incoming.request(&["host"]).ok_or_else(|| Failure::new(FailureKind::Status(404), "no such object"))?;
    let (key, node) = (request.key.clone(), &incoming.front.node);
    let is_read = matches!(*incoming.method, Method::GET | Method::HEAD);
    let length = incoming.headers.get("content-length").and_then(|length| length.parse().ok());
    let has_body = !is_read && (!matches!(payload, Payload::None) || length == Some(0));
    let (pieces, upload) = has_body.then(|| Upload::channel(length)).unzip();

    let passed = Passed { method: incoming.method.to_string(), target: incoming.target.to_owned(), request, upload };
    let mut passing = pin!(source.pass(passed));
    // An origin may answer before it has read everything, so the upload runs on by itself.
    let mut uploading = actix_rt::spawn(upload_body(payload, pieces, incoming.front.settings.read_timeout.0));
    let PassedReply { status, headers, length, body, shareable } = tokio::select! {
        biased;
        Ok(Err(failure)) = &mut uploading => return Err(failure),
        reply = &mut passing => reply?,
    };

    if is_read && shareable {
        node.fills.end_hit_for_pass(&key);
    }
    if !incoming.method.is_safe() && status < 400 {
        let named = ["location", "content-location"]
            .into_iter()
            .filter_map(|name| headers.get(name))
            .filter(|path| !path.starts_with("//"));
        for key in named.filter_map(|path| incoming.site.naming.key(&incoming.site.space, path)).chain([key]) {
            let is_held_here = node.fills.holds(&incoming.site.backend, &key).await;
            node.purger.invalidate(key, is_held_here).await;
        }
    }

    let metrics = &node.metrics;
    let sent = metrics.client_bytes(Tier::Origin).clone();
    let body = match status {
        204 | 304 => Body::Absent(None),
        _ if incoming.method == Method::HEAD => Body::Absent(length),
        _ => Body::streamed(incoming, length, body.inspect_ok(move |piece| sent.inc_by(piece.len() as u64)).boxed()),
    };
    let mut response = reply::with_headers(status, &headers, |_| true, body);
    reply::add_outcome(&mut response, Outcome { result: CacheResult::Pass, tier: Tier::Origin, kept: false }, None);
    metrics.note_reply(CacheResult::Pass, incoming.arrival.began.elapsed());
    Ok(response)
}

async fn upload_body(
    mut payload: Payload,
    pieces: Option<mpsc::Sender<Option<Bytes>>>,
    timeout: Duration,
) -> Result<(), Failure> {
    let Some(pieces) = pieces else { return Ok(()) };
    loop {
        let piece = match time::timeout(timeout, payload.try_next()).await {
            Ok(Ok(piece)) => piece,
            Ok(Err(_)) => {
                return Err(Failure::new(FailureKind::Status(400), "the request's body is malformed or cut short"));
            }
            Err(_) => return Err(Failure::new(FailureKind::Status(408), "the request's body stopped arriving")),
        };
        let is_end = piece.is_none();
        // The origin's side of the upload has its own timeout, and drops the channel at it.
        if pieces.send(piece).await.is_err() || is_end {
            return Ok(());
        }
    }
}
