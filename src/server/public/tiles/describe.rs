//! TileJSON, and the preview page that reads it.

use http::StatusCode;
use serde_json::{Value, json};

use crate::{
    config::TileFormat,
    object::Projection,
    server::public::{body::Body, response::Response},
    site::{Site, tiles::Description},
};

const PREVIEW: &str = include_str!("preview.html");
const SCRIPT: &str = include_str!("preview.js");

/// TileJSON knows only Web Mercator, so `crs` and `grid` are there for the other systems.
pub fn tile_json(base: &str, site: &Site, layer: &Description) -> Value {
    let (grid, name) = (&layer.grid, &site.name);
    let mut document = json!({
        "tilejson": if layer.format == TileFormat::Pbf { "2.2.0" } else { "3.0.0" },
        "name": name,
        "scheme": "xyz",
        "format": layer.format.extension(),
        "tiles": [format!("{base}/tiles/{name}/{{z}}/{{x}}/{{y}}.{}", layer.format.extension())],
        "minzoom": 0,
        "maxzoom": grid.max_level,
    });
    // A vector tile has no pixels, and MapLibre refuses any size for it but its own.
    if layer.format != TileFormat::Pbf {
        document["tileSize"] = json!(grid.tile_width);
    }
    if let Some(degrees) = grid.projection.degrees(grid.coverage) {
        document["bounds"] = json!(degrees);
    }
    if grid.projection != Projection::WebMercator {
        (document["crs"], document["grid"]) = (json!(layer.settings.srs), json!(grid));
    }
    if let Some(attribution) = &layer.settings.attribution {
        document["attribution"] = json!(attribution);
    }
    layer.details.iter().for_each(|(name, value)| document[name] = value.clone());
    // The later version requires the list of a vector tile's layers.
    if layer.details.contains_key("vector_layers") {
        document["tilejson"] = json!("3.0.0");
    }
    document
}

pub fn preview(site: &Site, layer: &Description) -> Response {
    let facts = json!({
        "name": site.name,
        "srs": layer.settings.srs,
        "attribution": layer.settings.attribution,
        "format": layer.format.extension(),
        "grid": layer.grid,
    });
    // With no `<`, no text can end the element that holds it.
    let page =
        PREVIEW.replacen("/*SCRIPT*/", SCRIPT, 1).replacen("/*LAYER*/", &facts.to_string().replace('<', "\\u003c"), 1);
    let mut response = Response::new(StatusCode::OK, Body::Whole(page.into()));
    response.set("content-type", "text/html; charset=utf-8");
    let policy = "default-src 'none'; img-src 'self' blob: data:; connect-src 'self'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
    response.set("content-security-policy", policy);
    response
}
