//! The sites of a node, and which one a request belongs to.

use std::{collections::BTreeMap, sync::Arc};

use futures_util::future::OptionFuture;
use percent_encoding::percent_decode_str;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Source,
    access::Access,
    http::HttpSource,
    joystream::{Joystream, Verifiers},
    path,
    tiles::Layer,
};
use crate::{
    cluster::{Purger, Space},
    config::{CommonSettings, ConfigError, KindSettings, QueryRule, SiteSettings},
    fill::Backend,
    object::Naming,
    store::Store,
    task,
    telemetry::Metrics,
    upstream::transport::Transport,
};

/// What a site is built from, beside its settings.
pub struct SiteParts {
    pub store: Arc<Store>,
    pub verifiers: Arc<Verifiers>,
    pub purger: Arc<Purger>,
    pub metrics: Arc<Metrics>,
    /// Takes the place of TCP for HTTP origins, in the simulation.
    pub transport: Option<Arc<dyn Transport>>,
}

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
    pub settings: CommonSettings,
    pub kind_settings: KindSettings,
    pub source: Arc<dyn Source>,
    pub kind: Kind,
    pub backend: Arc<Backend>,
    pub access: Option<Arc<Access>>,
    mounts: Vec<String>,
    _maintenance: AbortOnDropHandle<()>,
}

/// Whether a route of the site has the path, and how well its host and its path match.
type Fit = (bool, usize, usize);

impl Kind {
    fn new(
        name: &str,
        settings: &SiteSettings,
        previous: Option<&Site>,
        parts: Option<&SiteParts>,
    ) -> Result<Self, ConfigError> {
        let (metrics, purger) =
            (parts.map(|parts| parts.metrics.clone()).unwrap_or_default(), parts.map(|parts| parts.purger.clone()));
        let known_origins = previous.map(|site| site.source.origins());
        let (common, own) = settings.split();
        Ok(match &own {
            KindSettings::Http(settings) => Self::Http(Arc::new(
                match parts.and_then(|parts| parts.transport.clone()) {
                    Some(transport) => HttpSource::over(transport, &common, settings, known_origins, metrics),
                    None => HttpSource::new(name, &common, settings, known_origins, metrics)?,
                }
                .with_purger(purger),
            )),
            KindSettings::Joystream(settings) => {
                let source = Joystream::new(name, &common, settings, known_origins, metrics)?;
                // What an operator has assigned outlasts a reload, unless the config's own assignment has changed.
                if let Some(Site { kind: Self::Joystream(old), .. }) = previous
                    && (&old.settings.buckets, old.settings.worker_id) == (&settings.buckets, settings.worker_id)
                {
                    source.assign((*old.assignment()).clone());
                }
                Self::Joystream(Arc::new(source))
            }
            KindSettings::Tiles(settings) => {
                Self::Tiles(Arc::new(Layer::new(name, &common, settings, known_origins, purger, metrics)?))
            }
        })
    }
}

impl Site {
    fn new(
        name: &str,
        settings: &SiteSettings,
        previous: Option<&Site>,
        parts: &SiteParts,
    ) -> Result<Self, ConfigError> {
        let kind = Kind::new(name, settings, previous, Some(parts))?;
        let (naming, source, integrity): (_, Arc<dyn Source>, _) = match &kind {
            Kind::Http(source) => {
                (Naming::Path { keep_query: source.settings.query == QueryRule::Keep }, source.clone(), None)
            }
            Kind::Joystream(source) => (Naming::Id, source.clone(), Some(parts.verifiers.of(source))),
            Kind::Tiles(layer) => (Naming::Tile { block: layer.grid.metatile }, layer.clone(), None),
        };
        let (space, (common, own)) = (settings.cache_key.clone().unwrap_or_else(|| name.to_owned()), settings.split());
        let access = access_of(name, &common, &parts.metrics)?;
        let maintenance = futures_util::future::join(source.clone().maintain(), {
            let access = access.clone();
            async move { OptionFuture::from(access.as_deref().map(Access::maintain)).await }
        });
        let stored =
            Space { site: name.into(), name: space.clone(), naming, zone: parts.store.zone(&common.zone).clone() };
        Ok(Self {
            name: name.to_owned(),
            backend: Backend::new(
                Arc::new(stored),
                source.clone(),
                integrity,
                common.max_downloads,
                common.origin_timeout.0,
            ),
            space,
            naming,
            kind,
            mounts: settings.mounts(name),
            settings: common,
            kind_settings: own,
            _maintenance: AbortOnDropHandle::new(task::spawn(async { _ = maintenance.await })),
            access,
            source,
        })
    }

    /// Which objects this node has to serve, in words that only this kind of site reads.
    pub(super) fn assignment(&self) -> String {
        if let Kind::Joystream(source) = &self.kind { source.assignment().to_string() } else { String::new() }
    }

    /// Whether a path, with or without its query, lies under the site's prefix.
    pub fn covers(&self, target: &str) -> bool {
        is_under(target, self.prefix())
    }

    pub fn prefix(&self) -> &str {
        self.settings.path_prefix.trim_end_matches('/')
    }

    /// How well this site matches; higher is better. The host counts before the path.
    fn fit(&self, host: &str, path: &str) -> Option<Fit> {
        self.fit_by(host, path, |mount| is_under(path, mount))
    }

    fn fit_by(&self, host: &str, path: &str, is_mounted_at: impl Fn(&str) -> bool) -> Option<Fit> {
        let mount = self.mounts.iter().filter(|mount| is_mounted_at(mount)).map(String::len).max();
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

fn access_of(name: &str, site: &CommonSettings, metrics: &Arc<Metrics>) -> Result<Option<Arc<Access>>, ConfigError> {
    let access = site.access.as_ref().map(|access| Access::new(name, site, access, metrics).map(Arc::new));
    access.transpose().map_err(|error| ConfigError::at(&format!("sites.{name}.access.ca_file"), error))
}

fn is_under(target: &str, prefix: &str) -> bool {
    let Some((start, rest)) = target.split_at_checked(prefix.len()) else { return false };
    // Clients write the digits of an escape in either case.
    let is_respelt = || prefix.contains('%') && percent_decode_str(start).eq(percent_decode_str(prefix));
    (start == prefix || is_respelt()) && (rest.is_empty() || rest.starts_with(['/', '?']))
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
        parts: &SiteParts,
    ) -> Result<Self, ConfigError> {
        let sites = settings.iter().map(|(name, settings)| match previous.named(name) {
            // A CA file may have changed under the same name.
            Some(site)
                if settings.split() == (site.settings.clone(), site.kind_settings.clone())
                    && settings.origin_ca_file.is_none()
                    && settings.access.as_ref().is_none_or(|access| access.ca_file.is_none()) =>
            {
                Ok(site.clone())
            }
            changed => Site::new(name, settings, changed.map(|site| &**site), parts).map(Arc::new),
        });
        sites.collect::<Result<_, _>>().map(Self)
    }

    /// Reads the files that the sites name, as building them would.
    pub fn check(settings: &BTreeMap<String, SiteSettings>) -> Result<(), ConfigError> {
        settings.iter().try_for_each(|(name, settings)| {
            Kind::new(name, settings, None, None)?;
            access_of(name, &settings.into(), &Arc::default()).map(drop)
        })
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

    /// Whether an origin might take `path`, which is `routed` elsewhere, for one that a site with `access` has.
    pub fn evades_access(&self, host: &str, path: &str, routed: &Site) -> bool {
        let mut guarded = self.iter().filter(|site| site.access.is_some() && site.name != routed.name).peekable();
        if guarded.peek().is_none() || path::is_plain(path) {
            return false;
        }
        let (loose, climbs, taken) = (path::loosened(path), path::climbs(path), routed.fit(host, path));
        guarded.any(|site| {
            let fit = site.fit_by(host, &loose, |mount| climbs || is_under(&loose, &path::loosened(mount)));
            fit.is_some() && (climbs || fit > taken)
        })
    }
}
