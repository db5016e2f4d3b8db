//! Tile servers as sources.

use std::io::Write;

use image::ImageFormat;

use super::*;

fn template(name: &str, origin: &Origin, template: &str) -> String {
    format!("[sites.{name}]\nkind = 'tiles'\norigins = ['{}{template}']\n", origin.url())
}

#[test]
fn raster_tiles_come_unchanged_from_xyz_and_tms_templates() {
    let origin = Origin::start();
    let layers =
        template("world", &origin, "/xyz/{z}/{x}/{y}.png?key=k") + &template("south", &origin, "/tms/{z}/{x}/{-y}.png");
    let cluster = serve(3, &origin, &layers);
    let [first, second] =
        [0, 1].map(|edition| encode(&draw(in_mercator([3, 1, 2]), [256; 2], edition), ImageFormat::Png));
    origin.put("/xyz/3/1/2.png?key=k", &first);
    origin.put("/tms/3/1/5.png", &second);
    for node in cluster.iter() {
        assert_eq!(node.get("/tiles/world/3/1/2.png").has_body(&first).header("content-type"), "image/png");
        node.get("/tms/1.0.0/world/3/1/5.png").has_body(&first);
        node.get("/tiles/south/3/1/2.png").has_body(&second);
    }
    assert_eq!(origin.requests().len(), 2);

    assert_eq!(cluster[0].get("/tiles/south/3/0/0.png").status, 404);
    for (body, reason) in [(b"<html><p>Over quota</html>".to_vec(), "Over quota"), (huge_png(), "60000 by 60000")] {
        origin.put("/tms/0/0/0.png", &body);
        let response = cluster[0].get("/tiles/south/0/0/0.png");
        assert_eq!(response.status, 502);
        assert_holds(&response.text(), &[reason]);
    }
    origin.put("/tms/0/0/0.png", &first);
    cluster[0].get("/tiles/south/0/0/0.png").has_body(&first);
}

#[test]
fn a_gzipped_vector_tile_is_fetched_once_and_is_right_with_and_without_gzip() {
    let origin = Origin::start();
    let cluster = serve(3, &origin, &template("roads", &origin, "/{z}/{x}/{y}.pbf"));
    // It spans several chunks even when packed.
    let plain = [&[0x1a][..], &pattern(1, 3 * CHUNK), &[0; CHUNK]].concat();
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(&plain).unwrap();
    let packed = packer.finish().unwrap();
    // The source says that the first is gzipped, and keeps quiet about the second.
    origin.script(|request, reply| match &*request.target {
        "/1/0/0.pbf" => _ = reply.set("content-encoding", "gzip"),
        "/1/1/1.pbf" => _ = reply.replace(204, ""),
        _ => {}
    });
    for tile in ["/1/0/0.pbf", "/1/0/1.pbf"] {
        origin.put(tile, &packed);
        for node in cluster.iter() {
            let ask = |fields| node.request("GET", &format!("/tiles/roads{tile}"), fields);
            for fields in [&[][..], &[("accept-encoding", "gzip;q=0")]] {
                assert_eq!(ask(fields).has_body(&plain).header("content-encoding"), "");
            }
            let response = ask(&[("accept-encoding", "br, gzip")]).has_body(&packed);
            assert_eq!(response.header("content-encoding"), "gzip");
            assert_holds(&response.header("vary").to_lowercase(), &["accept-encoding"]);
        }
    }
    origin.put("/1/1/0.pbf", &plain);
    for node in cluster.iter() {
        node.request("GET", "/tiles/roads/1/1/0.pbf", &[("accept-encoding", "gzip")]).has_body(&plain);
        assert_eq!(node.get("/tiles/roads/1/1/1.pbf").status, 204);
    }
    assert_eq!(origin.requests().len(), 4);

    for broken in [&packed[..packed.len() / 2], b"{\"error\": \"no key\"}"] {
        origin.put("/0/0/0.pbf", broken);
        assert_eq!(cluster[0].get("/tiles/roads/0/0/0.pbf").status, 502);
    }
}

fn png(side: u32) -> Vec<u8> {
    encode(&image::RgbImage::new(side, side), ImageFormat::Png)
}

#[test]
fn a_tile_server_may_compress_redirect_and_refuse_what_it_lacks() {
    let (origin, elsewhere) = (Origin::start(), Origin::start());
    let keys = format!("follow_redirects = true\nredirect_origins = ['{}']\nmissing_status = [403]\n", elsewhere.url());
    let layers =
        template("plain", &origin, "/{z}/{x}/{y}.png") + &template("world", &origin, "/${z}/${x}/${y}.png") + &keys;
    let (cluster, tile) = (serve(1, &origin, &layers), png(256));
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packer.write_all(&tile).unwrap();
    origin.put("/1/0/0.png", &packer.finish().unwrap());
    origin.put("/moved.png", &tile);
    elsewhere.put("/far.png", &tile);
    let far = elsewhere.url() + "/far.png";
    origin.script(move |request, reply| match &*request.target {
        "/1/0/0.png" => _ = reply.set("content-encoding", "gzip"),
        "/1/0/1.png" => _ = reply.replace(302, "").set("location", "/moved.png"),
        "/1/1/0.png" => _ = reply.replace(302, "").set("location", &far),
        "/moved.png" => {}
        _ => _ = reply.replace(403, "Access Denied"),
    });
    for place in ["1/0/0", "1/0/1", "1/1/0"] {
        assert_eq!(cluster[0].get(&format!("/tiles/world/{place}.png")).has_body(&tile).header("content-encoding"), "");
    }
    assert!(tiles_of(2).all(|tile| cluster[0].get(&path(tile)).status == 404));
    assert_eq!(cluster[0].metric("origin_up"), 2);
    assert_holds(&cluster[0].get("/tiles/plain/1/0/1.png").text(), &["302", "follow_redirects"]);

    std::fs::write(cluster[0].path("list.txt"), "30/0/0\n/tiles/world/1/1/1.png\n1/0/0").unwrap();
    origin.script(|_, reply| _ = reply.replace(204, ""));
    assert_holds(&exits(3, &cluster[0], "warm --site world list.txt"), &["failed: 30/0/0", "warmed 2 of 3"]);
}

#[test]
fn a_layer_says_what_it_serves_or_what_its_config_lacks() {
    let origin = Origin::start();
    let layers = template("dense", &origin, "/{z}/{x}/{y}@2x.png")
        + &template("roads", &origin, "/{z}/{x}/{y}.pbf")
        + &template("unnamed", &origin, "/{z}/{x}/{y}")
        + "cors_origins = []";
    let node = &serve(1, &origin, &layers)[0];
    let tile_size = |layer| node.get(&format!("/tiles/{layer}.json")).json()["tileSize"].as_u64();
    assert_eq!(["dense", "roads", "unnamed"].map(tile_size), [Some(512), None, Some(256)]);
    let cors = |layer| node.get(&format!("/tiles/{layer}.json")).header("access-control-allow-origin");
    assert_eq!(["dense", "unnamed"].map(cors), ["*", ""]);

    origin.put("/0/0/0", b"\x1a\x02\x78\x02");
    origin.put("/0/0/0.pbf", &png(256));
    assert_holds(&node.get("/tiles/unnamed/0/0/0.png").text(), &["format = \"pbf\""]);
    assert_holds(&node.get("/tiles/roads/0/0/0.pbf").text(), &["sends pictures"]);
}
