use std::collections::HashMap;

use proptest::prelude::*;

use super::*;
use crate::object::{Checksum, ObjectMeta};

const MINUTE: u64 = 60_000_000;

fn chunk(id: u64, object_length: u64, now: u64) -> Arc<Chunk> {
    Arc::new(Chunk::new(id, &ObjectMeta::sample(&format!("/{id}"), object_length), 0, 4096, Checksum::default(), now))
}

fn object_length(id: u64) -> u64 {
    (id * 7919 % 97 + 1).pow(4) * 100
}

/// Replays `requests` through a cache of eight, comparing each victim with the `model`'s.
fn agrees_with_model(kind: PolicyKind, requests: &[(u64, u64)], model: impl Fn(&[Arc<Chunk>], u64) -> u64) {
    let (mut policy, mut cached, mut now) = (policy(kind), HashMap::<u64, Arc<Chunk>>::new(), 0);
    for &(id, pause) in requests {
        now += pause;
        if let Some(chunk) = cached.get(&id) {
            chunk.touch(now);
            continue;
        }
        if cached.len() == 8 {
            let expected = model(&cached.values().cloned().collect::<Vec<_>>(), now);
            assert_eq!(policy.evict(now).unwrap().id, expected);
            cached.remove(&expected);
        }
        policy.admit(cached.entry(id).or_insert(chunk(id, object_length(id), now)).clone());
    }
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn lru_evicts_the_least_recently_used(requests in prop::collection::vec((0..16u64, 1..MINUTE), 300)) {
        agrees_with_model(PolicyKind::Lru, &requests, |chunks, _| {
            chunks.iter().min_by_key(|chunk| chunk.last_used()).unwrap().id
        });
    }

    #[test]
    fn lru_sp_evicts_what_regrouping_on_every_hit_would(requests in prop::collection::vec((0..16u64, 1..MINUTE), 300)) {
        agrees_with_model(PolicyKind::LruSp, &requests, |chunks, now| {
            let ratio = |chunk: &Chunk| object_length(chunk.id).div_ceil(1024) as f64 / f64::from(chunk.hits() + 1);
            let group = |chunk: &Chunk| ratio(chunk).log2().ceil().clamp(0.0, 23.0) as usize;
            let cost = |chunk: &Chunk| (now - chunk.last_used()).div_ceil(MINUTE) as f64 * ratio(chunk);
            let oldest_of = |n| chunks.iter().filter(|chunk| group(chunk) == n).min_by_key(|chunk| chunk.last_used());
            (0..24).filter_map(oldest_of).max_by(|a, b| cost(a).total_cmp(&cost(b))).unwrap().id
        });
    }
}

#[test]
fn under_lru_sp_a_thumbnail_outlives_an_equally_popular_piece_of_film() {
    let mut policy = policy(PolicyKind::LruSp);
    policy.admit(chunk(1, 20_000, 0));
    policy.admit(chunk(2, 2 << 30, MINUTE));
    assert_eq!(policy.evict(2 * MINUTE).unwrap().id, 2);
}

#[test]
fn a_scan_does_not_flush_what_is_popular() {
    for kind in [PolicyKind::S3Fifo, PolicyKind::Slru] {
        let mut policy = policy(kind);
        for id in 0..100 {
            let chunk = chunk(id, 4096, id);
            policy.admit(chunk.clone());
            if id < 20 {
                (0..3).for_each(|_| chunk.touch(id));
            }
        }
        for id in 100..1000 {
            assert!(policy.evict(id).unwrap().id >= 20, "{kind:?}");
            policy.admit(chunk(id, 4096, id));
        }
    }
}
