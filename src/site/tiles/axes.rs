//! Which way round a coordinate system has its axes.

use std::sync::LazyLock;

use crate::{config::TileSettings, text::decimal};

/// The first and last code of each run, in order.
static NORTHING_FIRST: LazyLock<Vec<(u32, u32)>> = LazyLock::new(|| {
    let runs = crate::text::entries(include_str!("axes.txt")).flat_map(|(_, line)| line.split(' '));
    let run = |text: &str| text.split_once('-').or(Some((text, text))).and_then(|(a, b)| decimal(a).zip(decimal(b)));
    runs.filter_map(run).collect()
});

/// Whether the system's own axis order, which WMS 1.3.0 and WMTS follow, puts the northing first.
pub fn is_northing_first(site: &TileSettings) -> bool {
    let is_listed = |code| {
        let at = NORTHING_FIRST.partition_point(|&(_, last)| last < code);
        NORTHING_FIRST.get(at).is_some_and(|&(first, _)| first <= code)
    };
    let by_code =
        || site.srs.to_ascii_uppercase().strip_prefix("EPSG:").and_then(decimal::<u32>).is_some_and(is_listed);
    site.northing_first.unwrap_or_else(by_code)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_is_that_of_the_epsg_database() {
        let is_flipped =
            |code: &u32| is_northing_first(&TileSettings { srs: format!("epsg:{code}"), ..Default::default() });
        let northing_first = [2180, 3035, 3844, 4326, 4979, 6668, 31467, 32661];
        let easting_first = [2056, 3031, 3413, 3857, 4087, 4647, 25832, 27700, 900_913];
        assert_eq!(northing_first.iter().find(|code| !is_flipped(code)), None);
        assert_eq!(easting_first.iter().find(|code| is_flipped(code)), None);
    }
}
