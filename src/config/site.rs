//! The keys of a site, and the settings type of each kind.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Serialize};

use super::{
    AccessSettings, BaseUrl, Bucket, Network, Period, RuleSettings, S3Settings, Secret, Size, TileFormat, WmsVersion,
    sections::section,
};
use crate::object::Bounds;

/// Declares each key once, in the type that has it. A type may include others with `+ field: Type`.
///
/// A site's table is flat, and serde names the key at fault only if one struct reads it all. So
/// `SiteSettings` has every key, and each type is taken from it.
macro_rules! site_keys {
    ($(
        $(#[$doc:meta])*
        $name:ident $(+ $part:ident: $part_type:ident)* {
            $($(#[$attribute:meta])* $key:ident: $type:ty = $default:expr,)*
        }
    )*) => {
        section!(SiteSettings {
            kind: Option<SiteKind> = None,
            $($($(#[$attribute])* $key: $type = $default,)*)*
        });

        $(
            $(#[$doc])*
            #[derive(Clone, Debug, PartialEq)]
            pub struct $name {
                $(pub $part: $part_type,)*
                $(pub $key: $type,)*
            }

            impl $name {
                fn has_key(key: &str) -> bool {
                    [$(stringify!($key)),*].contains(&key) $(|| $part_type::has_key(key))*
                }
            }

            impl From<&SiteSettings> for $name {
                fn from(site: &SiteSettings) -> Self {
                    Self { $($part: site.into(),)* $($key: Clone::clone(&site.$key),)* }
                }
            }

            impl Default for $name {
                fn default() -> Self {
                    Self::from(&SiteSettings::default())
                }
            }
        )*
    };
}

site_keys! {
    /// What every kind of site has.
    CommonSettings {
        hosts: Vec<String> = Vec::new(),
        path_prefix: String = "/".into(),
        zone: String = "default".into(),
        cache_key: Option<String> = None,
        origin_ca_file: Option<PathBuf> = None,
        origin_connections: usize = 128,
        max_downloads: usize = 256,
        connect_timeout: Period = Period::seconds(3),
        origin_timeout: Period = Period::seconds(15),
        cors_origins: Option<Vec<String>> = None,
        rate_limit: Option<Size> = None,
        min_write: Size = Size(4 << 10),
        max_write: Size = Size(16 << 20),
        headers: BTreeMap<String, String> = BTreeMap::new(),
        compress: bool = false,
        purge_from: Vec<Network> = Vec::new(),
        access: Option<AccessSettings> = None,
    }

    /// The origins that the config names, how one is chosen, and what lets this node in.
    PoolSettings {
        #[serde(deserialize_with = "BaseUrl::list_with_queries")]
        origins: Vec<BaseUrl> = Vec::new(),
        selection: Selection = Selection::Fastest,
        origin_weights: Vec<u32> = Vec::new(),
        origin_headers: BTreeMap<String, Secret> = BTreeMap::new(),
        s3: Option<S3Settings> = None,
    }

    /// How long a reply is used where its origin does not say.
    LifetimeSettings {
        default_ttl: Option<Period> = None,
        not_found_ttl: Period = Period::seconds(5),
        max_stale: Period = Period::seconds(86_400),
    }

    /// How an origin's redirects and refusals are read.
    ReplySettings {
        follow_redirects: bool = false,
        redirect_origins: Vec<BaseUrl> = Vec::new(),
        missing_status: Vec<u16> = Vec::new(),
    }

    /// Each kind that probes its origins has its own default.
    ProbeSettings {
        probe_interval: Option<Period> = None,
    }

    /// A site of kind `http`.
    HttpSiteSettings + pool: PoolSettings + replies: ReplySettings + lifetimes: LifetimeSettings + probes: ProbeSettings {
        query: QueryRule = QueryRule::Keep,
        query_drop: Vec<String> = Vec::new(),
        query_keep: Vec<String> = Vec::new(),
        query_sort: bool = false,
        rules: Vec<RuleSettings> = Vec::new(),
        prefetch: u8 = 0,
        origin_host: Option<String> = None,
        forward_host: bool = false,
        probe_path: Option<String> = None,
        slice: bool = true,
        identity: Identity = Identity::Validator,
    }

    /// A site of kind `joystream`.
    JoystreamSettings + probes: ProbeSettings {
        squid: Option<BaseUrl> = None,
        chain: Option<String> = None,
        buckets: Vec<Bucket> = Vec::new(),
        worker_id: Option<u32> = None,
        allow_private_origins: bool = false,
        status_id: Option<String> = None,
        lookup_ttl: Period = Period::seconds(60),
        lookup_timeout: Period = Period::seconds(5),
        whole_fetch_size: Size = Size(64 << 20),
        verify_after: u32 = 10,
        verify_rate: Size = Size(8 << 20),
        cleanup_interval: Period = Period::seconds(6 * 3600),
    }

    /// A site of kind `tiles`.
    TileSettings + pool: PoolSettings + replies: ReplySettings + lifetimes: LifetimeSettings {
        wms_layers: Option<String> = None,
        wms_version: Option<WmsVersion> = None,
        srs: String = "EPSG:3857".into(),
        northing_first: Option<bool> = None,
        bbox: Option<Bounds> = None,
        tile_width: Option<u32> = None,
        tile_height: Option<u32> = None,
        format: Option<TileFormat> = None,
        max_level: u8 = 18,
        metatile: u32 = 4,
        margin: u32 = 64,
        attribution: Option<String> = None,
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum KindSettings {
    Http(HttpSiteSettings),
    Joystream(JoystreamSettings),
    Tiles(TileSettings),
}

impl KindSettings {
    pub fn kind(&self) -> SiteKind {
        match self {
            Self::Http(_) => SiteKind::Http,
            Self::Joystream(_) => SiteKind::Joystream,
            Self::Tiles(_) => SiteKind::Tiles,
        }
    }
}

impl SiteSettings {
    /// What the site's code receives.
    pub fn split(&self) -> (CommonSettings, KindSettings) {
        let own = match self.kind {
            Some(SiteKind::Http) | None => KindSettings::Http(self.into()),
            Some(SiteKind::Joystream) => KindSettings::Joystream(self.into()),
            Some(SiteKind::Tiles) => KindSettings::Tiles(self.into()),
        };
        (self.into(), own)
    }

    pub(super) fn probe_interval(&self) -> Period {
        match self.kind {
            Some(SiteKind::Joystream) => JoystreamSettings::from(self).probe_interval(),
            _ => HttpSiteSettings::from(self).probe_interval(),
        }
    }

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

impl CommonSettings {
    pub fn cors_origins(&self) -> &[String] {
        self.cors_origins.as_deref().unwrap_or_default()
    }
}

impl HttpSiteSettings {
    pub fn probe_interval(&self) -> Period {
        self.probes.probe_interval.unwrap_or(Period::seconds(10))
    }
}

impl JoystreamSettings {
    /// Third parties' storage nodes are many, and are probed more gently than one's own origins.
    pub fn probe_interval(&self) -> Period {
        self.probes.probe_interval.unwrap_or(Period::seconds(60))
    }
}

impl SiteKind {
    pub fn name(self) -> &'static str {
        ["http", "joystream", "tiles"][self as usize]
    }

    pub(super) fn has_key(self, key: &str) -> bool {
        let is_common = key == "kind" || CommonSettings::has_key(key);
        match self {
            Self::Http => is_common || HttpSiteSettings::has_key(key),
            // Its API lays down the headers.
            Self::Joystream => {
                is_common && !matches!(key, "cors_origins" | "compress") || JoystreamSettings::has_key(key)
            }
            Self::Tiles => is_common || TileSettings::has_key(key),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SiteKind {
    Http,
    Joystream,
    Tiles,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum QueryRule {
    Keep,
    Drop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Selection {
    Fastest,
    RoundRobin,
    Hash,
}

/// What tells one version of an object from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Identity {
    Validator,
    Length,
}
