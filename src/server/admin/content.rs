//! Routes that change what is stored.

use std::sync::Arc;

use actix_web::{
    HttpRequest,
    http::StatusCode,
    web::{Bytes, Data, Json},
};
use serde::{Deserialize, Serialize};

use super::{Admin, Refusal, key_of};
use crate::{
    cluster::PurgeReport,
    object::{Failure, Request, Target, Want},
    read::{Asker, Delivery, Query},
};

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PurgeOrder {
    pub site: Option<String>,
    pub path: Option<String>,
    pub prefix: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WarmOrder {
    pub site: Option<String>,
    /// Chooses the site as a client's `Host` would, if none is named.
    pub host: Option<String>,
    pub path: String,
}

#[derive(Serialize, Deserialize)]
pub struct Warmed {
    pub bytes: u64,
}

pub(super) async fn purge(admin: Data<Admin>, request: HttpRequest, body: Bytes) -> Result<Json<PurgeReport>, Refusal> {
    let order: PurgeOrder = admin.order(&request, &body)?;
    let site = admin.site(order.site.as_deref())?;
    let target = match (order.path, order.prefix) {
        (Some(path), None) => Target::Object(key_of(&site, &path)?),
        (None, Some(prefix)) => Target::Prefix(key_of(&site, &prefix)?),
        _ => return Err(Refusal::bad_request("expected either \"path\" or \"prefix\"")),
    };
    tracing::info!("purging {target:?}");
    let unrecorded = |error| {
        Refusal(StatusCode::INSUFFICIENT_STORAGE, format!("nothing was purged: cannot write the purge log: {error}"))
    };
    admin.reader.cluster.purge(target).await.map(Json).map_err(unrecorded)
}

/// Reads one object as a client would, and answers when it is all there.
pub(super) async fn warm(admin: Data<Admin>, request: HttpRequest, body: Bytes) -> Result<Json<Warmed>, Refusal> {
    let order: WarmOrder = admin.order(&request, &body)?;
    let routed = order
        .host
        .as_ref()
        .filter(|_| order.site.is_none())
        .and_then(|host| admin.reader.cluster.local.sites.load().route(host, &order.path).cloned());
    let site = routed.map_or_else(|| admin.site(order.site.as_deref()), Ok)?;
    let request = Arc::new(Request::internal(key_of(&site, &order.path)?));

    let failed = |failure: Failure| Refusal(StatusCode::BAD_GATEWAY, failure.detail);
    let cursor =
        admin.reader.open(&Query { site, request, asker: Asker::Client }, Want::Whole).await.map_err(failed)?;
    let mut cursor = match cursor {
        Some(cursor) if cursor.head().status != 200 => {
            return Err(Refusal(StatusCode::BAD_GATEWAY, format!("the origin answered {}", cursor.head().status)));
        }
        Some(cursor) if !cursor.is_exclusive() => cursor,
        _ => return Err(Refusal(StatusCode::CONFLICT, "the origin's reply may not be stored".into())),
    };
    cursor.seek(Want::Whole.of(cursor.head())).await.map_err(failed)?;
    let mut bytes = 0;
    while let Some(piece) = cursor.next(Delivery::COPIED).await.map_err(failed)? {
        bytes += piece.len() as u64;
    }
    Ok(Json(Warmed { bytes }))
}
