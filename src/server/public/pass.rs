//! Streams a request that the cache has no part in to the origin, and its reply back.

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use http::Method;

use super::{body::Body, handler::Incoming, reply, response::Response};
use crate::{
    object::{CacheResult, Failure, FailureKind, Outcome, Tier},
    site::{Passed, PassedReply, http::HttpSource},
    upstream::Upload,
};

pub async fn respond(
    incoming: &Incoming<'_>,
    source: &HttpSource,
    upload: Option<Upload>,
) -> Result<Response, Failure> {
    let request =
        incoming.request(&["host"]).ok_or_else(|| Failure::new(FailureKind::Status(404), "no such object"))?;
    let (key, node) = (request.key.clone(), &incoming.front.node);
    let is_read = matches!(*incoming.method, Method::GET | Method::HEAD);
    // Some origins refuse a POST that states no length.
    let empty = || incoming.headers.contains("content-length").then(|| Upload::whole(Bytes::new()));
    let upload = upload.or_else(empty).filter(|_| !is_read);

    let passed = Passed { method: incoming.method.to_string(), target: incoming.target.to_owned(), request, upload };
    let PassedReply { status, headers, length, body, refusal } = source.pass(passed).await?;

    if is_read && refusal.is_none() {
        node.fills.end_hit_for_pass(&key);
    }
    if !incoming.method.is_safe() && status < 400 {
        let named = ["location", "content-location"]
            .into_iter()
            .filter_map(|name| headers.get(name))
            .filter(|path| !path.starts_with("//"));
        for key in named.filter_map(|path| incoming.site.key(path)).chain([key]) {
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
    let reason = if is_read { refusal.map_or("request", |refusal| refusal.reason) } else { "method" };
    let outcome = Outcome { result: CacheResult::Pass, tier: Tier::Origin, kept: false };
    reply::add_outcome(&mut response, outcome, None, Some(reason));
    metrics.note_reply(CacheResult::Pass, incoming.arrival.began.elapsed());
    Ok(response)
}
