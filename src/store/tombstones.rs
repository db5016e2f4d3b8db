//! Decides whether metadata is dead, because it was purged since its fill began or superseded, or is stale by a soft purge.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use hashlink::LinkedHashMap;
use parking_lot::RwLock;
use smallvec::SmallVec;

use super::{
    Listings,
    expired_tiles::{ExpiredTiles, Expiry},
};
use crate::object::{Issuer, KeyDigest, Name, ObjectKey, ObjectMeta, Purge, PurgeVector, Target, Tiles, Version};

/// Superseded versions are remembered only to stop chunks in flight, so a few thousand do.
const SUPERSEDED_LIMIT: usize = 4096;

#[derive(Default)]
pub struct Tombstones {
    /// Its `seen` counts the soft purges too.
    purges: RwLock<Purges>,
    /// Changed only while `purges` is locked for writing, so a reader of that sees the two agree.
    soft: RwLock<Purges>,
    has_soft: AtomicBool,
    pub listings: Listings,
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
    /// By key space.
    tags: HashMap<String, HashMap<Box<[u8]>, Marks>>,
}

/// By key space, and within it by the size of a block, which a reload may have changed.
type TileIndexes = HashMap<String, BTreeMap<u32, ExpiredTiles>>;

fn with_tiles_of(mut indexes: TileIndexes, purges: &[Purge], is_soft: bool) -> TileIndexes {
    let mut added = HashMap::<_, Vec<_>>::new();
    for Purge { issuer, number, target, .. } in purges.iter().filter(|purge| purge.is_soft == is_soft) {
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
            Target::Tag { space, tag } => {
                self.tags.entry(space.clone()).or_default().entry(tag.as_bytes().into()).or_default().add(purge)
            }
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

    fn cover_meta(&self, ObjectMeta { key, purge_vector, headers, .. }: &ObjectMeta) -> bool {
        let has_purged_tag = |tags: &HashMap<Box<[u8]>, Marks>| {
            headers.tags().filter_map(|tag| tags.get(tag)).any(|marks| marks.postdate(purge_vector))
        };
        self.cover(key, purge_vector) || self.tags.get(key.space()).is_some_and(has_purged_tag)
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
        let tiles = [&self.purges, &self.soft].map(|known| known.read().tiles.clone());
        self.change(purges, tiles, |_| {});
    }

    /// Swaps in a compacted log.
    pub fn replace(&self, purges: &[Purge]) {
        self.change(purges, Default::default(), |known| *known = Purges::default());
    }

    /// The tiles' indexes take long to build, so that is done before the locks are taken.
    fn change(&self, purges: &[Purge], [tiles, soft_tiles]: [TileIndexes; 2], prepare: impl Fn(&mut Purges)) {
        let (tiles, soft_tiles) = (with_tiles_of(tiles, purges, false), with_tiles_of(soft_tiles, purges, true));
        let (mut hard, mut soft) = (self.purges.write(), self.soft.write());
        [&mut *hard, &mut *soft].into_iter().for_each(prepare);
        (hard.tiles, soft.tiles) = (tiles, soft_tiles);
        for purge in purges {
            hard.seen.advance(purge.issuer, purge.number);
            if purge.is_soft { &mut soft } else { &mut hard }.add(purge);
        }
        self.has_soft.fetch_or(purges.iter().any(|purge| purge.is_soft), Ordering::Release);
        self.epoch.fetch_add(1, Ordering::Release);
    }

    /// Whether a fill of `key` that began at `purge_vector` has been purged since, as far as that shows without its tags.
    pub fn is_key_purged(&self, key: &ObjectKey, purge_vector: &PurgeVector) -> bool {
        self.purges.read().cover(key, purge_vector)
    }

    pub fn is_purged(&self, meta: &ObjectMeta) -> bool {
        self.purges.read().cover_meta(meta)
    }

    fn is_softly_purged(&self, meta: &ObjectMeta) -> bool {
        self.has_soft.load(Ordering::Acquire) && self.soft.read().cover_meta(meta)
    }

    /// `meta`, with its lifetime ended if a soft purge covers it.
    pub fn softened(&self, meta: Arc<ObjectMeta>) -> Arc<ObjectMeta> {
        if !self.is_softly_purged(&meta) {
            return meta;
        }
        Arc::new(ObjectMeta {
            freshness: meta.freshness.ended(crate::clock::unix_millis()),
            ..ObjectMeta::clone(&meta)
        })
    }

    /// Whether a request that comes now may take `meta` at its word: it is not dead, nor stale by a soft purge.
    pub fn is_standing(&self, meta: &ObjectMeta) -> bool {
        !self.is_dead(meta) && !self.is_softly_purged(meta)
    }

    pub fn is_dead(&self, meta: &ObjectMeta) -> bool {
        self.is_purged(meta) || self.is_superseded(meta)
    }

    pub fn is_superseded(&self, meta: &ObjectMeta) -> bool {
        self.superseded.read().get(&meta.version).is_some_and(|&until| meta.freshness.requested_ms <= until)
            || self.listings.outdate(meta)
    }

    /// `meta` with the newest purge vector that it can truthfully bear: it has outlived every purge seen
    /// here, and shows what the soft ones did to it. Compaction relies on this, as it turns old purges into purges of
    /// whole key spaces.
    pub fn with_current_vector(&self, meta: &Arc<ObjectMeta>) -> Arc<ObjectMeta> {
        let known = self.purges.read();
        let mut current = self.softened(meta.clone());
        if !meta.purge_vector.includes(&known.seen) && !known.cover_meta(meta) {
            Arc::make_mut(&mut current).purge_vector = known.seen.merged(&meta.purge_vector);
        }
        current
    }

    pub fn supersede(&self, version: Version) {
        let mut superseded = self.superseded.write();
        superseded.insert(version, crate::clock::unix_millis());
        if superseded.len() > SUPERSEDED_LIMIT {
            superseded.pop_front();
        }
    }
}
