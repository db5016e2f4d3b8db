//! An old version that a frozen owner handles late must not pass for a new one.

use std::{thread, time::Duration};

use rustix::process::Signal;

use super::{led_by, pair};
use crate::support::*;

const GIVES_UP_ON_A_FROZEN_PEER: &str = "cluster.hedge_after = '500ms'";

#[test]
fn a_reply_that_a_frozen_owner_reads_late_does_not_replace_a_newer_version() {
    let origin = Origin::start();
    let cluster = pair(&origin, |_, b| _ = b.configure(GIVES_UP_ON_A_FROZEN_PEER));
    let (a, b, path) = (&cluster[0], &cluster[1], led_by(&cluster[0]).next().unwrap());
    let gate = Gate::default();
    let shared = gate.clone();
    origin.put(&path, b"old");
    origin.script(move |_, _| shared.pass());

    thread::scope(|scope| {
        let first = scope.spawn(|| a.get(&path).text());
        gate.await_arrivals(1);
        a.freeze();
        gate.open();
        origin.put(&path, b"new");
        b.get(&path).has_body(b"new");
        b.await_metric("zone_chunks", 1);
        a.signal(Signal::CONT);
        assert!(matches!(&*first.join().unwrap(), "old" | "new"));
    });
    cluster.settle();
    assert_eq!([b, a].map(|node| node.get(&path).text()), ["new", "new"]);
}

#[test]
fn an_offer_that_a_frozen_owner_reads_late_does_not_revive_an_expired_version() {
    let origin = Origin::start();
    let cluster = pair(&origin, |a, _| _ = a.configure(GIVES_UP_ON_A_FROZEN_PEER));
    let (a, b, path) = (&cluster[0], &cluster[1], led_by(&cluster[0]).next().unwrap());
    let (old, gate) = (b"old".repeat(CHUNK / 2), Gate::default());
    let shared = gate.clone();
    origin.put(&path, &old);
    origin.script(move |request, reply| {
        if request.number == 0 {
            reply.set("cache-control", "max-age=2").pause = Some((CHUNK, shared.clone()));
        }
    });

    // The replica has the first chunk, and the offer of the second lies in its socket.
    let viewer = a.get(&path);
    b.await_metric("zone_chunks", 1);
    b.freeze();
    gate.open();
    viewer.has_body(&old);
    eventually("the second chunk is offered", || a.metric("replication_backlog") > 0);
    // This delay is the fault: it outlasts the version, and is long enough to look like a wrong clock.
    thread::sleep(Duration::from_secs(3));

    origin.put(&path, b"new");
    a.get(&path).has_body(b"new");
    b.signal(Signal::CONT);
    a.await_metric("replication_backlog", 0);
    assert_eq!([b, a].map(|node| node.get_range(&path, "0-2").text()), ["new", "new"]);
}
