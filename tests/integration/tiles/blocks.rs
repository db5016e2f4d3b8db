//! One GetMap for a block, and every tile in its true place.

use super::*;

#[test]
fn sixteen_tiles_asked_for_at_once_on_three_nodes_cause_one_get_map() {
    let (wms, gate) = (Wms::start(), Gate::default());
    let cluster = serve(3, &wms, &layer("world", &wms, ""));
    let held = gate.clone();
    wms.before_drawing(move |_| {
        held.pass();
        None
    });
    let tile = |n: usize| [5, 8 + n as u32 % 4, 12 + n as u32 / 4];
    let sent = std::sync::Barrier::new(16);
    concurrently(16, |n| {
        let mut stream = connect(cluster[n % 3].http).unwrap();
        let request = format!("GET {} HTTP/1.1\r\nhost: localhost\r\n\r\n", path(tile(n)));
        std::io::Write::write_all(&mut stream, request.as_bytes()).unwrap();
        if sent.wait().is_leader() {
            gate.await_arrivals(1);
            gate.open();
        }
        Response::read(stream).unwrap().shows(in_mercator(tile(n)), [SIDE; 2]);
    });
    cluster.iter().for_each(|node| (0..16).for_each(|n| _ = edition(node, tile(n))));
    assert_eq!(wms.maps().iter().map(|map| map.size).collect::<Vec<_>>(), [[4 * SIDE + 16; 2]]);

    // One tile brings its whole block, also to those who ask later and elsewhere.
    edition(&cluster[0], [5, 0, 0]);
    tiles_of(2).for_each(|[_, column, row]| _ = edition(&cluster[(column + row) as usize % 3], [5, column, row]));
    assert_eq!(wms.maps().len(), 2);
}

#[test]
fn blocks_are_clipped_at_low_levels_and_at_the_grids_edge() {
    let wms = Wms::start();
    let cluster = serve(1, &wms, &layer("world", &wms, "metatile = 3\nmax_level = 30"));
    (0..4).flat_map(tiles_of).for_each(|tile| _ = edition(&cluster[0], tile));
    let maps = wms.maps();
    assert_eq!(maps.len(), 1 + 1 + 4 + 9);
    let sizes: Vec<_> = maps[..6].iter().map(|map| map.size).collect();
    assert_eq!(sizes, [[32, 32], [64, 64], [104, 104], [40, 104], [104, 40], [40, 40]]);
    assert!(maps.iter().flat_map(|map| map.bbox).all(|edge| edge.abs() < EDGE + 0.001), "{maps:?}");
    edition(&cluster[0], [18, (1 << 18) - 1, (1 << 18) - 1]);
    assert_eq!(cluster[0].get(&path([30, (1 << 30) - 1, (1 << 30) - 1])).status, 200);
}

#[test]
fn both_wms_versions_get_the_axis_order_of_each_system() {
    let wms = Wms::start();
    let systems = [
        ("srs = 'EPSG:3857'", [-EDGE, EDGE], 2.0 * EDGE),
        ("srs = 'EPSG:4326'", [-180.0, 90.0], 180.0),
        ("srs = 'EPSG:2056'\nbbox = [2420000, 1030000, 2900000, 1350000]", [2_420_000.0, 1_350_000.0], 480_000.0),
        ("srs = 'EPSG:3035'\nbbox = [2000000, 1000000, 7000000, 5500000]", [2_000_000.0, 5_500_000.0], 5_000_000.0),
    ];
    let cases: Vec<_> = ["1.1.1", "1.3.0"].iter().flat_map(|version| systems.map(|system| (version, system))).collect();
    let layers = cases.iter().enumerate().map(|(n, (version, (keys, ..)))| {
        layer(&format!("layer{n}"), &wms, &format!("wms_version = '{version}'\n{keys}"))
    });
    let cluster = serve(1, &wms, &layers.collect::<String>());
    for (n, (version, (_, corner, size))) in cases.into_iter().enumerate() {
        for tile @ [level, column, row] in [[0, 0, 0], [3, 7, 2], [6, 21, 38]] {
            let response = cluster[0].get(&format!("/tiles/layer{n}/{level}/{column}/{row}.png"));
            response.shows(place(corner, [size; 2], tile), [SIDE; 2]);
        }
        assert_holds(&wms.requests().pop().unwrap().target, &[&format!("VERSION={version}")]);
    }
    cluster[0].get("/tiles/layer1/0/1/0.png").shows([0.0, -90.0, 180.0, 90.0], [SIDE; 2]);
    // The Swiss box is wider than high, so the grid's last rows lie beyond it.
    assert_eq!([5, 6].map(|row| cluster[0].get(&format!("/tiles/layer2/3/0/{row}.png")).status), [200, 404]);
}

#[test]
fn a_layer_has_its_own_url_parameters_tile_size_and_format() {
    let wms = Wms::start();
    let url =
        format!("{}/wms?map=/maps/a%20b.map&layers=sea&styles=dark&version=1.3.0&request=GetCapabilities", wms.url());
    let settings = format!(
        "[sites.wide]\nkind = 'tiles'\norigins = ['{url}']\nsrs = 'EPSG:2056'\nbbox = [0, 0, 4800, 2400]
         tile_width = 48\ntile_height = 24\n{}",
        layer("photo", &wms, "format = 'jpeg'")
    );
    let cluster = serve(1, &wms, &settings);
    cluster[0].get("/tiles/wide/3/5/6.png").shows(place([0.0, 2400.0], [4800.0, 2400.0], [3, 5, 6]), [48, 24]);
    assert_holds(&wms.requests()[0].target, &["/wms?map=/maps/a%20b.map&layers=sea&styles=dark&version=1.3.0&"]);

    let photo = cluster[0].get("/tiles/photo/3/5/6.jpg");
    assert_eq!(photo.header("content-type"), "image/jpeg");
    assert!(difference(&photo.picture(), &draw(in_mercator([3, 5, 6]), [SIDE; 2], 0)) < 5.0);
}

#[test]
fn a_wms_urls_format_is_the_layers_and_what_is_transparent_turns_white() {
    let wms = Wms::start();
    let layers = layer("world", &wms, "").replace("/wms", "/wms?FORMAT=image/jpeg");
    let node = &serve(1, &wms, &layers)[0];
    assert_eq!(node.get("/tiles/world/0/0/0.jpg").header("content-type"), "image/jpeg");

    let side = SIDE * 2;
    let mut clear = std::io::Cursor::new(Vec::new());
    image::RgbaImage::new(side, side).write_to(&mut clear, image::ImageFormat::Png).unwrap();
    wms.script(move |_, reply| _ = reply.replace(200, clear.get_ref().clone()));
    assert!(node.get("/tiles/world/1/0/0.jpg").picture().iter().all(|&sample| sample > 250));
}
