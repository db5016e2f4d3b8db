//! A client that joins a fetch which the node began for itself.

use std::{fs, path::PathBuf};

use rustix::process::Signal;

use super::{led_by, pair};
use crate::support::*;

fn truncate_the_file_with(node: &Node, bytes: &[u8]) {
    let holds = |file: &PathBuf| fs::read(file).unwrap().windows(bytes.len()).any(|window| window == bytes);
    let file = node.chunk_files().into_iter().find(holds).unwrap();
    fs::File::options().write(true).open(file).unwrap().set_len(10).unwrap();
}

#[test]
fn a_repair_reaches_the_origin_only_with_the_fields_of_a_client_who_waits_for_it() {
    let origin = Origin::start();
    let cluster = pair(&origin, |a, _| _ = a.configure("zones.default.scrub_interval = '100ms'"));
    let (a, b, path) = (&cluster[0], &cluster[1], led_by(&cluster[0]).next().unwrap());
    let clip = origin.file(&path, 2 * CHUNK);
    origin.script(|request, reply| {
        if request.header("x-ticket").is_empty() {
            reply.replace(403, "no ticket").set("cache-control", "no-store");
        }
    });
    let get = || a.request("GET", &path, &[("x-ticket", "1")]);
    get().has_body(&clip);
    cluster.iter().for_each(|node| node.await_metric("zone_chunks", 2));
    cluster.settle();

    // The repair of the second chunk waits at the frozen replica until the client has begun to read.
    b.freeze();
    cluster.iter().for_each(|node| truncate_the_file_with(node, &clip[CHUNK..][..32]));
    eventually("the repair has begun", || a.metric("repairs_total") > 0 && a.metric("downloads") > 0);
    let mut viewer = get();
    assert!(viewer.take(CHUNK) == clip[..CHUNK]);
    b.signal(Signal::CONT);
    viewer.has_body(&clip[CHUNK..]);

    let tickets: Vec<_> = origin.requests().iter().map(|request| request.header("x-ticket")).collect();
    assert_eq!(tickets, ["1", "1"]);
}
