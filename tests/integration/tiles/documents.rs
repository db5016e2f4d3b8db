//! What map clients read to find the tiles.

use serde_json::json;

use super::*;

#[track_caller]
fn xml(node: &Node, path: &str) -> String {
    let response = node.get(path);
    assert_eq!((response.status, &*response.header("content-type")), (200, "application/xml; charset=utf-8"));
    let text = response.text();
    let mut reader = quick_xml::Reader::from_str(&text);
    while reader.read_event().unwrap() != quick_xml::events::Event::Eof {}
    text
}

#[test]
fn xyz_tms_and_wmts_name_the_same_entry_and_any_page_may_read_it() {
    let wms = Wms::start();
    let cluster = serve(1, &wms, &(layer("plate", &wms, "srs = 'EPSG:4326'") + &layer("world", &wms, "")));
    let wmts = "/wmts?SERVICE=WMTS&Request=GetTile&LAYER=world&TileMatrix=4&TileRow=2&TileCol=9";
    let etag = cluster[0].get("/tiles/world/4/9/2.png").header("etag");
    for path in ["/tiles/world/4/9/2.png?v=1", "/tms/1.0.0/world/4/9/13.png", wmts] {
        let response = cluster[0].request("GET", path, &[("origin", "https://maps.example")]);
        let fields = ["x-cache", "access-control-allow-origin", "etag"].map(|name| response.header(name));
        assert_eq!(fields, ["hit", "*", &etag], "{path}");
        assert_holds(&response.header("cache-control"), &["max-age=3600"]);
        response.shows(in_mercator([4, 9, 2]), [SIDE; 2]);
        assert_eq!(cluster[0].request("GET", path, &[("if-none-match", &etag)]).status, 304);
    }
    let preflight = [("origin", "https://maps.example"), ("access-control-request-method", "GET")];
    let preflight = cluster[0].request("OPTIONS", "/tiles/world/4/9/2.png", &preflight);
    assert_eq!((preflight.status, &*preflight.header("access-control-allow-origin")), (204, "*"));
    assert_eq!(cluster[0].request("POST", "/tiles/world/4/9/2.png", &[]).status, 405);
    let incomplete = cluster[0].get("/wmts?request=GetTile&layer=world&tilematrix=1&tilecol=0");
    assert_eq!(incomplete.status, 400);
    assert_holds(&incomplete.text(), &["MissingParameterValue", "tilerow"]);
    assert_eq!(wms.maps().len(), 1);
}

#[test]
fn the_documents_describe_every_layer() {
    let wms = Wms::start();
    let world = layer("world", &wms, "max_level = 3\nbbox = [0, 0, 90, 45]\nattribution = '</script> & co'");
    let cluster = serve(1, &wms, &(world + &layer("plate", &wms, "srs = 'EPSG:4326'\nmax_level = 1")));
    let node = &cluster[0];

    let document = node.request("GET", "/tiles/world.json", &[("host", "maps.example:81")]).json();
    assert_eq!(document["tiles"], json!(["http://maps.example:81/tiles/world/{z}/{x}/{y}.png"]));
    assert_eq!((&document["maxzoom"], &document["attribution"]), (&json!(3), &json!("</script> & co")));
    let bounds: Bbox = serde_json::from_value(document["bounds"].clone()).unwrap();
    assert_eq!(bounds.map(|edge| (edge * 1e6).round() / 1e6), [0.0, 0.0, 90.0, 45.0]);
    assert_eq!(node.get("/tiles/plate/tile.json").json()["crs"], "EPSG:4326");

    assert_holds(&xml(node, "/tms/1.0.0/"), &["http://localhost/tms/1.0.0/world", "http://localhost/tms/1.0.0/plate"]);
    let origin = r#"<Origin x="-180" y="-90"/>"#;
    assert_holds(&xml(node, "/tms/1.0.0/plate"), &["<SRS>EPSG:4326<", origin, r#"plate/1" units-per-pixel="2.8125""#]);

    let capabilities = xml(node, "/wmts/1.0.0/WMTSCapabilities.xml");
    assert_eq!(capabilities, xml(node, "/wmts?service=WMTS&request=GetCapabilities"));
    assert_eq!(["<Layer>", "<TileMatrix>"].map(|element| capabilities.matches(element).count()), [2, 4 + 2]);
    let template = "http://localhost/tiles/world/{TileMatrix}/{TileCol}/{TileRow}.png";
    assert_holds(&capabilities, &[template, "<TopLeftCorner>90 -180<", "<MatrixWidth>4</MatrixWidth><MatrixHeight>2<"]);

    let preview = node.get("/tiles/world/");
    assert_holds(&preview.header("content-security-policy"), &["default-src 'none'"]);
    let page = preview.text();
    assert_holds(&page, &["<script", "\"world\""]);
    assert!(!page.contains("</script> & co") && !page.contains("https://"));
    assert_eq!(wms.requests().len(), 0);
}
