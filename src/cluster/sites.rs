//! The node's sites, as the config and the directories' layer lists together make them.

use std::{collections::BTreeMap, io::Write, sync::Arc};

use super::Cluster;
use crate::{
    config::{ConfigError, SiteSettings, parse_layer_list},
    site::Sites,
    store::data_dir,
};

/// The last list, for a start while every directory is down.
const REMEMBERED: &str = "layers";

pub struct SiteLists {
    configured: BTreeMap<String, SiteSettings>,
    listed: String,
}

impl SiteLists {
    pub fn new(configured: BTreeMap<String, SiteSettings>) -> Self {
        Self { configured, listed: String::new() }
    }
}

impl Cluster {
    /// On an error nothing changes.
    pub fn configure_sites(self: &Arc<Self>, configured: BTreeMap<String, SiteSettings>) -> Result<(), ConfigError> {
        let mut lists = self.local.site_lists.lock();
        self.install(&configured, &lists.listed)?;
        lists.configured = configured;
        Ok(())
    }

    pub(super) fn recall_layers(self: &Arc<Self>) {
        self.take_layers(crate::text::read(&self.local.data_dir.file(REMEMBERED)).unwrap_or_default());
    }

    pub(super) fn list_layers(self: &Arc<Self>, listed: String) {
        if self.take_layers(listed.clone()) {
            let file = self.local.data_dir.file(REMEMBERED);
            // Failing to save costs only a start without the directory.
            tokio::task::spawn_blocking(move || data_dir::replace(&file, |file| file.write_all(listed.as_bytes())));
        }
    }

    /// Returns whether the list is new.
    fn take_layers(self: &Arc<Self>, listed: String) -> bool {
        let mut lists = self.local.site_lists.lock();
        if lists.listed == listed {
            return false;
        }
        let (layers, problems) = parse_layer_list(&listed);
        tracing::info!("the directory lists these layers: {:?}", layers.keys());
        problems.iter().for_each(|problem| tracing::warn!("the directory's layer list: {problem}"));
        if let Err(error) = self.install(&lists.configured, &listed) {
            tracing::error!("cannot use the directory's layers: {error}");
        }
        lists.listed = listed;
        true
    }

    fn install(self: &Arc<Self>, configured: &BTreeMap<String, SiteSettings>, listed: &str) -> Result<(), ConfigError> {
        let mut settings = parse_layer_list(listed).0;
        // A directory must not be able to write into a key space that the config has.
        settings.retain(|_, layer| configured.values().all(|site| site.cache_key != layer.cache_key));
        settings.extend(configured.clone());

        let previous = self.local.sites.load_full();
        let sites = Arc::new(Sites::new(&settings, &previous, &self.local.metrics)?);
        self.local.sites.store(sites.clone());
        for site in previous.iter() {
            site.source.origins().retire(sites.named(&site.name).map(|successor| successor.source.origins()));
        }
        self.refresh_view();
        let cluster = self.clone();
        tokio::spawn(async move { cluster.announce().await });
        Ok(())
    }
}
