//! An imaginary world. Each depth halves the cells of the one before and roughens them, so there is detail at every
//! zoom, and a picture costs the same at any.

use std::ops::Range;

use image::RgbImage;

use crate::object::Bounds;

/// Web Mercator's width, in metres.
const WORLD: f64 = 2.0 * std::f64::consts::PI * 6_378_137.0;
/// The world is 8 cells wide at the first depth, which sets the size of continents.
const FIRST_DEPTH: i32 = 3;
const LAST_DEPTH: i32 = 40;
/// How much of a depth's relief the next one adds.
const ROUGHNESS: f64 = 0.58;
const SEA_LEVEL: f64 = 0.06;
const PALETTE: [(f64, [f64; 3]); 9] = [
    (-0.7, [22.0, 58.0, 104.0]),
    (-0.12, [48.0, 112.0, 164.0]),
    (0.0, [126.0, 190.0, 208.0]),
    (0.0, [222.0, 212.0, 164.0]),
    (0.03, [136.0, 176.0, 108.0]),
    (0.25, [78.0, 132.0, 82.0]),
    (0.48, [164.0, 150.0, 108.0]),
    (0.66, [136.0, 122.0, 114.0]),
    (0.78, [240.0, 242.0, 246.0]),
];

pub fn draw(bounds: Bounds, width: u32, height: u32) -> RgbImage {
    let [west, south, east, north] = bounds.0.map(|metres| (metres / WORLD).clamp(-1.0, 1.0));
    let steps = [(east - west) / f64::from(width), (north - south) / f64::from(height)];
    // A cell is about a pixel. The longer step decides, which bounds the number of cells.
    let depth = (-steps[0].max(steps[1]).log2()).round().clamp(0.0, LAST_DEPTH.into()) as i32;
    let cell = |position: f64| (position * f64::from(depth).exp2()).floor() as i64;
    let column = |x: u32| cell(0.5 + west + (f64::from(x) + 0.5) * steps[0]);
    let row = |y: u32| cell(0.5 - north + (f64::from(y) + 0.5) * steps[1]);
    // The last depth only smooths: relief as fine as a pixel would look like grain.
    let land = Heights::new(depth, column(0) - 1..column(width) + 2, row(0) - 1..row(height) + 2, 0.0);
    let contrast = 0.55 / relief(depth - 1);
    RgbImage::from_fn(width, height, |x, y| {
        let (x, y) = (column(x), row(y));
        let altitude = land.at(x, y) - SEA_LEVEL;
        let slope = (land.at(x + 1, y + 1) - land.at(x - 1, y - 1)) * contrast;
        let light = 1.0 + slope.clamp(-2.0, 2.0) * if altitude < 0.0 { 0.02 } else { 0.1 + altitude * 0.2 };
        colour(altitude).map(|channel| (channel * light) as u8).into()
    })
}

/// A rectangle of cells at one depth. A cell's height does not depend on the rectangle, so pictures join up.
struct Heights {
    columns: Range<i64>,
    top: i64,
    values: Vec<f64>,
}

impl Heights {
    fn new(depth: i32, columns: Range<i64>, rows: Range<i64>, relief_here: f64) -> Self {
        let around = |cells: &Range<i64>| (cells.start >> 1) - 1..(cells.end >> 1) + 2;
        let coarse =
            (depth > FIRST_DEPTH).then(|| Self::new(depth - 1, around(&columns), around(&rows), relief(depth - 1)));
        let mut values = Vec::new();
        for y in rows.clone() {
            let smooth = |x| coarse.as_ref().map_or(0.0, |coarse| coarse.halved(x, y));
            values.extend(columns.clone().map(|x| smooth(x) + relief_here * noise(depth, x, y)));
        }
        Self { columns, top: rows.start, values }
    }

    fn at(&self, x: i64, y: i64) -> f64 {
        self.values[((y - self.top) * (self.columns.end - self.columns.start) + x - self.columns.start) as usize]
    }

    /// A cell of the next depth, blended from the four nearest of this one.
    fn halved(&self, x: i64, y: i64) -> f64 {
        let (own_x, own_y) = (x >> 1, y >> 1);
        let (next_x, next_y) = (own_x + (x & 1) * 2 - 1, own_y + (y & 1) * 2 - 1);
        let sides = self.at(next_x, own_y) + self.at(own_x, next_y);
        (9.0 * self.at(own_x, own_y) + 3.0 * sides + self.at(next_x, next_y)) / 16.0
    }
}

fn relief(depth: i32) -> f64 {
    0.8 * ROUGHNESS.powi(depth - FIRST_DEPTH)
}

/// From -1 to 1, and the same each time.
fn noise(depth: i32, x: i64, y: i64) -> f64 {
    let mix = |bits: u64| (bits ^ bits >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mix(mix(mix(mix(depth as u64) ^ x as u64) ^ y as u64)) as i64 as f64 / i64::MAX as f64
}

fn colour(altitude: f64) -> [f64; 3] {
    let above = PALETTE.partition_point(|(stop, _)| *stop <= altitude).clamp(1, PALETTE.len() - 1);
    let ((low, from), (high, to)) = (PALETTE[above - 1], PALETTE[above]);
    let share = ((altitude - low) / (high - low)).clamp(0.0, 1.0);
    [0, 1, 2].map(|channel| from[channel] + (to[channel] - from[channel]) * share)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pictures_join_up() {
        let side = WORLD / 1024.0;
        let whole = draw(Bounds([0.0, 0.0, 2.0 * side, side]), 64, 32);
        let east = draw(Bounds([side, 0.0, 2.0 * side, side]), 32, 32);
        assert!(east.enumerate_pixels().all(|(x, y, pixel)| pixel == whole.get_pixel(x + 32, y)));
        assert!(east.pixels().any(|pixel| pixel != east.get_pixel(0, 0)));
    }

    #[test]
    fn any_box_can_be_drawn() {
        for bounds in [[-1e300, -1e300, 1e300, 1e300], [0.0, 0.0, 1e-300, 1e-300], [1e9, 0.0, 2e9, 1.0]] {
            assert_eq!(draw(Bounds(bounds), 1, 9).dimensions(), (1, 9));
        }
    }
}
