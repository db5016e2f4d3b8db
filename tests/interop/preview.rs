//! The preview map, in Chromium.

use std::io::Cursor;

use image::{ImageFormat, Rgb, RgbImage};
use serde_json::json;

use crate::{browser::Browser, support::*};

const LEVEL_COLOURS: [[u8; 3]; 2] = [[200, 0, 0], [0, 0, 200]];
const MARKUP: &str = "</script><img src=x>";
/// One layer, `roads`, with a line across the middle of its extent of 4096.
const VECTOR_TILE: &[u8] =
    b"\x1a\x1b\x78\x02\x0a\x05roads\x12\x0d\x18\x02\x22\x09\x09\x00\x80\x20\x0a\x80\x40\x80\x00\x28\x80\x20";

fn png(colour: [u8; 3]) -> Vec<u8> {
    let mut bytes = Cursor::new(Vec::new());
    RgbImage::from_pixel(256, 128, Rgb(colour)).write_to(&mut bytes, ImageFormat::Png).unwrap();
    bytes.into_inner()
}

#[test]
fn the_preview_draws_zooms_and_explains_failures() {
    let origin = Origin::start();
    origin.script(|request, reply| {
        match request.target.split('/').collect::<Vec<_>>()[1..3] {
            ["roads", _] => reply.replace(200, VECTOR_TILE),
            [_, "2"] => reply.replace(500, "the renderer is out of ink"),
            [_, level] => reply.replace(200, png(LEVEL_COLOURS[usize::from(level == "1")])),
            _ => reply,
        };
    });
    let url = origin.url();
    let settings = format!(
        "[sites.plan]
         kind = 'tiles'
         origins = ['{url}/plan/{{z}}/{{x}}/{{y}}.png']
         path_prefix = '/maps'
         srs = 'EPSG:25832'
         bbox = [0, 0, 2000, 1000]
         tile_height = 128
         attribution = '{MARKUP}'
         [sites.roads]
         kind = 'tiles'
         origins = ['{url}/roads/{{z}}/{{x}}/{{y}}.pbf']"
    );
    let (node, browser) = (Node::start(&origin, &settings), Browser::start());
    let text = || browser.run("return document.body.innerText", &[]).as_str().unwrap().to_owned();
    let press =
        |key: &str| browser.run("dispatchEvent(new KeyboardEvent('keydown', { key: arguments[0] }))", &[json!(key)]);
    let centre = || {
        let screen = browser.screenshot();
        screen.get_pixel(screen.width() / 2 + 20, screen.height() / 2 + 20).0
    };

    browser.open(&format!("http://{}/maps/tiles/plan#0/500/1000", node.http));
    eventually("level 0 is drawn", || centre() == LEVEL_COLOURS[0]);
    assert!(text().contains(MARKUP));

    press("+");
    eventually("level 1 is drawn", || centre() == LEVEL_COLOURS[1]);
    eventually("the URL follows", || browser.run("return location.hash", &[]) == "#1/500/1000");
    assert!(!text().contains("1/1/1"));
    press("b");
    eventually("tiles are labelled", || text().contains("1/1/1 miss"));

    press("+");
    eventually("the source's message is shown", || text().contains("out of ink"));

    browser.open(&format!("http://{}/tiles/roads/#0/0/0", node.http));
    let is_line_alone = "const pen = document.querySelector('canvas')?.getContext('2d');
        const isInked = (y) => pen.getImageData(pen.canvas.width / 2, pen.canvas.height * y, 1, 1).data[3] > 0;
        return Boolean(pen) && isInked(0.5) && !isInked(0.25)";
    eventually("the road is drawn", || browser.run(is_line_alone, &[]) == true);
}
