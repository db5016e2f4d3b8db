//! Tile grids: where a tile lies, and which tiles a box touches. Rows are counted from the north.

use std::{f64::consts::PI, ops::Range, str::FromStr};

use serde::{Deserialize, Serialize};

const EARTH_RADIUS: f64 = 6_378_137.0;
const MERCATOR_EDGE: f64 = PI * EARTH_RADIUS;
/// A box that ends this close to a tile's edge, in tiles, does not touch the next one.
const TOLERANCE: f64 = 1e-6;

/// West, south, east and north; easting first, whatever the system's own order.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bounds(pub [f64; 4]);

impl Bounds {
    pub fn is_valid(self) -> bool {
        let [west, south, east, north] = self.0;
        west < east && south < north && (east - west + north - south).is_finite()
    }

    pub fn intersection(self, other: Self) -> Self {
        let ([west, south, east, north], other) = (self.0, other.0);
        Self([west.max(other[0]), south.max(other[1]), east.min(other[2]), north.min(other[3])])
    }

    fn map(self, point: impl Fn(f64, f64) -> [f64; 2]) -> Self {
        let ([west, south], [east, north]) = (point(self.0[0], self.0[1]), point(self.0[2], self.0[3]));
        Self([west, south, east, north])
    }
}

impl FromStr for Bounds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers: Option<Vec<f64>> = text.split(',').map(|number| number.trim().parse().ok()).collect();
        let bounds = numbers.and_then(|numbers| numbers.try_into().ok()).map(Self).filter(|bounds| bounds.is_valid());
        bounds.ok_or_else(|| {
            format!("expected WEST,SOUTH,EAST,NORTH, with west below east and south below north, found {text:?}")
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Projection {
    WebMercator,
    /// EPSG:4326, two tiles wide at level 0.
    Geographic,
    Other,
}

impl Projection {
    pub fn of(srs: &str) -> Self {
        match &*srs.to_ascii_uppercase() {
            "EPSG:3857" | "EPSG:900913" => Self::WebMercator,
            "EPSG:4326" | "CRS:84" => Self::Geographic,
            _ => Self::Other,
        }
    }

    fn world(self) -> Option<Bounds> {
        match self {
            Self::WebMercator => Some(Bounds([-MERCATOR_EDGE, -MERCATOR_EDGE, MERCATOR_EDGE, MERCATOR_EDGE])),
            Self::Geographic => Some(Bounds([-180.0, -90.0, 180.0, 90.0])),
            Self::Other => None,
        }
    }

    /// A box as a person gave it. In Web Mercator, numbers small enough to be degrees are degrees.
    pub fn native(self, given: Bounds) -> Bounds {
        let are_degrees = given.0.iter().zip([180.0, 90.0].iter().cycle()).all(|(edge, most)| edge.abs() <= *most);
        let northing = |latitude: f64| latitude.clamp(-89.0, 89.0).to_radians().tan().asinh() * EARTH_RADIUS;
        match self {
            Self::WebMercator if are_degrees => given.map(|x, y| [x.to_radians() * EARTH_RADIUS, northing(y)]),
            _ => given,
        }
    }

    /// `None` for a system that only a projection library could convert.
    pub fn degrees(self, native: Bounds) -> Option<Bounds> {
        let unproject = |x: f64, y: f64| [x / MERCATOR_EDGE * 180.0, (y / EARTH_RADIUS).sinh().atan().to_degrees()];
        match self {
            Self::WebMercator => Some(native.map(unproject)),
            Self::Geographic => Some(native),
            Self::Other => None,
        }
    }
}

/// A rectangle of tiles at one level.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tiles {
    pub level: u8,
    pub rows: Range<u32>,
    pub columns: Range<u32>,
}

impl Tiles {
    pub fn one(level: u8, row: u32, column: u32) -> Self {
        Self { level, rows: row..row.saturating_add(1), columns: column..column.saturating_add(1) }
    }

    pub fn count(&self) -> u64 {
        self.rows.len() as u64 * self.columns.len() as u64
    }

    /// Each row and column, in reading order.
    pub fn cells(&self) -> impl Iterator<Item = (u32, u32)> + use<> {
        let columns = self.columns.clone();
        self.rows.clone().flat_map(move |row| columns.clone().map(move |column| (row, column)))
    }

    /// The blocks of `side` tiles that these touch, numbered as if each were one tile.
    pub fn in_blocks(&self, side: u32) -> Self {
        let blocks =
            |tiles: &Range<u32>| if tiles.is_empty() { 0..0 } else { tiles.start / side..tiles.end.div_ceil(side) };
        Self { level: self.level, rows: blocks(&self.rows), columns: blocks(&self.columns) }
    }

    /// These and the rest of their blocks.
    pub fn whole_blocks(&self, side: u32) -> Self {
        let Self { level, rows, columns } = self.in_blocks(side);
        let tiles = |blocks: Range<u32>| blocks.start * side..blocks.end.saturating_mul(side);
        Self { level, rows: tiles(rows), columns: tiles(columns) }
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let common = |a: &Range<u32>, b: &Range<u32>| a.start.max(b.start)..a.end.min(b.end);
        Self {
            level: self.level,
            rows: common(&self.rows, &other.rows),
            columns: common(&self.columns, &other.columns),
        }
    }
}

/// Each level halves the one before, from the north-west corner.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Grid {
    pub projection: Projection,
    /// What the rows and columns span. It may reach beyond `coverage`.
    pub extent: Bounds,
    /// Only the tiles that touch it exist.
    pub coverage: Bounds,
    pub tile_width: u32,
    pub tile_height: u32,
    pub max_level: u8,
    /// The side of a block, in tiles.
    pub metatile: u32,
}

impl Grid {
    /// The deepest level whose columns fit a `u32` in every grid.
    pub const MAX_LEVEL: u8 = 30;

    /// `None` if the system needs a box and has none, or the box lies outside it.
    pub fn new(
        projection: Projection,
        bbox: Option<Bounds>,
        tile: [u32; 2],
        max_level: u8,
        metatile: u32,
    ) -> Option<Self> {
        let bbox = bbox.map(|bbox| projection.native(bbox));
        let world = projection.world().or(bbox)?;
        let [west, south, east, north] = world.0;
        let (width, height) = (f64::from(tile[0] * top_columns(projection)), f64::from(tile[1]));
        let resolution = ((east - west) / width).max((north - south) / height);
        let extent = Bounds([west, north - resolution * height, west + resolution * width, north]);
        let coverage = Some(world.intersection(bbox.unwrap_or(world))).filter(|coverage| coverage.is_valid())?;
        Some(Self { projection, extent, coverage, tile_width: tile[0], tile_height: tile[1], max_level, metatile })
    }

    /// Every row and column of a level, covered or not.
    pub fn matrix(&self, level: u8) -> Tiles {
        let side = 1 << level.min(Self::MAX_LEVEL);
        Tiles { level, rows: 0..side, columns: 0..side * top_columns(self.projection) }
    }

    /// Map units for each pixel.
    pub fn resolution(&self, level: u8) -> f64 {
        (self.extent.0[3] - self.extent.0[1]) / f64::from(self.tile_height) / f64::from(level).exp2()
    }

    /// The tiles that exist and touch `bounds`.
    pub fn touching(&self, level: u8, bounds: Bounds) -> Tiles {
        let bounds = bounds.intersection(self.coverage);
        if level > self.max_level || !bounds.is_valid() {
            return Tiles { level, rows: 0..0, columns: 0..0 };
        }
        let span = |from: f64, to: f64, pixels: u32| {
            let size = self.resolution(level) * f64::from(pixels);
            let first = (from / size + TOLERANCE) as u32;
            first..((to / size - TOLERANCE).ceil() as u32).max(first.saturating_add(1))
        };
        let ([west, south, east, north], [left, _, _, top]) = (bounds.0, self.extent.0);
        let (rows, columns) =
            (span(top - north, top - south, self.tile_height), span(west - left, east - left, self.tile_width));
        Tiles { level, rows, columns }.intersection(&self.matrix(level))
    }

    pub fn existing(&self, level: u8) -> Tiles {
        self.touching(level, self.coverage)
    }

    /// The tiles that are rendered with this one; `None` if it does not exist.
    pub fn block(&self, level: u8, row: u32, column: u32) -> Option<Tiles> {
        let (tile, existing) = (Tiles::one(level, row, column), self.existing(level));
        (tile.intersection(&existing).count() == 1).then(|| tile.whole_blocks(self.metatile).intersection(&existing))
    }

    /// Turns a row counted from the south into one counted from the north, or back.
    pub fn flip(&self, level: u8, row: u32) -> Option<u32> {
        (self.matrix(level).rows.end - 1).checked_sub(row)
    }

    /// The picture that holds `tiles`, with a margin on each side that is not the grid's edge.
    pub fn canvas(&self, tiles: &Tiles, margin: u32) -> Canvas {
        let matrix = self.matrix(tiles.level);
        let pixels = |wanted: &Range<u32>, all: u32, size: u32| {
            let [start, end, all] = [wanted.start, wanted.end, all].map(|tiles| u64::from(tiles) * u64::from(size));
            let from = start.saturating_sub(margin.into());
            (from as f64, (start - from) as u32, ((end + u64::from(margin)).min(all) - from) as u32)
        };
        let (x, left, width) = pixels(&tiles.columns, matrix.columns.end, self.tile_width);
        let (y, top, height) = pixels(&tiles.rows, matrix.rows.end, self.tile_height);
        let resolution = self.resolution(tiles.level);
        let easting = |x: f64| self.extent.0[0] + x * resolution;
        let northing = |y: f64| self.extent.0[3] - y * resolution;
        let bounds = Bounds([easting(x), northing(y + f64::from(height)), easting(x + f64::from(width)), northing(y)]);
        Canvas { bounds, width, height, left, top }
    }
}

/// What one GetMap asks for. `left` and `top` are where its first tile begins.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Canvas {
    pub bounds: Bounds,
    pub width: u32,
    pub height: u32,
    pub left: u32,
    pub top: u32,
}

fn top_columns(projection: Projection) -> u32 {
    if projection == Projection::Geographic { 2 } else { 1 }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn grid(projection: Projection, bbox: Option<[f64; 4]>) -> Grid {
        Grid::new(projection, bbox.map(Bounds), [256, 256], Grid::MAX_LEVEL, 4).unwrap()
    }

    #[test]
    fn the_built_in_grids_are_the_well_known_ones() {
        let mercator = grid(Projection::WebMercator, None);
        assert!((mercator.resolution(0) - 156_543.033_928).abs() < 1e-5);
        let berlin = Projection::WebMercator.native(Bounds([13.377, 52.516, 13.378, 52.517]));
        assert_eq!(mercator.touching(10, berlin), Tiles::one(10, 335, 550));

        let geographic = grid(Projection::Geographic, None);
        assert_eq!(geographic.existing(0), Tiles { level: 0, rows: 0..1, columns: 0..2 });
        assert_eq!(geographic.canvas(&Tiles::one(1, 1, 3), 0).bounds, Bounds([90.0, -90.0, 180.0, 0.0]));
        assert_eq!(geographic.existing(30).count(), 1 << 61);
    }

    #[test]
    fn blocks_and_margins_stop_at_the_edge() {
        let geographic = grid(Projection::Geographic, None);
        let world = geographic.canvas(&geographic.block(1, 0, 0).unwrap(), 64);
        assert_eq!(world, Canvas { bounds: geographic.coverage, width: 1024, height: 512, left: 0, top: 0 });
        let Canvas { width, height, left, top, .. } = geographic.canvas(&geographic.block(3, 7, 5).unwrap(), 64);
        assert_eq!([width, height, left, top], [1152, 1088, 64, 64]);

        let wide = grid(Projection::Other, Some([0.0, 0.0, 800.0, 300.0]));
        assert_eq!(wide.block(3, 2, 7), Some(Tiles { level: 3, rows: 0..3, columns: 4..8 }));
        for (level, row, column) in [(3, 3, 0), (3, 0, 8), (31, 0, 0), (30, u32::MAX, u32::MAX)] {
            assert_eq!(wide.block(level, row, column), None);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_tiles_own_box_touches_no_other(level in 0..=26u8, row: u32, column: u32, kind in 0..3usize) {
            let projection = [Projection::WebMercator, Projection::Geographic, Projection::Other][kind];
            let grid = grid(projection, (kind == 2).then_some([2e5, 5e6, 9e5, 6e6]));
            let existing = grid.existing(level);
            let tile = Tiles::one(level, row % existing.rows.end, column % existing.columns.end);
            assert_eq!(grid.touching(level, grid.canvas(&tile, 0).bounds), tile);
        }
    }
}
