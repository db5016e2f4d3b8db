//! The sites of a node, and which one a request belongs to.

use std::{collections::BTreeMap, sync::Arc};

use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::{Source, http::HttpSource, joystream::Joystream, tiles::Layer};
use crate::{
    clock::Pacer,
    config::{ConfigError, QueryRule, SiteKind, SiteSettings, TileFormat},
    object::{Name, Naming, ObjectKey},
    telemetry::Metrics,
};

/// Downloads that may wait for a slot, for each slot. Further misses are refused with 503.
const QUEUE_PER_SLOT: usize = 4;
const MIN_QUEUE: usize = 1024;

/// For the routes that only one kind of site has.
pub enum Kind {
    Http(Arc<HttpSource>),
    Joystream(Arc<Joystream>),
    Tiles(Arc<Layer>),
}

pub struct Site {
    pub name: String,
    /// The key space, which sites with the same `cache_key` share.
    pub space: String,
    pub naming: Naming,
    pub settings: SiteSettings,
    pub source: Arc<dyn Source>,
    pub kind: Kind,
    mounts: Vec<String>,
    /// Each site has its own, so that one hanging origin delays no other site.
    pub download_slots: Arc<Semaphore>,
    pub download_queue: Arc<Semaphore>,
    pub verify_pacer: Pacer,
    _maintenance: AbortOnDropHandle<()>,
}

impl Site {
    fn new(
        name: &str,
        settings: &SiteSettings,
        previous: Option<&Site>,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, ConfigError> {
        let known_origins = previous.map(|site| site.source.origins());
        let (naming, source, kind): (_, Arc<dyn Source>, _) = match settings.kind {
            Some(SiteKind::Http) | None => {
                let source = Arc::new(HttpSource::new(name, settings, known_origins, metrics.clone())?);
                (Naming::Path { keep_query: settings.query == QueryRule::Keep }, source.clone(), Kind::Http(source))
            }
            Some(SiteKind::Joystream) => {
                let source = Arc::new(Joystream::new(name, settings, known_origins, metrics.clone())?);
                // What an operator has assigned outlasts a reload, unless the config's own assignment has changed.
                if let Some(Site { kind: Kind::Joystream(old), settings: before, .. }) = previous
                    && (&before.buckets, before.worker_id) == (&settings.buckets, settings.worker_id)
                {
                    source.assign((*old.assignment()).clone());
                }
                (Naming::Id, source.clone(), Kind::Joystream(source))
            }
            Some(SiteKind::Tiles) => {
                let layer = Arc::new(Layer::new(name, settings, known_origins, metrics.clone())?);
                (Naming::Tile { block: layer.grid.metatile }, layer.clone(), Kind::Tiles(layer))
            }
        };
        Ok(Self {
            name: name.to_owned(),
            space: settings.cache_key.clone().unwrap_or_else(|| name.to_owned()),
            naming,
            kind,
            mounts: settings.mounts(name),
            settings: settings.clone(),
            verify_pacer: Pacer::new(settings.verify_rate.0),
            download_slots: Arc::new(Semaphore::new(settings.max_downloads)),
            download_queue: Arc::new(Semaphore::new((settings.max_downloads * QUEUE_PER_SLOT).max(MIN_QUEUE))),
            _maintenance: AbortOnDropHandle::new(tokio::spawn(source.clone().maintain())),
            source,
        })
    }

    /// Whether a path, with or without its query, lies under the site's prefix.
    pub fn covers(&self, target: &str) -> bool {
        is_under(target, self.prefix())
    }

    pub fn prefix(&self) -> &str {
        self.settings.path_prefix.trim_end_matches('/')
    }

    /// The object that a path and query name, if they name one that can exist.
    pub fn key(&self, target: &str) -> Option<ObjectKey> {
        let key = self.naming.key(&self.space, target)?;
        let (Kind::Tiles(layer), Name::Tile { level, row, column }) = (&self.kind, key.name()) else {
            return Some(key);
        };
        let path = target.split('?').next()?;
        let (route, file) = (path.rsplitn(4, '/').nth(3).unwrap_or(""), path.rsplit('/').next()?);
        if file.split_once('.').is_some_and(|(_, extension)| TileFormat::of_extension(extension) != Some(layer.format))
        {
            return None;
        }
        // An operator may give a bare z/x/y.
        let row = match route.strip_prefix(self.prefix()).and_then(|route| route.strip_suffix(&*self.name)) {
            Some("/tiles/") => row,
            Some("/tms/1.0.0/") => layer.grid.flip(level, row)?,
            _ if route.is_empty() => row,
            _ => return None,
        };
        layer.grid.block(level, row, column).map(|_| ObjectKey::new(&self.space, Name::Tile { level, row, column }))
    }

    /// How well this site matches; higher is better. The host counts before the path.
    fn fit(&self, host: &str, path: &str) -> Option<(bool, usize, usize)> {
        let mount = self.mounts.iter().filter(|mount| is_under(path, mount)).map(String::len).max();
        // Its clients expect CORS headers even on a path that nothing serves.
        if mount.is_none() && !(matches!(self.kind, Kind::Joystream(_)) && self.covers(path)) {
            return None;
        }
        let host_fit = match &self.settings.hosts[..] {
            [] => 0,
            patterns => patterns.iter().filter_map(|pattern| host_fit(pattern, host)).max()?,
        };
        Some((mount.is_some(), host_fit, mount.unwrap_or(0)))
    }
}

fn is_under(target: &str, prefix: &str) -> bool {
    target.strip_prefix(prefix).is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

fn host_fit(pattern: &str, host: &str) -> Option<usize> {
    let Some(suffix) = pattern.strip_prefix('*') else {
        return pattern.eq_ignore_ascii_case(host).then_some(usize::MAX);
    };
    let tail = host.get(host.len().checked_sub(suffix.len())?..)?;
    tail.eq_ignore_ascii_case(suffix).then_some(suffix.len())
}

/// Replaced whole at a reload.
#[derive(Default)]
pub struct Sites(Vec<Arc<Site>>);

impl Sites {
    /// Must be called on a runtime. Origins that `previous` has too keep their health.
    pub fn new(
        settings: &BTreeMap<String, SiteSettings>,
        previous: &Sites,
        metrics: &Arc<Metrics>,
    ) -> Result<Self, ConfigError> {
        let sites = settings.iter().map(|(name, settings)| match previous.named(name) {
            // A CA file may have changed under the same name.
            Some(site) if site.settings == *settings && settings.origin_ca_file.is_none() => Ok(site.clone()),
            changed => Site::new(name, settings, changed.map(|site| &**site), metrics).map(Arc::new),
        });
        sites.collect::<Result<_, _>>().map(Self)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Site>> {
        self.0.iter()
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Site>> {
        self.iter().find(|site| site.name == name)
    }

    /// A site that stores objects in `space`.
    pub fn in_space(&self, space: &str) -> Option<&Arc<Site>> {
        self.iter().find(|site| site.space == space)
    }

    /// `host` is without its port.
    pub fn route(&self, host: &str, path: &str) -> Option<&Arc<Site>> {
        self.iter()
            .filter_map(|site| Some((site.fit(host, path)?, site)))
            .max_by_key(|(fit, _)| *fit)
            .map(|(_, site)| site)
    }
}
