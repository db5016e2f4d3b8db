//! `ringside expire`.

use std::fs;

use super::*;

/// Expires while the map changes, and checks on every node which of the tiles are drawn anew.
#[track_caller]
fn assert_expires(cluster: &Cluster, wms: &Wms, (code, words): (i32, &str), gone: &[Tile], kept: &[Tile]) -> String {
    for node in cluster.iter() {
        gone.iter().chain(kept).for_each(|&tile| _ = edition(node, tile));
    }
    let new = wms.redraw();
    let printed = exits(code, &cluster[0], &format!("expire {words}"));
    for node in cluster.iter() {
        let renewed: Vec<_> = gone.iter().chain(kept).copied().filter(|&tile| edition(node, tile) == new).collect();
        assert_eq!(renewed, gone, "{words} on {}", node.name);
    }
    printed
}

#[test]
fn rectangles_and_boxes_expire_their_blocks_on_every_node() {
    let wms = Wms::start();
    let cluster = serve(3, &wms, &layer("world", &wms, ""));
    let check = |words, gone: &[Tile], kept: &[Tile]| assert_expires(&cluster, &wms, (0, words), gone, kept);
    let around = [[5, 7, 4], [5, 16, 4], [5, 8, 3], [5, 8, 8], [4, 5, 2], [6, 22, 10]];
    let printed = check("--level 5 --rows 5-6 --columns 11-12", &[[5, 11, 5], [5, 8, 4], [5, 15, 7]], &around);
    assert_holds(&printed, &["applied: a, b, c"]);
    check(
        "--bbox 5.9,45.8,10.5,47.8 --levels 5-6",
        &[[5, 16, 11], [6, 33, 22]],
        &[[4, 8, 5], [7, 66, 44], [5, 15, 11]],
    );
    check("--level 18 --rows 0-262143 --columns 0-262143", &[[18, 0, 0], [18, 262_143, 262_143]], &[[17, 0, 0]]);

    let (above, below, aside) = ([[0, 0, 0], [4, 5, 2]], [[6, 23, 11], [12, 1408, 640]], [[4, 8, 2], [8, 96, 40]]);
    check("--level 5 --rows 5 --columns 11 --parents", &above, &[below, aside].concat());
    check("--level 5 --rows 5 --columns 11 --children", &below, &[above, aside].concat());
    for words in ["--level 2 --rows 4 --columns 0", "--levels 2-3 --rows 0 --columns 0", "--levels 19", "--bbox 1,2,3"]
    {
        assert_expires(&cluster, &wms, (2, words), &[], &[[2, 0, 0]]);
    }
}

#[test]
fn lists_are_read_in_every_encoding_and_a_bad_line_applies_nothing() {
    let wms = Wms::start();
    let cluster = serve(2, &wms, &layer("world", &wms, ""));
    let (listed, other) = ([[5, 1, 9], [6, 40, 3]], [[5, 9, 1]]);
    let untidy = "\u{feff}5/1/9 \r\n\r\n \t\r\n  6/40/3";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| untidy.encode_utf16().flat_map(bytes).collect();
    for list in [b"5/1/9\n6/40/3\n".to_vec(), untidy.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        fs::write(cluster[0].path("list"), list).unwrap();
        assert_expires(&cluster, &wms, (0, "list"), &listed, &other);
    }
    for line in ["5/1", "5/1/2/3", "5/x/2", "5/-1/2", "5/32/0", "31/0/0", "5/1/99999999999"] {
        fs::write(cluster[0].path("list"), format!("5/1/9\r\n\r\n{line}\r\n6/40/3\r\n")).unwrap();
        assert_holds(&assert_expires(&cluster, &wms, (2, "list"), &[], &listed), &["list: line 3: "]);
    }
    fs::write(cluster[0].path("list"), "").unwrap();
    assert_expires(&cluster, &wms, (0, "list"), &[], &listed);
    // A level that the layer lacks still has parents.
    fs::write(cluster[0].path("list"), "20/32768/294912\n").unwrap();
    assert_expires(&cluster, &wms, (0, "list --parents"), &[[5, 1, 9], [18, 8192, 73_728]], &other);
}

#[test]
fn a_list_too_long_for_one_purge_applies_wholly_or_not_at_all() {
    // Members get two seconds for each frame, and an unoptimised build needs much of that.
    let _machine = whole_machine();
    let wms = Wms::start();
    let cluster = serve(3, &wms, &layer("world", &wms, ""));
    let tile = |n: u32| [16, n / 200 * 8, n % 200 * 8];
    let list: String = (0..40_000).map(tile).map(|[level, column, row]| format!("{level}/{column}/{row}\n")).collect();
    let samples = [0, 15_999, 16_000, 32_000, 39_999].map(tile);
    fs::write(cluster[0].path("list"), format!("{list}the end")).unwrap();
    assert_holds(&assert_expires(&cluster, &wms, (2, "list"), &[], &samples), &["line 40001"]);
    fs::write(cluster[0].path("list"), list).unwrap();
    assert_expires(&cluster, &wms, (0, "list"), &samples, &[[16, 4, 4], tile(40_000)]);
}

#[test]
fn an_expiry_reaches_a_node_that_was_down_and_outlasts_a_restart() {
    let wms = Wms::start();
    // Every node owns every tile, so each has old ones on its disk.
    let settings = format!("cluster = {{ replicas = 3, hedge_after = '1s' }}\n{}", layer("world", &wms, ""));
    let mut cluster = serve(3, &wms, &settings);
    exits(0, &cluster[0], "seed --levels 3");
    cluster[2].stop();
    wms.redraw();
    assert_holds(&exits(3, &cluster[0], "expire --level 3 --rows 0-7 --columns 0"), &["applied: a, b", "pending: c"]);
    cluster[2].run();
    assert_eq!([[3, 1, 1], [3, 5, 1]].map(|tile| edition(&cluster[2], tile)), [1, 0]);

    cluster.iter_mut().for_each(|node| _ = node.stop());
    wms.redraw();
    let cluster = cluster.run();
    for node in cluster.iter() {
        assert_eq!([[3, 1, 1], [3, 1, 5], [3, 5, 5]].map(|tile| edition(node, tile)), [1, 2, 0]);
    }
}

#[test]
fn a_block_that_was_being_drawn_when_it_expired_is_not_kept() {
    let (wms, gate) = (Wms::start(), Gate::default());
    let cluster = serve(3, &wms, &layer("world", &wms, ""));
    let held = gate.clone();
    wms.before_drawing(move |_| {
        held.pass();
        None
    });
    std::thread::scope(|scope| {
        scope.spawn(|| edition(&cluster[0], [2, 0, 0]));
        gate.await_arrivals(1);
        exits(0, &cluster[1], "expire --levels 2");
        gate.open();
    });
    cluster.iter().for_each(|node| _ = edition(node, [2, 3, 3]));
    assert_eq!(wms.maps().len(), 2);
}

#[test]
fn a_purge_by_tag_is_refused_since_no_tile_has_one() {
    let wms = Wms::start();
    let cluster = serve(1, &wms, &layer("world", &wms, "purge_from = ['127.0.0.1']"));
    let refusal = cluster[0].request("PURGE", &path([0, 0, 0]), &[("surrogate-key", "roads")]);
    assert_eq!(refusal.status, 400);
    assert_holds(&refusal.text(), &["only the objects of an http site have tags"]);
}
