//! Tile layers as a directory lists them, one a line. `proto/directory.md` gives the fields.

use std::collections::BTreeMap;

use super::{BaseUrl, Problem, SiteKind, SiteSettings, TileFormat, validate};
use crate::text::decimal;

/// Every layer is named in every PING.
const MAX_LAYERS: usize = 1000;
const FIELDS: &str = "NAME URLS LAYERS SRS BBOX WIDTH HEIGHT FORMAT MAX_LEVEL";

/// The layers, and what is wrong with each line that gave none.
pub fn parse_layer_list(text: &str) -> (BTreeMap<String, SiteSettings>, Vec<String>) {
    let (mut layers, mut problems) = (BTreeMap::new(), Vec::new());
    let is_heading = |line: &str| line.split_whitespace().take(9).eq(FIELDS.split(' '));
    for (number, line) in crate::text::entries(text).filter(|(_, line)| !is_heading(line)) {
        match parse(line) {
            Ok((name, _)) if layers.contains_key(name) => {
                problems.push(format!("line {number}: {name} is listed twice"))
            }
            Ok(_) if layers.len() == MAX_LAYERS => {
                problems.push(format!("line {number}: more than {MAX_LAYERS} layers"))
            }
            Ok((name, layer)) => drop(layers.insert(name.to_owned(), layer)),
            Err(problem) => problems.push(format!("line {number}: {problem}")),
        }
    }
    (layers, problems)
}

fn parse(line: &str) -> Result<(&str, SiteSettings), String> {
    let fields: Vec<_> = line.split_whitespace().collect();
    // Later versions may add fields.
    let [name, urls, layers, srs, bbox, width, height, format, max_level, ..] = fields[..] else {
        return Err(format!("expected {FIELDS}"));
    };
    let given = |field| Some(field).filter(|&field| field != "-");
    let not_a_number = |field: &str| format!("expected a number, found {field:?}");
    let layer = SiteSettings {
        kind: Some(SiteKind::Tiles),
        origins: urls.split('|').map(BaseUrl::with_query).collect::<Result<_, _>>()?,
        wms_layers: given(layers).map(str::to_owned),
        srs: srs.to_owned(),
        bbox: given(bbox).map(str::parse).transpose()?,
        tile_width: Some(decimal(width).ok_or_else(|| not_a_number(width))?),
        tile_height: Some(decimal(height).ok_or_else(|| not_a_number(height))?),
        format: Some(
            TileFormat::of_extension(format)
                .ok_or_else(|| format!("expected png, jpeg, webp or pbf, found {format:?}"))?,
        ),
        max_level: decimal(max_level).ok_or_else(|| not_a_number(max_level))?,
        cors_origins: Some(vec!["*".into()]),
        // A layer that is described anew starts empty, on each node at the moment that it hears.
        cache_key: Some(format!(
            "{name:.80}-{:.12}",
            blake3::hash([name, layers, srs, bbox, width, height, format].join(" ").as_bytes()).to_hex()
        )),
        ..SiteSettings::default()
    };
    validate::check_site(name, &layer).map_err(|Problem { key, message }| format!("{key}: {message}"))?;
    Ok((name, layer))
}
