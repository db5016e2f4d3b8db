//! ffmpeg publishes live HLS and DASH behind nginx, and plays both through a cluster while an owner is killed.

use std::{fs, thread};

use crate::{nginx::Nginx, run, support::*};

const SOURCE: &str =
    "-v error -re -f lavfi -i testsrc2=size=320x180:rate=25:duration=20 -c:v libx264 -preset ultrafast -g 25";

fn checksums(input: &str, options: &str) -> Vec<String> {
    let arguments =
        ["-v", "error"].into_iter().chain(options.split_whitespace()).chain(["-i", input, "-frames:v", "300"]);
    let listing = run("ffmpeg", &arguments.chain(["-vsync", "passthrough", "-f", "framemd5", "-"]).collect::<Vec<_>>());
    listing.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit(' ').next().unwrap().into()).collect()
}

fn plays_while_a_node_dies(name: &str, publishing: &str, playing: &str) {
    let (root, port) = (tempfile::tempdir().unwrap(), free_port());
    // Nothing says how long a reply lives, but for the site's hour.
    let _nginx = Nginx::start(root.path(), port, "location / { expires off; }");
    let settings =
        "cluster = { ping_timeout = '1s', ping_count = 5, hedge_after = '150ms' }\nsites.media.default_ttl = '1h'";
    let mut cluster = Cluster::new(3, &format!("http://127.0.0.1:{port}"), settings).run();
    let [primary, _, relay] = cluster.roles(&format!("/{name}"));
    let (playlist, url) = (root.path().join(name), format!("http://{}/{name}", cluster[relay].http));
    let [playlist, copy] = [playlist, root.path().join("copy.mp4")].map(|path| path.display().to_string());
    let segments = || {
        fs::read_dir(root.path())
            .unwrap()
            .flatten()
            .filter(|file| file.file_name().to_string_lossy().starts_with("part"))
            .count()
    };

    let played = thread::scope(|scope| {
        let encoded = "-c:v libx264 -preset ultrafast -g 25";
        let command = format!("{SOURCE} {publishing} {playlist} {encoded} {copy}")
            .replace('~', &root.path().display().to_string());
        scope.spawn(move || run("ffmpeg", &command.split(' ').collect::<Vec<_>>()));
        eventually("the stream has begun", || segments() > 2);
        let player = scope.spawn(|| checksums(&url, playing));
        eventually("the stream is under way", || segments() > 5);
        cluster[primary].kill();
        player.join().unwrap()
    });
    // The player joins wherever the stream then is, and must miss no frame from there.
    let all = run("ffmpeg", &["-v", "error", "-i", &copy, "-f", "framemd5", "-"]);
    let all: Vec<_> =
        all.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit(' ').next().unwrap()).collect();
    let numbers: Vec<_> = played.iter().map(|frame| all.iter().position(|known| known == frame).unwrap()).collect();
    // Its DASH reader may play a segment twice after it has reloaded the manifest.
    let has_no_gap = numbers.windows(2).all(|pair| pair[1] <= pair[0] + 1);
    assert!(numbers.len() == 300 && has_no_gap && numbers[299] >= 200, "{numbers:?}");
}

#[test]
fn ffmpeg_plays_live_hls() {
    plays_while_a_node_dies(
        "index.m3u8",
        "-hls_time 1 -hls_list_size 12 -hls_flags temp_file -hls_segment_filename ~/part%d.ts",
        "-live_start_index 0",
    );
}

#[test]
fn ffmpeg_plays_live_dash() {
    plays_while_a_node_dies("index.mpd", "-f dash -seg_duration 1 -media_seg_name part$Number$.m4s", "-re");
}
