//! The keys of a config file and their defaults. `docs/configuration.md` explains each one.

use std::{collections::BTreeMap, num::NonZero, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    Area, BaseUrl, Bucket, HostPort, Listen, LogSettings, Network, Period, Secret, Size, TileFormat, TraceSettings,
    WmsVersion,
};
use crate::object::Bounds;

/// Declares a section, with each key's default beside it.
macro_rules! section {
    ($name:ident { $($(#[$attribute:meta])* $key:ident: $type:ty = $default:expr),* $(,)? }) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields, expecting = "a table of settings")]
        pub struct $name {
            $($(#[$attribute])* pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

pub(super) use section;

section!(Settings {
    node: NodeSettings = NodeSettings::default(),
    http: HttpSettings = HttpSettings::default(),
    admin: AdminSettings = AdminSettings::default(),
    cluster: Option<ClusterSettings> = None,
    zones: BTreeMap<String, ZoneSettings> = BTreeMap::new(),
    sites: BTreeMap<String, SiteSettings> = BTreeMap::new(),
    family: Option<FamilySettings> = None,
    log: LogSettings = LogSettings::default(),
    trace: TraceSettings = TraceSettings::default(),
});

section!(NodeSettings {
    name: String = rustix::system::uname().nodename().to_string_lossy().into_owned(),
    data_dir: PathBuf = "/var/lib/ringside".into(),
    memory: Size = Size(256 << 20),
    workers: usize = std::thread::available_parallelism().map_or(1, NonZero::get),
    read_ahead: Size = Size(16 << 20),
    drain_delay: Period = Period::seconds(0),
    drain_timeout: Period = Period::seconds(20),
    purge_retention: Period = Period::seconds(7 * 86_400),
    pidfile: Option<PathBuf> = None,
    workdir: Option<PathBuf> = None,
    user: Option<String> = None,
});

section!(HttpSettings {
    listen: Vec<Listen> = vec![Listen::loopback(3334)],
    tls_listen: Vec<Listen> = Vec::new(),
    certificates: Vec<CertificateFiles> = Vec::new(),
    max_header_size: Size = Size(32 << 10),
    max_ranges: usize = 16,
    max_connections: usize = 20_000,
    max_connections_per_address: Option<usize> = None,
    read_timeout: Period = Period::seconds(10),
    write_timeout: Period = Period::seconds(60),
    keep_alive: Period = Period::seconds(75),
    trusted_proxies: Vec<Network> = Vec::new(),
});

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table with cert_file and key_file")]
pub struct CertificateFiles {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
}

section!(AdminSettings {
    listen: Listen = Listen::loopback(3335),
    secret: Option<Secret> = None,
    secret_file: Option<PathBuf> = None,
});

section!(ClusterSettings {
    listen: Listen = Listen::loopback(3336),
    advertise: Option<HostPort> = None,
    secret: Option<Secret> = None,
    secret_file: Option<PathBuf> = None,
    previous_secret: Option<Secret> = None,
    previous_secret_file: Option<PathBuf> = None,
    ca_file: Option<PathBuf> = None,
    cert_file: Option<PathBuf> = None,
    key_file: Option<PathBuf> = None,
    whitelist: Vec<String> = Vec::new(),
    peers: Vec<HostPort> = Vec::new(),
    resolve_interval: Period = Period::seconds(5),
    directories: Vec<BaseUrl> = Vec::new(),
    directory_interval: Period = Period::seconds(600),
    directory_layers: bool = false,
    replicas: usize = 2,
    weight: f64 = 1.0,
    ping_interval: Period = Period::seconds(1),
    ping_timeout: Period = Period::seconds(1),
    ping_count: u32 = 5,
    hedge_after: Period = Period(Duration::from_millis(150)),
    leave_grace: Period = Period::seconds(60),
    forget_after: Period = Period::seconds(3600),
    reseed_rate: Size = Size(20 << 20),
    serve_rate: Option<Size> = None,
});

section!(ZoneSettings {
    storage: StorageKind = StorageKind::Disk,
    path: Option<PathBuf> = None,
    size: Size = Size(10 << 30),
    max_chunks: Option<u64> = None,
    max_object_size: Option<Size> = None,
    chunk_size: Size = Size(1 << 20),
    policy: PolicyKind = PolicyKind::S3Fifo,
    save_interval: Period = Period::seconds(300),
    scrub_rate: Size = Size(4 << 20),
    scrub_interval: Period = Period::seconds(3600),
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StorageKind {
    Disk,
    Memory,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum PolicyKind {
    S3Fifo,
    LruSp,
    Slru,
    Lru,
}

section!(SiteSettings {
    kind: Option<SiteKind> = None,
    hosts: Vec<String> = Vec::new(),
    path_prefix: String = "/".into(),
    zone: String = "default".into(),
    cache_key: Option<String> = None,
    query: QueryRule = QueryRule::Keep,
    #[serde(deserialize_with = "BaseUrl::list_with_queries")]
    origins: Vec<BaseUrl> = Vec::new(),
    selection: Selection = Selection::Fastest,
    origin_weights: Vec<u32> = Vec::new(),
    origin_host: Option<String> = None,
    forward_host: bool = false,
    origin_ca_file: Option<PathBuf> = None,
    origin_connections: usize = 128,
    max_downloads: usize = 256,
    connect_timeout: Period = Period::seconds(3),
    origin_timeout: Period = Period::seconds(15),
    probe_path: Option<String> = None,
    probe_interval: Option<Period> = None,
    follow_redirects: bool = false,
    redirect_origins: Vec<BaseUrl> = Vec::new(),
    slice: bool = true,
    identity: Identity = Identity::Validator,
    default_ttl: Option<Period> = None,
    not_found_ttl: Period = Period::seconds(5),
    max_stale: Period = Period::seconds(86_400),
    cors_origins: Vec<String> = Vec::new(),
    rate_limit: Option<Size> = None,
    min_write: Size = Size(4 << 10),
    max_write: Size = Size(16 << 20),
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
    wms_layers: Option<String> = None,
    wms_version: Option<WmsVersion> = None,
    srs: String = "EPSG:3857".into(),
    northing_first: Option<bool> = None,
    bbox: Option<Bounds> = None,
    tile_width: u32 = 256,
    tile_height: u32 = 256,
    format: Option<TileFormat> = None,
    max_level: u8 = 18,
    metatile: u32 = 4,
    margin: u32 = 64,
    attribution: Option<String> = None,
    headers: BTreeMap<String, String> = BTreeMap::new(),
});

impl SiteSettings {
    /// Strangers' storage nodes are many, and are probed more gently than one's own origins.
    pub fn probe_interval(&self) -> Period {
        self.probe_interval.unwrap_or(Period::seconds(if self.kind == Some(SiteKind::Joystream) { 60 } else { 10 }))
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

section!(FamilySettings {
    region: Option<String> = None,
    description: Option<String> = None,
    areas: Vec<Area> = Vec::new(),
    latency_test_targets: Vec<String> = Vec::new(),
    endpoint: Option<BaseUrl> = None,
    country_code: Option<String> = None,
    city: Option<String> = None,
    coordinates: Option<[f64; 2]> = None,
    extra: Option<String> = None,
});
