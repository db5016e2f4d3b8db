//! Turns what an operator wants expired into purges.

use std::{ops::RangeInclusive, str::FromStr};

use crate::{
    object::{Bounds, Grid, Target, TileArea, Tiles},
    text::decimal,
};

/// Keeps one purge under half a frame.
const AREAS_PER_PURGE: usize = 16_000;

/// `FIRST-LAST`, or one number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span<T>(pub RangeInclusive<T>);

impl<T: FromStr + PartialOrd> FromStr for Span<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let span = decimal(first.trim()).zip(decimal(last.trim())).filter(|(first, last)| first <= last);
        span.map(|(first, last)| Self(first..=last))
            .ok_or_else(|| format!("expected a number or FIRST-LAST, found {text:?}"))
    }
}

/// The tiles of a list of `z/x/y` lines, or the first line that is none. A level above the layer's is
/// no fault, since its parents may be wanted.
pub fn parse_list(text: &str, grid: &Grid) -> Result<Vec<Tiles>, String> {
    let tile = |(number, line): (usize, &str)| {
        let mut parts = line.split('/').map(|part| decimal::<u32>(part.trim()));
        let [Some(Some(level)), Some(Some(column)), Some(Some(row)), None] = [(); 4].map(|()| parts.next()) else {
            return Err(format!("line {number}: expected z/x/y, found {:?}", format!("{line:.60}")));
        };
        let tile = u8::try_from(level)
            .ok()
            .filter(|&level| level <= Grid::MAX_LEVEL)
            .map(|level| Tiles::one(level, row, column));
        let tile = tile.filter(|tile| tile.intersection(&grid.matrix(tile.level)).count() == 1);
        tile.ok_or_else(|| format!("line {number}: {level}/{column}/{row} lies outside the grid"))
    };
    crate::text::entries(text).map(tile).collect()
}

/// The tiles in a box at each of `levels`, or at all; the whole layer's if there is no box.
pub fn in_box(grid: &Grid, bbox: Option<Bounds>, levels: Option<Span<u8>>) -> Result<Vec<Tiles>, String> {
    let levels = levels.map_or(0..=grid.max_level, |levels| levels.0);
    if *levels.end() > grid.max_level {
        return Err(format!("the layer has levels 0 to {}", grid.max_level));
    }
    let bounds = bbox.map_or(grid.coverage, |bbox| grid.projection.native(bbox));
    let tiles: Vec<_> = levels.map(|level| grid.touching(level, bounds)).filter(|tiles| tiles.count() > 0).collect();
    if tiles.is_empty() {
        Err(format!("the box lies outside the layer, which covers {:?}", grid.coverage.0))
    } else {
        Ok(tiles)
    }
}

pub fn purges(space: &str, grid: &Grid, mut tiles: Vec<Tiles>, parents: bool, children: bool) -> Vec<Target> {
    // Lists name neighbours one after another, and a run of them is one rectangle.
    tiles.sort_unstable_by_key(|tiles| (tiles.level, tiles.columns.start, tiles.rows.start));
    tiles.dedup_by(|next, run| {
        let continues = (next.level, &next.columns) == (run.level, &run.columns) && next.rows.start <= run.rows.end;
        run.rows.end = if continues { run.rows.end.max(next.rows.end) } else { run.rows.end };
        continues
    });
    let area = |tiles: &Tiles| TileArea {
        levels: [if parents { 0 } else { tiles.level }, if children { Grid::MAX_LEVEL } else { tiles.level }],
        tiles: tiles.clone(),
    };
    let purge = |part: &[Tiles]| Target::Tiles {
        space: space.to_owned(),
        block: grid.metatile,
        areas: part.iter().map(area).collect(),
    };
    tiles.chunks(AREAS_PER_PURGE).map(purge).collect()
}
