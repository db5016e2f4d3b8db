//! GDAL reads tiles that come from an archive of the reference `pmtiles` writer.

use std::fs;

use image::{ImageFormat, Rgb, RgbImage};

use crate::{
    mapserver::read_with_gdal,
    nginx::Nginx,
    run,
    support::{wms::*, *},
};

/// Level 8 has so many tiles, of so many lengths, that the archive needs leaf directories.
const WRITER: &str = "
import random, sys
from pmtiles.tile import Compression, TileType, tileid_to_zxy, zxy_to_tileid
from pmtiles.writer import Writer
with open(f'{sys.argv[1]}/world.pmtiles', 'wb') as file:
    writer, draw = Writer(file), random.Random(1)
    for tile in range(zxy_to_tileid(2, 0, 0), zxy_to_tileid(3, 0, 0)):
        writer.write_tile(tile, open('{0}/{2}-{3}.png'.format(sys.argv[1], *tileid_to_zxy(tile)), 'rb').read())
    dot = open(f'{sys.argv[1]}/dot.png', 'rb').read()
    for tile in range(zxy_to_tileid(8, 0, 0), zxy_to_tileid(9, 0, 0)):
        writer.write_tile(tile, dot + b' ' * draw.randrange(200) + b'%d/%d/%d' % tileid_to_zxy(tile))
    degrees = dict(min_lon_e7=-180, min_lat_e7=-86, max_lon_e7=180, max_lat_e7=86, center_lon_e7=0, center_lat_e7=0)
    header = {name: value * 10**7 for name, value in degrees.items()}
    writer.finalize(dict(header, tile_type=TileType.PNG, tile_compression=Compression.NONE, center_zoom=2), {'attribution': 'the makers'})
";

#[test]
fn gdal_sees_the_picture_that_an_archive_holds() {
    let (root, port) = (tempfile::tempdir().unwrap(), free_port());
    let world = RgbImage::from_fn(1024, 1024, |x, y| Rgb([(x / 4) as u8, (y / 4) as u8, (x * y / 4096) as u8]));
    for (column, row) in (0..4).flat_map(|column| (0..4).map(move |row| (column, row))) {
        let tile = image::imageops::crop_imm(&world, column * 256, row * 256, 256, 256).to_image();
        fs::write(root.path().join(format!("{column}-{row}.png")), encode(&tile, ImageFormat::Png)).unwrap();
    }
    fs::write(root.path().join("dot.png"), encode(&RgbImage::new(1, 1), ImageFormat::Png)).unwrap();
    run("python3", &["-c", WRITER, root.path().to_str().unwrap()]);
    let leaves = fs::read(root.path().join("world.pmtiles")).unwrap()[48..56].to_vec();
    assert_ne!(leaves, [0; 8]);

    let (_nginx, origin) = (Nginx::start(root.path(), port, ""), format!("http://127.0.0.1:{port}"));
    let cluster =
        Cluster::new(3, &origin, &format!("sites.world = {{ kind = 'tiles', origins = ['{origin}/world.pmtiles'] }}"))
            .run();
    for (number, node) in cluster.iter().enumerate() {
        let dataset = format!("WMTS:http://{}/wmts/1.0.0/WMTSCapabilities.xml,layer=world,zoom_level=2", node.http);
        let seen = read_with_gdal(
            &dataset,
            [-EDGE, -EDGE, EDGE, EDGE],
            [1024; 2],
            &root.path().join(format!("seen-{number}.png")),
        );
        assert_eq!(difference(&seen, &world), 0.0);
        for step in 0..20 {
            let tile = format!("8/{}/{}", (step * 37 + number * 5) % 256, step * 101 % 256);
            assert!(
                node.get(&format!("/tiles/world/{tile}.png")).try_body().unwrap().ends_with(tile.as_bytes()),
                "{tile}"
            );
        }
        assert_eq!(node.get("/tiles/world.json").json()["attribution"], "the makers");
    }
}
