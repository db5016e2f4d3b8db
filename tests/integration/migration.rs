//! Data directories of the first release, and records of a later one.

use std::{fs, path::Path};

use crate::support::*;

/// `tests/fixtures/format-1` was written by the first release, and must never be changed.
fn with_format_1(origin: &Origin) -> Node {
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    // Its purges have the date on which it was written, and would be merged a week later.
    node.configure("node.purge_retention = '100years'");
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/format-1");
    for file in files_under(&fixture) {
        let copy = node.path("data").join(file.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(file, copy).unwrap();
    }
    node
}

fn serves_all_of_format_1(node: &Node) {
    node.get("/two-chunks").has_body(&pattern(1, CHUNK + 100));
    node.get("/no-validator").has_body(b"one fill");
    node.get("/empty").has_body(b"");
    ["en", "fr"].iter().for_each(|language| {
        drop(node.request("GET", "/varies", &[("accept-language", language)]).has_body(language.as_bytes()))
    });
}

#[test]
fn a_data_directory_of_format_1_opens_whole() {
    let origin = Origin::start();
    let mut node = with_format_1(&origin);
    serves_all_of_format_1(node.run());
    assert_eq!((origin.requests().len(), node.metric("purge_log_records")), (0, 2));
    assert_eq!(node.get("/purged/page").status, 404);
    assert_eq!(node.member("a")["key"], "9350c7dd8d1f4c506b601f6b77a97d05a01ce029");
}

fn is_migrated(node: &Node) -> bool {
    !node.path("data/index/default.journal").exists()
}

fn has_lost_nothing(node: &Node, origin: &Origin) {
    serves_all_of_format_1(node);
    assert_eq!(
        (origin.requests().len(), node.metric("purge_log_records"), node.metric("damaged_chunks_total")),
        (0, 2, 0)
    );
}

#[test]
fn the_migration_packs_small_objects_and_deletes_the_old_files() {
    let origin = Origin::start();
    let mut node = with_format_1(&origin);
    node.run();
    eventually("the journal is gone", || is_migrated(&node));
    eventually("only the large object has files", || node.chunk_files().len() == 2);
    assert_eq!(files_under(&node.path("data/index")), [node.path("data/index/default.index")]);
    assert_eq!(fs::read_to_string(node.path("data/format")).unwrap(), "2\n");
    has_lost_nothing(node.kill().run(), &origin);
    assert_eq!(node.get("/purged/page").status, 404);
}

#[cfg(target_os = "linux")]
#[test]
fn a_kill_before_any_step_of_the_migration_loses_nothing() {
    for step in 1.. {
        let origin = Origin::start();
        let mut node = with_format_1(&origin);
        node.with_disk_gates().kill_before_change(step).launch();
        eventually("it has died or migrated", || node.has_exited() || is_migrated(&node));
        let was_migrated = is_migrated(node.kill().keep_alive());
        has_lost_nothing(node.run(), &origin);
        eventually("the journal is gone", || is_migrated(&node));
        assert_eq!(node.get("/purged/page").status, 404, "step {step}");
        if was_migrated {
            return assert!(step > 15);
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_does_not_keep_format_1_from_being_served() {
    let origin = Origin::start();
    let mut node = with_format_1(&origin);
    node.with_disk_gates();
    let full = node.fill_disk("/data/");
    has_lost_nothing(node.run(), &origin);
    assert!(!is_migrated(node.kill()));

    drop(full);
    node.run();
    eventually("the journal is gone", || is_migrated(&node));
    has_lost_nothing(&node, &origin);
}

/// Adds an empty extension of the payload to each record of a file that `is_meant` picks.
fn extend_records(file: &Path, tag: u8, is_meant: impl Fn(&[u8]) -> bool) {
    let (records, mut extended) = (fs::read(file).unwrap(), Vec::new());
    let mut rest = &records[..];
    while let Some(length) = rest.first_chunk() {
        let payload;
        (payload, rest) = rest[12..].split_at(u32::from_le_bytes(*length) as usize);
        let payload = if is_meant(payload) { [payload, &[0, 0, tag, 0]].concat() } else { payload.to_vec() };
        let length = payload.len() as u32;
        extended.extend([length, !length, crc32fast::hash(&payload)].map(u32::to_le_bytes).as_flattened());
        extended.extend(payload);
    }
    fs::write(file, extended).unwrap();
}

#[test]
fn a_record_with_an_unknown_extension_is_used_or_dropped_as_its_tag_says() {
    let origin = Origin::start();
    let mut node = with_format_1(&origin);
    let (journal, purges) = (node.path("data/index/default.journal"), node.path("data/purges.log"));
    extend_records(&journal, 100, |_| true);
    extend_records(&purges, 100, |_| true);
    serves_all_of_format_1(node.run());
    assert_eq!((origin.requests().len(), node.metric("purge_log_records")), (0, 2));

    eventually("the journal is gone", || is_migrated(&node));
    let index = node.stop().path("data/index/default.index");
    extend_records(&index, 100, |_| true);
    serves_all_of_format_1(node.run());
    node.stop();
    // The record of the large object's first file.
    let first_chunk =
        blake3::hazmat::HasherExt::finalize_non_root(blake3::Hasher::new().update(&pattern(1, CHUNK + 100)[..CHUNK]));
    extend_records(&index, 101, |record| record.windows(32).any(|checksum| checksum == first_chunk));
    assert!(!node.run().get("/two-chunks").try_body().is_ok_and(|body| body.len() > CHUNK));
    node.get("/no-validator").has_body(b"one fill");

    // The record that is not understood may have been a purge of anything.
    node.stop();
    extend_records(&purges, 101, |record| record[0] == 1);
    assert_eq!(node.run().get("/no-validator").status, 404);
}
