//! The `tiles` kind of site: one layer, rendered by a WMS or fetched from a tile server.

mod cut;
pub mod expiry;
mod fetch;
mod inspect;
mod url;

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
pub use url::is_northing_first;

use super::{Answer, Fetch, Source, flights::Recent};
use crate::{
    config::{ConfigError, SiteSettings, TileFormat},
    object::{Failure, Grid},
    telemetry::Metrics,
    upstream::{Client, origins::Origins},
};

pub struct Layer {
    pub grid: Grid,
    pub format: TileFormat,
    settings: SiteSettings,
    origins: Origins,
    client: Client,
    /// Blocks that have failed lately.
    failures: Recent<u64, ()>,
    metrics: Arc<Metrics>,
}

impl Layer {
    pub fn new(
        name: &str,
        settings: &SiteSettings,
        previous: Option<&Origins>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, ConfigError> {
        let key = |key| format!("sites.{name}.{key}");
        Ok(Self {
            grid: settings.grid().ok_or_else(|| ConfigError::at(&key("bbox"), "gives no grid"))?,
            format: settings.tile_format(),
            settings: settings.clone(),
            origins: Origins::new(settings, previous),
            client: Client::new(settings).map_err(|error| ConfigError::at(&key("origin_ca_file"), error))?,
            failures: Recent::new(1024),
            metrics,
        })
    }
}

impl Source for Layer {
    fn fetch(self: Arc<Self>, request: Fetch) -> BoxFuture<'static, Result<Answer, Failure>> {
        fetch::fetch(self, request).boxed()
    }

    fn maintain(self: Arc<Self>) -> BoxFuture<'static, ()> {
        async move { self.origins.keep_refreshed().await }.boxed()
    }

    fn origins(&self) -> &Origins {
        &self.origins
    }
}
