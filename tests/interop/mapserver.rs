//! GDAL reads a layer from three nodes in front of MapServer, and sees what MapServer itself draws.

use std::{fs, path::Path, process::Command};

use image::RgbImage;

use crate::{
    run,
    support::{wms::*, *},
};

/// Nothing in it is symmetric, so a picture that is mirrored, turned or shifted differs.
const MAP: &str = r#"MAP
  NAME "shapes" EXTENT -180 -90 180 90 SIZE 256 256 MAXSIZE 4096 IMAGECOLOR 200 220 255
  PROJECTION "init=epsg:4326" END
  WEB METADATA
    "wms_title" "shapes" "wms_srs" "EPSG:4326 EPSG:3857" "wms_enable_request" "*"
    "wms_onlineresource" "http://localhost/wms?"
  END END
  LAYER NAME "land" TYPE POLYGON STATUS ON PROJECTION "init=epsg:4326" END
    FEATURE POINTS -179 -80 179 -80 179 80 -179 80 -179 -80 END END
    CLASS STYLE COLOR 200 220 255 END END
  END
  LAYER NAME "islands" TYPE POLYGON STATUS ON PROJECTION "init=epsg:4326" END
    FEATURE POINTS -70 50 -20 60 15 20 -40 -25 -70 50 END END
    FEATURE POINTS 20 -40 75 -10 60 55 45 5 20 -40 END END
    FEATURE POINTS -60 -30 10 -15 -25 -55 -60 -30 END END
    CLASS STYLE COLOR 20 120 40 OUTLINECOLOR 120 0 0 WIDTH 3 END END
  END
END"#;

/// Runs MapServer as a CGI program for each request.
fn mapserver(directory: &Path) -> Origin {
    fs::write(directory.join("shapes.map"), MAP).unwrap();
    let config = directory.join("mapserver.conf");
    fs::write(&config, format!("CONFIG MAPS SHAPES {:?} END END", directory.join("shapes.map"))).unwrap();
    run("mapserv", &["-v"]);
    let origin = Origin::start();
    origin.script(move |request, reply| {
        let query = request.target.split_once('?').unwrap_or_default().1;
        let mut program = Command::new("mapserv");
        program.env("MAPSERVER_CONFIG_FILE", &config).envs([("REQUEST_METHOD", "GET"), ("QUERY_STRING", query)]);
        let output = program.output().unwrap().stdout;
        let mut rest = &[b"CGI\r\n", &output[..]].concat()[..];
        let head = MessageHead::read(&mut rest).unwrap();
        let status = head.header("status").get(..3).map_or(200, |status| status.parse().unwrap());
        reply.replace(status, rest).set("content-type", head.header("content-type"));
    });
    origin
}

pub fn read_with_gdal(
    dataset: &str,
    [west, south, east, north]: Bbox,
    [width, height]: [u32; 2],
    to: &Path,
) -> RgbImage {
    let options = format!(
        "-q --config GDAL_ENABLE_WMS_CACHE NO --config GDAL_DEFAULT_WMS_CACHE_PATH {}.cache -of PNG -b 1 -b 2 -b 3 \
         -projwin {west} {north} {east} {south} -outsize {width} {height}",
        to.display()
    );
    run("gdal_translate", &options.split(' ').chain([dataset, to.to_str().unwrap()]).collect::<Vec<_>>());
    image::open(to).unwrap().into_rgb8()
}

#[test]
fn gdal_sees_mapservers_picture_through_wmts_and_tms_in_both_grids() {
    let files = tempfile::tempdir().unwrap();
    let origin = mapserver(files.path());
    let layer = |name, keys| {
        let url = format!("{}/wms?map=SHAPES", origin.url());
        format!("[sites.{name}]\nkind = 'tiles'\norigins = ['{url}']\nmax_level = 3\norigin_timeout = '2m'\n{keys}\n")
    };
    let layers = [
        layer("mercator", "wms_layers = 'land,islands'"),
        layer("plate", "wms_layers = 'land,islands'\nsrs = 'EPSG:4326'\nwms_version = '1.3.0'"),
        layer("wrong", "wms_layers = 'atlantis'"),
    ];
    let cluster = Cluster::start(3, &origin, &layers.concat());

    // Boxes of whole pixels at level 3, which cut through tiles and span four blocks.
    for (name, srs, pixel) in [("mercator", "EPSG:3857", EDGE / 1024.0), ("plate", "EPSG:4326", 180.0 / 2048.0)] {
        let (bbox, size) = ([-400.0, -300.0, 450.0, 350.0].map(|pixels| pixels * pixel), [850, 650]);
        let get_map = format!(
            "/wms?map=SHAPES&SERVICE=WMS&VERSION=1.1.1&REQUEST=GetMap&LAYERS=land,islands&STYLES=&FORMAT=image/png\
             &SRS={srs}&BBOX={}&WIDTH={}&HEIGHT={}",
            bbox.map(|edge| edge.to_string()).join(","),
            size[0],
            size[1]
        );
        let direct = send(connect(origin.address).unwrap(), "GET", &get_map, &[], b"").unwrap().picture();
        let shifted = RgbImage::from_fn(size[0], size[1], |x, y| direct[(x.saturating_sub(1), y)]);
        let one_pixel_off = difference(&direct, &shifted);
        assert!(one_pixel_off > 0.1, "the map is empty");

        let before = origin.requests().len();
        for (n, node) in cluster.iter().enumerate() {
            let wmts = format!("WMTS:http://{}/wmts/1.0.0/WMTSCapabilities.xml,layer={name}", node.http);
            for (kind, dataset) in [("wmts", wmts), ("tms", format!("http://{}/tms/1.0.0/{name}", node.http))] {
                let seen = read_with_gdal(&dataset, bbox, size, &files.path().join(format!("{name}-{kind}-{n}.png")));
                // MapServer smooths an edge a little differently where it has clipped the shape.
                let error = difference(&seen, &direct);
                assert!(error < one_pixel_off / 4.0, "{dataset} differs by {error}; a shift makes {one_pixel_off}");
            }
        }
        assert_eq!(origin.requests().len() - before, 4, "{name}");
    }

    let refused = cluster[0].get("/tiles/wrong/0/0/0.png");
    assert_eq!(refused.status, 502);
    assert!(refused.text().contains("Invalid layer(s) given in the LAYERS parameter"));
}
