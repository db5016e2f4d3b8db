//! WMTS 1.0.0: its capabilities, and requests in key-value form. Its RESTful tiles are the XYZ ones.

use std::sync::Arc;

use http::StatusCode;
use quick_xml::escape::escape;

use super::{described, neighbours, tile, xml};
use crate::{
    object::{Failure, Name, ObjectKey, Projection},
    server::public::{handler::Incoming, response::Response},
    site::{
        Site,
        tiles::{Description, is_northing_first},
    },
    text::decimal,
};

/// The standard's pixel, in metres.
const PIXEL: f64 = 0.000_28;
const METRES_PER_DEGREE: f64 = 6_378_137.0 * std::f64::consts::PI / 180.0;

pub fn parameter(query: &str, name: &str) -> String {
    let found = url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key.eq_ignore_ascii_case(name));
    found.map(|(_, value)| value.into_owned()).unwrap_or_default()
}

pub async fn respond(incoming: &Incoming<'_>, query: &str) -> Result<Response, Failure> {
    let parameter = |name: &str| parameter(query, name);
    let wrong = |name| {
        exception(
            StatusCode::BAD_REQUEST,
            if parameter(name).is_empty() { "MissingParameterValue" } else { "InvalidParameterValue" },
            name,
        )
    };
    let layers = neighbours(incoming);
    match &*parameter("request").to_ascii_lowercase() {
        "" | "getcapabilities" => return Ok(xml(capabilities(&incoming.base_url()?, &described(layers).await))),
        "gettile" => {}
        _ => return Ok(exception(StatusCode::NOT_IMPLEMENTED, "OperationNotSupported", "request")),
    }
    let Some((site, layer)) = layers.iter().find(|(site, _)| site.name == parameter("layer")) else {
        return Ok(wrong("layer"));
    };
    let mut fixed = [("tilematrixset", &*site.name), ("format", layer.format.media_type())].into_iter();
    let is_known = |name: &str| name != "format" || !layer.is_archive();
    if let Some((name, _)) = fixed.find(|(name, own)| is_known(name) && !["", own].contains(&&*parameter(name))) {
        return Ok(wrong(name));
    }
    let Some(level) = decimal(&parameter("tilematrix")) else { return Ok(wrong("tilematrix")) };
    let Some(row) = decimal(&parameter("tilerow")) else { return Ok(wrong("tilerow")) };
    let Some(column) = decimal(&parameter("tilecol")) else { return Ok(wrong("tilecol")) };
    if layer.grid.block(level, row, column).is_none() {
        return Ok(exception(StatusCode::NOT_FOUND, "TileOutOfRange", "tilematrix"));
    }
    tile(&Incoming { site, ..*incoming }, ObjectKey::new(&site.space, Name::Tile { level, row, column })).await
}

fn exception(status: StatusCode, code: &str, locator: &str) -> Response {
    let mut response = xml(format!(
        r#"<ExceptionReport xmlns="http://www.opengis.net/ows/1.1" version="1.1.0"><Exception exceptionCode="{code}" locator="{locator}"/></ExceptionReport>"#
    ));
    response.status = status;
    response
}

pub fn capabilities(base: &str, layers: &[(Arc<Site>, Description)]) -> String {
    let base = escape(base);
    let operation = |name| {
        format!(
            r#"
    <ows:Operation name="{name}"><ows:DCP><ows:HTTP><ows:Get xlink:href="{base}/wmts?">
      <ows:Constraint name="GetEncoding"><ows:AllowedValues><ows:Value>KVP</ows:Value></ows:AllowedValues></ows:Constraint>
    </ows:Get></ows:HTTP></ows:DCP></ows:Operation>"#
        )
    };
    let operations = ["GetCapabilities", "GetTile"].map(operation).concat();
    let entries: String = layers.iter().map(|(site, layer)| entry(&base, site, layer)).collect();
    let matrix_sets: String = layers.iter().map(|(site, layer)| matrix_set(site, layer)).collect();
    format!(
        r#"<Capabilities xmlns="http://www.opengis.net/wmts/1.0" xmlns:ows="http://www.opengis.net/ows/1.1" xmlns:xlink="http://www.w3.org/1999/xlink" version="1.0.0">
  <ows:ServiceIdentification>
    <ows:Title>Ringside</ows:Title>
    <ows:ServiceType>OGC WMTS</ows:ServiceType>
    <ows:ServiceTypeVersion>1.0.0</ows:ServiceTypeVersion>
  </ows:ServiceIdentification>
  <ows:OperationsMetadata>{operations}
  </ows:OperationsMetadata>
  <Contents>{entries}{matrix_sets}
  </Contents>
  <ServiceMetadataURL xlink:href="{base}/wmts/1.0.0/WMTSCapabilities.xml"/>
</Capabilities>"#
    )
}

fn entry(base: &str, site: &Site, layer: &Description) -> String {
    let (name, grid, crs) = (&site.name, &layer.grid, crs(layer));
    let corners =
        |lower, upper| format!("<ows:LowerCorner>{lower}</ows:LowerCorner><ows:UpperCorner>{upper}</ows:UpperCorner>");
    let degrees = grid.projection.degrees(grid.coverage).map_or_else(String::new, |degrees| {
        let [west, south, east, north] = degrees.0;
        format!(
            "<ows:WGS84BoundingBox>{}</ows:WGS84BoundingBox>",
            corners(format!("{west} {south}"), format!("{east} {north}"))
        )
    });
    let [west, south, east, north] = grid.coverage.0;
    let native = corners(point(layer, west, south), point(layer, east, north));
    let (media_type, extension) = (layer.format.media_type(), layer.format.extension());
    format!(
        r#"
    <Layer>
      <ows:Title>{name}</ows:Title>
      {degrees}
      <ows:Identifier>{name}</ows:Identifier>
      <ows:BoundingBox crs="{crs}">{native}</ows:BoundingBox>
      <Style isDefault="true"><ows:Identifier>default</ows:Identifier></Style>
      <Format>{media_type}</Format>
      <TileMatrixSetLink><TileMatrixSet>{name}</TileMatrixSet></TileMatrixSetLink>
      <ResourceURL format="{media_type}" resourceType="tile" template="{base}/tiles/{name}/{{TileMatrix}}/{{TileCol}}/{{TileRow}}.{extension}"/>
    </Layer>"#
    )
}

fn matrix_set(site: &Site, layer: &Description) -> String {
    let grid = &layer.grid;
    let corner = point(layer, grid.extent.0[0], grid.extent.0[3]);
    // No projected grid is small enough to pass for degrees.
    let is_in_degrees =
        grid.projection != Projection::WebMercator && grid.coverage.0.iter().all(|edge| edge.abs() <= 360.0);
    let matrix = |level| {
        let scale = grid.resolution(level) * if is_in_degrees { METRES_PER_DEGREE } else { 1.0 } / PIXEL;
        let (tiles, width, height) = (grid.matrix(level), grid.tile_width, grid.tile_height);
        let (columns, rows) = (tiles.columns.end, tiles.rows.end);
        format!(
            r#"
      <TileMatrix>
        <ows:Identifier>{level}</ows:Identifier><ScaleDenominator>{scale}</ScaleDenominator>
        <TopLeftCorner>{corner}</TopLeftCorner><TileWidth>{width}</TileWidth><TileHeight>{height}</TileHeight>
        <MatrixWidth>{columns}</MatrixWidth><MatrixHeight>{rows}</MatrixHeight>
      </TileMatrix>"#
        )
    };
    let (name, crs, matrices) = (&site.name, crs(layer), (0..=grid.max_level).map(matrix).collect::<String>());
    format!(
        r#"
    <TileMatrixSet>
      <ows:Identifier>{name}</ows:Identifier>
      <ows:SupportedCRS>{crs}</ows:SupportedCRS>{matrices}
    </TileMatrixSet>"#
    )
}

fn crs(layer: &Description) -> String {
    match &*layer.settings.srs.to_ascii_uppercase() {
        "CRS:84" => "urn:ogc:def:crs:OGC:1.3:CRS84".into(),
        "EPSG:900913" => "urn:ogc:def:crs:EPSG::3857".into(),
        code => format!("urn:ogc:def:crs:{}", code.replace(':', "::")),
    }
}

fn point(layer: &Description, easting: f64, northing: f64) -> String {
    if is_northing_first(&layer.settings) { format!("{northing} {easting}") } else { format!("{easting} {northing}") }
}
