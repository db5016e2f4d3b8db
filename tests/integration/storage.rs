//! Crashes, damage and limits, on real disks.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

use crate::support::*;

fn read_all(node: &Node, files: &[(String, Vec<u8>)]) {
    files.iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
}

fn warm(origin: &Server, files: &[(String, Vec<u8>)], settings: &str) -> Node {
    let node = Node::start(origin, settings);
    read_all(&node, files);
    node.await_metric("zone_chunks", files.iter().map(|(_, bytes)| bytes.len().div_ceil(CHUNK)).sum());
    node
}

fn flip_a_byte(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(file, bytes).unwrap();
}

fn refusal(node: &Node) -> (Option<i32>, String) {
    let output = ringside(&["serve", "--config", &node.config()]);
    (output.status.code(), String::from_utf8(output.stderr).unwrap())
}

#[test]
fn after_kill_9_journalled_chunks_are_hits_and_orphans_are_gone() {
    let origin = Origin::start();
    let files = origin.files(10, 2 * CHUNK + 5);
    let mut node = warm(&origin, &files, "");
    let orphan = node.kill().path("data/zones/default/0/00000000000000f0.chunk");
    let stranger = orphan.with_file_name("notes.txt");
    [&orphan, &stranger].iter().for_each(|file| fs::write(file, "x").unwrap());

    let fetched = origin.requests().len();
    read_all(node.run(), &files);
    assert_eq!(origin.requests().len(), fetched);
    eventually("the orphan is gone", || !orphan.exists());
    assert!(stranger.exists());
}

#[test]
fn kill_9_in_the_middle_of_fills_and_evictions_never_leaves_wrong_bytes() {
    let origin = Origin::start();
    let files = origin.files(60, 3 * CHUNK + 5);
    let mut node = Node::start(&origin, "zones.default.size = '6MiB'");
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..8 {
        let (address, kill_at) = (node.http, origin.bytes_sent() + random.usize(..3 * MIB));
        std::thread::scope(|scope| {
            for first in [0, 20, 40] {
                let files = &files;
                scope.spawn(move || {
                    for (path, bytes) in files.iter().cycle().skip(first) {
                        let Ok(body) =
                            connect(address).and_then(|stream| send(stream, "GET", path, &[], b"")?.try_body())
                        else {
                            return;
                        };
                        assert!(body == *bytes);
                    }
                });
            }
            eventually("enough is fetched", || origin.bytes_sent() > kill_at);
            node.kill();
        });
        node.run();
    }
    eventually("files and index agree", || node.chunk_files().len() == node.metric("zone_chunks"));
    read_all(&node, &files);
    assert_eq!(node.metric("damaged_chunks_total"), 0);
}

#[test]
fn lost_or_damaged_bookkeeping_never_blocks_the_start() {
    let origin = Origin::start();
    let files = origin.files(6, CHUNK + 5);
    let mut node = warm(&origin, &files, "");
    let harms: [fn(&Path); 4] = [
        flip_a_byte,
        |file| fs::write(file, &fs::read(file).unwrap()[..fs::metadata(file).unwrap().len() as usize / 2]).unwrap(),
        |file| fs::write(file, pattern(1, 5000)).unwrap(),
        |file| fs::remove_file(file).unwrap(),
    ];
    for name in ["index/default.index", "purges.log", "identity.pem", "format"] {
        for harm in harms {
            harm(&node.stop().path("data").join(name));
            read_all(node.run(), &files);
            read_all(&node, &files);
            eventually("files and index agree", || [node.chunk_files().len(), node.metric("zone_chunks")] == [12, 12]);
        }
    }
}

#[test]
fn a_newer_format_or_a_changed_chunk_size_is_explained_and_nothing_is_touched() {
    let origin = Origin::start();
    let mut node = warm(&origin, &origin.files(2, CHUNK), "");
    node.stop();
    let contents = |node: &Node| {
        files_under(&node.path("data")).into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect::<Vec<_>>()
    };
    let before = contents(&node);
    let (code, message) = refusal(node.configure("zones.default.chunk_size = '1MiB'"));
    assert!(
        code == Some(2)
            && message.contains("zones.default.chunk_size: it is 1MiB, but zone default holds chunks of 64KiB"),
        "{message}"
    );
    assert!(contents(&node) == before);

    fs::write(node.path("data/format"), "3\n").unwrap();
    let (before, (code, message)) = (contents(&node), refusal(&node));
    assert!(code == Some(1) && message.contains("written by a newer Ringside"), "{message}");
    assert!(contents(&node) == before);
}

#[test]
fn a_damaged_chunk_is_replaced_from_a_replica_unseen() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 3 * CHUNK + 100);
    let cluster = Cluster::start(2, &origin, "");
    let [primary] = cluster.roles("/clip").map(|n| &cluster[n]);
    primary.get("/clip").has_body(&clip);
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", 4));
    primary.get("/clip").has_body(&clip);

    let files = primary.chunk_files();
    fs::File::options().write(true).open(&files[0]).unwrap().set_len(10).unwrap();
    flip_a_byte(&files[1]);
    fs::remove_file(&files[2]).unwrap();
    primary.get("/clip").has_body(&clip);
    assert_eq!((primary.metric("damaged_chunks_total"), origin.bytes_sent()), (3, clip.len()));
    primary.await_metric("zone_chunks", 4);
}

#[test]
fn the_scrub_finds_and_repairs_damage_that_nobody_reads() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 2 * CHUNK);
    let cluster = Cluster::start(2, &origin, "zones.default.scrub_interval = '100ms'");
    cluster[0].get("/clip").has_body(&clip);
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", 2));
    let damaged = cluster[1].chunk_files().remove(0);
    flip_a_byte(&damaged);
    cluster[1].await_metric("damaged_chunks_total", 1);
    eventually("it is replaced", || !damaged.exists() && cluster[1].chunk_files().len() == 2);
    assert_eq!(origin.bytes_sent(), clip.len());
}

#[test]
fn disk_use_stays_within_the_zone_while_larger_objects_stream_through() {
    let origin = Origin::start();
    let mut files = origin.files(300, 1000);
    files.extend(["/resumable", "/no-validator", "/no-length"].map(|path| (path.into(), origin.file(path, 12 * MIB))));
    origin.script(|request, reply| match &*request.target {
        "/no-validator" => _ = reply.unset("etag").unset("last-modified"),
        "/no-length" => reply.ignore_range().chunked = true,
        _ => {}
    });
    let node = Node::start(&origin, "zones.default.size = '1MiB'");
    std::thread::scope(|scope| {
        let reading = scope.spawn(|| (0..2).for_each(|_| read_all(&node, &files)));
        while !reading.is_finished() {
            // Listed first and measured after: those still there then were all there at once.
            let files = files_under(&node.path("data/zones"));
            let used: u64 = files.iter().filter_map(|file| Some(fs::metadata(file).ok()?.blocks() * 512)).sum();
            assert!(used + 17 * 4096 <= MIB as u64, "{used} bytes");
        }
    });
    assert!(node.metric("evictions_total") > 0);
}

#[test]
fn the_watched_part_of_a_video_outlasts_the_rest_and_a_restart_and_head_counts_for_nothing() {
    let origin = Origin::start();
    let (film, others) = (origin.file("/film", 10 * CHUNK), origin.files(14, CHUNK));
    for policy in ["s3-fifo", "lru-sp", "slru", "lru"] {
        let mut node = warm(
            &origin,
            &[("/film".into(), film.clone())],
            &format!("zones.default = {{ max_chunks = 16, policy = '{policy}', save_interval = '100ms' }}"),
        );
        let saved = node.path("data/index/default.index");
        for _ in 0..4 {
            fs::remove_file(&saved).unwrap();
            node.get_range("/film", "200000-200009").has_body(&film[200_000..200_010]);
            node.request("HEAD", "/film", &[]);
            eventually("popularity is saved", || saved.exists());
        }

        read_all(node.kill().run(), &others);
        node.await_metric("evictions_total", 8);
        let x_cache = |range| node.get_range("/film", range).header("x-cache");
        assert_eq!([x_cache("200000-200009"), x_cache("0-9")], ["hit", "miss"], "{policy}");
    }
}

#[test]
fn each_zone_has_its_own_place_and_limits() {
    let origin = Origin::start();
    let (small, large) = (origin.file("/small", CHUNK), origin.file("/large", 4 * CHUNK));
    let site = |name: &str| {
        format!(
            "sites.{name} = {{ kind = 'http', hosts = ['{name}'], zone = '{name}', origins = ['{}'] }}\n",
            origin.url()
        )
    };
    let zones = "zones.ram = { storage = 'memory', size = '8MiB' }\nzones.ssd = { path = 'elsewhere', chunk_size = '128KiB' }\n";
    let node = Node::start(
        &origin,
        &format!("{zones}zones.default.max_object_size = '100KiB'\n{}{}", site("ram"), site("ssd")),
    );
    for host in ["default", "ram", "ssd"] {
        node.request("GET", "/large", &[("host", host)]).has_body(&large);
        node.request("GET", "/small", &[("host", host)]).has_body(&small);
    }
    [("default", 1), ("ram", 2), ("ssd", 3)]
        .iter()
        .for_each(|(zone, chunks)| node.await_metric(&format!("zone_chunks{{zone=\"{zone}\"}}"), *chunks));
    // One of them is the segment that has the metadata.
    assert_eq!([node.chunk_files().len(), files_under(&node.path("elsewhere")).len()], [1, 3 + 1]);
    assert_eq!(
        node.request("GET", "/large", &[("host", "ram")]).has_body(&large).header("cache-status"),
        "ringside; hit; detail=memory"
    );
    assert_eq!(node.get("/large").has_body(&large).header("x-data-source"), "external");
}

#[test]
fn beyond_the_memory_budget_misses_get_503_and_hits_go_on() {
    let origin = Origin::start();
    let (hot, films) = (origin.file("/hot", MIB), origin.files(9, MIB));
    let node = Node::start(&origin, "node.memory = '8MiB'\nzones.default.chunk_size = '1MiB'");
    node.get("/hot").has_body(&hot);
    let await_no_transfers =
        || eventually("only metadata is held", || node.metric("memory_used_bytes") == node.metric("memory_tier_bytes"));
    await_no_transfers();
    let gate = origin.pause_at(10);
    let viewers: Vec<_> = films[..6].iter().map(|(path, _)| node.get(path)).collect();
    let refused = node.get(&films[8].0);
    assert_eq!((refused.status, refused.header("retry-after")), (503, "1".into()));
    node.get("/hot").has_body(&hot);

    gate.open();
    viewers.into_iter().zip(&films).for_each(|(viewer, (_, bytes))| drop(viewer.has_body(bytes)));
    read_all(&node, &films);
    await_no_transfers();
}

#[cfg(target_os = "linux")]
#[test]
fn the_node_raises_its_descriptor_limit_and_keeps_open_chunks_within_it() {
    let origin = Origin::start();
    let files = origin.files(1, 400 * CHUNK);
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    node.launcher = ["sh", "-c", "ulimit -Sn 100 && ulimit -Hn 300 && exec \"$@\"", "sh"].map(String::from).into();
    node.run();
    (0..3).for_each(|_| read_all(&node, &files));
    let limits = fs::read_to_string(format!("/proc/{}/limits", node.pid())).unwrap();
    assert!(limits.lines().any(|line| line.split_whitespace().eq(["Max", "open", "files", "300", "300", "files"])));
    assert!(fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count() < 200);
    assert_eq!(origin.bytes_sent(), 400 * CHUNK);
}

#[cfg(target_os = "linux")]
#[test]
fn a_hit_goes_from_its_files_to_the_socket_without_being_read() {
    let origin = Origin::start();
    let files = origin.files(1, 32 * MIB);
    let node = Node::start(&origin, "zones.default.chunk_size = '1MiB'");
    read_all(&node, &files);
    node.await_metric("zone_chunks", 32);
    let reads = || {
        let counts = fs::read_to_string(format!("/proc/{}/io", node.pid())).unwrap();
        counts.lines().find_map(|line| line.strip_prefix("syscr: ")).unwrap().parse::<usize>().unwrap()
    };
    let before = reads();
    read_all(&node, &files);
    // A node reads 64 KiB at a time, which would take 512 calls. The kernel counts a `sendfile` as one.
    assert!(reads() - before < 256, "{} calls", reads() - before);
}
