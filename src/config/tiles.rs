//! The settings of a tile layer that follow from its keys, and the rules that they must keep.

use serde::{Deserialize, Serialize};

use super::{
    BaseUrl, TileSettings,
    validate::{Checked, Keys},
};
use crate::object::{Grid, Projection};

/// The widest picture that is asked of a WMS.
const MAX_CANVAS: u32 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TileFormat {
    #[serde(alias = "image/png")]
    Png,
    #[serde(alias = "jpg", alias = "image/jpeg")]
    Jpeg,
    #[serde(alias = "image/webp")]
    Webp,
    #[serde(alias = "mvt")]
    Pbf,
}

impl TileFormat {
    pub fn of_extension(extension: &str) -> Option<Self> {
        Self::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(extension)).ok()
    }

    pub fn extension(self) -> &'static str {
        ["png", "jpg", "webp", "pbf"][self as usize]
    }

    pub fn media_type(self) -> &'static str {
        ["image/png", "image/jpeg", "image/webp", "application/vnd.mapbox-vector-tile"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WmsVersion {
    #[serde(rename = "1.1.1")]
    Old,
    #[serde(rename = "1.3.0")]
    New,
}

impl BaseUrl {
    /// The URL with its braces, which parsing has escaped, if it is a template.
    pub fn template(&self) -> Option<String> {
        let url = if self.0.query().is_none() { self.0.as_str().trim_end_matches('/') } else { self.0.as_str() };
        // OpenLayers and MapProxy write a dollar sign before each field.
        Some(url.replace("%7B", "{").replace("%7D", "}").replace("${", "{")).filter(|text| text.contains('{'))
    }

    pub fn is_archive(&self) -> bool {
        self.template().is_none() && self.0.path().to_ascii_lowercase().ends_with(".pmtiles")
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        self.0.query_pairs().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.into_owned())
    }
}

impl TileSettings {
    pub fn is_wms(&self) -> bool {
        self.pool.origins.first().is_some_and(|url| url.template().is_none() && !url.is_archive())
    }

    pub fn is_archive(&self) -> bool {
        self.pool.origins.first().is_some_and(BaseUrl::is_archive)
    }

    /// A template's own extension says what it serves, and so does a WMS URL's `FORMAT`.
    pub fn tile_format(&self) -> TileFormat {
        let served = || {
            let url = self.pool.origins.first()?;
            let name = match self.is_wms() {
                true => url.parameter("format")?.split(';').next()?.to_lowercase(),
                false => url.0.path().trim_end_matches('/').rsplit_once('.')?.1.to_lowercase(),
            };
            TileFormat::of_extension(name.trim())
        };
        self.format.or_else(served).unwrap_or(TileFormat::Png)
    }

    /// In pixels. A template with `@2x` serves twice the usual.
    pub fn tile_size(&self) -> [u32; 2] {
        let template = self.pool.origins.first().and_then(BaseUrl::template).unwrap_or_default();
        let is_dense = |density: &u32| ["@", "%40"].iter().any(|at| template.contains(&format!("{at}{density}x")));
        let usual = 256 * (2..=4).find(is_dense).unwrap_or(1);
        [self.tile_width, self.tile_height].map(|side| side.unwrap_or(usual))
    }

    pub fn grid(&self) -> Option<Grid> {
        let metatile = if self.is_wms() { self.metatile } else { 1 };
        // Only the archive knows where it ends.
        let max_level = if self.is_archive() { Grid::MAX_LEVEL } else { self.max_level };
        Grid::new(Projection::of(&self.srs), self.bbox, self.tile_size(), max_level, metatile)
    }
}

pub(super) fn check(keys: &Keys, site: &TileSettings) -> Checked {
    keys.require(
        !site.pool.origins.is_empty(),
        "origins",
        "expected a WMS URL, a template that holds {z}, {x} and {y}, or a .pmtiles URL",
    )?;
    let is_code = |part: &str| (1..=20).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let is_srs = site.srs.split_once(':').is_some_and(|(authority, code)| is_code(authority) && is_code(code));
    keys.expect(is_srs, "srs", "a code such as \"EPSG:3857\"", &site.srs)?;
    keys.count("tile_width", site.tile_size()[0] as usize, 4096)?;
    keys.count("tile_height", site.tile_size()[1] as usize, 4096)?;
    keys.expect(
        site.max_level <= Grid::MAX_LEVEL,
        "max_level",
        &format!("at most {}", Grid::MAX_LEVEL),
        site.max_level,
    )?;
    if let Some(bbox) = site.bbox {
        keys.expect(bbox.is_valid(), "bbox", "[west, south, east, north]", bbox.0)?;
    }
    let why =
        if site.bbox.is_some() { "it lies outside the grid" } else { "is needed, since the srs has no built-in grid" };
    keys.require(site.grid().is_some(), "bbox", why)?;
    let kind = |url: &BaseUrl| (url.template().is_some(), url.is_archive());
    let are_alike = site.pool.origins.iter().all(|url| kind(url) == kind(&site.pool.origins[0]));
    keys.require(are_alike, "origins", "expected either WMS URLs or templates or archives, not a mixture")?;
    if site.is_archive() {
        let default = TileSettings::default();
        let unset = [
            ("format", site.format.is_none()),
            ("max_level", site.max_level == default.max_level),
            ("srs", site.srs == default.srs),
        ];
        unset.into_iter().try_for_each(|(key, is_unset)| keys.require(is_unset, key, "comes from the archive"))?;
    }
    if site.is_wms() { check_wms(keys, site) } else { check_templates(keys, site) }
}

fn check_wms(keys: &Keys, site: &TileSettings) -> Checked {
    let are_named = site.wms_layers.is_some() || site.pool.origins.iter().all(|url| url.parameter("layers").is_some());
    keys.require(are_named, "wms_layers", "expected the WMS's layer names; a template would hold {z}, {x} and {y}")?;
    keys.require(
        matches!(site.tile_format(), TileFormat::Png | TileFormat::Jpeg),
        "format",
        "a WMS layer is \"png\" or \"jpeg\"",
    )?;
    keys.count("metatile", site.metatile as usize, 16)?;
    keys.expect(site.margin <= 1024, "margin", "at most 1024 pixels", site.margin)?;
    let side = site.metatile * site.tile_size()[0].max(site.tile_size()[1]) + 2 * site.margin;
    keys.require(
        side <= MAX_CANVAS,
        "metatile",
        &format!("a block would be {side} pixels wide; the limit is {MAX_CANVAS}"),
    )
}

fn check_templates(keys: &Keys, site: &TileSettings) -> Checked {
    for template in site.pool.origins.iter().filter_map(BaseUrl::template) {
        let has = |field| template.contains(field);
        let rest =
            ["{z}", "{x}", "{y}", "{-y}"].into_iter().fold(template.clone(), |rest, field| rest.replace(field, ""));
        let holds = has("{z}") && has("{x}") && (has("{y}") || has("{-y}")) && !rest.contains('{');
        keys.require(
            holds,
            "origins",
            "a template must hold {z}, {x} and {y} or {-y}, and no other field; in place of {s}, list each host",
        )?;
    }
    let default = TileSettings::default();
    let wms_keys = [
        ("margin", site.margin == default.margin),
        ("metatile", site.metatile == default.metatile),
        ("northing_first", site.northing_first.is_none()),
        ("wms_layers", site.wms_layers.is_none()),
        ("wms_version", site.wms_version.is_none()),
    ];
    wms_keys.into_iter().try_for_each(|(key, is_unset)| keys.require(is_unset, key, "applies only to a WMS"))
}
