use super::*;

const SITE: &str = "[sites.my-media]\nkind = \"http\"\norigins = [\"http://127.0.0.1:1/\"]\n";

fn build(text: &str, variables: &[(&str, &str)]) -> Result<Settings, String> {
    let variables = variables.iter().map(|&(name, value)| (format!("RINGSIDE__{name}"), value.into()));
    Config::build(&format!("{SITE}{text}"), "node.toml", Path::new("/etc"), variables.collect())
        .map(|config| config.0)
        .map_err(|error| error.to_string())
}

#[test]
fn errors_name_the_file_the_key_and_what_was_wanted() {
    for (text, expected) in [
        ("[node]\nmemroy = 1", "node.memroy: unknown key \"memroy\"; did you mean \"memory\"?"),
        ("[clustre]", "clustre: unknown key \"clustre\"; did you mean \"cluster\"?"),
        ("[node]\nmemory = \"lots\"", "node.memory: expected a size such as"),
        ("[node]\nworkers = 0", "node.workers: expected a number from 1 to 512, found 0"),
        ("default_ttl = 60", "sites.my-media.default_ttl: expected a time with its unit"),
        ("default_ttl = \"5M\"", "sites.my-media.default_ttl: \"M\" could be minutes or months"),
        ("rate_limit = \"10 MB/s\"", "sites.my-media.rate_limit: expected a size; a rate is per second"),
        ("[sites.b]\nmax_level = \"14\"", "sites.b.max_level: invalid type: string \"14\", expected a whole number"),
        ("[node]\ndata_dir = \"~/cache\"", "\"~/cache\": only a shell expands"),
        ("worker_id = 3", "sites.my-media.worker_id: a site of kind \"http\" has no such key"),
        ("[sites.b]\nkind = \"joystream\"", "sites.b.squid: expected a URL"),
        ("[sites.b]\nbuckets = [\"1\"]", "sites.b.buckets[0]: expected a bucket as"),
        ("[family]\nareas = [\"Europe\"]", "family.areas[0]: expected an area"),
        ("zone = \"ssd\"", "sites.my-media.zone: expected one of the zones"),
        ("forward_host = true", "sites.my-media.forward_host: needs a list of hosts"),
        ("[zones.default]\nchunk_size = \"3MiB\"", "zones.default.chunk_size: expected a power of two"),
        (
            "[zones.default]\npolicy = \"s3fifo\"",
            "zones.default.policy: unknown value \"s3fifo\"; did you mean \"s3-fifo\"?",
        ),
        ("[zones.\"../x\"]", "zones.../x: expected a name"),
        ("[http]\nlisten = [\"3334\"]", "http.listen[0]: expected an IP address and port"),
        ("[admin]\nlisten = \"127.0.0.1:3334\"", "admin.listen: http.listen has 127.0.0.1:3334 already"),
        ("[cluster]", "cluster.secret: expected either a secret"),
        ("[cluster]\nsecret = \"short\"", "cluster.secret: expected a secret of at least 16 characters"),
        ("[cluster]\nsecret = \"0123456789abcdef\"\nweight = 65", "cluster.weight: expected a number above 0"),
        ("[cluster]\nsecret = \"0123456789abcdef\"\nweight = nan", "cluster.weight: expected a number above 0"),
        ("[sites.b]\nkind = \"http\"\norigins = [\"http://b\"]", "sites.my-media.hosts: site b already serves"),
        ("hosts = ['a.test,b.test']", "sites.my-media.hosts: expected a host without a port"),
        (
            "hosts = ['bücher.test']",
            "sites.my-media.hosts: expected the name as clients send it, \"xn--bcher-kva.test\"",
        ),
        ("path_prefix = '/v/*'", "sites.my-media.path_prefix: expected a plain path, such as \"/v/\""),
        ("path_prefix = '/vidéo'", "sites.my-media.path_prefix: expected the path as clients send it, \"/vid%C3%A9o\""),
        ("cors_origins = ['https://a*.test']", "sites.my-media.cors_origins: expected \"*\" or an origin"),
        ("missing_status = [200]", "sites.my-media.missing_status: expected statuses from 400"),
        ("[log]\naccess = 'on'", "log.access: expected \"off\", \"stdout\", \"stderr\" or a file"),
        ("zone =\u{a0}'default'", "line 4 (zone): not valid TOML: it has a no-break space"),
        ("zone = “default”", "line 4 (zone): not valid TOML: it has a curly quote"),
        ("[admin]\nsecret = hunter2", "line 5 (secret): not valid TOML"),
    ] {
        let error = build(text, &[]).unwrap_err();
        assert!(error.starts_with(&format!("node.toml: {expected}")), "{error}");
        assert!(!error.contains("hunter2"));
    }
}

#[test]
fn an_unknown_key_is_shown_the_keys_of_its_own_kind_of_site() {
    let error = build("qqq = 1", &[]).unwrap_err();
    assert!(error.contains("origin_host") && !error.contains("wms_layers") && !error.contains("squid"), "{error}");
}

#[test]
fn the_layer_list_of_the_specification_is_read_as_it_stands() {
    let example = include_str!("../../proto/directory.md").split("```").find(|block| block.contains("MAX_LEVEL\n"));
    let (layers, problems) = parse_layer_list(example.unwrap());
    assert_eq!((layers.len(), problems), (2, Vec::new()));
}

#[test]
fn a_value_without_its_quotes_is_explained() {
    let advises_quotes = |text| build(text, &[]).unwrap_err().contains("needs quotes");
    for bare in ["[node]\nmemory = 10G", "[node]\nmemory = 10 GB # plenty", "default_ttl = 1h", "[node]\nname = a"] {
        assert!(advises_quotes(bare), "{bare}");
    }
    assert!(!advises_quotes("[node]\nworkers = 1\nworkers = 2 # twice"));
}

#[test]
fn variables_take_the_type_of_their_key() {
    let variables = [
        ("NODE__NAME", "7"),
        ("NODE__WORKERS", "3"),
        ("CLUSTER__SECRET", "1234_5678_9012_3456"),
        ("CLUSTER__PEERS", "a:1, b:2"),
        ("HTTP__LISTEN", "[\"[::1]:80\"]"),
        ("SITES__MY_MEDIA__DEFAULT_TTL", "1h"),
    ];
    let settings = build("[node]\nworkers = 1", &variables).unwrap();
    let cluster = settings.cluster.unwrap();
    assert_eq!((&*settings.node.name, settings.node.workers), ("7", 3));
    assert_eq!(cluster.secret.unwrap().expose(), "1234_5678_9012_3456");
    assert_eq!(cluster.peers, [HostPort("a:1".into()), HostPort("b:2".into())]);
    assert_eq!(settings.http.listen[0].to_string(), "[::1]:80");
    assert_eq!(settings.sites["my-media"].default_ttl, Some(Period::seconds(3600)));
}

#[test]
fn a_wrong_variable_is_blamed_rather_than_the_file() {
    let error = build("", &[("NODE__MEMORY", "lots")]).unwrap_err();
    assert!(error.starts_with("RINGSIDE__NODE__MEMORY: node.memory: expected a size"), "{error}");
}

#[test]
fn relative_paths_start_at_the_file() {
    assert_eq!(build("[node]\ndata_dir = \"data\"", &[]).unwrap().node.data_dir, Path::new("/etc/data"));
}

#[test]
fn the_printed_config_reads_back_and_hides_secrets() {
    let mistyped = build("[trace]\nheaders = \"Authorization=hunter2\"", &[]).err().unwrap().to_string();
    assert!(mistyped.contains("trace.headers") && !mistyped.contains("hunter2"), "{mistyped}");
    let settings = build("", &[]).unwrap();
    assert_eq!(Config::from_toml(&Config(settings.clone(), None).to_toml()).unwrap().0, settings);
    assert!(!Config(build("[admin]\nsecret = \"hunter2\"", &[]).unwrap(), None).to_toml().contains("hunter2"));
}

#[test]
fn the_manual_lists_exactly_the_keys_that_exist() {
    let mut settings = build("", &[]).unwrap();
    settings.cluster = Some(ClusterSettings::default());
    (settings.log.file, settings.log.elastic) = (Some(Default::default()), Some(Default::default()));
    settings.family = Some(FamilySettings::default());
    for site in settings.sites.values_mut() {
        (site.s3, site.access) = (Some(Default::default()), Some(Default::default()));
    }
    // JSON keeps the keys that are unset.
    let tree = serde_json::to_value(&settings).unwrap();
    let mut real = Vec::new();
    for (section, keys) in tree.as_object().unwrap() {
        let (title, keys) = match &**section {
            "zones" | "sites" => (format!("{section}.NAME"), keys.as_object().unwrap().values().next().unwrap()),
            _ => (section.clone(), keys),
        };
        for (key, value) in keys.as_object().unwrap() {
            match value.as_object().filter(|inner| !inner.is_empty()) {
                Some(inner) => real.extend(inner.keys().map(|inner| format!("{title}.{key}.{inner}"))),
                None => real.push(format!("{title}.{key}")),
            }
        }
    }

    let (mut documented, mut section) = (Vec::new(), None);
    for line in include_str!("../../docs/configuration.md").lines() {
        if line.starts_with("## ") {
            section = line.strip_prefix("## `[").and_then(|title| title.split("]`").next());
        } else if let (Some(section), Some(row)) = (section, line.strip_prefix("| `")) {
            documented.push(format!("{section}.{}", row.split('`').next().unwrap()));
        }
    }
    real.sort();
    documented.sort();
    assert_eq!(documented, real);
}

#[test]
fn a_kind_of_site_takes_its_own_keys_and_no_others() {
    let kinds = [
        ("http", "origins = ['http://b']"),
        ("joystream", "squid = 'http://b'"),
        ("tiles", "origins = ['http://b/{z}/{x}/{y}.png']"),
    ];
    for (key, takers) in [
        ("origin_timeout = '1s'", "http joystream tiles"),
        ("cors_origins = ['*']", "http tiles"),
        ("selection = 'hash'", "http tiles"),
        ("max_stale = '1s'", "http tiles"),
        ("probe_interval = '1s'", "http joystream"),
        ("follow_redirects = true", "http tiles"),
        ("missing_status = [403]", "http tiles"),
        ("slice = false", "http"),
        ("verify_after = 3", "joystream"),
        ("max_level = 3", "tiles"),
    ] {
        for (kind, required) in kinds {
            match build(&format!("[sites.b]\nhosts = ['b']\nkind = '{kind}'\n{required}\n{key}"), &[]) {
                Ok(settings) => {
                    assert!(takers.contains(kind), "{kind} took {key}");
                    assert_eq!(settings.sites["b"].split().1.kind().name(), kind);
                }
                Err(error) => assert!(!takers.contains(kind) && error.ends_with("has no such key"), "{error}"),
            }
        }
    }
}
