//! The keys of a config file and their defaults. `docs/configuration.md` explains each one.

use std::{collections::BTreeMap, num::NonZero, path::PathBuf, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    Area, BaseUrl, HostPort, Listen, LogSettings, Network, Period, Secret, SiteSettings, Size, TraceSettings,
    values::Paths,
};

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
    watch_config: bool = true,
    pidfile: Option<PathBuf> = None,
    workdir: Option<PathBuf> = None,
    user: Option<String> = None,
});

section!(HttpSettings {
    listen: Vec<Listen> = vec![Listen::loopback(3334)],
    tls_listen: Vec<Listen> = Vec::new(),
    certificates: Vec<CertificateFiles> = Vec::new(),
    max_header_size: Size = Size(32 << 10),
    max_ranges: usize = 200,
    max_connections: usize = 20_000,
    max_connections_per_address: Option<usize> = None,
    read_timeout: Period = Period::seconds(10),
    write_timeout: Period = Period::seconds(60),
    keep_alive: Period = Period::seconds(75),
    trusted_proxies: Vec<Network> = Vec::new(),
    proxy_protocol: bool = false,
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
    join_timeout: Period = Period::seconds(15),
    directories: Vec<BaseUrl> = Vec::new(),
    directory_interval: Period = Period::seconds(600),
    directory_layers: bool = false,
    replicas: usize = 2,
    weight: f64 = 1.0,
    failure_domain: Option<String> = None,
    failure_domain_file: Option<PathBuf> = None,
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
    path: Option<Paths> = None,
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
