//! A tile layer's routes: XYZ, TMS, WMTS, TileJSON and a preview.

mod describe;
mod tms;
mod wmts;

use std::sync::Arc;

use http::{Method, StatusCode};

use super::{
    body::Body,
    cached::{self, ReplyRules},
    handler::Incoming,
    reply,
    response::Response,
};
use crate::{
    config::TileFormat,
    object::{Failure, FailureKind, ObjectKey, ObjectMeta},
    site::{
        Kind, Site, Sites,
        tiles::{Description, Layer},
    },
    text::path_of,
};

/// How long a client keeps a tile, and so the longest that it may go on showing an expired one.
const CLIENT_TTL: u64 = 3600;

pub async fn respond(incoming: &Incoming<'_>, layer: &Arc<Layer>) -> Result<Response, Failure> {
    if let Some(preflight) = reply::preflight(incoming) {
        return Ok(preflight);
    }
    if !matches!(*incoming.method, Method::GET | Method::HEAD) {
        return Ok(reply::only_reads());
    }
    if let Some(key) = incoming.site.key(incoming.target) {
        let response = tile(incoming, key).await?;
        return Ok(if layer.is_archive() && has_other_format(incoming, &response) { no_such_tile() } else { response });
    }
    Box::pin(document(incoming, layer)).await
}

async fn document(incoming: &Incoming<'_>, layer: &Arc<Layer>) -> Result<Response, Failure> {
    let ((path, query), name) = (incoming.path_in_site(), &*incoming.site.name);
    let base = || incoming.base_url();
    Ok(match path.trim_matches('/').split('/').collect::<Vec<_>>()[..] {
        ["tiles", own] if own == name => describe::preview(incoming.site, &layer.describe().await?),
        ["tiles", _] | ["tiles", _, "tile.json"] => {
            reply::json(StatusCode::OK, &describe::tile_json(&base()?, incoming.site, &layer.describe().await?))
        }
        ["tms"] => xml(tms::services(&base()?)),
        ["tms", "1.0.0"] => xml(tms::tile_maps(&base()?, &described(neighbours(incoming)).await)),
        ["tms", "1.0.0", own] if own == name => xml(tms::tile_map(&base()?, incoming.site, &layer.describe().await?)),
        ["wmts", "1.0.0", "WMTSCapabilities.xml"] => {
            xml(wmts::capabilities(&base()?, &described(neighbours(incoming)).await))
        }
        ["wmts"] => return wmts::respond(incoming, query).await,
        _ => no_such_tile(),
    })
}

fn no_such_tile() -> Response {
    reply::text(StatusCode::NOT_FOUND, "no such tile or layer")
}

/// The tile itself shows an archive's format, so a hit needs no word from the archive.
fn has_other_format(incoming: &Incoming<'_>, response: &Response) -> bool {
    let asked =
        incoming.path_in_site().0.rsplit_once('.').and_then(|(_, extension)| TileFormat::of_extension(extension));
    response.status == StatusCode::OK
        && asked.is_some_and(|asked| response.get("content-type") != Some(asked.media_type()))
}

/// An archive that cannot be read is left out, so that it does not take the other layers with it.
async fn described(layers: Vec<(Arc<Site>, Arc<Layer>)>) -> Vec<(Arc<Site>, Description)> {
    let descriptions = futures_util::future::join_all(layers.iter().map(|(_, layer)| layer.describe())).await;
    layers
        .into_iter()
        .zip(descriptions)
        .filter_map(|((site, _), description)| Some((site, description.ok()?)))
        .collect()
}

async fn tile(incoming: &Incoming<'_>, key: ObjectKey) -> Result<Response, Failure> {
    let response = cached::respond(incoming, incoming.bare_request(key), &Tile).await?;
    response.ok_or_else(|| Failure::new(FailureKind::BadReply, "the tile's owner cannot share it"))
}

struct Tile;

impl ReplyRules for Tile {
    fn finish(&self, response: &mut Response, meta: &ObjectMeta) {
        // A tile that is kept until it is expired may be far older than a client should keep it.
        response.remove("age");
        if meta.status >= 400 || !response.status.is_client_error() {
            let left =
                u64::from(meta.freshness.lifetime).saturating_sub(meta.freshness.age(crate::clock::unix_millis()));
            response.set("cache-control", format!("public, max-age={}", left.min(CLIENT_TTL)));
        }
    }
}

/// Whether `target` is one of the routes that any layer answers for all.
pub fn is_shared_route(site: &Site, target: &str) -> bool {
    let route = || target.get(site.prefix().len()..).map(path_of);
    matches!(site.kind, Kind::Tiles(_))
        && route().is_some_and(|route| {
            matches!(route.trim_matches('/'), "tms" | "tms/1.0.0" | "wmts" | "wmts/1.0.0/WMTSCapabilities.xml")
        })
}

/// The layers that the same host and prefix reach as `site`, itself included.
pub fn layers_beside(sites: &Sites, host: &str, site: &Site) -> Vec<Arc<Site>> {
    let is_reached = |layer: &&Arc<Site>| {
        sites
            .route(host, &format!("{}/tiles/{}", site.prefix(), layer.name))
            .is_some_and(|found| Arc::ptr_eq(found, layer))
    };
    sites.iter().filter(|layer| matches!(layer.kind, Kind::Tiles(_))).filter(is_reached).cloned().collect()
}

/// The layer that a request on a shared route names, or else all of them.
pub fn layers_meant(incoming: &Incoming<'_>) -> Vec<Arc<Site>> {
    let layers = layers_beside(&incoming.front.node.sites.load(), incoming.host, incoming.site);
    let named = wmts::parameter(incoming.path_in_site().1, "layer");
    layers.iter().find(|layer| layer.name == named).map_or_else(|| layers.clone(), |layer| vec![layer.clone()])
}

/// The layers that the services list together, less those that this client may not see.
fn neighbours(incoming: &Incoming<'_>) -> Vec<(Arc<Site>, Arc<Layer>)> {
    let is_open =
        |site: &Arc<Site>| site.access.is_none() || incoming.admitting_layers.iter().any(|open| open.name == site.name);
    let layer =
        |site: Arc<Site>| if let Kind::Tiles(layer) = &site.kind { Some((site.clone(), layer.clone())) } else { None };
    let layers = layers_beside(&incoming.front.node.sites.load(), incoming.host, incoming.site);
    layers.into_iter().filter(is_open).filter_map(layer).collect()
}

fn xml(document: String) -> Response {
    let body = Body::Whole(format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{document}\n").into());
    let mut response = Response::new(StatusCode::OK, body);
    response.set("content-type", "application/xml; charset=utf-8");
    response
}
