//! The node's sites, as the config and the directories' layer lists together make them.

use std::{collections::BTreeMap, io::Write, path::PathBuf, sync::Arc};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use super::table::{SiteParts, Sites};
use crate::{
    cluster::{Membership, Spaces},
    config::{ConfigError, SiteSettings, parse_layer_list},
    store::data_dir,
    task,
};

pub struct Registry {
    sites: ArcSwap<Sites>,
    lists: Mutex<Lists>,
    parts: SiteParts,
    spaces: Arc<Spaces>,
    membership: Arc<Membership>,
    /// Holds the last layer list, for a start while every directory is down.
    remembered: Option<PathBuf>,
}

#[derive(Default)]
struct Lists {
    configured: BTreeMap<String, SiteSettings>,
    listed: String,
}

impl Registry {
    pub fn new(
        configured: BTreeMap<String, SiteSettings>,
        parts: SiteParts,
        spaces: Arc<Spaces>,
        membership: Arc<Membership>,
        remembered: Option<PathBuf>,
    ) -> Result<Arc<Self>, ConfigError> {
        let registry =
            Self { sites: ArcSwap::default(), lists: Mutex::default(), parts, spaces, membership, remembered };
        registry.configure(configured)?;
        if let Some(file) = &registry.remembered {
            registry.take_layers(crate::text::read(file).unwrap_or_default());
        }
        Ok(Arc::new(registry))
    }

    pub fn load(&self) -> Guard<Arc<Sites>> {
        self.sites.load()
    }

    /// On an error nothing changes.
    pub fn configure(&self, configured: BTreeMap<String, SiteSettings>) -> Result<(), ConfigError> {
        let mut lists = self.lists.lock();
        self.install(&configured, &lists.listed)?;
        lists.configured = configured;
        Ok(())
    }

    pub fn list_layers(&self, listed: String) {
        if self.take_layers(listed.clone())
            && let Some(file) = self.remembered.clone()
        {
            // Failing to save costs only a start without the directory.
            task::spawn(task::blocking(move || data_dir::replace(&file, |file| file.write_all(listed.as_bytes()))));
        }
    }

    /// Puts the sites in this node's profile. The future tells the members, and ends when they have heard.
    pub fn publish(&self) -> impl Future<Output = ()> + use<> {
        self.spaces.replace(self.load().iter().map(|site| (site.backend.space.clone(), site.assignment())).collect());
        self.membership.refresh_view();
        let membership = self.membership.clone();
        async move { membership.announce().await }
    }

    /// Returns whether the list is new.
    fn take_layers(&self, listed: String) -> bool {
        let mut lists = self.lists.lock();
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

    fn install(&self, configured: &BTreeMap<String, SiteSettings>, listed: &str) -> Result<(), ConfigError> {
        let mut settings = parse_layer_list(listed).0;
        // A directory must not be able to write into a key space that the config has.
        settings.retain(|_, layer| configured.values().all(|site| site.cache_key != layer.cache_key));
        settings.extend(configured.clone());

        let previous = self.sites.load_full();
        let sites = Arc::new(Sites::new(&settings, &previous, &self.parts)?);
        self.sites.store(sites.clone());
        for site in previous.iter() {
            let successor = sites.named(&site.name);
            site.source.origins().retire(successor.map(|successor| successor.source.origins()));
            if let Some(successor) = successor.filter(|new| !Arc::ptr_eq(new, site) && new.space == site.space) {
                site.backend.hand_over(&successor.backend);
            }
        }
        task::spawn(self.publish());
        Ok(())
    }
}
