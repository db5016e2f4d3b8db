//! Keeps a node from going back to an older version of an object.
//!
//! Versions have no order of their own, and a reply may be read long after the origin made it. But the
//! origin had a version at some moment between the request and the reply. So one version is surely
//! later than another if it was asked for after the other had arrived, and only then is it taken.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::Zone;
use crate::{
    clock,
    object::{KeyDigest, ObjectKey, ObjectMeta, Version},
    recent::Recent,
};

/// Objects whose latest version is remembered. For any other, the stored metadata tells.
const REMEMBERED: usize = 32_768;

/// How far in the future a date from a peer may honestly lie.
const CLOCK_ERROR_MS: u64 = 2000;

#[derive(Clone, Copy)]
struct Latest {
    /// Absent if either of two may be the later.
    version: Option<Version>,
    answered_ms: u64,
}

impl Latest {
    fn of(meta: &ObjectMeta) -> Self {
        Self { version: Some(meta.version), answered_ms: meta.freshness.answered_ms() }
    }

    fn outdates(self, meta: &ObjectMeta) -> bool {
        self.version != Some(meta.version) && meta.freshness.requested_ms < self.answered_ms
    }
}

pub(super) struct Versions {
    latest: Recent<KeyDigest, Latest>,
    /// Make looking and noting one step, each for its share of the keys.
    turns: [Mutex<()>; 64],
}

impl Default for Versions {
    fn default() -> Self {
        Self { latest: Recent::new(REMEMBERED), turns: [const { Mutex::new(()) }; _] }
    }
}

impl Versions {
    fn turn(&self, key: &ObjectKey) -> MutexGuard<'_, ()> {
        self.turns[key.digest().short() as usize % self.turns.len()].lock()
    }
}

impl Zone {
    /// Whether this node has seen another version, which may be the later one. The object should be open.
    pub fn is_outdated(&self, meta: &ObjectMeta) -> bool {
        self.latest(meta).is_some_and(|latest| latest.outdates(meta))
    }

    /// Takes `meta` as the latest version and drops any other, unless it is outdated. Returns whether it did.
    pub fn observe(self: &Arc<Self>, meta: &Arc<ObjectMeta>) -> bool {
        let _turn = self.shared.versions.turn(&meta.key);
        match self.latest(meta) {
            Some(latest) if latest.outdates(meta) => return false,
            Some(latest) if latest.version == Some(meta.version) => self.note(meta, latest),
            earlier => self.replace(meta, earlier, Latest::of(meta)),
        }
        true
    }

    /// Notes that a client was given `meta` although it is outdated. Neither version may be used again.
    pub fn observe_unordered(self: &Arc<Self>, meta: &Arc<ObjectMeta>) {
        let _turn = self.shared.versions.turn(&meta.key);
        let earlier = self.latest(meta);
        let answered_ms = earlier.map_or(0, |latest| latest.answered_ms).max(meta.freshness.answered_ms());
        self.replace(meta, earlier, Latest { version: None, answered_ms });
    }

    /// Drops a version, and refuses those of its chunks that are still on their way.
    pub fn drop_version(self: &Arc<Self>, key: &ObjectKey, version: Version) {
        self.shared.tombstones.supersede(version);
        self.remove_version(key, version);
    }

    /// Frees a version's space. It may be stored again.
    pub fn remove_version(self: &Arc<Self>, key: &ObjectKey, version: Version) {
        self.edit(key, move |zone, object| _ = zone.remove(object, |object| object.remove_version(version)));
    }

    fn latest(&self, meta: &ObjectMeta) -> Option<Latest> {
        let remembered = self.shared.versions.latest.get(&meta.key.digest().of_variant(meta.variant));
        let latest = remembered.or_else(|| self.held(&meta.key)?.variant_like(meta).map(|stored| Latest::of(&stored)));
        // A clock that was set back must not hold an object up until it has made good the difference.
        latest.filter(|latest| latest.answered_ms <= clock::unix_millis() + CLOCK_ERROR_MS)
    }

    fn replace(self: &Arc<Self>, meta: &Arc<ObjectMeta>, earlier: Option<Latest>, latest: Latest) {
        // Its fill may have stored nothing yet.
        earlier.and_then(|earlier| earlier.version).inspect(|&version| self.drop_version(&meta.key, version));
        self.note(meta, latest);
    }

    fn note(self: &Arc<Self>, meta: &Arc<ObjectMeta>, latest: Latest) {
        self.shared.versions.latest.set(meta.key.digest().of_variant(meta.variant), latest);
        let noted = meta.clone();
        self.edit(&meta.key, move |zone, object| match object.variant_like(&noted) {
            Some(stored) if Some(stored.version) != latest.version => zone.drop_version(&stored.key, stored.version),
            Some(_) => zone.update_meta(&noted),
            None => {}
        });
    }
}
