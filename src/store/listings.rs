//! Which playlists name the segments under a folder, and when one of them last changed.
//!
//! A player may ask for a segment just before it exists. That 404 must not outlast the playlist that lists it.

use parking_lot::Mutex;

use crate::{
    clock,
    object::{KeyDigest, Name, ObjectKey, ObjectMeta},
    recent::Recent,
};

/// Of more folders, or more playlists in one, the least recent are forgotten.
const MAX_FOLDERS: usize = 4096;
const MAX_PLAYLISTS: usize = 16;

/// Of a path with more folders, only the innermost are looked up.
const MAX_DEPTH: usize = 8;

#[derive(Clone, Default)]
struct Listing {
    changed_ms: u64,
    playlists: Vec<ObjectKey>,
}

pub struct Listings {
    folders: Recent<KeyDigest, Listing>,
    noting: Mutex<()>,
}

impl Default for Listings {
    fn default() -> Self {
        Self { folders: Recent::new(MAX_FOLDERS), noting: Mutex::default() }
    }
}

impl Listings {
    /// The most folders that one playlist is noted for.
    pub const MAX_NAMED: usize = 16;

    /// Each folder ends in a slash.
    pub fn note_change(&self, playlist: &ObjectKey, folders: &[String]) {
        for folder in folders.iter().take(Self::MAX_NAMED) {
            self.note(
                ObjectKey::new(playlist.space(), Name::Path(folder)).unescaped_digest(),
                playlist,
                clock::unix_millis(),
            );
        }
    }

    /// For a playlist that was fetched before this node could hear of it.
    pub fn note_use(&self, playlist: &ObjectKey) {
        folders_of(playlist).take(1).for_each(|folder| self.note(folder, playlist, 0));
    }

    /// Whether `meta` says that something is missing, and is older than a playlist that may list it.
    pub fn outdate(&self, meta: &ObjectMeta) -> bool {
        matches!(meta.status, 404 | 410)
            && self.over(&meta.key).any(|listing| meta.freshness.requested_ms <= listing.changed_ms)
    }

    /// The playlists that may name `segment`, the nearest and latest first.
    pub fn playlists_of(&self, segment: &ObjectKey) -> Vec<ObjectKey> {
        self.over(segment).flat_map(|listing| listing.playlists).take(MAX_PLAYLISTS).collect()
    }

    fn over(&self, key: &ObjectKey) -> impl Iterator<Item = Listing> {
        folders_of(key).filter_map(|folder| self.folders.get(&folder))
    }

    fn note(&self, folder: KeyDigest, playlist: &ObjectKey, changed_ms: u64) {
        let _turn = self.noting.lock();
        let known = self.folders.get(&folder).unwrap_or_default();
        // A playlist that is reloaded under ever new queries is still one.
        let others = known.playlists.into_iter().filter(|other| path_of(other) != path_of(playlist));
        let playlists = [playlist.clone()].into_iter().chain(others).take(MAX_PLAYLISTS).collect();
        self.folders.set(folder, Listing { changed_ms: known.changed_ms.max(changed_ms), playlists });
    }
}

fn path_of(key: &ObjectKey) -> &str {
    if let Name::Path(target) = key.name() { crate::text::path_of(target) } else { "" }
}

fn folders_of(key: &ObjectKey) -> impl Iterator<Item = KeyDigest> {
    let path = path_of(key);
    let folder = move |(slash, _)| ObjectKey::new(key.space(), Name::Path(&path[..=slash])).unescaped_digest();
    path.rmatch_indices('/').take(MAX_DEPTH).map(folder)
}
