//! Live HLS and DASH. The interop suite has ffmpeg publish and play both.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use crate::support::*;

const HOUR: &str = "sites.media.default_ttl = '1h'\nsites.media.not_found_ttl = '1h'";

/// Like a file server, it states no lifetimes.
fn file_server() -> Origin {
    let origin = Origin::start();
    origin.script(|_, reply| _ = reply.unset("cache-control"));
    origin
}

fn hls(segments: std::ops::Range<usize>, end: &str) -> String {
    let lines: String = segments.map(|number| format!("#EXTINF:1,\nv/{number}.ts\n")).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:1\n{lines}{end}")
}

fn dash(count: usize, kind: &str) -> String {
    format!(
        "<MPD type='{kind}' minimumUpdatePeriod='PT1S'><Period><AdaptationSet><Representation id='v'>\
         <SegmentTemplate media='$RepresentationID$/$Number$.ts' startNumber='0'><SegmentTimeline><S d='1' r='{}'/>\
         </SegmentTimeline></SegmentTemplate></Representation></AdaptationSet></Period></MPD>",
        count - 1
    )
}

fn requests_for(origin: &Server, part: &str) -> usize {
    origin.requests().iter().filter(|request| request.target.contains(part)).count()
}

#[test]
fn a_playlist_is_followed_until_it_ends_and_takes_the_404s_of_its_segments_with_it() {
    for (path, live, ended) in [
        ("/live/index.m3u8", [hls(0..1, ""), hls(0..2, "")], hls(0..3, "#EXT-X-ENDLIST")),
        ("/live/index.mpd", [dash(1, "dynamic"), dash(2, "dynamic")], dash(3, "static")),
    ] {
        let origin = file_server();
        // A file that is rewritten within a second may keep its validator.
        origin.script(|request, reply| _ = reply.unset("cache-control").set("etag", format!("\"{}\"", request.target)));
        let cluster = Cluster::start(3, &origin, HOUR);
        for (number, text) in live.iter().chain([&ended]).enumerate() {
            let segment = format!("/live/v/{number}.ts");
            cluster.iter().for_each(|node| assert_eq!(node.get(&segment).status, 404));
            let bytes = origin.file(&segment, 1000);
            origin.put(path, text.as_bytes());
            eventually("the playlist lists it", || cluster[number].get(path).text() == *text);
            cluster.iter().for_each(|node| _ = node.get(&segment).has_body(&bytes));
        }
        let explained = ringside(&["locate", "--config", &cluster[0].config(), "--explain", path]).stdout;
        assert!(String::from_utf8(explained).unwrap().contains("fresh for 3"));
    }
}

#[test]
fn the_origin_or_a_rule_may_say_otherwise_and_a_private_playlist_stays_private() {
    let origin = Origin::start();
    origin.script(|request, reply| {
        let text = if request.target.contains("huge") { hls(0..300_000, "") } else { hls(0..1, "") };
        reply.replace(200, text.replace(":1\n", if request.target.contains("odd") { ":soon\n" } else { ":600\n" }));
        request.target.split_once('?').inspect(|(_, control)| _ = reply.set("cache-control", control));
        reply.set("content-type", "application/x-mpegURL");
    });
    let node = Node::start(&origin, &format!("{HOUR}\nsites.media.rules = [{{ path = '/ruled', ttl = '20s' }}]"));
    for (target, lifetime) in [
        ("/plain", Some(300)),
        ("/plain?public", Some(300)),
        ("/stated?max-age=99", Some(99)),
        ("/ruled", Some(20)),
        ("/own?private", None),
        ("/huge", Some(3600)),
    ] {
        assert!(node.get(target).text().starts_with("#EXTM3U"));
        let stored = || {
            node.json(&format!("/api/v1/locate?explain=true&path={target}"))["explanation"]["stored"]["lifetime"]
                .as_u64()
        };
        eventually(target, || stored() == lifetime);
    }
    assert_eq!(node.get("/odd").header("cache-control"), "max-age=1");
    eventually("the log names both", || {
        ["no number of seconds", "larger than 4 MiB"].iter().all(|why| node.log().contains(why))
    });
}

#[test]
fn a_playlist_that_was_caught_half_written_does_not_freeze() {
    let origin = file_server();
    let cluster = Cluster::start(3, &origin, HOUR);
    for (path, start) in
        [("/a.m3u8", ""), ("/b.m3u8", "#EXTM3U\n#EXT-X-VERSION:3\n"), ("/c.mpd", "<?xml version='1.0'?>")]
    {
        origin.put(path, start.as_bytes());
        cluster.iter().for_each(|node| assert_eq!(node.get(path).text(), start));
        origin.put(path, b"whole");
        eventually(path, || cluster[0].get(path).text() == "whole");
    }
}

#[test]
fn thirty_viewers_cost_the_origin_one_request_a_segment_and_one_a_half_period() {
    let origin = file_server();
    origin.script(|_, reply| _ = reply.unset("cache-control").unset("last-modified"));
    let origin = &*origin;
    let publish = |count: usize| {
        origin.file(&format!("/v/{}.ts", count - 1), CHUNK);
        origin.put("/index.m3u8", hls(0..count, "").as_bytes());
    };
    publish(1);
    let (cluster, began, is_over) = (Cluster::start(3, origin, ""), Instant::now(), AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            for count in 1..=5 {
                publish(count);
                eventually("a viewer has the segment", || requests_for(origin, &format!("/{}.ts", count - 1)) > 0);
            }
            is_over.store(true, SeqCst);
        });
        concurrently(30, |viewer| {
            let mut played = 0;
            while played < 5 {
                let playlist = cluster[viewer % 3].get("/index.m3u8").text();
                for name in playlist.lines().filter(|line| line.ends_with(".ts")).skip(played) {
                    assert_eq!(cluster[(viewer + 1) % 3].get(&format!("/{name}")).try_body().unwrap().len(), CHUNK);
                    played += 1;
                }
                // As a player paces its reloads.
                thread::sleep(Duration::from_millis(100));
            }
        });
    });
    let half_periods = began.elapsed().as_millis() as usize / 500;
    assert!(is_over.load(SeqCst) && origin.bytes_sent() < 6 * CHUNK);
    assert!(requests_for(origin, "m3u8") <= half_periods + 1, "{} in {half_periods}", requests_for(origin, "m3u8"));
}

#[test]
fn a_growing_segment_flows_to_every_viewer_from_one_request() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let (bytes, held) = (origin.file("/0.m4s", 50_000), gate.clone());
    origin.script(move |_, reply| {
        reply.ignore_range().unset("cache-control").unset("etag").unset("last-modified").chunked = true;
        reply.pause = Some((1000, held.clone()));
    });
    let cluster = Cluster::start(3, &origin, "");
    let mut replies: Vec<_> = (0..6).map(|viewer| cluster[viewer % 3].get("/0.m4s")).collect();
    // These are read with their framing.
    for mut reply in replies.drain(..3) {
        assert!(reply.take(900).windows(16).any(|window| window == &bytes[800..816]));
    }
    gate.open();
    replies.into_iter().for_each(|reply| _ = reply.has_body(&bytes));
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_blocking_reload_is_shared_even_where_the_query_is_dropped() {
    let (origin, gate) = (Origin::start(), Gate::default());
    let held = gate.clone();
    origin.script(move |_, reply| {
        held.pass();
        reply.replace(200, hls(0..8, "").replace(":1\n", ":60\n"));
    });
    let cluster = Cluster::start(3, &origin, "sites.media.query = 'drop'");
    thread::scope(|scope| {
        scope.spawn(|| (gate.await_arrivals(1), gate.open()));
        concurrently(9, |viewer| {
            assert!(
                cluster[viewer % 3]
                    .get(&format!("/a.m3u8?_HLS_msn=7&_HLS_part=2&viewer={viewer}"))
                    .text()
                    .contains("7.ts")
            )
        });
    });
    assert_eq!(
        origin.requests().iter().map(|request| &*request.target).collect::<Vec<_>>(),
        ["/a.m3u8?_HLS_msn=7&_HLS_part=2"]
    );
}

#[test]
fn prefetch_brings_the_next_segments_of_the_same_site_to_their_owners_and_no_more() {
    let elsewhere = Origin::start();
    let foreign = format!("#EXTINF:1,\n{}/film/v/9.ts\n#EXTINF:1,\n/other/0.ts\n#EXT-X-ENDLIST", elsewhere.url());
    for (path, text) in [("/film/index.m3u8", hls(0..6, &foreign)), ("/film/index.mpd", dash(6, "static"))] {
        let origin = file_server();
        let segments: Vec<_> =
            (0..6).map(|number| format!("/film/v/{number}.ts")).map(|path| (origin.file(&path, CHUNK), path)).collect();
        origin.put(path, text.as_bytes());
        let cluster =
            Cluster::start(3, &origin, &format!("{HOUR}\nsites.media.prefetch = 2\nsites.media.path_prefix = '/film'"));
        cluster[0].get(path).has_body(text.as_bytes());
        // The last segment has nothing of this site after it, and its node has not served the playlist.
        for (node, number) in [(1, 5), (2, 0)] {
            cluster[node].get(&segments[number].1).has_body(&segments[number].0);
        }
        eventually("two are fetched ahead", || requests_for(&origin, "/2.ts") == 1);
        cluster.settle();
        let mut asked: Vec<_> = origin.requests().into_iter().skip(1).map(|request| request.target).collect();
        asked.sort();
        assert_eq!(asked, [0, 1, 2, 5].map(|number| segments[number].1.clone()));
        let [primary, second, _] = cluster.roles(&segments[2].1);
        for owner in [primary, second] {
            let reply = cluster[owner].request("HEAD", &segments[2].1, &[]);
            assert_eq!([reply.header("x-cache"), reply.header("x-data-source")], ["hit", "local"]);
        }
    }
    assert_eq!(elsewhere.connections(), 0);
}
