//! Which keys each kind of site has, and which paths it answers.

use super::{SiteKind, SiteSettings};

const HTTP: &[&str] = &[
    "query",
    "origins",
    "selection",
    "origin_weights",
    "origin_host",
    "forward_host",
    "probe_path",
    "probe_interval",
    "follow_redirects",
    "redirect_origins",
    "slice",
    "identity",
    "default_ttl",
    "not_found_ttl",
    "max_stale",
    "cors_origins",
];

const JOYSTREAM: &[&str] = &[
    "squid",
    "probe_interval",
    "chain",
    "buckets",
    "worker_id",
    "allow_private_origins",
    "status_id",
    "lookup_ttl",
    "lookup_timeout",
    "whole_fetch_size",
    "verify_after",
    "verify_rate",
    "cleanup_interval",
];

const TILES: &[&str] = &[
    "origins",
    "selection",
    "origin_weights",
    "default_ttl",
    "not_found_ttl",
    "max_stale",
    "cors_origins",
    "wms_layers",
    "wms_version",
    "srs",
    "northing_first",
    "bbox",
    "tile_width",
    "tile_height",
    "format",
    "max_level",
    "metatile",
    "margin",
    "attribution",
];

impl SiteKind {
    const ALL: [Self; 3] = [Self::Http, Self::Joystream, Self::Tiles];

    pub fn name(self) -> &'static str {
        ["http", "joystream", "tiles"][self as usize]
    }

    /// A key that no kind lists belongs to all.
    pub(super) fn has_key(self, key: &str) -> bool {
        let lists = |kind: Self| [HTTP, JOYSTREAM, TILES][kind as usize].contains(&key);
        lists(self) || !Self::ALL.into_iter().any(lists)
    }
}

impl SiteSettings {
    /// The path prefixes of the site's routes, without a final slash.
    pub fn mounts(&self, name: &str) -> Vec<String> {
        let prefix = self.path_prefix.trim_end_matches('/');
        match self.kind {
            Some(SiteKind::Http) | None => vec![prefix.to_owned()],
            Some(SiteKind::Joystream) => vec![format!("{prefix}/api/v1")],
            // The last two are shared: any layer answers them for all.
            Some(SiteKind::Tiles) => {
                [&*format!("tiles/{name}"), &format!("tiles/{name}.json"), &format!("tms/1.0.0/{name}"), "tms", "wmts"]
                    .map(|route| format!("{prefix}/{route}"))
                    .into()
            }
        }
    }

    /// The keys that differ from their defaults.
    pub(super) fn changed_keys(&self) -> impl Iterator<Item = String> {
        let [own, default] = [self, &Self::default()].map(|site| toml::Table::try_from(site).unwrap_or_default());
        own.into_iter().filter(move |(key, value)| default.get(key) != Some(value)).map(|(key, _)| key)
    }
}
