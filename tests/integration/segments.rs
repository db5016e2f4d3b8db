//! Small objects in segments, slow disks, and zones of several disks.

use std::{fs, os::unix::fs::FileExt, path::PathBuf};

use crate::support::*;

type Files = [(String, Vec<u8>)];

fn read_all(node: &Node, files: &Files) {
    files.iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
}

/// Reads them all, and returns how many came from the origin.
fn misses(node: &Node, origin: &Origin, files: &Files) -> usize {
    let before = origin.requests().len();
    read_all(node, files);
    origin.requests().len() - before
}

/// Changes the first byte of where `needle` is in a segment.
fn damage(node: &Node, needle: &[u8]) {
    let find = |segment: PathBuf| {
        let at = fs::read(&segment).unwrap().windows(needle.len()).position(|bytes| bytes == needle)?;
        Some((segment, at as u64))
    };
    let (segment, at) = node.segments().into_iter().find_map(find).unwrap();
    fs::File::options().write(true).open(segment).unwrap().write_all_at(&[!needle[0]], at).unwrap();
}

#[test]
fn small_objects_share_a_file_and_are_hits_after_kill_9_in_little_memory() {
    let origin = Origin::start();
    let files = origin.files(300, 32 << 10);
    let mut node = Node::start(&origin, "node.memory = '8MiB'");
    read_all(&node, &files);
    node.await_metric("zone_chunks", files.len());
    assert_eq!((node.segments().len(), node.chunk_files().len()), (1, 0));
    assert_eq!(misses(&node, &origin, &files) + misses(node.kill().run(), &origin, &files), 0);
    assert!((3 * MIB..=4 * MIB).contains(&node.metric("memory_tier_bytes")));
    let detail = || node.get(&files[0].0).header("cache-status");
    assert_eq!([detail(), detail()], ["ringside; hit; detail=disk", "ringside; hit; detail=memory"]);
}

#[test]
fn a_torn_or_rotten_record_costs_only_itself() {
    let origin = Origin::start();
    let files = origin.files(20, 1000);
    let mut node = Node::start(&origin, "");
    for (count, file) in (1..).zip(&files) {
        read_all(&node, std::slice::from_ref(file));
        node.await_metric("zone_chunks", count);
    }
    node.stop();
    damage(&node, &files[3].1[500..]);
    damage(&node, files[12].0.as_bytes());
    let segment = fs::File::options().write(true).open(&node.segments()[0]).unwrap();
    segment.set_len(segment.metadata().unwrap().len() - 1).unwrap();

    node.run();
    let lost: Vec<_> = (0..files.len()).filter(|&at| misses(&node, &origin, &files[at..=at]) > 0).collect();
    assert_eq!((lost, node.metric("damaged_chunks_total")), (vec![3, 12, 19], 3));
}

#[test]
fn the_scrub_mends_a_small_object_from_memory_or_from_a_replica() {
    let origin = Origin::start();
    let tile = origin.file("/tile", 1000);
    let mut cluster = Cluster::start(2, &origin, "zones.default.scrub_interval = '100ms'");
    cluster[0].get("/tile").has_body(&tile);
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", 1));
    for restarts in [false, true] {
        let node = &mut cluster[1];
        if restarts {
            damage(node.stop(), &tile);
            node.run();
        } else {
            damage(node, &tile);
        }
        let has_tile = |segment: PathBuf| fs::read(segment).is_ok_and(|bytes| bytes.ends_with(&tile));
        eventually("it is whole again", || {
            node.metric("damaged_chunks_total") > 0 && node.segments().into_iter().any(has_tile)
        });
    }
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_revalidation_and_a_new_version_are_there_after_kill_9() {
    let origin = Origin::start();
    let (kept, _) = (origin.file("/kept", 1000), origin.file("/changed", 1000));
    origin.script(|_, reply| _ = reply.set("cache-control", "max-age=0, stale-if-error=0"));
    let mut node = Node::start(&origin, "");
    ["/kept", "/changed"].iter().for_each(|path| assert_eq!(node.get(path).try_body().unwrap().len(), 1000));
    node.await_metric("zone_chunks", 2);

    let written = node.metric("zone_written_bytes_total");
    origin.script(|_, reply| _ = reply.set("cache-control", "max-age=3600"));
    let files = [("/kept".to_owned(), kept), ("/changed".to_owned(), origin.file("/changed", 1000))];
    read_all(node.kill().run(), &files);
    // The writer takes its jobs in order.
    node.get(&origin.files(1, 10)[0].0).try_body().unwrap();
    node.await_metric("zone_chunks", 3);
    assert!(node.metric("zone_written_bytes_total") > written);
    assert_eq!(misses(node.kill().run(), &origin, &files), 0);
}

#[cfg(target_os = "linux")]
#[test]
fn a_kill_before_any_step_of_a_compaction_loses_nothing() {
    let origin = Origin::start();
    // So few are kept that the purge leaves the segments all but empty.
    let path = |n: usize| format!("/{}/{n}", if n.is_multiple_of(25) { "kept" } else { "purged" });
    let files: Vec<_> = (0..130).map(|n| (path(n), origin.file(&path(n), 500))).collect();
    let kept: Vec<_> = files.iter().step_by(25).cloned().collect();
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    read_all(node.configure("zones.default.size = '1MiB'").with_disk_gates().run(), &files);
    node.await_metric("zone_chunks", files.len());
    let (segments, data) = (node.stop().segments(), files_under(&node.path("data")));
    let saved: Vec<_> = data.into_iter().map(|file| (fs::read(&file).unwrap(), file)).collect();

    for step in 1.. {
        files_under(&node.kill().path("data")).iter().for_each(|file| fs::remove_file(file).unwrap());
        saved.iter().for_each(|(bytes, file)| fs::write(file, bytes).unwrap());
        let sweep = node.run().hold_chunk_writes();
        node.purge("prefix", "/purged/");
        sweep.await_arrival();
        node.kill_before_change(step);
        drop(sweep);
        let is_compacted = || !segments[..2].iter().any(|segment| segment.exists());
        eventually("it has died or compacted", || node.has_exited() || is_compacted());
        node.kill().keep_alive();
        let was_compacted = is_compacted();
        assert_eq!(misses(node.run(), &origin, &kept), 0, "step {step}");
        if was_compacted {
            return assert!(step > 5);
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn hits_go_on_while_other_clients_wait_for_the_disk() {
    let origin = Origin::start();
    let (hot, cold) = (
        origin.files(1, 3 * CHUNK),
        [("/film", 3 * CHUNK), ("/tile", 1000)].map(|(path, len)| (path, origin.file(path, len))),
    );
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    // The page cache must be able to forget, which it cannot on a file system in memory.
    let directory = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let zone = directory.path().join("zones/default");
    node.configure(&format!("node.workers = 1\nzones.default.path = {zone:?}")).with_disk_gates().run();
    cold.iter().for_each(|(path, bytes)| drop(node.get(path).has_body(bytes)));
    node.await_metric("zone_chunks", 4);
    // The film's files are checked and open, so that only `sendfile` is left to wait.
    node.stop().run().get(cold[0].0).has_body(&cold[0].1);
    let cold_files = files_under(&zone);
    read_all(&node, &hot);
    node.await_metric("zone_chunks", 7);
    read_all(&node, &hot);

    for (path, bytes) in &cold {
        let gate = node.hold_reads();
        std::thread::scope(|scope| {
            let address = node.http;
            // A node trusts for a moment that what it has just sent is still in memory.
            eventually("a read waits for the disk", || {
                for file in cold_files.iter().map(|file| fs::File::open(file).unwrap()) {
                    file.sync_all().unwrap();
                    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                }
                let viewer = scope.spawn(move || {
                    drop(send(connect(address).unwrap(), "GET", path, &[], b"").unwrap().has_body(bytes))
                });
                eventually("it is served or held", || viewer.is_finished() || gate.is_reached());
                gate.is_reached()
            });
            read_all(&node, &hot);
            drop(gate);
        });
    }
    assert_eq!(origin.requests().len(), 3);
}

#[cfg(target_os = "linux")]
#[test]
fn a_zone_spans_its_disks_and_goes_on_without_one() {
    let origin = Origin::start();
    let (mut files, later) = (origin.files(20, 2 * CHUNK), [("/later".to_owned(), origin.file("/later", 1000))]);
    files.extend((0..20).map(|n| format!("/tile/{n}")).map(|path| (path.clone(), origin.file(&path, 1000))));
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    read_all(node.configure("node.workers = 1\nzones.default.path = ['one', 'two']").with_disk_gates().run(), &files);
    node.await_metric("zone_chunks", 60);
    assert!(["one", "two"].iter().all(|disk| (17..=26).contains(&files_under(&node.path(disk)).len())));
    assert_eq!(misses(node.stop().configure("zones.default.path = ['two', 'one']").run(), &origin, &files), 0);

    let full = node.fill_disk("/one/");
    let mut others = (0..).map(|n| format!("/other/{n}"));
    eventually("the full disk has been tried", || {
        let path = others.next().unwrap();
        let bytes = origin.file(&path, CHUNK);
        node.get(&path).has_body(&bytes);
        node.metric("failing_disks") == 1
    });
    assert_eq!(
        [misses(&node, &origin, &later), misses(&node, &origin, &files), node.metric("zone_failing")],
        [1, 0, 0]
    );
    assert_eq!(misses(node.stop().run(), &origin, &later), 0);
    drop(full);

    // A file in the directory's place makes it as unusable as a dead disk.
    fs::remove_dir_all(node.stop().path("one")).unwrap();
    fs::write(node.path("one"), "").unwrap();
    assert!((5..35).contains(&misses(node.run(), &origin, &files)));
    assert_eq!([misses(&node, &origin, &files), node.metric("failing_disks")], [0, 1]);
}

#[test]
fn a_disk_that_returns_costs_the_others_nothing() {
    let origin = Origin::start();
    let files = origin.files(40, 8000);
    let mut node = Node::start(&origin, "zones.default = { size = '2MiB', path = 'one' }");
    read_all(&node, &files[..20]);
    let last_write = |node: &Node| {
        files_under(&node.path("one")).iter().map(|file| file.metadata().unwrap().modified().unwrap()).max()
    };
    let written = last_write(node.stop()).unwrap();
    // The index forgets the first disk's segments. Ids follow the clock, and no disk is changed within a second.
    node.configure("zones.default.path = 'two'").run().stop();
    eventually("a second has passed", || written.elapsed().is_ok_and(|since| since.as_secs() > 0));
    read_all(node.run(), &files[20..]);

    node.stop().configure("zones.default.path = ['one', 'two']").run();
    assert_eq!(misses(&node, &origin, &files[20..]), 0);
    eventually("what the index has forgotten is deleted", || files_under(&node.path("one")).is_empty());
}

#[cfg(target_os = "linux")]
#[test]
fn nothing_is_moved_while_the_index_file_cannot_be_written() {
    let origin = Origin::start();
    let files = origin.files(400, 4000);
    let hot: Vec<_> = files[..160].iter().step_by(4).cloned().collect();
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    read_all(node.configure("zones.default.size = '1MiB'").with_disk_gates().run(), &files[..160]);
    node.await_metric("zone_chunks", 160);
    (0..3).for_each(|_| read_all(&node, &hot));

    let full = node.fill_disk("/index/");
    read_all(&node, &files[160..]);
    assert!(node.metric("evictions_total") > 0);
    node.kill();
    drop(full);
    assert_eq!(misses(node.run(), &origin, &hot), 0);
}
