use std::collections::HashMap;

use proptest::prelude::*;

use super::*;
use crate::store::slots::{Extent, KeyHash, Kind, Uses};

const MINUTE: u64 = 60_000_000;

fn chunk(slots: &Slots, name: u64, object_kib: u32, now: u64) -> SlotId {
    let hash = KeyHash::from_bits(name.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16);
    slots.add(Extent { hash, kind: Kind::File, place: 0, len: 4096, object_kib }, Uses::pack(now, 0, 0))
}

/// Replays `requests` through a cache of eight, comparing each victim with the `model`'s.
fn agrees_with_model(kind: PolicyKind, requests: &[(u64, u64)], model: impl Fn(&Slots, &[SlotId], u64) -> SlotId) {
    let (slots, mut policy, mut cached, mut now) = (Slots::default(), policy(kind), HashMap::<u64, SlotId>::new(), 0);
    for &(name, pause) in requests {
        now += pause;
        if let Some(&chunk) = cached.get(&name) {
            slots[chunk].uses.touch(now);
            continue;
        }
        if cached.len() == 8 {
            let expected = model(&slots, &cached.values().copied().collect::<Vec<_>>(), now);
            assert_eq!(policy.evict(&slots, now), Some(expected));
            cached.retain(|_, chunk| *chunk != expected);
        }
        let object_kib = (name as u32 * 7919 % 97 + 1).pow(4).div_ceil(10);
        policy.admit(&slots, *cached.entry(name).or_insert(chunk(&slots, name, object_kib, now)));
    }
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn lru_evicts_the_least_recently_used(requests in prop::collection::vec((0..16u64, 16..MINUTE), 300)) {
        agrees_with_model(PolicyKind::Lru, &requests, |slots, chunks, _| {
            *chunks.iter().min_by_key(|&&chunk| slots[chunk].uses.last_used()).unwrap()
        });
    }

    #[test]
    fn lru_sp_evicts_what_regrouping_on_every_hit_would(requests in prop::collection::vec((0..16u64, 16..MINUTE), 300)) {
        agrees_with_model(PolicyKind::LruSp, &requests, |slots, chunks, now| {
            let ratio = |chunk| f64::from(slots[chunk].extent().object_kib) / f64::from(slots[chunk].uses.hits() + 1);
            let group = |chunk| ratio(chunk).log2().ceil().clamp(0.0, 23.0) as usize;
            let cost = |chunk| (now - slots[chunk].uses.last_used()).div_ceil(MINUTE) as f64 * ratio(chunk);
            let oldest_of = |n| chunks.iter().copied().filter(|&chunk| group(chunk) == n).min_by_key(|&chunk| slots[chunk].uses.last_used());
            (0..24).filter_map(oldest_of).max_by(|&a, &b| cost(a).total_cmp(&cost(b))).unwrap()
        });
    }
}

#[test]
fn under_lru_sp_a_thumbnail_outlives_an_equally_popular_piece_of_film() {
    let (slots, mut policy) = (Slots::default(), policy(PolicyKind::LruSp));
    let (thumbnail, film) = (chunk(&slots, 1, 20, 0), chunk(&slots, 2, 2 << 20, MINUTE));
    [thumbnail, film].into_iter().for_each(|chunk| policy.admit(&slots, chunk));
    assert_eq!(policy.evict(&slots, 2 * MINUTE), Some(film));
}

#[test]
fn a_scan_does_not_flush_what_is_popular() {
    for kind in [PolicyKind::S3Fifo, PolicyKind::Slru] {
        let (slots, mut policy) = (Slots::default(), policy(kind));
        for name in 0..100 {
            let chunk = chunk(&slots, name, 4, name);
            policy.admit(&slots, chunk);
            if name < 20 {
                (0..3).for_each(|_| slots[chunk].uses.touch(name));
            }
        }
        for name in 100..1000 {
            assert!(policy.evict(&slots, name).unwrap() >= 20, "{kind:?}");
            policy.admit(&slots, chunk(&slots, name, 4, name));
        }
    }
}
