//! Routes that change what is stored.

use std::sync::Arc;

use actix_web::{
    HttpRequest,
    http::StatusCode,
    web::{Data, Json},
};
use serde::{Deserialize, Serialize};

use super::{Admin, Order, Refusal, key_of};
use crate::{
    cluster::{PurgeReport, holdings},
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
    // Left out if unused, since a node of the first release would refuse them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tags: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub soft: bool,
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

pub(super) async fn purge(
    admin: Data<Admin>,
    request: HttpRequest,
    order: Order,
) -> Result<Json<PurgeReport>, Refusal> {
    let order: PurgeOrder = order.json()?;
    let site = order.site.as_deref();
    let (site, targets) = match (&order.path, &order.prefix, &order.tags) {
        (Some(written), None, None) | (None, Some(written), None) => {
            let (site, path) = admin.resolve(site, None, written)?;
            (site.clone(), site.purge_targets(&path, order.prefix.is_some()))
        }
        (None, None, Some(tags)) => match admin.site(site)? {
            site if matches!(site.kind, Kind::Http(_)) => (site.clone(), Target::of_tags(&site.space, tags)),
            _ => return Err(Refusal::bad_request("only the objects of an http site have tags")),
        },
        _ => return Err(Refusal::bad_request("expected either \"path\" or \"prefix\" or \"tags\"")),
    };
    let targets = targets.map_err(Refusal::bad_request)?;
    let held_by = match targets.last() {
        Some(Target::Object(key)) if request.query_string() == "held_by" => {
            let is_held_here = admin.node.fills.holds(&site.backend, key).await;
            Some(
                holdings::holders(&admin.node.membership.view(), (admin.node.membership.key(), is_held_here), key)
                    .await,
            )
        }
        _ => None,
    };
    tracing::info!("purging {:.1000}", format!("{targets:?}"));
    Ok(Json(PurgeReport { held_by, ..admin.purge(targets, order.soft && site.can_revalidate()).await? }))
}

/// Reads one object as a client would, and answers when it is all there.
pub(super) async fn warm(admin: Data<Admin>, order: Order) -> Result<Json<Warmed>, Refusal> {
    let order: WarmOrder = order.json()?;
    let (site, path) = admin.resolve(order.site.as_deref(), order.host.as_deref(), &order.path)?;
    let request = Arc::new(Request::internal(key_of(&site, &as_browsers_spell(&path))?));

    let failed = |failure: Failure| Refusal::new(StatusCode::BAD_GATEWAY, failure.detail);
    let cursor = admin
        .node
        .reader
        .open(&Query { backend: site.backend.clone(), request, permission: Permission::Client }, Want::Whole)
        .await
        .map_err(failed)?;
    let mut cursor = match cursor {
        Some(cursor) if !(200..300).contains(&cursor.meta().status) => {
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
