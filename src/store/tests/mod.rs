mod rig;

use std::{fs, io, ops::Range, sync::atomic::Ordering::SeqCst};

use futures_util::FutureExt;
use proptest::prelude::*;
use rig::{CHUNK, Rig};
use tokio::task::coop::unconstrained;

use super::{slots::KeyHash, *};
use crate::{
    clock,
    config::PolicyKind::{self, Lru, LruSp, S3Fifo, Slru},
    object::{Issuer, Name, Purge, Request, Target},
};

const POLICIES: [PolicyKind; 4] = [S3Fifo, LruSp, Slru, Lru];

fn tiles(directory: &str, numbers: Range<usize>) -> Vec<Arc<ObjectMeta>> {
    numbers.map(|number| Arc::new(ObjectMeta::sample(&format!("/{directory}/{number}"), 1024))).collect()
}

fn purge(number: u64, target: Target) -> Purge {
    Purge { issuer: Issuer([1; 8]), number, issued: 0, target, is_soft: false }
}

fn prefix(path: &str) -> Target {
    Target::Prefix(ObjectKey::new("test", Name::Path(path)))
}

async fn blocking(zone: &Arc<Zone>, work: fn(&Arc<Zone>) -> io::Result<()>) {
    let zone = zone.clone();
    crate::task::blocking(move || work(&zone)).await.unwrap();
}

fn block_on(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(test);
}

#[tokio::test]
async fn a_full_or_read_only_disk_skips_and_counts_until_it_recovers() {
    let (rig, meta) = (Rig::new(ZoneSettings::default()), Arc::new(ObjectMeta::sample("/film", 9 * CHUNK)));
    rig.insert(&meta, 0).await.await.unwrap();
    let failures =
        [(&meta, 1, io::ErrorKind::StorageFull), (&tiles("a", 0..1)[0], 0, io::ErrorKind::ReadOnlyFilesystem)];
    for (meta, index, error) in failures {
        *rig.storage.error.lock() = Some(error);
        assert!(rig.insert(meta, index).await.await.is_err());
        assert!(rig.zone.is_failing() && !rig.has(meta, index).await);
    }
    assert_eq!(rig.zone.metrics.skipped_writes.get(), 2);
    assert!(rig.has(&meta, 0).await);

    *rig.storage.error.lock() = None;
    rig.insert(&meta, 3).await.await.unwrap();
    assert!(!rig.zone.is_failing());
}

#[test]
fn a_slow_disk_skips_what_its_queue_cannot_hold_and_serves_what_it_does() {
    let (rig, meta) = (Rig::new(ZoneSettings::default()), Arc::new(ObjectMeta::sample("/film", 100 * CHUNK)));
    let stuck = rig.storage.brake.write();
    block_on(async {
        for index in 0..100 {
            drop(rig.insert(&meta, index).await);
        }
        assert!(rig.has(&meta, 5).await);
    });
    assert!(rig.zone.shared.budget.used() <= 16 * CHUNK);
    assert!(rig.zone.metrics.skipped_writes.get() >= 84);
    drop(stuck);
}

#[tokio::test]
async fn small_writes_that_fill_the_queue_do_not_wait_for_more_to_gather() {
    let (rig, jobs) = Rig::without_writer();
    let all = tiles("a", 0..1000);
    let queued = all.iter().take_while(|meta| unconstrained(rig.insert(meta, 0)).now_or_never().is_some()).count();
    let gathering: Vec<_> = jobs.try_iter().map(|job| job.may_gather()).collect();
    assert_eq!(gathering, [vec![true; queued], vec![false]].concat());
}

#[tokio::test]
async fn a_pinned_chunk_stays_readable_after_its_eviction() {
    let rig = Rig::new(ZoneSettings { max_chunks: Some(2), ..ZoneSettings::default() });
    let meta = Arc::new(ObjectMeta::sample("/film", 9 * CHUNK));
    let pin = rig.insert(&meta, 0).await.await.unwrap();
    for index in 1..5 {
        rig.insert(&meta, index).await.await.unwrap();
        rig.zone.shared.residents.clear();
    }
    assert!(!rig.has(&meta, 0).await && rig.zone.read(&meta, pin.chunk()).await.is_some());
    assert_eq!(rig.storage.most_files.load(SeqCst), 2);
}

#[tokio::test]
async fn keys_with_one_hash_are_told_apart() {
    let (mut rig, twins) = (
        Rig::new(ZoneSettings::default()),
        ["/28105584", "/8542938"].map(|path| Arc::new(ObjectMeta::sample(path, 9))),
    );
    assert_eq!(KeyHash::of(&twins[0].key), KeyHash::of(&twins[1].key));
    rig.fill(&twins[..1]).await;
    assert!(rig.zone.open(&twins[1].key).await.find(&Request::internal(twins[1].key.clone())).is_none());
    rig.fill(&twins[1..]).await;
    rig.restart(|_, _| ());
    assert_eq!(rig.count(&twins).await, 2);

    rig.tombstones.add(&[purge(1, Target::Object(twins[0].key.clone()))]);
    blocking(&rig.zone, Zone::sweep).await;
    assert_eq!([rig.has(&twins[0], 0).await, rig.has(&twins[1], 0).await], [false, true]);
}

#[tokio::test]
async fn skewed_churn_writes_less_than_twice_what_it_stores_and_costs_no_capacity() {
    for policy in POLICIES {
        let rig = Rig::new(ZoneSettings { size: Size(1 << 20), policy, ..ZoneSettings::default() });
        let (metas, mut random, mut stored) = (tiles("a", 0..8000), fastrand::Rng::with_seed(1), 0);
        for _ in 0..10_000 {
            let meta = &metas[(random.f64().powi(4) * metas.len() as f64) as usize];
            match rig.zone.open(&meta.key).await.chunk(meta, 0) {
                Some(chunk) => chunk.touch(clock::unix_micros()),
                None => {
                    let pin = rig.insert(meta, 0).await;
                    rig.zone.flush().await;
                    stored += pin.await.unwrap().chunk().size();
                }
            }
        }
        let (written, held) = (rig.zone.metrics.written_bytes.get(), rig.count(&metas).await);
        assert!(written < 2 * stored && held > 650, "{policy:?}: {written} for {stored} bytes; {held} objects");
        assert!(rig.storage.most_used.load(SeqCst) <= 1 << 20);

        rig.tombstones.add(&[purge(1, prefix("/a/"))]);
        blocking(&rig.zone, Zone::sweep).await;
        rig.zone.flush().await;
        assert_eq!(rig.storage.used.load(SeqCst), 0, "{policy:?}");
        let others = tiles("b", 0..820);
        rig.fill(&others).await;
        assert_eq!(rig.count(&others).await, others.len(), "{policy:?}");
    }
}

#[tokio::test]
async fn holes_that_a_purge_left_are_filled_again() {
    let rig = Rig::new(ZoneSettings { size: Size(1 << 20), ..ZoneSettings::default() });
    let (kept, purged, later) = (tiles("a", 0..400), tiles("b", 0..400), tiles("c", 0..2000));
    for (kept, purged) in kept.iter().zip(&purged) {
        rig.fill(&[kept.clone(), purged.clone()]).await;
        let chunk = rig.zone.open(&kept.key).await.chunk(kept, 0).unwrap();
        (0..3).for_each(|_| chunk.touch(clock::unix_micros()));
    }
    rig.tombstones.add(&[purge(1, prefix("/b/"))]);
    blocking(&rig.zone, Zone::sweep).await;
    rig.fill(&later).await;
    assert_eq!(rig.count(&kept).await, kept.len());
    assert!(rig.count(&later).await > 300);
}

#[tokio::test]
async fn a_zone_that_is_made_smaller_keeps_most_of_what_fits() {
    let (mut rig, metas) =
        (Rig::new(ZoneSettings { size: Size(2 << 20), policy: Lru, ..ZoneSettings::default() }), tiles("a", 0..1500));
    rig.fill(&metas).await;
    for meta in metas.iter().step_by(3) {
        rig.zone.open(&meta.key).await.chunk(meta, 0).unwrap().touch(clock::unix_micros());
    }
    rig.restart(|settings, _| settings.size = Size(1 << 20));
    rig.zone.flush().await;
    assert!(rig.storage.used.load(SeqCst) <= 1 << 20);
    assert_eq!(rig.count(&metas.into_iter().step_by(3).collect::<Vec<_>>()).await, 500);
}

#[tokio::test]
async fn what_outlived_a_purge_outlives_its_compaction_and_a_restart() {
    let (mut rig, metas) = (Rig::new(ZoneSettings::default()), [tiles("a", 0..5), tiles("b", 0..5)]);
    rig.fill(&metas.concat()).await;
    rig.zone.shared.residents.clear();
    rig.tombstones.add(&[purge(1, prefix("/b/"))]);
    blocking(&rig.zone, Zone::advance_vectors).await;
    rig.tombstones.replace(&[purge(1, Target::Space("test".into()))]);
    for _ in 0..2 {
        assert_eq!([rig.count(&metas[0]).await, rig.count(&metas[1]).await], [5, 0]);
        rig.restart(|_, _| ());
    }
}

#[tokio::test]
async fn each_damaged_record_of_the_index_file_costs_one_object() {
    let (mut rig, metas) = (Rig::new(ZoneSettings::default()), tiles("a", 0..100));
    rig.fill(&metas).await;
    rig.restart(|_, index| {
        let mut bytes = fs::read(index).unwrap();
        // The first is in the record that begins the file, which describes no object.
        [13, 500, 1500, 2500].into_iter().for_each(|at| bytes[at] ^= 0x10);
        bytes.pop();
        fs::write(index, bytes).unwrap();
    });
    assert_eq!(rig.count(&metas).await, 96);
}

#[test]
fn changes_during_a_rewrite_of_the_index_file_are_in_the_new_one() {
    use {index_file::describe, slots::*};
    let (directory, disks) = (tempfile::tempdir().unwrap(), Disks::new(Vec::new()));
    let load = || index_file::load(&DataDir::open(directory.path()).unwrap(), "test", Size(CHUNK), &disks).unwrap();
    let ((mut file, restored), mut random) = (load(), fastrand::Rng::with_seed(1));
    let index = &restored.index;
    let extent =
        |place| Extent { hash: KeyHash::from_bits(place % 7), kind: Kind::Packed, place, len: 9, object_kib: 1 };
    (0..100).for_each(|place| _ = index.add_record(extent(place), 0));

    file.begin_rewrite(Default::default()).unwrap();
    let mut places = 100..;
    while !file.continue_rewrite(index, 5).unwrap() {
        let gone = random.choice(index.slots.alive().collect::<Vec<_>>()).unwrap();
        let Extent { hash, place, .. } = index.slots[gone].extent();
        index.remove_record(gone);
        file.append(gone, &crate::format::IndexRecord::Removed { hash: hash.bits(), place });
        for place in places.by_ref().take(2) {
            let added = index.add_record(extent(place), 0);
            file.append(added, &describe(index, added)[0]);
        }
    }
    let places = |index: &index::Index| {
        index.slots.alive().map(|slot| index.slots[slot].extent().place).collect::<std::collections::BTreeSet<_>>()
    };
    assert!(places(index).len() > 110 && places(&load().1.index) == places(index));
}

proptest! {
    #![proptest_config(crate::seeded(12))]

    #[test]
    fn every_policy_keeps_to_its_limits_and_a_restart_keeps_what_is_stored(
        operations in prop::collection::vec((0..13u8, 0..30u64, 0..4u32), 400),
        max_chunks in 3..40u64,
    ) {
        let meta_of = |object: u64| {
            let meta = ObjectMeta::sample(&format!("/{object}"), 1 + object.pow(3) * 10);
            Arc::new(ObjectMeta { version: Version { resumable: !object.is_multiple_of(4), ..meta.version }, ..meta })
        };
        for policy in POLICIES {
            let mut rig = Rig::new(ZoneSettings { size: Size(10 * CHUNK), max_chunks: Some(max_chunks), policy, ..ZoneSettings::default() });
            let stored = async |rig: &Rig| {
                let mut stored = Vec::new();
                for (object, index) in (0..30).flat_map(|object| (0..4).map(move |index| (object, index))) {
                    stored.extend(rig.has(&meta_of(object), index).await.then_some((object, index)));
                }
                stored
            };
            block_on(async {
                for (step, &(operation, object, index)) in (1..).zip(&operations) {
                    let meta = meta_of(object);
                    let index = index.min(rig.zone.chunk_size().index(meta.length.unwrap() - 1));
                    let mut renewed = ObjectMeta::clone(&meta);
                    renewed.freshness.requested_ms += step;
                    match operation {
                        0 => rig.zone.remove_version(&meta.key, meta.version),
                        1 => rig.zone.shared.residents.clear(),
                        2 => rig.zone.update_meta(&Arc::new(renewed)),
                        3..7 => rig.zone.open(&meta.key).await.chunk(&meta, index).iter().for_each(|chunk| chunk.touch(clock::unix_micros())),
                        _ => drop(rig.insert(&meta, index).await.await),
                    }
                }
                rig.zone.flush().await;
                assert!(rig.zone.metrics.evictions.get() > 0 && rig.zone.metrics.skipped_writes.get() == 0);
                // The file as the appends have left it, without the snapshot of a clean stop.
                let (before, appended) = (stored(&rig).await, fs::read(rig.directory.path().join("index/test.index")).unwrap());
                rig.restart(|_, index| fs::write(index, appended).unwrap());
                assert_eq!(stored(&rig).await, before);
                rig.zone.close();
                assert_eq!((rig.zone.usage().chunks, rig.zone.usage().bytes), (before.len() as u64, rig.storage.used.load(SeqCst)));
            });
            prop_assert!(rig.storage.most_used.load(SeqCst) <= 10 * CHUNK && rig.storage.most_files.load(SeqCst) <= max_chunks);
            prop_assert!(!rig.storage.has_overwritten.load(SeqCst));
        }
    }
}

#[test]
fn a_walk_does_not_revive_what_was_swept_and_waits_to_be_deleted() {
    let (rig, metas) = (Rig::new(ZoneSettings::default()), tiles("a", 0..2));
    block_on(rig.fill(&metas[..1]));
    let stuck = rig.storage.brake.write();
    block_on(async { drop(rig.insert(&metas[1], 0).await) });
    rig.tombstones.add(&[purge(1, prefix("/a/"))]);
    rig.zone.sweep().unwrap();
    assert!(rig.zone.metas_in("test").is_empty());
    drop(stuck);
}
