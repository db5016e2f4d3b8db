//! The `tiles` site, in front of a WMS whose pixels tell where they belong.

mod archives;
mod blocks;
mod directory;
mod documents;
mod errors;
mod expiry;
mod seeding;
mod templates;

use std::process::{Command, Output};

use crate::support::{wms::*, *};

/// The side of a tile, small so that drawing is quick.
const SIDE: u32 = 32;

/// Level, column and row from the north.
type Tile = [u32; 3];

/// A WMS layer with small tiles.
fn layer(name: &str, wms: &Wms, keys: &str) -> String {
    let url = wms.url();
    format!(
        "[sites.{name}]\nkind = 'tiles'\norigins = ['{url}/wms']\nwms_layers = 'land'\norigin_timeout = '2m'
         tile_width = {SIDE}\ntile_height = {SIDE}\nmargin = 8\n{keys}\n"
    )
}

/// Running nodes whose only sites are those of `settings`.
fn serve(size: u8, origin: &Server, settings: &str) -> Cluster {
    let mut cluster = Cluster::new(size, &origin.url(), settings);
    cluster.iter_mut().for_each(|node| _ = node.unconfigure("sites", "media"));
    cluster.run()
}

fn path([level, column, row]: Tile) -> String {
    format!("/tiles/world/{level}/{column}/{row}.png")
}

/// Where a tile lies in a grid with this north-west corner, and tiles of this size at level 0.
fn place([west, north]: [f64; 2], size: [f64; 2], [level, column, row]: Tile) -> Bbox {
    let [width, height] = size.map(|length| length / f64::from(1 << level));
    let (west, north) = (west + f64::from(column) * width, north - f64::from(row) * height);
    [west, north - height, west + width, north]
}

fn in_mercator(tile: Tile) -> Bbox {
    place([-EDGE, EDGE], [2.0 * EDGE; 2], tile)
}

/// Checks that a tile of the layer `world` shows its own place, and returns the edition that it was drawn from.
#[track_caller]
fn edition(node: &Node, tile: Tile) -> u8 {
    node.get(&path(tile)).shows(in_mercator(tile), [SIDE; 2])
}

fn tiles_of(level: u32) -> impl Iterator<Item = Tile> {
    (0..1 << level).flat_map(move |row| (0..1 << level).map(move |column| [level, column, row]))
}

/// A `ringside` command for this node. `words` are separated by spaces, and files are in the node's directory.
fn command(node: &Node, words: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(words.split(' ')).args(["--config", &node.config()]).current_dir(node.path(""));
    command
}

/// Runs a command, checks its exit code, and returns all that it printed.
#[track_caller]
fn exits(code: i32, node: &Node, words: &str) -> String {
    let Output { status, stdout, stderr } = command(node, words).output().unwrap();
    let printed = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert_eq!(status.code(), Some(code), "{words}: {printed}");
    printed
}

#[track_caller]
fn assert_holds(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
}
