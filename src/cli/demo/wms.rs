//! As much of a WMS as the demo's tile layer needs: GetMap, in Web Mercator, as PNG.

use std::{collections::HashMap, io::Cursor};

use actix_web::{HttpResponse, web};
use image::ImageFormat;

use super::terrain;
use crate::object::Bounds;

/// Hidden files are not served, so this takes no file's place.
pub const PATH: &str = "/.wms";
const MAX_SIDE: u32 = 2048;

pub async fn get_map(query: web::Query<HashMap<String, String>>) -> HttpResponse {
    match web::block(move || render(&query)).await {
        Ok(Ok(png)) => HttpResponse::Ok().content_type("image/png").body(png),
        Ok(Err(problem)) => HttpResponse::BadRequest().content_type("text/plain; charset=utf-8").body(problem),
        Err(_) => HttpResponse::ServiceUnavailable().finish(),
    }
}

fn render(query: &HashMap<String, String>) -> Result<Vec<u8>, String> {
    let parameter =
        |name: &str| query.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map_or("", |(_, value)| value);
    let side = |name| {
        let pixels = parameter(name).parse().ok().filter(|pixels| (1..=MAX_SIDE).contains(pixels));
        pixels.ok_or_else(|| format!("{name}: expected 1 to {MAX_SIDE}"))
    };
    if ![parameter("SRS"), parameter("CRS")].contains(&"EPSG:3857") {
        return Err("SRS: expected EPSG:3857".into());
    }
    let bounds: Bounds = parameter("BBOX").parse().map_err(|problem| format!("BBOX: {problem}"))?;
    let mut png = Cursor::new(Vec::new());
    let picture = terrain::draw(bounds, side("WIDTH")?, side("HEIGHT")?);
    picture.write_to(&mut png, ImageFormat::Png).map_err(|error| error.to_string())?;
    Ok(png.into_inner())
}
