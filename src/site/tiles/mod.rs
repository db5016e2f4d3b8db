//! The `tiles` kind of site: one layer, rendered by a WMS, or fetched from a tile server or a PMTiles archive.

mod archive;
mod axes;
mod cut;
pub mod expiry;
mod fetch;
mod inspect;
pub mod pmtiles;
mod seed;
mod url;

use std::sync::Arc;

pub use axes::is_northing_first;
use futures_util::{FutureExt, future::BoxFuture};

pub use seed::Seeder;

use super::Source;
use crate::recent::Recent;
use crate::{
    cluster::Purger,
    config::{CommonSettings, ConfigError, TileFormat, TileSettings},
    object::{Failure, Grid},
    telemetry::Metrics,
    upstream::{
        Answer, Client, Entrance, ReadRules, Tcp, Upstream, UpstreamRequest,
        origins::{MAX_ORIGINS_TRIED, Origins},
    },
};

/// Public tile servers refuse clients that do not name themselves.
const USER_AGENT: &str = concat!("ringside/", env!("CARGO_PKG_VERSION"));

/// What clients are told of a layer.
pub struct Description {
    pub grid: Grid,
    pub format: TileFormat,
    pub settings: TileSettings,
    /// What an archive adds to TileJSON.
    pub details: serde_json::Map<String, serde_json::Value>,
}

pub struct Layer {
    /// For an archive these two are as wide as any archive's, and [`describe`](Self::describe) has its own.
    pub grid: Grid,
    pub format: TileFormat,
    pub settings: TileSettings,
    is_archive: bool,
    archives: archive::Archives,
    space: String,
    /// Absent while a config is only checked.
    purger: Option<Arc<Purger>>,
    common: CommonSettings,
    origins: Origins,
    client: Client,
    rules: ReadRules,
    /// Blocks that have failed lately.
    failures: Recent<u64, ()>,
    metrics: Arc<Metrics>,
}

impl Layer {
    pub fn new(
        name: &str,
        common: &CommonSettings,
        settings: &TileSettings,
        previous: Option<&Origins>,
        purger: Option<Arc<Purger>>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, ConfigError> {
        let key = |key| format!("sites.{name}.{key}");
        let transport = Tcp::new(common, settings.pool.origins.iter().chain(&settings.replies.redirect_origins))
            .and_then(|tcp| Entrance::over(Arc::new(tcp), common, &settings.pool, &settings.replies))
            .map_err(|error| ConfigError::at(&key("origin_ca_file"), error))?;
        Ok(Self {
            grid: settings.grid().ok_or_else(|| ConfigError::at(&key("bbox"), "gives no grid"))?,
            format: settings.tile_format(),
            settings: settings.clone(),
            is_archive: settings.is_archive(),
            archives: archive::Archives::default(),
            space: common.cache_key.clone().unwrap_or_else(|| name.into()),
            purger,
            common: common.clone(),
            origins: Origins::new(common, &settings.pool, false, previous),
            client: Client::over(transport, common),
            // No client has a say in a path, so a source may send a request anywhere on its own host.
            rules: ReadRules::new(
                &settings.replies,
                settings.pool.origins.iter().filter_map(|url| url.0.join("/").ok()),
            ),
            failures: Recent::new(1024),
            metrics,
        })
    }

    pub fn is_archive(&self) -> bool {
        self.is_archive
    }

    pub async fn describe(self: &Arc<Self>) -> Result<Description, Failure> {
        let (mut grid, mut settings) = (self.grid.clone(), self.settings.clone());
        if !self.is_archive {
            return Ok(Description { grid, format: self.format, settings, details: Default::default() });
        }
        let archive = self.any_archive().await?;
        let (header, mut details) = (&archive.header, archive.details.clone());
        let coverage = Some(grid.coverage.intersection(grid.projection.native(header.bounds)));
        grid.coverage = coverage.filter(|coverage| coverage.is_valid()).unwrap_or(grid.coverage);
        grid.max_level = grid.max_level.min(header.levels[1]);
        let credit = details.remove("attribution").and_then(|credit| Some(credit.as_str()?.to_owned()));
        settings.attribution = settings.attribution.or(credit);
        details
            .extend([("minzoom".into(), header.levels[0].into()), ("center".into(), serde_json::json!(header.center))]);
        Ok(Description { grid, format: header.format, settings, details })
    }

    async fn any_archive(self: &Arc<Self>) -> Result<Arc<archive::Archive>, Failure> {
        let (mut tried, mut found) = (Vec::new(), Err(inspect::bad("every source is disqualified")));
        while let Some(origin) =
            self.origins.choose(0, &tried).filter(|_| found.is_err() && tried.len() < MAX_ORIGINS_TRIED)
        {
            tried.push(origin.id);
            found = archive::Mirror { layer: self.clone(), origin }.archive().await;
        }
        found
    }
}

impl Upstream for Layer {
    fn fetch(self: Arc<Self>, request: UpstreamRequest) -> BoxFuture<'static, Result<Answer, Failure>> {
        fetch::fetch(self, request).boxed()
    }
}

impl Source for Layer {
    fn maintain(self: Arc<Self>) -> BoxFuture<'static, ()> {
        async move { _ = tokio::join!(self.origins.keep_refreshed(), self.client.maintain(), archive::keep_checking(&self)) }.boxed()
    }

    fn origins(&self) -> &Origins {
        &self.origins
    }
}
