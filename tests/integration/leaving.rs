//! Nodes that stop for good: what they hand over, and how the others list them.

use rustix::process::Signal;

use crate::support::*;

fn names_on(node: &Node) -> Vec<String> {
    let members = node.json("/api/v1/cluster")["members"].take();
    members.as_array().unwrap().iter().map(|member| member["name"].as_str().unwrap().into()).collect()
}

#[test]
fn three_of_five_stop_at_once_and_nothing_is_fetched_again() {
    let origin = Origin::start();
    let large = (0..20).map(|n| format!("/large/{n}")).map(|path| (path.clone(), origin.file(&path, 2 * CHUNK)));
    let files: Vec<_> = large.chain(origin.files(100, 1000)).collect();
    let mut cluster = Cluster::start(5, &origin, QUICK_TO_NOTICE);
    cluster[4].read_all(&files);
    assert!(files.iter().any(|(path, _)| cluster[0].owners(path).iter().all(|owner| owner.as_str() > "b")));

    cluster[2..].iter().for_each(|node| node.signal(Signal::TERM));
    for node in &mut cluster[2..] {
        assert!(node.await_exit().log().contains("every stored object is on a member that stays"));
    }
    cluster[0].read_all(&files);
    assert_eq!(origin.requests().len(), files.len());
}

#[test]
fn a_node_that_stops_sends_only_its_last_copies() {
    let origin = Origin::start();
    let files = origin.files(10, CHUNK);
    let mut cluster = Cluster::start(2, &origin, "");
    cluster[0].read_all(&files);
    cluster.settle();
    let received = cluster[0].metric("peer_received_bytes_total");
    cluster[1].stop();
    assert_eq!(cluster[0].metric("peer_received_bytes_total"), received);

    // With one copy of each, everything is a last copy.
    let mut cluster = Cluster::start(2, &origin, "cluster.replicas = 1");
    cluster[1].read_all(&files);
    cluster[1].stop();
    assert_eq!(cluster[0].metric("zone_chunks"), 10);
}

#[test]
fn what_could_not_be_handed_over_is_logged() {
    let origin = Origin::start();
    let files = origin.files(20, CHUNK);
    let mut cluster = Cluster::new(2, &origin.url(), "");
    cluster[0].configure("zones.default.max_object_size = '1KiB'");
    cluster[1].join(&[]).run().read_all(&files);
    cluster[0].run();
    cluster.await_whole();
    let log = cluster[1].stop().log();
    assert!(log.contains("could not hand over 20 objects, which no member took: media \"/files/"), "{log}");

    cluster[0].read_all(&origin.files(3, 100));
    cluster[0].await_metric("zone_chunks", 3);
    assert!(cluster[0].stop().log().contains("could not hand over 3 chunks: no other member stays"));
}

#[test]
fn a_fill_that_ends_after_the_hand_over_reaches_a_member_that_stays() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(3, &origin, "node.drain_timeout = '1m'");
    let (clip, gate) = (origin.file("/clip", CHUNK), origin.pause_at(1024));
    let [primary, second, other] = cluster.roles("/clip");
    let viewer = cluster[primary].get("/clip");
    cluster[primary].signal(Signal::TERM);
    cluster[second].stop();
    gate.open();
    viewer.has_body(&clip);
    cluster[primary].await_exit();
    cluster[other].get("/clip").has_body(&clip);
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_member_that_left_is_never_down_and_is_then_forgotten() {
    let origin = Origin::start();
    let mut cluster = Cluster::new(3, &origin.url(), QUICK_TO_NOTICE);
    cluster[0].configure("cluster.leave_grace = '1h'");
    cluster[1].configure("cluster.leave_grace = '1s'");
    let mut cluster = cluster.run();
    cluster[2].stop();
    eventually("b has forgotten c", || names_on(&cluster[1]) == ["a", "b"]);
    let log = cluster[1].log();
    assert!(log.contains(" has left") && !log.contains(" is down"), "{log}");

    assert_eq!(cluster[0].member("c")["state"], "leaving");
    assert!(!cluster[0].admin_get("/metrics").text().contains("ringside_peer_up{peer=\"c\"}"));
    eventually("the status finds no fault", || {
        ringside(&["status", "--config", &cluster[0].config()]).status.success()
    });
}

#[test]
fn a_node_with_a_new_data_directory_replaces_its_old_entry() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(2, &origin, QUICK_TO_NOTICE);
    let old_key = cluster[0].member("b")["key"].take();
    std::fs::remove_dir_all(cluster[1].kill().path("data")).unwrap();
    cluster[1].run();
    eventually("b is listed once", || names_on(&cluster[0]) == ["a", "b"] && cluster[0].member("b")["key"] != old_key);
}

#[test]
fn forget_drops_a_dead_member_everywhere_and_refuses_any_other() {
    let origin = Origin::start();
    let mut cluster = Cluster::start(3, &origin, QUICK_TO_NOTICE);
    let config = cluster[0].config();
    let forget = |name| {
        let output = ringside(&["node", "forget", name, "--config", &config]);
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    assert_eq!(forget("c"), (1, "ringside: \"c\" still answers, and would join again at once; stop it first\n".into()));
    assert_eq!(forget("z"), (2, "ringside: no member is called \"z\"\n".into()));

    cluster[2].kill();
    cluster[..2].iter().for_each(|node| node.await_state("c", "down"));
    assert_eq!(forget("c"), (0, "forgotten by: a, b\n".into()));
    cluster[..2].iter().for_each(|node| assert_eq!(names_on(node), ["a", "b"]));
    cluster[2].run();
    cluster.await_whole();
}
