//! Routes that change what is stored.

use std::sync::Arc;

use actix_web::{
    http::StatusCode,
    web::{Data, Json},
};
use serde::{Deserialize, Serialize};

use super::{Admin, Order, Refusal, as_browsers_spell, key_of};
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

pub(super) async fn purge(admin: Data<Admin>, order: Order) -> Result<Json<PurgeReport>, Refusal> {
    let order: PurgeOrder = order.json()?;
    let site = admin.site(order.site.as_deref())?;
    let (path, target): (_, fn(_) -> _) = match (order.path, order.prefix) {
        (Some(path), None) => (path, Target::Object),
        (None, Some(prefix)) => (prefix, Target::Prefix),
        _ => return Err(Refusal::bad_request("expected either \"path\" or \"prefix\"")),
    };
    let purge = async |path: &str| {
        let target = target(key_of(&site, path)?);
        tracing::info!("purging {target:?}");
        let unrecorded =
            |error| Refusal::new(StatusCode::INSUFFICIENT_STORAGE, format!("cannot write the purge log: {error}"));
        admin.reader.cluster.purge(target).await.map_err(unrecorded)
    };
    // Clients send other letters than ASCII both raw and encoded. The last report covers both.
    if !path.is_ascii() {
        purge(&path).await?;
    }
    purge(&as_browsers_spell(&path)).await.map(Json)
}

/// Reads one object as a client would, and answers when it is all there.
pub(super) async fn warm(admin: Data<Admin>, order: Order) -> Result<Json<Warmed>, Refusal> {
    let order: WarmOrder = order.json()?;
    let path = as_browsers_spell(&order.path);
    let site = match (&order.site, &order.host) {
        (None, Some(host)) => {
            let routed =
                admin.reader.cluster.local.sites.load().route(host, path.split('?').next().unwrap_or(&path)).cloned();
            routed.ok_or_else(|| {
                Refusal::new(StatusCode::MISDIRECTED_REQUEST, format!("no site serves this path on {host:?}"))
            })?
        }
        (site, _) => admin.site(site.as_deref())?,
    };
    let request = Arc::new(Request::internal(key_of(&site, &path)?));

    let failed = |failure: Failure| Refusal::new(StatusCode::BAD_GATEWAY, failure.detail);
    let cursor =
        admin.reader.open(&Query { site, request, asker: Asker::Client }, Want::Whole).await.map_err(failed)?;
    let mut cursor = match cursor {
        Some(cursor) if cursor.head().status != 200 => {
            return Err(Refusal::new(StatusCode::BAD_GATEWAY, format!("the origin answered {}", cursor.head().status)));
        }
        Some(cursor) if !cursor.is_exclusive() => cursor,
        _ => return Err(Refusal::new(StatusCode::CONFLICT, "the origin's reply may not be stored")),
    };
    cursor.seek(Want::Whole.of(cursor.head())).await.map_err(failed)?;
    let mut bytes = 0;
    while let Some(piece) = cursor.next(Delivery::COPIED).await.map_err(failed)? {
        bytes += piece.len() as u64;
    }
    Ok(Json(Warmed { bytes }))
}
