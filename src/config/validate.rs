//! Checks each value, and the rules that span keys.

use std::{collections::HashMap, fmt::Debug};

use super::{
    Area, ClusterSettings, CommonSettings, FamilySettings, HttpSettings, HttpSiteSettings, JoystreamSettings,
    KindSettings, NodeSettings, Period, PoolSettings, Problem, ReplySettings, Selection, Settings, SiteSettings, Size,
    StorageKind, TileSettings, ZoneSettings,
};
use crate::object::ChunkSize;

pub(super) type Checked = Result<(), Problem>;

const MIN_CLUSTER_SECRET: usize = 16;

pub fn check(settings: &Settings) -> Checked {
    check_node(&settings.node)?;
    check_http(&settings.http)?;
    let mut taken = HashMap::new();
    let listeners = [
        ("http.listen", &settings.http.listen[..]),
        ("http.tls_listen", &settings.http.tls_listen),
        ("admin.listen", &[settings.admin.listen]),
    ];
    for (key, addresses) in listeners {
        for address in addresses.iter().filter(|address| address.0.port() != 0) {
            if let Some(other) = taken.insert(address.0, key) {
                return Err(Problem::new(key, format!("{other} has {address} already")));
            }
        }
    }
    settings.cluster.iter().try_for_each(check_cluster)?;
    super::telemetry::check(&settings.log, &settings.trace)?;
    settings.family.iter().try_for_each(check_family)?;
    for (name, zone) in &settings.zones {
        check_zone(name, zone, &settings.node)?;
        let paths = |zone: &ZoneSettings| zone.path.iter().flat_map(|paths| paths.0.clone()).collect::<Vec<_>>();
        let shares_path = |other| paths(other).iter().any(|path| paths(zone).contains(path));
        if let Some((twin, _)) = settings.zones.iter().find(|other| other.0 < name && shares_path(other.1)) {
            return Err(Problem::new(format!("zones.{name}.path"), format!("zone {twin} has the same path")));
        }
    }
    if settings.sites.is_empty() && settings.cluster.as_ref().is_none_or(|cluster| !cluster.directory_layers) {
        return Err(Problem::new("sites", "expected at least one site, such as [sites.media] with kind and origins"));
    }
    settings.sites.iter().try_for_each(|(name, site)| check_site(name, site))?;
    check_sites_agree(settings)
}

/// The keys of one table.
pub(super) struct Keys(pub String);

impl Keys {
    pub fn problem(&self, key: &str, message: impl Into<String>) -> Problem {
        Problem::new(format!("{}.{key}", self.0), message)
    }

    pub fn require(&self, holds: bool, key: &str, message: &str) -> Checked {
        if holds { Ok(()) } else { Err(self.problem(key, message)) }
    }

    pub fn expect(&self, holds: bool, key: &str, wanted: &str, found: impl Debug) -> Checked {
        self.require(holds, key, &format!("expected {wanted}, found {found:?}"))
    }

    pub fn count(&self, key: &str, count: usize, most: usize) -> Checked {
        self.expect((1..=most).contains(&count), key, &format!("a number from 1 to {most}"), count)
    }

    fn size(&self, key: &str, size: Size, least: u64) -> Checked {
        self.expect(size.0 >= least, key, &format!("at least {}", Size(least)), size.to_string())
    }

    pub fn positive<const N: usize>(&self, periods: [(&str, Period); N]) -> Checked {
        periods.into_iter().try_for_each(|(key, period)| {
            self.expect(period.0.as_millis() > 0, key, "at least 1ms", period.to_string())
        })
    }

    fn path(&self, key: &str, path: &str) -> Checked {
        let holds = path.starts_with('/') && path.parse::<http::uri::PathAndQuery>().is_ok();
        self.expect(holds, key, "a path that begins with \"/\"", path)
    }

    /// Names become file names, header values and metric labels.
    pub fn name(&self, key: &str, name: &str) -> Checked {
        let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        let holds = plain && (1..=100).contains(&name.len()) && !name.starts_with('.');
        self.expect(holds, key, "a name of up to 100 letters, digits, '-', '_' and '.'", name)
    }
}

fn check_node(node: &NodeSettings) -> Checked {
    let keys = Keys("node".into());
    keys.name("name", &node.name)?;
    keys.count("workers", node.workers, 512)?;
    keys.size("memory", node.memory, 8 << 20)?;
    keys.size("read_ahead", node.read_ahead, 64 << 10)?;
    keys.positive([("purge_retention", node.purge_retention)])
}

fn check_http(http: &HttpSettings) -> Checked {
    let keys = Keys("http".into());
    keys.require(http.listen.len() + http.tls_listen.len() > 0, "listen", "expected at least one address")?;
    keys.require(
        http.tls_listen.is_empty() || !http.certificates.is_empty(),
        "certificates",
        "tls_listen needs at least one",
    )?;
    keys.require(
        http.certificates.is_empty() || !http.tls_listen.is_empty(),
        "tls_listen",
        "certificates need an address to be served on",
    )?;
    keys.require(
        !http.proxy_protocol || !http.trusted_proxies.is_empty(),
        "proxy_protocol",
        "needs trusted_proxies, the addresses of the load balancers that send it",
    )?;
    let header_size = http.max_header_size;
    keys.expect(
        (1 << 10..=128 << 10).contains(&header_size.0),
        "max_header_size",
        "1KiB to 128KiB",
        header_size.to_string(),
    )?;
    keys.count("max_ranges", http.max_ranges, 1000)?;
    keys.count("max_connections", http.max_connections, 10_000_000)?;
    keys.count("max_connections_per_address", http.max_connections_per_address.unwrap_or(1), 10_000_000)?;
    keys.positive([
        ("read_timeout", http.read_timeout),
        ("write_timeout", http.write_timeout),
        ("keep_alive", http.keep_alive),
    ])
}

fn check_cluster(cluster: &ClusterSettings) -> Checked {
    let keys = Keys("cluster".into());
    match (&cluster.secret, [&cluster.ca_file, &cluster.cert_file, &cluster.key_file]) {
        (Some(secret), [None, None, None]) => keys.require(
            secret.expose().chars().count() >= MIN_CLUSTER_SECRET,
            if cluster.secret_file.is_some() { "secret_file" } else { "secret" },
            &format!("expected a secret of at least {MIN_CLUSTER_SECRET} characters"),
        )?,
        (None, [Some(_), Some(_), Some(_)]) => {}
        _ => {
            return Err(keys.problem(
                "secret",
                "expected either a secret (or secret_file), or all of ca_file, cert_file and key_file",
            ));
        }
    }
    keys.require(cluster.previous_secret.is_none() || cluster.secret.is_some(), "previous_secret", "needs a secret")?;
    cluster.failure_domain.iter().try_for_each(|domain| keys.name("failure_domain", domain))?;
    for key in &cluster.whitelist {
        keys.expect(hex::decode(key).is_ok_and(|key| key.len() == 20), "whitelist", "peer keys of 40 hex digits", key)?;
    }
    keys.require(
        !cluster.directory_layers || !cluster.directories.is_empty(),
        "directory_layers",
        "needs directories",
    )?;
    keys.count("replicas", cluster.replicas, 16)?;
    keys.expect(
        cluster.weight > 0.0 && cluster.weight <= 64.0,
        "weight",
        "a number above 0 and up to 64",
        cluster.weight,
    )?;
    keys.count("ping_count", cluster.ping_count as usize, 1000)?;
    keys.size("reseed_rate", cluster.reseed_rate, 64 << 10)?;
    cluster.serve_rate.iter().try_for_each(|&rate| keys.size("serve_rate", rate, 64 << 10))?;
    keys.positive([
        ("resolve_interval", cluster.resolve_interval),
        ("directory_interval", cluster.directory_interval),
        ("ping_interval", cluster.ping_interval),
        ("ping_timeout", cluster.ping_timeout),
        ("hedge_after", cluster.hedge_after),
    ])
}

/// A byte names each.
const MAX_DISKS: usize = 255;

fn check_zone(name: &str, zone: &ZoneSettings, node: &NodeSettings) -> Checked {
    Keys("zones".into()).name(&name.escape_debug().to_string(), name)?;
    let keys = Keys(format!("zones.{name}"));
    let chunk = zone.chunk_size;
    keys.expect(
        ChunkSize::new(chunk.0).is_some(),
        "chunk_size",
        "a power of two from 64KiB to 16MiB",
        chunk.to_string(),
    )?;
    keys.expect(chunk.0 * 4 <= node.memory.0, "chunk_size", "at most a quarter of node.memory", chunk.to_string())?;
    let paths = zone.path.as_ref().map(|paths| &paths.0);
    let disks = paths.map_or(1, Vec::len);
    keys.require((1..=MAX_DISKS).contains(&disks), "path", &format!("expected 1 to {MAX_DISKS} paths"))?;
    let is_repeated = paths.is_some_and(|paths| (1..disks).any(|at| paths[..at].contains(&paths[at])));
    keys.require(!is_repeated, "path", "a path is listed twice")?;
    keys.size("size", zone.size, (chunk.0 * 2).max(256 << 10) * disks as u64)?;
    keys.size("scrub_rate", zone.scrub_rate, 1 << 10)?;
    keys.require(zone.max_chunks != Some(0), "max_chunks", "expected at least 1")?;
    keys.require(zone.storage == StorageKind::Disk || zone.path.is_none(), "path", "a zone in memory has no path")?;
    keys.positive([("save_interval", zone.save_interval), ("scrub_interval", zone.scrub_interval)])
}

pub(super) fn check_site(name: &str, site: &SiteSettings) -> Checked {
    Keys("sites".into()).name(&name.escape_debug().to_string(), name)?;
    let keys = Keys(format!("sites.{name}"));
    let kind =
        site.kind.ok_or_else(|| keys.problem("kind", "missing; expected \"http\", \"joystream\" or \"tiles\""))?;
    if let Some(key) = site.changed_keys().find(|key| !kind.has_key(key)) {
        return Err(keys.problem(&key, format!("a site of kind {:?} has no such key", kind.name())));
    }
    let (common, own) = site.split();
    match &own {
        KindSettings::Http(site) => check_http_site(&keys, &common, site)?,
        KindSettings::Joystream(site) => check_joystream(&keys, site)?,
        KindSettings::Tiles(site) => {
            super::tiles::check(&keys, site)?;
            check_pool(&keys, &site.pool)?;
            check_replies(&keys, &site.replies)?;
        }
    }
    check_common(&keys, name, &common)
}

fn check_common(keys: &Keys, name: &str, site: &CommonSettings) -> Checked {
    keys.name("cache_key", site.cache_key.as_deref().unwrap_or(name))?;

    for host in &site.hosts {
        let is_label = |label: &str| {
            !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let is_name = host.strip_prefix("*.").unwrap_or(host).split('.').all(is_label);
        let holds = host == "*" || is_name || host.starts_with('[') && url::Host::parse(host).is_ok();
        let wanted = match url::Host::parse(host) {
            Ok(spelt) if !host.is_ascii() => format!("the name as clients send it, \"{spelt}\""),
            _ => "a host without a port, or \"*.example.com\", each in quotes of its own".into(),
        };
        keys.expect(holds, "hosts", &wanted, host)?;
    }
    check_prefix(keys, &site.path_prefix)?;
    site.access.iter().try_for_each(|access| access.check(&Keys(format!("{}.access", keys.0))))?;
    keys.count("origin_connections", site.origin_connections, 100_000)?;
    keys.count("max_downloads", site.max_downloads, 100_000)?;
    keys.positive([("connect_timeout", site.connect_timeout), ("origin_timeout", site.origin_timeout)])?;

    site.rate_limit.iter().try_for_each(|&rate| keys.size("rate_limit", rate, 1 << 10))?;
    keys.size("min_write", site.min_write, 1)?;
    keys.size("max_write", site.max_write, site.min_write.0)?;
    for (header, value) in &site.headers {
        let framing = ["content-length", "content-range", "transfer-encoding", "connection"];
        let name = header.parse::<http::HeaderName>();
        let holds =
            name.is_ok_and(|name| !framing.contains(&name.as_str())) && value.parse::<http::HeaderValue>().is_ok();
        keys.expect(holds, "headers", "a header that does not frame the reply, with a one-line value", header)?;
    }
    for origin in site.cors_origins() {
        let sample = origin.replacen("://*.", "://any.", 1);
        let is_exact = |url: url::Url| url.origin().ascii_serialization() == sample.trim_end_matches('/');
        keys.expect(
            origin == "*" || !sample.contains(['*', ',']) && url::Url::parse(&sample).is_ok_and(is_exact),
            "cors_origins",
            "\"*\" or an origin such as \"https://example.com\" or \"https://*.example.com\"",
            origin,
        )?;
    }
    Ok(())
}

/// It is compared with paths as clients send them.
fn check_prefix(keys: &Keys, prefix: &str) -> Checked {
    if let Some((stem, _)) = prefix.split_once(['*', '?', '#']).filter(|_| prefix.starts_with('/')) {
        return keys.expect(
            false,
            "path_prefix",
            &format!("a plain path, such as {stem:?} for all that lies under it"),
            prefix,
        );
    }
    let sent = crate::text::as_browsers_spell(prefix).replace(' ', "%20");
    keys.expect(sent == prefix, "path_prefix", &format!("the path as clients send it, {sent:?}"), prefix)?;
    keys.path("path_prefix", prefix)
}

fn check_replies(keys: &Keys, replies: &ReplySettings) -> Checked {
    let are_errors = replies.missing_status.iter().all(|status| (400..600).contains(status) && *status != 416);
    keys.expect(are_errors, "missing_status", "statuses from 400 to 599, other than 416", &replies.missing_status)?;
    keys.require(
        replies.follow_redirects || replies.redirect_origins.is_empty(),
        "redirect_origins",
        "needs follow_redirects = true",
    )
}

fn check_pool(keys: &Keys, pool: &PoolSettings) -> Checked {
    pool.s3.iter().try_for_each(|s3| s3.check(&Keys(format!("{}.s3", keys.0)), &pool.origins))?;
    for (header, value) in &pool.origin_headers {
        let own = ["host", "range", "accept-encoding", "content-length", "transfer-encoding", "connection"];
        let is_free = |name: http::HeaderName| !own.contains(&name.as_str()) && !name.as_str().starts_with("if-");
        let holds = header.parse().is_ok_and(is_free) && value.expose().parse::<http::HeaderValue>().is_ok();
        keys.expect(holds, "origin_headers", "a header that the cache does not set, with a one-line value", header)?;
        let is_signature = pool.s3.is_some() && header.eq_ignore_ascii_case("authorization");
        keys.require(!is_signature, "origin_headers", "set s3 or an authorization header, not both")?;
    }
    if !pool.origin_weights.is_empty() {
        let holds = pool.origin_weights.len() == pool.origins.len()
            && pool.origin_weights.iter().all(|weight| (1..=100).contains(weight));
        keys.expect(holds, "origin_weights", "a number from 1 to 100 for each origin", &pool.origin_weights)?;
        keys.require(
            pool.selection != Selection::Fastest,
            "origin_weights",
            "needs selection = \"round-robin\" or \"hash\"",
        )?;
    }
    Ok(())
}

fn check_http_site(keys: &Keys, common: &CommonSettings, site: &HttpSiteSettings) -> Checked {
    let origins = &site.pool.origins;
    keys.require(!origins.is_empty(), "origins", "expected at least one URL, such as [\"http://127.0.0.1:8080\"]")?;
    keys.require(origins.iter().all(|url| url.0.query().is_none()), "origins", "expected URLs without a query")?;
    check_pool(keys, &site.pool)?;
    site.probe_path.iter().try_for_each(|path| keys.path("probe_path", path))?;
    if let Some(host) = &site.origin_host {
        keys.expect(host.parse::<http::uri::Authority>().is_ok(), "origin_host", "a host name", host)?;
        keys.require(!site.forward_host, "forward_host", "set origin_host or forward_host, not both")?;
    }
    // Otherwise any client could have its own Host's content stored for everyone.
    let hosts_are_named = !common.hosts.is_empty() && common.hosts.iter().all(|host| !host.contains('*'));
    keys.require(
        !site.forward_host || hosts_are_named,
        "forward_host",
        "needs a list of hosts without wildcards, since the host is not part of the cache key",
    )?;
    check_replies(keys, &site.replies)?;
    super::rules::check(keys, &common.path_prefix, site)?;
    keys.positive([("probe_interval", site.probe_interval())])
}

fn check_joystream(keys: &Keys, site: &JoystreamSettings) -> Checked {
    keys.require(site.squid.is_some(), "squid", "expected a URL such as \"http://127.0.0.1:4352/graphql\"")?;
    // Not echoed: the URL may hold a token.
    let is_socket = |text: &String| url::Url::parse(text).is_ok_and(|url| matches!(url.scheme(), "ws" | "wss"));
    keys.require(
        site.chain.as_ref().is_none_or(is_socket),
        "chain",
        "expected a URL that begins with ws:// or wss://",
    )?;
    keys.require(site.buckets.len() <= 1000, "buckets", "expected at most 1000")?;
    keys.count("verify_after", site.verify_after as usize, 1_000_000)?;
    keys.size("verify_rate", site.verify_rate, 64 << 10)?;
    keys.positive([
        ("lookup_timeout", site.lookup_timeout),
        ("cleanup_interval", site.cleanup_interval),
        ("probe_interval", site.probe_interval()),
    ])
}

fn check_family(family: &FamilySettings) -> Checked {
    let keys = Keys("family".into());
    if let Some(code) = &family.country_code {
        keys.expect(matches!(code.parse(), Ok(Area::Country(_))), "country_code", "two letters, such as \"DE\"", code)?;
    }
    if let Some(place @ [latitude, longitude]) = family.coordinates {
        keys.expect(latitude.abs() <= 90.0 && longitude.abs() <= 180.0, "coordinates", "[latitude, longitude]", place)?;
    }
    // These travel in every PING.
    [("city", &family.city), ("extra", &family.extra)].into_iter().try_for_each(|(key, text)| {
        keys.require(text.as_ref().is_none_or(|text| text.len() <= 1000), key, "expected at most 1000 bytes")
    })
}

fn check_sites_agree(settings: &Settings) -> Checked {
    let any_host = ["*".to_owned()];
    let (mut routes, mut spaces) = (HashMap::new(), HashMap::new());
    for (name, site) in &settings.sites {
        let keys = Keys(format!("sites.{name}"));
        let zones: Vec<_> = settings.zones.keys().collect();
        keys.expect(zones.contains(&&site.zone), "zone", &format!("one of the zones {zones:?}"), &site.zone)?;
        for host in if site.hosts.is_empty() { &any_host[..] } else { &site.hosts } {
            if let Some(other) = routes.insert((host, site.mounts(name)), name).filter(|other| *other != name) {
                let message = format!(
                    "site {other} already serves host {host} at {}; give each its own hosts or path_prefix",
                    site.path_prefix
                );
                return Err(keys.problem("hosts", message));
            }
        }
        if let Some((other, twin)) = spaces.insert(&site.cache_key, (name, site)) {
            let holds = (twin.kind, &twin.zone, TileSettings::from(twin).grid())
                == (site.kind, &site.zone, TileSettings::from(site).grid());
            keys.require(
                holds,
                "cache_key",
                &format!("site {other} has the same cache_key, so both need the same kind, zone and grid"),
            )?;
            keys.require(
                twin.access.is_some() == site.access.is_some(),
                "cache_key",
                &format!("site {other} has the same cache_key, and the one without access would serve the other's content to anyone"),
            )?;
        }
    }
    Ok(())
}
