//! The `tiles` kind of site: one layer, rendered by a WMS or fetched from a tile server.

mod axes;
mod cut;
pub mod expiry;
mod fetch;
mod inspect;
mod seed;
mod url;

use std::sync::Arc;

pub use axes::is_northing_first;
use futures_util::{FutureExt, future::BoxFuture};

pub use seed::Seeder;

use super::Source;
use crate::recent::Recent;
use crate::{
    config::{CommonSettings, ConfigError, TileFormat, TileSettings},
    object::{Failure, Grid},
    telemetry::Metrics,
    upstream::{Answer, Client, Entrance, ReadRules, Tcp, Upstream, UpstreamRequest, origins::Origins},
};

pub struct Layer {
    pub grid: Grid,
    pub format: TileFormat,
    pub settings: TileSettings,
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
}

impl Upstream for Layer {
    fn fetch(self: Arc<Self>, request: UpstreamRequest) -> BoxFuture<'static, Result<Answer, Failure>> {
        fetch::fetch(self, request).boxed()
    }
}

impl Source for Layer {
    fn maintain(self: Arc<Self>) -> BoxFuture<'static, ()> {
        async move { _ = tokio::join!(self.origins.keep_refreshed(), self.client.maintain()) }.boxed()
    }

    fn origins(&self) -> &Origins {
        &self.origins
    }
}
