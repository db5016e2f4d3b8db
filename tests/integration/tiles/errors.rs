//! Tiles that do not exist, and sources that send something else.

use super::*;

#[test]
fn a_tile_that_the_layer_lacks_is_404_without_asking_the_source() {
    let wms = Wms::start();
    let layers = layer("world", &wms, "max_level = 5") + &layer("alps", &wms, "bbox = [5.9, 45.8, 10.5, 47.8]");
    let cluster = serve(1, &wms, &layers);
    let tiles = [
        "0/1/0.png",
        "0/0/1.png",
        "5/32/0.png",
        "6/0/0.png",
        "256/0/0.png",
        "2/-1/0.png",
        "2/4294967296/0.png",
        "2/a/0.png",
        "2/0/0.jpg",
        "2/0.png",
    ];
    let paths =
        ["/tiles/world", "/tms/1.0.0/world"].into_iter().flat_map(|root| tiles.map(|tile| format!("{root}/{tile}")));
    let others = [
        "/tiles/alps/4/0/0.png",
        "/tiles/nowhere/0/0/0.png",
        "/wmts?request=GetTile&layer=world&tilematrix=6&tilerow=0&tilecol=0",
    ];
    for path in paths.chain(others.map(String::from)) {
        assert_eq!(cluster[0].get(&path).status, 404, "{path}");
    }
    assert_eq!(wms.requests().len(), 0);
    cluster[0].get("/tiles/alps/4/8/5.png").shows(in_mercator([4, 8, 5]), [SIDE; 2]);
    assert_eq!(wms.maps()[0].size, [SIDE + 16; 2], "a block stops at the layer's edge");
}

#[test]
fn what_is_not_the_map_is_502_with_the_reason_and_is_never_stored() {
    let wms = Wms::start();
    let cluster = serve(3, &wms, &layer("world", &wms, ""));
    let faults = [
        (Fault::Exception(200, "application/vnd.ogc.se_xml"), COMPLAINT),
        (Fault::Exception(200, "image/png"), COMPLAINT),
        (Fault::Exception(404, "text/xml"), COMPLAINT),
        (Fault::Exception(500, "text/html"), COMPLAINT),
        (Fault::Exception(503, "text/xml"), COMPLAINT),
        (Fault::HugeImage, "60000 by 60000"),
        (Fault::HugeBody, "far larger"),
        (Fault::HalfAnImage, "is damaged"),
    ];
    for (n, (fault, reason)) in (0..).zip(faults) {
        let tile = [6, 4 * n, 9];
        wms.before_drawing(move |_| Some(fault));
        for node in cluster.iter() {
            let response = node.get(&path(tile));
            assert_eq!(response.status, 502, "{fault:?}");
            assert!(!response.header("cache-control").contains("public"));
            assert_holds(&response.text(), &[reason]);
        }
        wms.before_drawing(|_| None);
        cluster.iter().for_each(|node| _ = edition(node, tile));
    }
}

#[test]
fn an_error_never_replaces_a_good_tile() {
    let wms = Wms::start();
    let cluster = serve(3, &wms, &layer("world", &wms, "default_ttl = '1s'"));
    let editions = || cluster.iter().map(|node| edition(node, [3, 1, 2])).collect::<Vec<_>>();
    editions();
    for fault in [Fault::Exception(200, "image/png"), Fault::Exception(404, "text/xml"), Fault::HalfAnImage] {
        wms.before_drawing(move |_| Some(fault));
        let before = wms.requests().len();
        eventually("the tile is due and the WMS fails", || {
            assert_eq!(editions(), [0; 3]);
            wms.requests().len() > before
        });
        assert_eq!(editions(), [0; 3]);
    }
    wms.redraw();
    wms.before_drawing(|_| None);
    eventually("the new map takes its place", || editions() == [1; 3]);
}

#[test]
fn a_second_source_stands_in_for_one_that_fails() {
    let (broken, sound) = (Wms::start(), Wms::start());
    broken.before_drawing(|_| Some(Fault::Exception(200, "image/png")));
    let both = format!("['{}/wms', '{}/wms']", broken.url(), sound.url());
    let settings = layer("world", &sound, "").replace(&format!("['{}/wms']", sound.url()), &both);
    let cluster = serve(1, &sound, &settings);
    let mut blocks = 0;
    while broken.requests().is_empty() {
        edition(&cluster[0], [12, 4 * blocks, 0]);
        blocks += 1;
    }
    assert_eq!(sound.maps().len(), blocks as usize);
}

#[test]
fn a_sources_key_reaches_no_client_log_or_monitor_even_if_its_error_repeats_it() {
    let source = Origin::start();
    source.script(|request, reply| _ = reply.replace(403, format!("denied: {}", request.target)));
    let template = format!("{}/{{z}}/{{x}}/{{y}}.png?key=hunter2", source.url());
    let node = Node::start(&source, &format!("sites.keyed = {{ kind = 'tiles', origins = ['{template}'] }}"));

    let message = node.get("/tiles/keyed/1/0/1.png").text();
    assert_eq!(message, "the source answered 403: denied: /1/0/1.png?key=<hidden>\n");
    assert_eq!(source.requests()[0].target, "/1/0/1.png?key=hunter2");
    let shown = [node.log(), node.admin_get("/metrics").text(), node.admin_get("/api/v1/overview").text()];
    assert!(!shown.concat().contains("hunter2"));
}
