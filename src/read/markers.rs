//! A bounded set of keys that each expire by themselves.

use std::time::{Duration, Instant};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::object::ObjectKey;

const LIFETIME: Duration = Duration::from_secs(10);

/// Beyond this many, the oldest marker is dropped early.
const LIMIT: usize = 16_384;

/// Holds digests, so that long URLs cannot make it large.
#[derive(Default)]
pub struct Markers(Mutex<LinkedHashMap<blake3::Hash, Instant>>);

impl Markers {
    /// Sets a marker unless there is one, and returns whether it did.
    pub fn mark(&self, key: &ObjectKey) -> bool {
        let digest = blake3::hash(key.as_bytes());
        let mut markers = self.0.lock();
        if markers.get(&digest).is_some_and(|set| set.elapsed() < LIFETIME) {
            return false;
        }
        markers.insert(digest, Instant::now());
        while markers.len() > LIMIT || markers.front().is_some_and(|(_, set)| set.elapsed() >= LIFETIME) {
            markers.pop_front();
        }
        true
    }

    pub fn contains(&self, key: &ObjectKey) -> bool {
        let digest = blake3::hash(key.as_bytes());
        self.0.lock().get(&digest).is_some_and(|set| set.elapsed() < LIFETIME)
    }

    pub fn clear(&self, key: &ObjectKey) {
        let digest = blake3::hash(key.as_bytes());
        self.0.lock().remove(&digest);
    }
}
