use super::*;
use crate::config::{Config, Level, Period, PolicyKind, Size};

const EVERY_KEY: &str = "
id: Node 7 (Oslo)
endpoints: { storageSquid: 'http://squid:4352/graphql', joystreamNodeWs: 'ws://chain:9944' }
directories: { assets: ./assets, cacheState: state }
limits:
  storage: 30G
  maxCachedItemSize: 512K
  maxConcurrentStorageNodeDownloads: 7
  maxConcurrentOutboundConnections: 9
  outboundRequestsTimeoutMs: 250
  pendingDownloadTimeoutSec: 600
  dataObjectSourceByObjectIdTTL: 30
  queryNodeCacheTTL: 11
intervals: { saveCacheState: 12, checkStorageNodeResponseTimes: 13, cacheCleanup: 14 }
publicApi:
  port: 4000
operatorApi:
  port: 4001
  hmacSecret: hunter2-hmac
workerId: 0
buckets:
  - 0:1
  - '2:30'
keys:
  - { suri: //hunter2, type: ed25519 }
  - mnemonic: hunter2 hunter2
  - keyfile: ./hunter2.json
logs:
  console: { level: verbose }
  file: { level: debug, path: ./logs, maxFiles: 3, maxSize: 5368709120, frequency: daily, archive: false }
  elastic: { level: http, endpoint: 'http://es', indexPrefix: x, auth: { username: me, password: hunter2 } }
";

/// Names that begin with `RINGSIDE` are taken whole; the others get Argus's prefix.
fn environment(variables: &[(&str, &str)]) -> Vec<(String, String)> {
    let full = |name: &str| if name.starts_with("RINGSIDE") { name.into() } else { format!("{PREFIX}{name}") };
    variables.iter().map(|&(name, value)| (full(name), value.into())).collect()
}

fn read(text: &str, variables: &[(&str, &str)]) -> Result<(Settings, Argus), String> {
    let document = Document::parse(text, Syntax::Yaml).map_err(|problem| problem.at("config.yml").to_string())?;
    build(document, "config.yml", Path::new("/no/such"), environment(variables)).map_err(|error| error.to_string())
}

#[test]
fn every_key_becomes_a_setting_or_a_notice() {
    let given = Document::parse(EVERY_KEY, Syntax::Yaml).ok().unwrap().keys;
    assert!(KEYS.iter().all(|key| given.contains_key(key.name)));

    let (settings, argus) = read(EVERY_KEY, &[]).unwrap();
    let expected = Config::from_toml(&format!(
        "node = {{ name = 'Node-7--Oslo', data_dir = '/no/such/state/ringside' }}
         http.listen = {:?}
         admin = {{ listen = '0.0.0.0:4001', secret = 'hunter2-hmac' }}
         zones.default = {{ size = '30GiB', max_object_size = '512KiB', policy = 'lru-sp', save_interval = '12s' }}
         log.level = 'info'
         log.access = 'stdout'
         log.file = {{ level = 'debug', path = '/no/such/logs/ringside.log', format = 'json', max_files = 3, rotate = '5GiB' }}
         log.elastic = {{ url = 'http://es', index = 'x-node-7--oslo', username = 'me', password = 'hunter2' }}
         [sites.assets]
         kind = 'joystream'
         status_id = 'Node 7 (Oslo)'
         squid = 'http://squid:4352/graphql'
         chain = 'ws://chain:9944'
         max_downloads = 7
         origin_connections = 9
         connect_timeout = '250ms'
         origin_timeout = '250ms'
         lookup_ttl = '11s'
         probe_interval = '13s'
         cleanup_interval = '14s'
         worker_id = 0
         buckets = ['0:1', '2:30']",
        all_interfaces(4000)
    ));
    assert_eq!(settings, expected.unwrap().0);
    assert_eq!(settings.http.listen[0].to_string(), "0.0.0.0:4000");
    assert_eq!(argus.assets, Path::new("/no/such/assets"));

    let unused: Vec<_> = argus.notices.iter().map(|notice| notice.split(' ').next().unwrap()).collect();
    assert_eq!(unused[..3], ["limits.pendingDownloadTimeoutSec", "limits.dataObjectSourceByObjectIdTTL", "keys"]);
    assert_eq!(unused[3..], ["logs.file.frequency"]);
    let config = Config(settings, Some(argus));
    assert!(!format!("{config:?}{}", config.to_toml()).contains("hunter2"));
}

#[test]
fn variables_set_and_remove_keys_and_sections() {
    let variables = [
        ("ID", "007"),
        ("LIMITS__STORAGE", "1T"),
        ("LIMITS__MAX_CACHED_ITEM_SIZE", "off"),
        ("INTERVALS", r#"{"cacheCleanup": 1, "saveCacheState": 2}"#),
        ("INTERVALS__CACHE_CLEANUP", "3"),
        ("BUCKETS", r#"["5:6"]"#),
        ("WORKER_ID", "undefined"),
        ("OPERATOR_API", "null"),
        ("LOGS__CONSOLE__LEVEL", "warn"),
        ("LOGS__ELASTIC", "off"),
        ("PUBLIC_API__PORT", ""),
        ("LIMITS__STORAGES", "1"),
    ];
    let (settings, argus) = read(EVERY_KEY, &variables).unwrap();
    let (site, zone) = (&settings.sites["assets"], &settings.zones["default"]);
    assert_eq!((site.status_id.as_deref(), site.worker_id), (Some("007"), None));
    assert_eq!((zone.size, zone.max_object_size), (Size(1 << 40), None));
    assert_eq!([site.cleanup_interval, zone.save_interval, site.probe_interval()], [3, 2, 60].map(Period::seconds));
    assert_eq!(site.buckets, ["5:6".parse().unwrap()]);
    assert!(settings.admin.secret.is_none() && settings.admin.listen.0.ip().is_loopback());
    assert_eq!((settings.log.level, settings.http.listen[0].0.port()), (Level::Warn, 4000));
    let notices = argus.notices.join("\n");
    assert!(notices.contains("LIMITS__STORAGES is not used") && !notices.contains("elastic"), "{notices}");

    for name in ["LIMITS__QUERY_NODE_CACHE_TTL", "LIMITS__QUERY_NODE_CACHE_T_T_L"] {
        assert_eq!(read(EVERY_KEY, &[(name, "5")]).unwrap().0.sites["assets"].lookup_ttl, Period::seconds(5));
    }
}

#[test]
fn added_sections_and_ringside_variables_override() {
    let added = "
cluster: { secret: 0123456789abcdef, peers: ['b:3336'], weight: 2 }
zones: { default: { policy: slru, size: 1GiB } }
sites: { assets: { allow_private_origins: true } }
family: { country_code: NO }";
    let variables = [("LIMITS__STORAGE", "1T"), ("RINGSIDE__SITES__ASSETS__MAX_DOWNLOADS", "2")];
    let (settings, _) = read(&format!("{EVERY_KEY}{added}"), &variables).unwrap();
    let (site, zone) = (&settings.sites["assets"], &settings.zones["default"]);
    assert_eq!((zone.policy, zone.size, zone.save_interval), (PolicyKind::Slru, Size(1 << 30), Period::seconds(12)));
    assert_eq!((site.allow_private_origins, site.max_downloads, site.origin_connections), (true, 2, 9));
    assert_eq!(settings.cluster.unwrap().weight, 2.0);
    assert_eq!(settings.family.unwrap().country_code.unwrap(), "NO");
}

#[test]
fn json_is_read_and_a_missing_file_needs_the_environment() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("config.JSON");
    let load = |variables: &[_]| load(&file, syntax_of(&file).unwrap(), environment(variables));
    let variables = [
        ("ENDPOINTS__STORAGE_SQUID", "http://squid/graphql"),
        ("DIRECTORIES", r#"{"assets": "a", "cacheState": "s"}"#),
        ("LIMITS__STORAGE", "20G"),
        ("PUBLIC_API__PORT", "80"),
    ];
    assert!(load(&[]).unwrap_err().to_string().contains("No such file"));
    assert!(load(&variables[..3]).unwrap_err().to_string().ends_with("(no such file): publicApi.port: missing"));
    assert_eq!(load(&variables).unwrap().0.node.data_dir, directory.path().join("s/ringside"));

    std::fs::write(&file, r#"{"publicApi": {"port": 81}, "workerId": null}"#).unwrap();
    assert_eq!(load(&variables[..3]).unwrap().0.http.listen[0].0.port(), 81);
}

#[test]
fn errors_name_the_argus_key_and_repeat_no_secret() {
    for (from, to, expected) in [
        ("storage: 30G", "storage: lots", "limits.storage: expected a size"),
        ("storage: 30G", "storage: 1K", "limits.storage: expected at least 2MiB"),
        ("storage: 30G", "", "limits.storage: missing"),
        ("storage: 30G", "storge: 30G", "limits.storge: unknown key \"storge\"; did you mean \"storage\"?"),
        ("workerId: 0", "workerid: 0", "workerid: unknown key \"workerid\"; did you mean \"workerId\"?"),
        ("workerId: 0", "workerId: -1", "workerId: expected a whole number"),
        ("Downloads: 7", "Downloads: 0", "limits.maxConcurrentStorageNodeDownloads: expected a number from 1"),
        ("cacheCleanup: 14", "cacheCleanup: 0", "intervals.cacheCleanup: expected at least"),
        ("http://squid", "ftp://squid", "endpoints.storageSquid: expected a URL"),
        ("- 0:1", "- first", "buckets: expected a bucket"),
        ("port: 4000", "port: 70000", "publicApi.port: expected a port"),
        ("port: 4001", "port: 4000", "operatorApi.port: http.listen has 0.0.0.0:4000 already"),
        ("level: verbose", "level: loud", "logs.console.level: unknown value \"loud\""),
        ("hmacSecret: hunter2-hmac", "", "operatorApi.hmacSecret: missing"),
        ("hunter2-hmac", "[hunter2]", "operatorApi.hmacSecret: expected a string"),
        ("hunter2-hmac", "hunter2: x", "line 19"),
        ("hunter2-hmac", "*hunter2", "line 19"),
        ("password: hunter2", "password:hunter2", "logs.elastic.auth.password: unknown key"),
        ("workerId: 0", "cluster: { secret: 1234.5 }", "cluster.secret: invalid type, expected a string in"),
        ("workerId: 0", "zones: { default: { size: 1K } }", "zones.default.size: expected at least"),
    ] {
        let error = read(&EVERY_KEY.replace(from, to), &[]).unwrap_err();
        assert!(error.starts_with(&format!("config.yml: {expected}")) && !error.contains("hunter2"), "{error}");
    }
    for (name, value, expected) in [
        ("LIMITS__STORAGE", "1K", "limits.storage: expected at least"),
        ("BUCKETS", "0:1", "buckets: not valid JSON"),
        ("OPERATOR_API", "{\"hmacSecret\": hunter2}", "operatorApi: not valid JSON"),
    ] {
        let error = read(EVERY_KEY, &[(name, value)]).unwrap_err();
        assert!(error.starts_with(&format!("{PREFIX}{name}: {expected}")) && !error.contains("hunter2"), "{error}");
    }
}

#[test]
fn a_tab_is_named_as_the_cause() {
    let problem = document::Document::parse("limits:\n\tstorage: 30G\n", document::Syntax::Yaml).err().unwrap();
    assert!(problem.message.ends_with("indent with spaces, not tabs"), "{}", problem.message);
}
