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

impl SiteKind {
    const ALL: [Self; 2] = [Self::Http, Self::Joystream];

    pub fn name(self) -> &'static str {
        ["http", "joystream"][self as usize]
    }

    /// A key that no kind lists belongs to all.
    pub(super) fn has_key(self, key: &str) -> bool {
        let lists = |kind: Self| [HTTP, JOYSTREAM][kind as usize].contains(&key);
        lists(self) || !Self::ALL.into_iter().any(lists)
    }
}

impl SiteSettings {
    /// The path prefixes of the site's routes, without a final slash.
    pub fn mounts(&self) -> Vec<String> {
        let prefix = self.path_prefix.trim_end_matches('/');
        match self.kind {
            Some(SiteKind::Http) | None => vec![prefix.to_owned()],
            Some(SiteKind::Joystream) => vec![format!("{prefix}/api/v1")],
        }
    }

    /// A key that is set although this kind of site would do nothing with it.
    pub(super) fn foreign_key(&self, kind: SiteKind) -> Option<String> {
        let (own, default) = (toml::Table::try_from(self).ok()?, toml::Table::try_from(Self::default()).ok()?);
        own.into_iter().find(|(key, value)| !kind.has_key(key) && default.get(key) != Some(value)).map(|(key, _)| key)
    }
}
