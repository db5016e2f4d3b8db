//! The documents of OSGeo's Tile Map Service. Names and codes are checked by the config, and need no escaping.

use std::sync::Arc;

use quick_xml::escape::escape;

use crate::site::{Site, tiles::Description};

/// Neither built-in grid is one of the standard's profiles, whose first levels differ.
const PROFILE: &str = "local";

pub fn services(base: &str) -> String {
    format!(
        r#"<Services><TileMapService title="Ringside" version="1.0.0" href="{}/tms/1.0.0/"/></Services>"#,
        escape(base)
    )
}

pub fn tile_maps(base: &str, layers: &[(Arc<Site>, Description)]) -> String {
    let base = escape(base);
    let entry = |(site, layer): &(Arc<Site>, Description)| {
        let (name, srs) = (&site.name, &layer.settings.srs);
        format!(
            "\n    <TileMap title=\"{name}\" srs=\"{srs}\" profile=\"{PROFILE}\" href=\"{base}/tms/1.0.0/{name}\"/>"
        )
    };
    let entries: String = layers.iter().map(entry).collect();
    format!(
        r#"<TileMapService version="1.0.0" services="{base}/tms/">
  <Title>Ringside</Title>
  <Abstract/>
  <TileMaps>{entries}
  </TileMaps>
</TileMapService>"#
    )
}

pub fn tile_map(base: &str, site: &Site, layer: &Description) -> String {
    let (base, name, srs, grid) = (escape(base), &site.name, &layer.settings.srs, &layer.grid);
    let set = |level| {
        let resolution = grid.resolution(level);
        format!(
            "\n    <TileSet href=\"{base}/tms/1.0.0/{name}/{level}\" units-per-pixel=\"{resolution}\" order=\"{level}\"/>"
        )
    };
    let sets: String = (0..=grid.max_level).map(set).collect();
    // Clients count tiles from the box's corner as well as from the origin, so the two must agree.
    let [west, south, east, north] = grid.extent.0;
    let (width, height, media_type, extension) =
        (grid.tile_width, grid.tile_height, layer.format.media_type(), layer.format.extension());
    format!(
        r#"<TileMap version="1.0.0" tilemapservice="{base}/tms/1.0.0/">
  <Title>{name}</Title>
  <Abstract/>
  <SRS>{srs}</SRS>
  <BoundingBox minx="{west}" miny="{south}" maxx="{east}" maxy="{north}"/>
  <Origin x="{west}" y="{south}"/>
  <TileFormat width="{width}" height="{height}" mime-type="{media_type}" extension="{extension}"/>
  <TileSets profile="{PROFILE}">{sets}
  </TileSets>
</TileMap>"#
    )
}
