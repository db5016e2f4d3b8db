//! `/api/v1/assets/{id}`.

use std::sync::Arc;

use http::{Method, StatusCode};
use serde_json::json;

use super::exception;
use crate::{
    object::{CacheResult, Failure, FailureKind, Headers, Name, ObjectKey, ObjectMeta, Outcome, Tier, Want},
    read::Lookup,
    server::public::{
        body::Body,
        cached::{self, ReplyRules},
        handler::Incoming,
        plan::{self, Plan},
        reply,
        response::Response,
    },
    site::joystream::{Asset, Joystream, distributors},
};

const UNVERIFIED: &str = "max-age=180, must-revalidate";
const NOT_ASSIGNED: &str = "Data object not served by this node";

pub async fn respond(incoming: &Incoming<'_>, joystream: &Arc<Joystream>, id: u64) -> Response {
    let mut response = answer(incoming, joystream, id).await.unwrap_or_else(|failure| match failure.http_status() {
        status @ (404 | 421) => reply::json(reply::status(status), &json!({ "message": failure.detail })),
        _ => exception(incoming, &failure),
    });
    response.set("timing-allow-origin", "*");
    response.set("access-control-expose-headers", "x-cache, x-data-source");
    response
}

async fn answer(incoming: &Incoming<'_>, joystream: &Arc<Joystream>, id: u64) -> Result<Response, Failure> {
    let request = incoming.bare_request(ObjectKey::new(&incoming.site.space, Name::Id(id)));
    let lookup = incoming.front.node.lookups.anywhere(&incoming.site.backend, &request).await;
    let size = match &lookup {
        Lookup::Stored(meta, _) if joystream.assignment().covers(distributors(meta)) => meta.length,
        _ => Some(Box::pin(admit(incoming, joystream, id, &lookup)).await?),
    };
    if incoming.method == Method::HEAD {
        return Ok(describe_only(lookup, size));
    }
    let response = cached::respond(incoming, request, &Argus).await?;
    response.ok_or_else(|| Failure::new(FailureKind::BadReply, "the object's owner cannot share it"))
}

/// Asks the squid whether this node may serve the object, and returns its size.
async fn admit(incoming: &Incoming<'_>, joystream: &Arc<Joystream>, id: u64, lookup: &Lookup) -> Result<u64, Failure> {
    let refusal = |status, why| Failure::new(FailureKind::Status(status), why);
    let assignment = joystream.assignment();
    let stored = if let Lookup::Stored(meta, _) = lookup { Some(meta) } else { None };
    let good_enough = |asset: &Asset| {
        // A viewer may be sent here seconds after an upload or a new assignment, so a GET reuses no refusal.
        let admits = asset.is_accepted && assignment.covers(&asset.distributors);
        (admits || incoming.method == Method::HEAD) && !stored.is_some_and(|meta| asset.is_outdated_by(meta))
    };
    let asset = match joystream.asset(id, good_enough).await {
        Err(_) if stored.is_some() => return Err(refusal(421, NOT_ASSIGNED)),
        asset => asset?.ok_or_else(|| refusal(404, Asset::UNKNOWN))?,
    };
    if let Some(renewed) = stored.and_then(|meta| asset.renew(meta)) {
        incoming.front.node.replicator.spread_meta(&incoming.site.backend.space, &Arc::new(renewed)).await;
    }
    match (assignment.covers(&asset.distributors), asset.is_accepted) {
        (false, _) => Err(refusal(421, NOT_ASSIGNED)),
        (true, false) => Err(refusal(404, Asset::NOT_UPLOADED)),
        (true, true) => Ok(asset.content.clone()?.size),
    }
}

fn describe_only(lookup: Lookup, size: Option<u64>) -> Response {
    let mut response = Response::new(StatusCode::OK, Body::Absent(size));
    response.set("accept-ranges", "bytes");
    response.set("x-content-type-options", "nosniff");
    response.set("content-disposition", "inline");
    response.set("cache-control", UNVERIFIED);
    let (result, tier) = match lookup {
        Lookup::Stored(meta, tier) if meta.proof().is_some() => {
            response.set("cache-control", "max-age=31536000");
            response.set("content-type", meta.headers.get("content-type").unwrap_or(""));
            (CacheResult::Hit, tier)
        }
        Lookup::Stored(_, tier) => (CacheResult::Pending, tier),
        Lookup::Fetching => (CacheResult::Pending, Tier::Origin),
        Lookup::Nowhere => (CacheResult::Miss, Tier::Origin),
    };
    reply::add_outcome(&mut response, Outcome { result, tier, kept: tier == Tier::Memory }, None, None);
    response
}

struct Argus;

impl ReplyRules for Argus {
    fn plan(&self, request: &Headers, wants: &[Want], meta: &ObjectMeta) -> Plan {
        let plan = match meta.proof() {
            Some(_) => plan::plan(request, wants, meta),
            // Unverified bytes must not be added to a copy that the client has under the ETag.
            None if request.contains("if-range") => Plan::Whole,
            None => plan::plan(&Headers::default(), wants, meta),
        };
        let Plan::Ranges(mut ranges) = plan else { return plan };
        ranges.sort_unstable_by_key(|range| range.start);
        if ranges.windows(2).any(|pair| pair[0].end < pair[1].start) {
            return Plan::Whole;
        }
        ranges[0].end = ranges[ranges.len() - 1].end;
        ranges.truncate(1);
        Plan::Ranges(ranges)
    }

    fn refusal(&self, status: StatusCode, message: &str) -> Response {
        let mut response = reply::json(status, &json!({ "type": "sendstream_error", "message": message }));
        response.set("cache-control", "no-store");
        response
    }

    fn has_field(&self, meta: &ObjectMeta, name: &[u8]) -> bool {
        // With an ETag, a browser would revalidate wrong bytes and then keep them for a year.
        name == b"content-type" || name == b"etag" && meta.proof().is_some()
    }

    fn finish(&self, response: &mut Response, meta: &ObjectMeta) {
        // It would count against the 180 seconds.
        response.remove("age");
        if response.status.is_client_error() {
            return;
        }
        response.set("cache-control", if meta.proof().is_some() { "public, max-age=31536000" } else { UNVERIFIED });
        response.set("content-disposition", "inline");
        response.set("x-content-type-options", "nosniff");
        let content_type = meta.headers.get("content-type").unwrap_or("");
        // A sandboxed page could not play the video that it is.
        if !["video/", "audio/", "image/"].iter().any(|media| content_type.starts_with(media))
            || content_type.ends_with("xml")
        {
            response.set("content-security-policy", "sandbox");
        }
    }
}
