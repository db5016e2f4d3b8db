//! `ringside seed`.

use std::{
    fs,
    process::Stdio,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, Instant},
};

use super::*;

/// Holds up every GetMap after the first `count`.
fn pause_after(wms: &Wms, count: usize) -> Gate {
    let (gate, drawn) = (Gate::default(), AtomicUsize::new(0));
    let held = gate.clone();
    wms.before_drawing(move |_| {
        (drawn.fetch_add(1, SeqCst) >= count).then(|| held.pass());
        None
    });
    gate
}

fn kill_at(gate: &Gate, node: &Node, words: &str) {
    let mut seed = command(node, words).stdout(Stdio::null()).spawn().unwrap();
    gate.await_arrivals(1);
    seed.kill().unwrap();
    seed.wait().unwrap();
    gate.open();
}

#[test]
fn after_a_seed_every_tile_is_a_hit_with_the_wms_off_and_any_one_node_dead() {
    let wms = Wms::start();
    // Each node's death is tried on a cluster of its own, since reading makes further copies.
    for dead in 0..3 {
        let mut cluster = serve(3, &wms, &format!("{QUICK_TO_NOTICE}\n{}", layer("world", &wms, "")));
        let before = wms.maps().len();
        assert_holds(&exits(0, &cluster[0], "seed --levels 0-3 --jobs 4"), &["7 of 7 blocks; 7 came"]);
        assert_eq!(wms.maps().len() - before, 7);
        wms.go_down();
        drop(cluster.remove(dead));
        for tile in (0..4).flat_map(tiles_of) {
            for node in cluster.iter() {
                let response = node.get(&path(tile));
                assert_eq!(response.header("x-cache"), "hit", "{tile:?} on {}", node.name);
                response.shows(in_mercator(tile), [SIDE; 2]);
            }
        }
        wms.come_back();
    }
}

#[test]
fn a_dry_run_counts_and_a_box_limits_a_seed() {
    let wms = Wms::start();
    let cluster = serve(1, &wms, &layer("world", &wms, ""));
    let node = &cluster[0];
    assert_holds(
        &exits(0, node, "seed --levels 0-3 --dry-run"),
        &["64 tiles in 4 blocks", "total: 85 tiles in 7 blocks"],
    );
    assert_holds(&exits(0, node, "seed --levels 18 --dry-run"), &["total: 68,719,476,736 tiles"]);
    assert_holds(&exits(0, node, "seed --levels 4 --bbox -10,-10,10,10 --dry-run"), &["total: 4 tiles in 4 blocks"]);
    assert_holds(&exits(2, node, "seed --levels 0-19"), &["levels 0 to 18"]);
    assert_holds(&exits(2, node, "seed --levels 3 --bbox 10,0,5,5"), &["west below east"]);
    assert_holds(&exits(2, node, "seed --levels 3 --site nowhere"), &["nowhere"]);
    assert_eq!(wms.requests().len(), 0);

    exits(0, node, "seed --levels 4-5 --bbox 5.9,45.8,10.5,47.8");
    assert_eq!(wms.maps().len(), 2);
    assert_eq!([[4, 8, 5], [5, 16, 11]].map(|tile| node.get(&path(tile)).header("x-cache")), ["hit"; 2]);
}

#[test]
fn a_killed_seed_resumes() {
    let wms = Wms::start();
    let cluster = serve(3, &wms, &layer("world", &wms, ""));
    kill_at(&pause_after(&wms, 4), &cluster[0], "seed --levels 0-3 --jobs 1");
    assert_holds(&exits(0, &cluster[1], "seed --levels 0-3"), &["7 of 7 blocks"]);
    // The block that was being drawn may have been given up.
    let mut maps = wms.maps();
    let interrupted = maps[4].clone();
    maps.retain(|map| *map != interrupted);
    assert_eq!(maps.len(), 6);
    assert_holds(&exits(0, &cluster[2], "seed --levels 0-3"), &["7 of 7 blocks; 0 came"]);
}

#[test]
fn a_progress_file_spares_a_resumed_seed_the_blocks_that_are_done() {
    let wms = Wms::start();
    let cluster = serve(1, &wms, &layer("world", &wms, ""));
    let (node, seed) = (&cluster[0], "seed --levels 0-4 --jobs 1 --progress-file progress");
    // Progress is saved each second, so this also shows that the rate holds it back.
    kill_at(&pause_after(&wms, 12), node, &format!("{seed} --rate 4"));
    assert_holds(&exits(2, node, "seed --levels 0-5 --progress-file progress"), &["not this seed's"]);
    exits(0, node, "expire --levels 0");
    assert_holds(&exits(0, node, seed), &["23 of 23 blocks"]);
    assert!(!fs::exists(node.path("progress")).unwrap());
    assert_holds(&exits(0, node, seed), &["23 of 23 blocks; 1 came"]);
}

#[test]
fn a_seed_goes_on_past_failures_lists_them_and_exits_with_3() {
    let wms = Wms::start();
    let cluster = serve(3, &wms, &layer("world", &wms, ""));
    // The western blocks of level 3.
    wms.before_drawing(|map| (map.bbox[2] < EDGE / 2.0).then_some(Fault::Exception(200, "image/png")));
    let seed = "seed --levels 0-3 --progress-file progress";
    let printed = exits(3, &cluster[0], seed);
    assert_holds(&printed, &["failed: 3/0/0: ", "failed: 3/0/4: ", COMPLAINT, "5 of 7 blocks", "2 blocks failed"]);
    wms.before_drawing(|_| None);
    assert_holds(&exits(0, &cluster[0], seed), &["7 of 7 blocks; 2 came"]);
}

#[test]
fn a_seed_gives_way_to_a_client_but_not_for_ever() {
    let (wms, gate) = (Wms::start(), Gate::default());
    let cluster = serve(1, &wms, &layer("world", &wms, ""));
    let held = gate.clone();
    wms.before_drawing(move |map| {
        (map.size != [SIDE; 2]).then(|| held.pass());
        None
    });
    std::thread::scope(|scope| {
        scope.spawn(|| edition(&cluster[0], [5, 9, 9]));
        gate.await_arrivals(1);
        let began = Instant::now();
        exits(0, &cluster[0], "seed --levels 0");
        // A lower bound, which a slow machine cannot break.
        let has_waited = began.elapsed() >= Duration::from_secs(5);
        gate.open();
        assert!(has_waited);
    });
}
