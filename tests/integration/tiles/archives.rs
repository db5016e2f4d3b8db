//! PMTiles archives. The interop suite has one from the reference writer.

use super::*;

/// The four vector tiles of level 1 but the last, through a leaf directory, behind `padding` unused bytes.
fn archive(edition: u8, padding: usize) -> Vec<u8> {
    let metadata =
        br#"{"attribution": "the makers", "vector_layers": [{"id": "roads"}], "tiles": ["http://elsewhere.test"]}"#;
    let (root, leaf) = ([1, 1, 0, 9, 1], [2, 1, 1, 1, 2, 3, 3, 1, 0]);
    let tiles = [0x1a, edition, 1, 0x1a, edition, 2];
    let sections = [&root[..], metadata, &leaf, &tiles];
    let (mut header, mut rest) = (b"PMTiles\x03".to_vec(), Vec::new());
    for (at, section) in sections.iter().enumerate() {
        rest.resize(rest.len() + if at == 2 { padding } else { 0 }, 0);
        header.extend([127 + rest.len(), section.len()].iter().flat_map(|number| (*number as u64).to_le_bytes()));
        rest.extend(*section);
    }
    header.resize(96, 0);
    header.extend([1, 1, 1, 1, 1, 1]);
    header.extend([-100, -50, 100, 50].iter().flat_map(|degrees: &i32| (degrees * 10_000_000).to_le_bytes()));
    header.resize(127, 0);
    [header, rest].concat()
}

fn settings(origin: &Server) -> String {
    format!("sites.world.kind = 'tiles'\nsites.world.origins = ['{}/bucket/world.pmtiles']", origin.url())
}

#[test]
fn an_archive_gives_tiles_and_their_description_through_every_node() {
    let origin = Origin::start();
    origin.put("/bucket/world.pmtiles", &archive(7, 100_000));
    let signed = "\nsites.world.s3 = { access_key_id = 'a', secret_access_key = 'b' }";
    let cluster = serve(3, &origin, &(settings(&origin) + signed));
    for node in cluster.iter() {
        for (tile, number) in [("1/0/0", 1), ("1/0/1", 2), ("1/1/1", 2)] {
            let reply = node.get(&format!("/tiles/world/{tile}.pbf")).has_body(&[0x1a, 7, number]);
            assert_eq!(reply.header("content-type"), "application/vnd.mapbox-vector-tile");
        }
        assert_eq!(
            ["1/1/0.pbf", "2/0/0.pbf", "0/0/0.pbf", "1/0/0.png"]
                .map(|tile| node.get(&format!("/tiles/world/{tile}")).status),
            [204, 404, 404, 404]
        );
        let described = node.get("/tiles/world.json").json();
        assert_eq!(described["tiles"][0], "http://localhost/tiles/world/{z}/{x}/{y}.pbf");
        assert_eq!(
            (&described["minzoom"], &described["maxzoom"], &described["vector_layers"][0]["id"]),
            (&1.into(), &1.into(), &"roads".into())
        );
        assert_eq!(described["bounds"][2].as_f64().map(f64::round), Some(100.0));
        assert!(node.get("/tiles/world/").text().contains("the makers"));
    }
    let requests = origin.requests();
    assert!(requests.iter().all(|request| request.header("authorization").starts_with("AWS4")));
    assert_eq!(requests.iter().filter(|request| request.header("range") == "bytes=0-16383").count(), 3);
    assert!(origin.bytes_sent() < 4 * 16_384);
}

#[test]
fn a_replaced_archive_is_never_read_by_the_old_offsets_and_takes_its_tiles_with_it() {
    for padding in [100_000, 100_003, 0] {
        let origin = Origin::start();
        origin.put("/bucket/world.pmtiles", &archive(7, 100_000));
        let cluster = serve(3, &origin, &settings(&origin));
        cluster.iter().for_each(|node| {
            assert_eq!([node.get("/tiles/world.json").status, node.get("/tiles/world/1/0/0.pbf").status], [200; 2])
        });
        origin.put("/bucket/world.pmtiles", &archive(8, padding));
        cluster[0].get("/tiles/world/1/0/1.pbf").has_body(&[0x1a, 8, 2]);
        cluster.iter().for_each(|node| _ = node.get("/tiles/world/1/0/0.pbf").has_body(&[0x1a, 8, 1]));
    }
}

#[test]
fn a_malformed_archive_is_a_502_that_says_what_is_wrong() {
    let origin = Origin::start();
    let good = archive(7, 20_000);
    let with = |at: usize, bytes: &[u8]| [&good[..at], bytes, &good[at + bytes.len()..]].concat();
    let leaf = good.len() - 15;
    for (bytes, why) in [
        (b"SQLite format 3".to_vec(), "does not begin as a PMTiles archive"),
        (with(7, &[2]), "only version 3"),
        (with(97, &[4]), "only gzip and brotli"),
        (with(97, &[2]), "cannot be unpacked"),
        (with(99, &[5]), "not MVT, PNG, JPEG or WebP"),
        (with(16, &[0, 0, 0, 9]), "larger than 4 MiB"),
        (with(16, &[255; 8]), "has no end"),
        (with(127, &[99]), "a directory is damaged"),
        (with(64, &[1]), "points outside its section"),
        (with(leaf + 3, &[0, 2, 9]), "too deep"),
        (good[..good.len() - 5].to_vec(), "cut short"),
    ] {
        origin.put("/bucket/world.pmtiles", &bytes);
        let reply = serve(1, &origin, &settings(&origin))[0].get("/tiles/world/1/0/0.pbf");
        let (status, text) = (reply.status, reply.text());
        assert!(status == 502 && text.contains(why), "{why}: {status} {text}");
    }
}
