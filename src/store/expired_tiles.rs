//! The rectangles of tiles that have been expired in one key space, indexed by place and level.
//!
//! Trees are immutable, so a long list is indexed without holding up a hit. Small ones are merged into
//! large ones, which leaves a logarithmic number to search.

use std::sync::Arc;

use rstar::{AABB, RTree, RTreeObject};

use crate::object::{Grid, Issuer, PurgeVector, TileArea, Tiles};

#[derive(Clone)]
pub struct Expiry {
    envelope: AABB<[f64; 3]>,
    issuer: Issuer,
    number: u64,
}

impl Expiry {
    pub fn new(area: &TileArea, issuer: Issuer, number: u64) -> Option<Self> {
        (area.tiles.count() > 0).then(|| Self { envelope: envelope(&area.tiles, area.levels), issuer, number })
    }
}

impl RTreeObject for Expiry {
    type Envelope = AABB<[f64; 3]>;

    fn envelope(&self) -> Self::Envelope {
        self.envelope
    }
}

#[derive(Clone, Default)]
pub struct ExpiredTiles(Vec<Arc<RTree<Expiry>>>);

impl ExpiredTiles {
    pub fn add(&mut self, mut added: Vec<Expiry>) {
        while let Some(smaller) = self.0.pop_if(|tree| tree.size() <= added.len()) {
            added.extend(smaller.iter().cloned());
        }
        self.0.push(Arc::new(RTree::bulk_load(added)));
    }

    /// Whether any of `tiles` has been expired since `purge_vector`.
    pub fn cover(&self, tiles: &Tiles, purge_vector: &PurgeVector) -> bool {
        let place = envelope(tiles, [tiles.level; 2]);
        let mut touching = self.0.iter().flat_map(|tree| tree.locate_in_envelope_intersecting(place));
        touching.any(|expiry| expiry.number > purge_vector.get(expiry.issuer))
    }
}

/// In tiles of the deepest level, so that one box stands for a tile's parents and children too.
fn envelope(tiles: &Tiles, [first, last]: [u8; 2]) -> AABB<[f64; 3]> {
    let scale = (f64::from(Grid::MAX_LEVEL) - f64::from(tiles.level)).exp2();
    let Tiles { rows, columns, .. } = tiles;
    // Boxes include their edges, and neighbours must not touch.
    let (start, end) = (|at: u32| f64::from(at) * scale, |at: u32| f64::from(at) * scale - 0.5);
    AABB::from_corners(
        [start(columns.start), start(rows.start), first.into()],
        [end(columns.end), end(rows.end), last.into()],
    )
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn tile() -> impl Strategy<Value = (u8, u32, u32)> {
        (0..6u8, any::<u32>(), any::<u32>())
            .prop_map(|(level, row, column)| (level, row % (1 << level), column % (1 << level)))
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn a_tile_is_covered_by_later_expiries_of_itself_its_parents_and_its_children(
            expiries in prop::collection::vec((tile(), 0..6u8, 0..6u8), 0..20),
            asked in prop::collection::vec((tile(), 0..20u64), 50),
        ) {
            let (issuer, mut index) = (Issuer([1; 8]), ExpiredTiles::default());
            for (number, &((level, row, column), a, b)) in (1..).zip(&expiries) {
                let area = TileArea { tiles: Tiles::one(level, row, column), levels: [a.min(b), a.max(b)] };
                index.add(Expiry::new(&area, issuer, number).into_iter().collect());
            }
            for ((level, row, column), seen) in asked {
                let expected = expiries.iter().skip(seen as usize).any(|&((theirs, y, x), a, b)| {
                    let (up, their_up) = (level.saturating_sub(theirs), theirs.saturating_sub(level));
                    (a.min(b)..=a.max(b)).contains(&level) && (row >> up, column >> up) == (y >> their_up, x >> their_up)
                });
                let mut purge_vector = PurgeVector::default();
                purge_vector.advance(issuer, seen);
                assert_eq!(index.cover(&Tiles::one(level, row, column), &purge_vector), expected);
            }
        }
    }
}
