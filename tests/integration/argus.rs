//! Swapping Argus for Ringside: its config, and its cache.

use std::{
    fs,
    io::Write,
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::PathBuf,
    process::Command,
    time::SystemTime,
};

use serde_json::{Value, json};

use crate::support::{joystream::*, *};

/// An operator's machine: Argus's config and directories, and a node that runs on them.
struct Machine {
    node: Node,
}

impl Machine {
    fn new(network: &Network, name: &str, added: &str) -> Self {
        let mut node = Node::new(name, [127, 0, 0, 1].into(), &network.squid.url());
        let (squid, public, operator) = (network.squid.url(), node.http.port(), node.admin.port());
        let config = format!(
            "id: {name}
endpoints:
  storageSquid: {squid}
  joystreamNodeWs: ws://me:hunter2@127.0.0.1:1
directories: {{ assets: ./assets, cacheState: ./state }}
limits: {{ storage: 20G, outboundRequestsTimeoutMs: 60000, pendingDownloadTimeoutSec: 3600 }}
publicApi: {{ port: {public} }}
operatorApi: {{ port: {operator}, hmacSecret: {ADMIN_SECRET} }}
buckets: ['{BUCKET}']
keys: [{{ suri: //hunter2 }}]
{added}"
        );
        fs::write(node.path("config.yml"), config).unwrap();
        ["assets", "state"].iter().for_each(|directory| fs::create_dir(node.path(directory)).unwrap());
        // Drops the arguments that name the harness's TOML file.
        let script = format!("CONFIG_PATH={:?} exec \"$0\" serve", node.path("config.yml"));
        node.launcher = vec!["sh".into(), "-c".into(), script];
        Self { node }
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(BINARY);
        command.args([name, "--configPath"]).arg(self.node.path("config.yml"));
        command
    }

    fn import(&self) -> (i32, String, String) {
        outcome(&mut self.command("import-argus"))
    }

    fn cache(&self, name: impl ToString, bytes: &[u8]) {
        fs::write(self.node.path("assets").join(name.to_string()), bytes).unwrap();
    }

    /// Makes an object that Argus has cached.
    fn object(&self, network: &Network, id: u64, len: usize) -> (String, Vec<u8>) {
        let object = network.object(id, len);
        self.cache(id, &object.1);
        object
    }

    /// Writes `cache.json` from ids, popularities and hours since the last access.
    fn record(&self, uses: &[(u64, u64, u64)]) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
        let entry = |&(id, popularity, hours): &(u64, u64, u64)| json!([id.to_string(), { "popularity": popularity, "lastAccessTime": now - hours * 3_600_000, "sizeKB": 1 }]);
        let state =
            json!({ "lruCacheGroups": [[], Value::from_iter(uses.iter().map(entry))], "mimeTypeByObjectId": [] });
        fs::write(self.node.path("state/cache.json"), format!("{state:#}")).unwrap();
    }

    fn argus_files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        let mut files = [files_under(&self.node.path("assets")), vec![self.node.path("state/cache.json")]].concat();
        files.sort();
        files.into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect()
    }

    fn hits(&self, ids: impl Iterator<Item = u64>) -> Vec<u64> {
        ids.filter(|&id| self.node.request("HEAD", &asset(id), &[]).header("x-cache") == "hit").collect()
    }

    fn resize_zone(&self, size: &str) {
        let file = self.node.path("config.yml");
        fs::write(&file, fs::read_to_string(&file).unwrap().replace("20G", size)).unwrap();
    }
}

/// The exit code, standard output and standard error.
fn outcome(command: &mut Command) -> (i32, String, String) {
    let output = command.output().unwrap();
    let [printed, remarks] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), printed, remarks)
}

#[test]
fn check_prints_the_settings_and_the_unused_keys_but_no_secret() {
    let network = Network::start(1);
    let machine = Machine::new(&network, "a", "");
    let (code, printed, remarks) = outcome(machine.command("check").env("JOYSTREAM_DISTRIBUTOR__WORKER_ID", "7"));
    assert_eq!(code, 0, "{remarks}");
    assert!(printed.contains("policy = \"lru-sp\"") && printed.contains("worker_id = 7"), "{printed}");
    assert!(remarks.contains("keys is not used") && remarks.contains("limits.pendingDownloadTimeoutSec is not used"));
    assert!(["hunter2", ADMIN_SECRET].iter().all(|secret| !format!("{printed}{remarks}").contains(secret)));
    assert!(!machine.node.path("state/ringside").exists());

    let (code, _, complaint) = outcome(machine.command("serve").env("JOYSTREAM_DISTRIBUTOR__LIMITS__STORAGE", "x"));
    assert!(code == 2 && complaint.contains("LIMITS__STORAGE: limits.storage: expected a size"), "{complaint}");
    let (code, _, complaint) = outcome(Command::new(BINARY).arg("serve").current_dir(machine.node.path("state")));
    assert!(code == 2 && complaint.contains("give --config FILE or --origin URL"), "{complaint}");
}

#[test]
fn argus_configs_with_a_cluster_section_form_a_ring_and_leave_argus_files_alone() {
    let network = Network::start(1);
    let ports = [free_port(), free_port()];
    let mut machines = [("a", ports[0]), ("b", ports[1])].map(|(name, port)| {
        let peers = ports.map(|port| format!("127.0.0.1:{port}"));
        let added = format!(
            "cluster: {{ listen: '127.0.0.1:{port}', secret: 0123456789abcdef, peers: {peers:?} }}
sites: {{ assets: {{ allow_private_origins: true }} }}"
        );
        Machine::new(&network, name, &added)
    });
    machines[0].object(&network, 1, 100);
    machines[0].record(&[(1, 1, 1)]);
    let before = machines[0].argus_files();
    machines.iter_mut().for_each(|machine| _ = machine.node.spawn());
    machines[0].node.await_state("b", "alive");
    machines[1].node.await_state("a", "alive");

    let (path, bytes) = network.object(2, 1000);
    machines.iter().for_each(|machine| _ = machine.node.get(&path).has_body(&bytes));
    assert_eq!(network.downloads(2), 1);
    let (code, members, _) = outcome(&mut machines[0].command("status"));
    assert!(code == 0 && members.contains("alive"), "{members}");
    let log = machines[0].node.stop().log();
    assert!(log.contains("keys is not used") && !log.contains("hunter2") && !log.contains(ADMIN_SECRET), "{log}");
    assert_eq!(machines[0].argus_files(), before);
}

#[test]
fn an_import_adopts_the_sound_files_and_says_why_it_skips_the_others() {
    let network = Network::start(1);
    let mut machine = Machine::new(&network, "a", "zones: { default: { max_object_size: 4M } }");
    let sound = [(1, 0), (2, 100), (3, MIB), (4, 3 * MIB + 5)].map(|(id, len)| machine.object(&network, id, len));
    machine.cache(5, &network.object(5, 1000).1[..400]);
    network.object(6, 2 * MIB);
    machine.cache(6, &pattern(99, 2 * MIB));
    machine.cache(7, b"deleted since");
    machine.object(&network, 8, 10);
    network.squid.edit(|catalogue| catalogue.object(8).ipfs_hash = "0".into());
    machine.object(&network, 9, 5 * MIB);
    machine.cache("notes.txt", b"");
    fs::create_dir(machine.node.path("assets/10")).unwrap();
    fs::write(machine.node.path("state/cache.json"), "{\"lruCacheGroups\": [[[\"2\", {\"popu").unwrap();
    let before = machine.argus_files();

    let (code, printed, remarks) = machine.import();
    assert_eq!(code, 3, "{printed}{remarks}");
    for words in [
        "skipped 5: it has 400 bytes, but the squid says 1000",
        "skipped 6: its hash is",
        "skipped 7: the squid knows no such object",
        "skipped 8: ",
        "skipped 9: it is above",
        "skipped 10: it is not a regular file",
        "skipped notes.txt: its name is not an object id",
        "imported 4 (4.00 MiB), already present 0, skipped 7",
    ] {
        assert!(printed.contains(words), "{words}: {printed}");
    }
    assert!(remarks.contains("cache.json: EOF") && remarks.contains("9/9 files"), "{remarks}");
    assert!(machine.import().1.contains("imported 0 (0 B), already present 4, skipped 7"));
    assert_eq!(machine.argus_files(), before);

    machine.node.run();
    assert_eq!(machine.hits(1..=9), [1, 2, 3, 4]);
    network.squid.go_down();
    for (path, bytes) in sound {
        let reply = machine.node.get(&path).has_body(&bytes);
        assert_eq!(reply.header("etag"), format!("\"{}\"", ipfs_hash(&bytes)));
    }
    let (code, _, complaint) = machine.import();
    assert!(code == 1 && complaint.contains("is in use by another Ringside node"), "{complaint}");
}

/// Of these, LRU-SP values 2 and 4 most: one for its popularity and one for its last access.
const USES: [(u64, u64, u64); 5] = [(1, 1, 50), (2, 1000, 100), (3, 2, 90), (4, 1, 1), (5, 1, 60)];

#[test]
fn a_zone_that_is_too_small_gets_the_most_valuable_objects() {
    let network = Network::start(1);
    let mut machine = Machine::new(&network, "a", "");
    (1..=5).for_each(|id| _ = machine.object(&network, id, MIB));
    machine.record(&USES);
    machine.resize_zone("3M");
    for _ in 0..2 {
        let (code, printed, _) = machine.import();
        assert!(code == 3 && printed.matches("the zone has no room left").count() == 3, "{printed}");
    }
    machine.node.run();
    assert_eq!(machine.hits(1..=5), [2, 4]);
}

#[test]
fn a_killed_import_resumes_and_eviction_goes_by_the_imported_popularity() {
    let network = Network::start(1);
    let mut machine = Machine::new(&network, "a", "");
    let objects: Vec<_> = (1..=5).map(|id| machine.object(&network, id, MIB)).collect();
    machine.cache(6, &pattern(6, MIB));
    machine.record(&[&USES[..], &[(6, 1, 10)]].concat());

    // With its output full, the import stops at the third file, which it must report as unknown.
    let (mut output, _unread) = UnixStream::pair().unwrap();
    output.set_nonblocking(true).unwrap();
    while output.write(&[0]).is_ok() {}
    output.set_nonblocking(false).unwrap();
    let mut import = machine.command("import-argus").stdout(OwnedFd::from(output)).spawn().unwrap();
    let second = blake3::hash(&objects[3].1);
    eventually("the second object is in the index", || {
        let index = fs::read(machine.node.path("state/ringside/index/default.index")).unwrap_or_default();
        index.windows(32).any(|bytes| bytes == second.as_bytes())
    });
    import.kill().unwrap();
    import.wait().unwrap();

    fs::remove_file(machine.node.path("assets/6")).unwrap();
    let (code, printed, _) = machine.import();
    assert!(code == 0 && !printed.contains("already present 0"), "{printed}");
    assert_eq!(network.squid.lookups(2), 1);
    machine.resize_zone("3M");
    machine.node.run().await_metric("evictions_total", 3);
    assert_eq!(machine.hits(1..=5), [2, 4]);
}

#[test]
fn an_import_stops_when_the_squid_or_the_disk_fails_and_can_be_run_again() {
    let network = Network::start(1);
    let argus = Machine::new(&network, "argus", "");
    let (path, bytes) = argus.object(&network, 1, 40 * CHUNK);
    let mut node = network.new_node("node.memory = '8MiB'");
    let import = |limits: &str| {
        let mut command = Command::new("sh");
        command.args([
            "-c",
            &format!("{limits} exec \"$@\""),
            "sh",
            BINARY,
            "import-argus",
            "--config",
            &node.config(),
        ]);
        outcome(command.arg("--assets").arg(argus.node.path("assets")))
    };

    network.squid.fail("");
    let (code, printed, complaint) = import("");
    assert!(code == 1 && printed.is_empty() && complaint.contains("squid"), "{complaint}");
    network.squid.recover();
    let (code, _, complaint) = import("trap '' XFSZ; ulimit -f 32;");
    assert!(code == 1 && complaint.contains("cannot write to"), "{complaint}");
    assert_eq!(import("").0, 0);

    node.run().get(&path).has_body(&bytes);
    assert_eq!(network.storage_requests(1), 0);
}
