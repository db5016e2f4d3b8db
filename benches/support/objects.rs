//! Metadata such as real origins give, and the policies that may evict them.

use std::time::SystemTime;

use ringside::internals::{Freshness, Name, ObjectKey, ObjectMeta, PolicyKind, PurgeVector, Verification, Version};

use super::{node::SITE, origin::ORDINARY_FIELDS};

pub const POLICIES: [(&str, PolicyKind); 4] = [
    ("s3-fifo", PolicyKind::S3Fifo),
    ("slru", PolicyKind::Slru),
    ("lru", PolicyKind::Lru),
    ("lru-sp", PolicyKind::LruSp),
];

/// Objects are spread over this many directories, for a prefix purge to pick from.
const DIRECTORIES: u64 = 10;

pub fn directory(number: u64) -> String {
    format!("/tile/{}/", number % DIRECTORIES)
}

pub fn path(number: u64) -> String {
    format!("{}2026/03/{number:016x}-1280x720.jpg", directory(number))
}

pub fn key(number: u64) -> ObjectKey {
    ObjectKey::new(SITE, Name::Path(&path(number)))
}

pub fn meta(number: u64, length: u64, purge_vector: &PurgeVector) -> ObjectMeta {
    let key = key(number);
    ObjectMeta {
        version: Version::derived(&key, &[]),
        key,
        status: 200,
        headers: ORDINARY_FIELDS.into_iter().collect(),
        length: Some(length),
        variant: None,
        freshness: Freshness { requested_ms: unix_micros() / 1000, lifetime: 31_536_000, ..Freshness::default() },
        purge_vector: purge_vector.clone(),
        verification: Verification::NotRequired,
        is_from_head: false,
    }
}

pub fn unix_micros() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}
