//! What Joystream's frontend sends.

use super::*;

const PAGE: (&str, &str) = ("origin", "https://atlas.example");

#[test]
fn any_path_answers_a_preflight() {
    let network = Network::start(1);
    let cluster = network.cluster("");
    for node in cluster.iter() {
        for path in ["/api/v1/assets/1", "/api/v1/assets/abc", "/api/v1/status", "/api/v1/buckets", "/elsewhere"] {
            for asked in ["cache-control", "range", "cache-control,pragma"] {
                let fields =
                    [PAGE, ("access-control-request-method", "HEAD"), ("access-control-request-headers", asked)];
                let allowed = [
                    ("access-control-allow-methods", "GET,HEAD,PUT,PATCH,POST,DELETE"),
                    ("access-control-allow-headers", asked),
                    ("vary", "Access-Control-Request-Headers"),
                    ("access-control-max-age", ""),
                ];
                expect(node.request("OPTIONS", path, &fields), 204, &allowed);
            }
            expect(node.request("OPTIONS", path, &[]), 204, &[("access-control-allow-headers", "")]);
        }
    }
    assert_eq!(network.squid.queries("Assets").len(), 0);
}

#[test]
fn a_viewing_session_works_on_every_node() {
    const FILM: usize = 40 * CHUNK + 7;
    let network = Network::start(2);
    let cluster = network.cluster("");
    for (id, node) in (10..).step_by(10).zip(cluster.iter()) {
        let ask = |method, path: &str, fields: Fields, status| {
            expect(node.request(method, path, &[fields, &[PAGE]].concat()), status, &[("timing-allow-origin", "*")])
        };
        let (thumbnail, image) = network.object(id, 30_000);
        let benchmark = [("cache-control", "no-cache"), ("pragma", "no-cache")];
        expect(ask("HEAD", &thumbnail, &benchmark, 200), 200, &[("content-length", "30000")]);
        assert_eq!(network.storage_requests(id), 0);
        ask("GET", &thumbnail, &[], 200).has_body(&image);
        node.await_verified(&thumbnail);
        expect(ask("GET", &thumbnail, &benchmark, 200), 200, &[("x-cache", "hit")]).has_body(&image);

        // The probe leaves after the first bytes.
        let (video, film) = network.object(id + 1, FILM);
        let gates: Vec<_> = network.storage.iter().map(|storage| storage.pause_at(CHUNK + 1)).collect();
        assert_eq!(ask("GET", &video, &[("range", "bytes=0-")], 206).take(1000), film[..1000]);
        gates.iter().for_each(Gate::open);
        let tail = FILM - 5000;
        for (range, part) in [
            ("0-1".into(), 0..2),
            (format!("{tail}-"), tail..FILM),
            ("1000000-".into(), 1_000_000..FILM),
            ("0-".into(), 0..FILM),
            ("0-8192".into(), 0..8193),
        ] {
            ask("GET", &video, &[("range", &format!("bytes={range}"))], 206).has_body(&film[part]);
        }
        // The codec check wants 206 even if its range covers the whole object.
        let (short, clip) = network.object(id + 2, 5000);
        ask("GET", &short, &[("range", "bytes=0-8192")], 206).has_body(&clip);

        let cues = b"WEBVTT\n\n00:00.000 --> 00:01.000\nHello\n";
        let subtitles = network.put(id + 3, cues);
        network.squid.edit(|catalogue| catalogue.object(id + 3).subtitle_type = Some("text/vtt".into()));
        ask("HEAD", &subtitles, &benchmark, 200);
        assert!(ask("GET", &subtitles, &[], 200).has_body(cues).header("content-type").starts_with("text/vtt"));
    }
}
