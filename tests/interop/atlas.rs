//! Chromium does what Joystream's frontend does, from a page on another origin.

use std::fs;

use serde_json::json;

use crate::{
    browser::Browser,
    run,
    support::{joystream::*, *},
};

const PLAY: &str = "
    const [url, second] = arguments, video = document.querySelector('video');
    const event = name => new Promise((resolve, reject) => {
        video.addEventListener(name, resolve, { once: true });
        video.onerror = () => reject(new Error(video.error.message));
    });
    if (video.src != url) {
        video.src = url;
        await event('loadedmetadata');
    }
    if (second > 0) {
        video.currentTime = second;
        await event('seeked');
    }
    await video.play();
    while (video.currentTime < second + 0.5) await event('timeupdate');
    video.pause();
    return video.duration;";

const FETCH: &str = "
    const [url, options] = arguments, reply = await fetch(url, options);
    const length = (await reply.arrayBuffer()).byteLength;
    return { status: reply.status, length, cache: reply.headers.get('x-cache') };";

const LOAD_IMAGE: &str = "
    const image = new Image();
    image.src = arguments[0];
    await image.decode();
    const timing = await new Promise(resolve => new PerformanceObserver(list => {
        list.getEntriesByName(image.src).filter(entry => entry.initiatorType == 'img').forEach(resolve);
    }).observe({ type: 'resource', buffered: true }));
    return { width: image.naturalWidth, ...timing.toJSON() };";

/// Serves each path's markup under its content type.
fn web_site(pages: &[(&'static str, &'static str, &str)]) -> Origin {
    let site = Origin::start();
    pages.iter().for_each(|(path, _, markup)| site.put(path, markup.as_bytes()));
    let types: Vec<_> = pages.iter().map(|page| (page.0, page.1)).collect();
    site.script(move |request, reply| {
        types.iter().filter(|page| page.0 == request.target).for_each(|page| _ = reply.set("content-type", page.1));
    });
    site
}

fn encode(name: &str, source: &str, options: &str) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join(name);
    let arguments = ["-v", "error", "-f", "lavfi", "-i", source].into_iter().chain(options.split(' '));
    run("ffmpeg", &arguments.chain(file.to_str()).collect::<Vec<_>>());
    fs::read(file).unwrap()
}

#[test]
fn a_page_on_another_origin_plays_seeks_and_measures() {
    // Red, and blue from the 30th second. The index comes last, so a player must seek before it can play.
    let source =
        "color=red:size=320x180:rate=25:duration=40,drawbox=c=blue:t=fill:enable='gte(t,30)',noise=alls=30:allf=t";
    let film = encode("film.mp4", source, "-c:v libx264 -preset ultrafast -pix_fmt yuv420p -b:v 3M -g 25");
    let picture = encode("picture.png", "testsrc2=size=320x180", "-frames:v 1");
    assert!(film.len() > 10 * MIB);
    let network = Network::start(1);
    let cluster = network.cluster("log.access = 'access.log'\nzones.default.chunk_size = '256KiB'");
    let (video, thumbnail) = (network.put(1, &film), network.put(2, &picture));
    let [_, _, relay] = cluster.roles(&video);
    let url = |path: &str| json!(format!("http://{}{path}", cluster[relay].http));
    let page = "<!DOCTYPE html><body style='margin: 0'><video muted preload='metadata'></video>";
    let (site, browser) = (web_site(&[("/", "text/html", page)]), Browser::start());
    browser.open(&site.url());

    let benchmark = json!({ "method": "HEAD", "headers": { "Cache-Control": "no-cache" } });
    let reply = browser.run(FETCH, &[url(&thumbnail), benchmark]);
    assert_eq!(reply, json!({ "status": 200, "length": 0, "cache": "miss" }));
    eventually("the preflight is logged", || {
        fs::read_to_string(cluster[relay].path("access.log")).is_ok_and(|log| log.contains("OPTIONS"))
    });
    assert_eq!(browser.run(FETCH, &[url(&asset(3)), json!({ "method": "HEAD", "cache": "no-store" })])["status"], 404);

    let timing = browser.run(LOAD_IMAGE, &[url(&thumbnail)]);
    assert!(timing["width"] == 320 && timing["responseStart"].as_f64() > Some(0.0), "{timing}");
    assert!(timing["transferSize"].as_u64() > Some(0), "{timing}");
    let whole = format!("{thumbnail}/");
    browser.run(FETCH, &[url(&whole), json!({})]);
    let size = "return performance.getEntriesByName(arguments[0])[0]?.encodedBodySize";
    eventually("the size can be read", || browser.run(size, &[url(&whole)]) == picture.len());

    // The download from the start sticks half way, so the index and the seek need fetches of their own.
    let gate = network.storage[0].pause_at(film.len() / 2);
    let shows = |channel: usize| {
        let pixel = browser.screenshot().get_pixel(160, 90).0;
        (0..3).all(|n| (pixel[n] > 128) == (n == channel))
    };
    for (second, channel) in [(0, 0), (35, 2), (5, 0)] {
        assert_eq!(browser.run(PLAY, &[url(&video), second.into()]).as_f64().map(f64::round), Some(40.0));
        eventually(&format!("second {second} is on the screen"), || shows(channel));
    }
    gate.open();

    let codec_check = json!({ "headers": { "Range": "bytes=0-8192" }, "cache": "no-store" });
    let reply = browser.run(FETCH, &[url(&video), codec_check]);
    assert_eq!(reply, json!({ "status": 206, "length": 8193, "cache": "hit" }));
    cluster[relay].await_verified(&video);
}

#[test]
fn an_upload_that_is_opened_directly_runs_no_script() {
    let script = "document.documentElement.setAttribute('data-ran', 'yes')";
    let html = format!("<!DOCTYPE html><html><script>{script}</script></html>");
    let svg = format!("<svg xmlns='http://www.w3.org/2000/svg'><script>{script}</script></svg>");
    let xml_svg = format!("<?xml version='1.0'?>{svg}");
    let xhtml =
        format!("<?xml version='1.0'?><html xmlns='http://www.w3.org/1999/xhtml'><script>{script}</script></html>");
    let uploads = [
        ("/html", "text/html", &*html),
        ("/svg", "image/svg+xml", &svg),
        ("/xml-svg", "application/xml", &xml_svg),
        ("/xhtml", "text/xml", &xhtml),
    ];
    let network = Network::start(1);
    let (node, careless_site, browser) = (network.node(""), web_site(&uploads), Browser::start());
    let runs_script = |url: String| {
        browser.open("about:blank");
        browser.open(&url);
        browser.run("return document.querySelector('[data-ran]') != null", &[]) == true
    };
    for (id, (control, claimed_type, markup)) in (1..).zip(uploads) {
        assert!(runs_script(careless_site.url() + control), "{control} is harmless anywhere");
        let path = network.put(id, markup.as_bytes());
        network.squid.edit(|catalogue| catalogue.object(id).subtitle_type = Some(claimed_type.into()));
        assert!(!runs_script(format!("http://{}{path}", node.http)), "{control} ran on a miss");
        node.await_verified(&path);
        // The slash gets past the browser's cache.
        assert!(!runs_script(format!("http://{}{path}/", node.http)), "{control} ran on a hit");
    }
}
