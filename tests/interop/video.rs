//! ffmpeg plays a real MP4 through the cluster, with nginx as the origin.

use std::fs;

use crate::{nginx::Nginx, run, support::*};

/// The checksum of each decoded frame.
pub fn frames(input: &str, from_second: u32, seconds: u32) -> Vec<String> {
    let (from, length) = (from_second.to_string(), seconds.to_string());
    let listing =
        run("ffmpeg", &["-v", "error", "-xerror", "-ss", &from, "-t", &length, "-i", input, "-f", "framemd5", "-"]);
    listing.lines().filter(|line| !line.starts_with('#')).map(str::to_owned).collect()
}

#[test]
fn ffmpeg_plays_and_seeks_through_every_node_for_one_copy_from_the_origin() {
    let root = tempfile::tempdir().unwrap();
    let film = root.path().join("film.mp4");
    let film = film.to_str().unwrap();
    // The index comes last, so a player must seek before it can play.
    let source = "testsrc2=size=640x360:rate=25:duration=40,noise=alls=12:allf=t";
    run(
        "ffmpeg",
        &[
            "-v",
            "error",
            "-f",
            "lavfi",
            "-i",
            source,
            "-c:v",
            "libx264",
            "-preset",
            "ultrafast",
            "-b:v",
            "6M",
            "-g",
            "25",
            film,
        ],
    );
    let size = fs::metadata(film).unwrap().len() as f64;
    assert!(size > 20e6);

    let port = free_port();
    let _nginx = Nginx::start(root.path(), port, "");
    let cluster = Cluster::new(3, &format!("http://127.0.0.1:{port}"), "zones.default.chunk_size = '1MiB'").run();
    let url = |node: &Node| format!("http://{}/film.mp4", node.http);
    for (node, second) in cluster.iter().zip([31, 7, 19]) {
        assert_eq!(frames(&url(node), second, 2), frames(film, second, 2));
    }
    let whole = frames(film, 0, 40);
    assert_eq!(whole.len(), 1000);
    cluster.iter().for_each(|node| assert!(frames(&url(node), 0, 40) == whole));

    cluster.settle();
    let sent = || -> usize {
        fs::read_to_string(root.path().join("sent.log"))
            .unwrap()
            .lines()
            .map(|line| line.parse::<usize>().unwrap())
            .sum()
    };
    eventually("nginx's count agrees with the nodes'", || sent() == cluster.total("origin_bytes_total"));
    println!("the origin sent {:.4} times the file", sent() as f64 / size);
    assert!(sent() as f64 <= 1.02 * size);
}
