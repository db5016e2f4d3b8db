//! Routes that change what is stored.

use std::sync::Arc;

use actix_web::{
    http::StatusCode,
    web::{Data, Json},
};
use serde::{Deserialize, Serialize};

use super::{Admin, Order, Refusal, key_of};
use crate::{
    cluster::PurgeReport,
    fill::{Permission, Query},
    object::{Failure, Request, Target, Want},
    read::Delivery,
    site::Kind,
    text::as_browsers_spell,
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
    // Clients send other letters than ASCII both raw and encoded.
    let spellings = |path: &str, target: fn(_) -> Target| {
        let raw = (!path.is_ascii()).then(|| key_of(&site, path));
        raw.into_iter().chain([key_of(&site, &as_browsers_spell(path))]).map(|key| key.map(target)).collect()
    };
    let targets: Result<Vec<_>, _> = match (order.path, order.prefix, &site.kind) {
        (Some(path), None, _) => spellings(&path, Target::Object),
        // Without its fragment it would cover more than was meant.
        (None, Some(prefix), _) if prefix.contains('#') => {
            Err(Refusal::bad_request("a prefix cannot have a fragment (#)"))
        }
        (None, Some(prefix), Kind::Http(_)) => spellings(&prefix, Target::Prefix),
        (None, Some(prefix), _) if prefix == "/" => Ok(vec![Target::Space(site.space.clone())]),
        (None, Some(_), _) => Err(Refusal::bad_request("this kind of site has only the prefix \"/\", for everything")),
        _ => Err(Refusal::bad_request("expected either \"path\" or \"prefix\"")),
    };
    let targets = targets?;
    tracing::info!("purging {targets:?}");
    admin.purge(targets).await.map(Json)
}

/// Reads one object as a client would, and answers when it is all there.
pub(super) async fn warm(admin: Data<Admin>, order: Order) -> Result<Json<Warmed>, Refusal> {
    let order: WarmOrder = order.json()?;
    let path = as_browsers_spell(&order.path);
    let site = match (&order.site, &order.host) {
        (None, Some(host)) => {
            let routed = admin.node.sites.load().route(host, path.split('?').next().unwrap_or(&path)).cloned();
            routed.ok_or_else(|| {
                Refusal::new(StatusCode::MISDIRECTED_REQUEST, format!("no site serves this path on {host:?}"))
            })?
        }
        (site, _) => admin.site(site.as_deref())?,
    };
    let request = Arc::new(Request::internal(key_of(&site, &path)?));

    let failed = |failure: Failure| Refusal::new(StatusCode::BAD_GATEWAY, failure.detail);
    let cursor = admin
        .node
        .reader
        .open(&Query { backend: site.backend.clone(), request, permission: Permission::Client }, Want::Whole)
        .await
        .map_err(failed)?;
    let mut cursor = match cursor {
        Some(cursor) if cursor.meta().status != 200 => {
            return Err(Refusal::new(StatusCode::BAD_GATEWAY, format!("the origin answered {}", cursor.meta().status)));
        }
        Some(cursor) if !cursor.is_uncacheable() => cursor,
        _ => return Err(Refusal::new(StatusCode::CONFLICT, "the origin's reply may not be stored")),
    };
    cursor.seek(Want::Whole.of(cursor.meta())).await.map_err(failed)?;
    let mut bytes = 0;
    while let Some(piece) = cursor.next(Delivery::COPIED).await.map_err(failed)? {
        bytes += piece.len() as u64;
    }
    Ok(Json(Warmed { bytes }))
}
