//! The URL that asks a source for a tile or a block.

use url::form_urlencoded;

use super::is_northing_first;
use crate::{
    config::{BaseUrl, TileFormat, TileSettings, WmsVersion},
    object::{Canvas, Grid, Tiles},
};

/// Parameters in a source's URL that would contradict the request. An error drawn into the picture
/// could not be told from a map, hence `exceptions`.
const REPLACED: [&str; 8] = ["service", "request", "srs", "crs", "bbox", "width", "height", "exceptions"];

pub fn from_template(template: &str, grid: &Grid, tile: &Tiles) -> String {
    let (level, row) = (tile.level, tile.rows.start);
    let fields = [
        ("{z}", level.into()),
        ("{x}", tile.columns.start),
        ("{y}", row),
        ("{-y}", grid.flip(level, row).unwrap_or(0)),
    ];
    fields.into_iter().fold(template.to_owned(), |url, (field, value)| url.replace(field, &value.to_string()))
}

/// Keeps the parameters of `source` as they are spelt, unless a key of the config overrides one.
pub fn get_map(source: &BaseUrl, site: &TileSettings, canvas: &Canvas) -> String {
    let is_new = match site.wms_version {
        Some(version) => version == WmsVersion::New,
        None => source.parameter("version").is_some_and(|version| version.starts_with("1.3")),
    };
    let [west, south, east, north] = canvas.bounds.0;
    let bbox = if is_new && is_northing_first(site) { [south, west, north, east] } else { canvas.bounds.0 };
    let format = site.tile_format();
    let mut own = vec![
        ("SERVICE", "WMS".to_owned()),
        ("REQUEST", "GetMap".into()),
        (if is_new { "CRS" } else { "SRS" }, site.srs.clone()),
        ("BBOX", bbox.map(|edge| edge.to_string()).join(",")),
        ("WIDTH", canvas.width.to_string()),
        ("HEIGHT", canvas.height.to_string()),
    ];
    own.extend(site.wms_layers.clone().map(|layers| ("LAYERS", layers)));
    let version = ("VERSION", if is_new { "1.3.0" } else { "1.1.1" });
    own.extend(site.wms_version.map(|_| (version.0, version.1.to_owned())));

    let is_own =
        |name: &str| REPLACED.iter().chain(own.iter().map(|(own, _)| own)).any(|own| own.eq_ignore_ascii_case(name));
    let theirs = source.0.query().unwrap_or("").split('&');
    let kept: Vec<_> =
        theirs.filter(|pair| !pair.is_empty() && !is_own(pair.split('=').next().unwrap_or(pair))).collect();
    let transparent = ("TRANSPARENT", if format == TileFormat::Png { "TRUE" } else { "FALSE" });
    let defaults = [version, ("STYLES", ""), ("FORMAT", format.media_type()), transparent];
    let defaults = defaults.into_iter().filter(|(name, _)| source.parameter(name).is_none() && !is_own(name));

    let added = form_urlencoded::Serializer::new(String::new()).extend_pairs(&own).extend_pairs(defaults).finish();
    // Some servers split a list before they decode it, and some take a plus for itself.
    let added = added.replace("%2C", ",").replace("%3A", ":").replace('+', "%20");
    format!("{}?{}", &source.0[..url::Position::AfterPath], [&kept[..], &[&added]].concat().join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{config::PoolSettings, object::Bounds};

    #[test]
    fn a_get_map_keeps_the_urls_parameters_and_minds_the_axis_order() {
        let canvas = Canvas { bounds: Bounds([-180.0, -90.0, 0.0, 45.5]), width: 2, height: 1, left: 0, top: 0 };
        let ask = |url: &str, wms_version| {
            let origins = vec![BaseUrl::with_query(url).unwrap()];
            let (srs, wms_layers) = ("EPSG:4326".into(), Some("a b,c&d".into()));
            let pool = PoolSettings { origins, ..PoolSettings::default() };
            let site = TileSettings { pool, srs, wms_layers, wms_version, ..TileSettings::default() };
            get_map(&site.pool.origins[0], &site, &canvas)
        };
        assert_eq!(
            ask("http://w/wms?map=/a%20b.map&request=GetCapabilities&Styles=x&exceptions=inimage&", None),
            "http://w/wms?map=/a%20b.map&Styles=x&SERVICE=WMS&REQUEST=GetMap&SRS=EPSG:4326&BBOX=-180,-90,0,45.5&WIDTH=2\
             &HEIGHT=1&LAYERS=a%20b,c%26d&VERSION=1.1.1&FORMAT=image%2Fpng&TRANSPARENT=TRUE"
        );
        for url in [ask("http://w/?version=1.3.0", None), ask("http://w/?version=1.1.1", Some(WmsVersion::New))] {
            assert!(
                url.contains("&CRS=EPSG:4326&BBOX=-90,-180,45.5,0&")
                    && url.contains("=1.3.0")
                    && !url.contains("1.1.1"),
                "{url}"
            );
        }
    }
}
