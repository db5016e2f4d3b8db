//! Decides whether metadata is dead: purged since its fill began, or superseded.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::atomic::{AtomicU64, Ordering},
};

use hashlink::LinkedHashMap;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::expired_tiles::{ExpiredTiles, Expiry};
use crate::object::{Issuer, KeyDigest, Name, ObjectKey, ObjectMeta, Purge, PurgeVector, Target, Tiles, Version};

/// Superseded versions are remembered only to stop chunks in flight, so a few thousand do.
const SUPERSEDED_LIMIT: usize = 4096;

#[derive(Default)]
pub struct Tombstones {
    purges: RwLock<Purges>,
    epoch: AtomicU64,
    /// Each version, and when its last known metadata had been received.
    superseded: RwLock<LinkedHashMap<Version, u64>>,
}

/// The newest purge of one target by each issuer.
#[derive(Default)]
struct Marks(SmallVec<[(Issuer, u64); 1]>);

impl Marks {
    fn add(&mut self, purge: &Purge) {
        self.0.retain(|mark| mark.0 != purge.issuer);
        self.0.push((purge.issuer, purge.number));
    }

    fn postdate(&self, purge_vector: &PurgeVector) -> bool {
        self.0.iter().any(|&(issuer, number)| number > purge_vector.get(issuer))
    }
}

#[derive(Default)]
struct Purges {
    seen: PurgeVector,
    /// Each issuer's last purge of more than one object.
    last_wide: PurgeVector,
    /// By what all spellings of a key have in common, with the spelling that was purged first.
    objects: HashMap<KeyDigest, (ObjectKey, Marks)>,
    prefixes: HashMap<Box<[u8]>, Marks>,
    /// A key is looked up once for each length of prefix, however many prefixes there are.
    prefix_lengths: BTreeSet<usize>,
    tiles: TileIndexes,
}

/// By key space, and within it by the size of a block, which a reload may have changed.
type TileIndexes = HashMap<String, BTreeMap<u32, ExpiredTiles>>;

fn with_tiles_of(mut indexes: TileIndexes, purges: &[Purge]) -> TileIndexes {
    let mut added = HashMap::<_, Vec<_>>::new();
    for Purge { issuer, number, target, .. } in purges {
        if let Target::Tiles { space, block, areas } = target {
            let expiries = areas.iter().filter_map(|area| Expiry::new(area, *issuer, *number));
            added.entry((space, (*block).max(1))).or_default().extend(expiries);
        }
    }
    for ((space, block), expiries) in added {
        indexes.entry(space.clone()).or_default().entry(block).or_default().add(expiries);
    }
    indexes
}

impl Purges {
    fn add(&mut self, purge: &Purge) {
        self.seen.advance(purge.issuer, purge.number);
        if !matches!(purge.target, Target::Object(_)) {
            self.last_wide.advance(purge.issuer, purge.number);
        }
        match &purge.target {
            Target::Object(key) => self
                .objects
                .entry(key.unescaped_digest())
                .or_insert_with(|| (key.clone(), Marks::default()))
                .1
                .add(purge),
            Target::Tiles { .. } => {}
            // As it is spelt too, since it may end inside an escape.
            Target::Prefix(key) => {
                [key.as_bytes(), &key.unescaped()].iter().for_each(|prefix| self.add_prefix(prefix, purge))
            }
            Target::Space(space) | Target::Unknown { space, .. } => {
                self.add_prefix(&[space.as_bytes(), &[0]].concat(), purge)
            }
        }
    }

    fn add_prefix(&mut self, prefix: &[u8], purge: &Purge) {
        self.prefix_lengths.insert(prefix.len());
        self.prefixes.entry(prefix.into()).or_default().add(purge);
    }

    fn cover(&self, key: &ObjectKey, purge_vector: &PurgeVector) -> bool {
        let is_under_prefix = |packed: &[u8]| {
            let lengths = self.prefix_lengths.range(..=packed.len());
            lengths.filter_map(|&len| self.prefixes.get(&packed[..len])).any(|marks| marks.postdate(purge_vector))
        };
        !purge_vector.includes(&self.seen)
            && (self.objects.get(&key.unescaped_digest()).is_some_and(|(_, marks)| marks.postdate(purge_vector))
                || is_under_prefix(key.as_bytes())
                || matches!(key.unescaped(), Cow::Owned(plain) if is_under_prefix(&plain))
                || self.cover_tile(key, purge_vector))
    }

    fn cover_tile(&self, key: &ObjectKey, purge_vector: &PurgeVector) -> bool {
        let (Some(indexes), Name::Tile { level, row, column }) = (self.tiles.get(key.space()), key.name()) else {
            return false;
        };
        indexes
            .iter()
            .any(|(&block, expired)| expired.cover(&Tiles::one(level, row, column).whole_blocks(block), purge_vector))
    }
}

impl Tombstones {
    /// The purge vector for a fill that begins now.
    pub fn seen(&self) -> PurgeVector {
        self.purges.read().seen.clone()
    }

    /// What has been seen, and the keys that were purged after `since`, unless a purge of many is among them.
    pub fn purged_since(&self, since: &PurgeVector) -> (PurgeVector, Option<Vec<ObjectKey>>) {
        let known = self.purges.read();
        let keys = since.includes(&known.last_wide).then(|| {
            let purged = known.objects.values().filter(|(_, marks)| marks.postdate(since));
            let mut keys: Vec<_> = purged.map(|(key, _)| key.clone()).collect();
            keys.sort_unstable_by(|a, b| a.as_bytes().cmp(b.as_bytes()));
            keys
        });
        (known.seen.clone(), keys)
    }

    /// Changes with every purge, so that an entry found alive need not be checked again until then.
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Acquire)
    }

    /// Takes effect at once. Each issuer's purges must come in order, and from one caller at a time.
    pub fn add(&self, purges: &[Purge]) {
        let tiles = self.purges.read().tiles.clone();
        let tiles = with_tiles_of(tiles, purges);
        let mut known = self.purges.write();
        known.tiles = tiles;
        purges.iter().for_each(|purge| known.add(purge));
        self.epoch.fetch_add(1, Ordering::Release);
    }

    /// Swaps in a compacted log.
    pub fn replace(&self, purges: &[Purge]) {
        let mut compacted = Purges { tiles: with_tiles_of(TileIndexes::new(), purges), ..Purges::default() };
        purges.iter().for_each(|purge| compacted.add(purge));
        let mut known = self.purges.write();
        *known = compacted;
        self.epoch.fetch_add(1, Ordering::Release);
    }

    /// Whether a fill of `key` that began at `purge_vector` has been purged since.
    pub fn is_purged(&self, key: &ObjectKey, purge_vector: &PurgeVector) -> bool {
        self.purges.read().cover(key, purge_vector)
    }

    pub fn is_dead(&self, meta: &ObjectMeta) -> bool {
        self.is_purged(&meta.key, &meta.purge_vector) || self.is_superseded(meta)
    }

    pub fn is_superseded(&self, meta: &ObjectMeta) -> bool {
        self.superseded.read().get(&meta.version).is_some_and(|&until| meta.freshness.requested_ms <= until)
    }

    /// `meta` with the newest purge vector that it can truthfully bear: it has outlived every purge seen
    /// here. Compaction relies on this, as it turns old purges into purges of whole key spaces.
    pub fn with_current_vector(&self, meta: &ObjectMeta) -> ObjectMeta {
        let known = self.purges.read();
        let purge_vector = if known.cover(&meta.key, &meta.purge_vector) {
            meta.purge_vector.clone()
        } else {
            known.seen.merged(&meta.purge_vector)
        };
        ObjectMeta { purge_vector, ..meta.clone() }
    }

    pub fn supersede(&self, version: Version) {
        let mut superseded = self.superseded.write();
        superseded.insert(version, crate::clock::unix_millis());
        if superseded.len() > SUPERSEDED_LIMIT {
            superseded.pop_front();
        }
    }
}
