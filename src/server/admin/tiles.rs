//! Routes for tile layers.

use std::{str::FromStr, sync::Arc};

use actix_web::{
    http::StatusCode,
    web::{Data, Json, Query},
};
use serde::{Deserialize, Serialize};

use super::{Admin, Order, Refusal};
use crate::{
    cluster::PurgeReport,
    object::{Grid, Name, ObjectKey, Tiles},
    site::{
        Kind, Site,
        tiles::expiry::{self, Span},
    },
};

/// About a million lines.
const MAX_LIST: usize = 16 << 20;

/// Any tile of the block.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SeedOrder {
    pub site: Option<String>,
    pub level: u8,
    pub row: u32,
    pub column: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Seeded {
    /// False if the cluster had it already.
    pub fetched: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Expiry {
    site: Option<String>,
    levels: Option<String>,
    bbox: Option<String>,
    rows: Option<String>,
    columns: Option<String>,
    #[serde(default)]
    parents: bool,
    #[serde(default)]
    children: bool,
}

impl Admin {
    /// The layer of that name; or the only one, if none is named.
    fn layer(&self, name: Option<&str>) -> Result<(Arc<Site>, Grid), Refusal> {
        let sites = self.node.sites.load();
        let layers: Vec<_> = sites.iter().filter(|site| matches!(site.kind, Kind::Tiles(_))).collect();
        let site = self.site(name.or((layers.len() == 1).then(|| &*layers[0].name)))?;
        match &site.kind {
            Kind::Tiles(layer) => Ok((site.clone(), layer.grid.clone())),
            _ => Err(Refusal::bad_request(format!("site {} is not of kind \"tiles\"", site.name))),
        }
    }
}

pub(super) async fn grid(admin: Data<Admin>, named: Query<super::cluster::SiteChoice>) -> Result<Json<Grid>, Refusal> {
    Ok(Json(admin.layer(named.site.as_deref())?.1))
}

pub(super) async fn seed(admin: Data<Admin>, order: Order) -> Result<Json<Seeded>, Refusal> {
    let SeedOrder { site, level, row, column } = order.json()?;
    let (site, grid) = admin.layer(site.as_deref())?;
    let block = grid.block(level, row, column).ok_or_else(|| Refusal::bad_request("the layer has no such tile"))?;
    let keys = block.cells().map(|(row, column)| ObjectKey::new(&site.space, Name::Tile { level, row, column }));
    let fetched = admin.node.seeder.seed(&site.backend, keys.collect()).await;
    Ok(Json(Seeded { fetched: fetched.map_err(|failure| Refusal::new(StatusCode::BAD_GATEWAY, failure))? }))
}

pub(super) async fn expire(
    admin: Data<Admin>,
    order: Order<MAX_LIST>,
    expiry: Query<Expiry>,
) -> Result<Json<PurgeReport>, Refusal> {
    let (list, expiry) = (order.text()?, expiry.into_inner());
    let (site, grid) = admin.layer(expiry.site.as_deref())?;
    let purges = move || {
        let tiles = expiry.tiles(&list, &grid)?;
        tracing::info!("site {}: expiring {} rectangles of tiles", site.name, tiles.len());
        Ok::<_, String>(expiry::purges(&site.space, &grid, tiles, expiry.parents, expiry.children))
    };
    let purges =
        actix_web::web::block(purges).await.map_err(|error| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, error))?;
    admin.purge(purges.map_err(Refusal::bad_request)?, false).await.map(Json)
}

impl Expiry {
    fn tiles(&self, list: &str, grid: &Grid) -> Result<Vec<Tiles>, String> {
        let (levels, bbox) = (parse::<Span<u8>>("levels", &self.levels)?, parse("bbox", &self.bbox)?);
        let (rows, columns) = (parse::<Span<u32>>("rows", &self.rows)?, parse::<Span<u32>>("columns", &self.columns)?);
        match (levels, bbox, rows, columns) {
            (None, None, None, None) => match expiry::parse_list(list, grid)? {
                tiles if !self.parents && !tiles.is_empty() && tiles.iter().all(|tile| tile.level > grid.max_level) => {
                    Err(format!(
                        "every line is beyond the layer's last level, {}; ask for their parents",
                        grid.max_level
                    ))
                }
                tiles => Ok(tiles),
            },
            _ if !list.trim().is_empty() => Err("expected a list or an area, not both".into()),
            (levels, bbox, None, None) => expiry::in_box(grid, bbox, levels),
            (Some(Span(levels)), None, Some(Span(rows)), Some(Span(columns))) if levels.start() == levels.end() => {
                let open = |span: std::ops::RangeInclusive<u32>| *span.start()..span.end().saturating_add(1);
                let tiles = Tiles { level: *levels.start(), rows: open(rows), columns: open(columns) };
                let tiles = Some(tiles.intersection(&grid.existing(tiles.level))).filter(|tiles| tiles.count() > 0);
                tiles.map(|tiles| vec![tiles]).ok_or_else(|| "the layer has none of those tiles".into())
            }
            _ => Err("a rectangle takes one level, rows and columns, and no bbox".into()),
        }
    }
}

fn parse<T: FromStr<Err = String>>(name: &str, text: &Option<String>) -> Result<Option<T>, String> {
    text.as_deref().map(str::parse).transpose().map_err(|problem| format!("{name}: {problem}"))
}
