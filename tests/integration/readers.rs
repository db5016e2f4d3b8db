//! The library, and clients that cache nothing.

use ringside::{Client, ClientError, Config};

use crate::support::*;

fn credential(node: &Node) -> String {
    String::from_utf8(ringside(&["credential", "--config", &node.config()]).stdout).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_reads_from_the_owner_and_survives_its_death() {
    let origin = Origin::start();
    let film = origin.file("/film", 6 * MIB);
    let mut cluster = Cluster::start(3, &origin, "cluster.hedge_after = '1s'");
    let [primary, _, other] = cluster.roles("/film");
    let client = Client::connect(&[cluster[other].peer], &credential(&cluster[0])).await.unwrap();

    let mut download = client.get("media", "/film", 100..).await.unwrap();
    assert_eq!(
        (download.status(), download.object_length(), download.header("Content-Type")),
        (200, Some(film.len() as u64), Some("video/mp4"))
    );
    let mut bytes = download.chunk().await.unwrap().unwrap().to_vec();
    assert_eq!(cluster[other].metric("peer_sent_bytes_total"), 0);
    cluster[primary].kill();
    while let Some(piece) = download.chunk().await.unwrap() {
        bytes.extend_from_slice(&piece);
    }
    assert!(bytes == film[100..]);
    assert!(matches!(client.get("other", "/film", ..).await, Err(ClientError::Refused(_))));
}

#[test]
fn the_get_command_writes_a_range_and_reports_failures() {
    let origin = Origin::start();
    let clip = origin.file("/clip", 3 * CHUNK);
    let mut cluster = Cluster::start(2, &origin, "");
    let (peer, file) = (cluster[0].peer.to_string(), cluster[0].path("reader.pem"));
    let get = |more: &[&str]| {
        ringside(&[&["get", "--peer", &peer, "--site", "media", "--credential", file.to_str().unwrap()], more].concat())
    };
    std::fs::write(&file, credential(&cluster[0])).unwrap();
    assert!(get(&["/clip", "--range", "70000-70009"]).stdout == clip[70_000..70_010]);
    let accented = origin.file("/caf%C3%A9", 100);
    assert!(get(&["/café", "-o", "-"]).stdout == accented);
    let [copy, link] = ["copy", "link"].map(|name| cluster[0].path(name));
    assert!(get(&["/clip", "-o", copy.to_str().unwrap()]).status.success() && std::fs::read(&copy).unwrap() == clip);
    std::os::unix::fs::symlink(&copy, &link).unwrap();
    assert!(get(&["/café", "-o", link.to_str().unwrap()]).status.success());
    assert!(link.is_symlink() && std::fs::read(&copy).unwrap() == accented, "it is written through, not replaced");

    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut encoder, b"plain").unwrap();
    origin.put("/packed", &encoder.finish().unwrap());
    origin.script(|_, reply| _ = reply.set("content-encoding", "gzip"));
    assert_eq!(get(&["/packed"]).stdout, b"plain");
    origin.put("/mangled", b"not gzip, whatever its label says");
    assert!(!get(&["/mangled", "-o", copy.to_str().unwrap()]).status.success());
    assert!(std::fs::read(&copy).unwrap() == accented && !copy.with_extension("part").exists());
    let missing = get(&["/missing"]);
    assert_eq!(
        (missing.status.code(), &missing.stdout[..], &missing.stderr[..]),
        (Some(1), &b""[..], &b"ringside: the origin answered 404\n"[..])
    );

    std::fs::write(&file, credential(cluster[1].configure("cluster.secret = 'the secret of another cluster'")))
        .unwrap();
    assert!(String::from_utf8_lossy(&get(&["/clip"]).stderr).contains("does not trust"));
}

#[tokio::test]
async fn a_program_can_run_a_node_stop_it_and_start_it_again() {
    let origin = Origin::start();
    let clip = origin.file("/clip", CHUNK);
    let template = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    let config = Config::load(template.config()).unwrap();
    for expected in ["miss", "hit"] {
        let node = ringside::Node::start(config.clone()).unwrap();
        node.ready().await;
        assert_eq!((node.http_addresses(), node.peer_address()), (&[template.http][..], None));
        assert_eq!(template.get("/clip").has_body(&clip).header("x-cache"), expected);
        template.await_metric("zone_chunks", 1);
        node.stop().await;
        eventually("the ports are closed", || connect(template.http).is_err() && connect(template.admin).is_err());
    }
}

#[tokio::test]
async fn a_client_cannot_read_outside_a_sites_prefix() {
    let origin = Origin::start();
    let cluster = Cluster::start(1, &origin, "sites.media.path_prefix = '/public'");
    let client = Client::connect(&[cluster[0].peer], &credential(&cluster[0])).await.unwrap();
    for path in ["/private/key", "/publicity", "/public/../private/key"] {
        assert!(
            matches!(client.get("media", path, ..).await, Err(ClientError::Origin { status: 400 | 404, .. })),
            "{path}"
        );
    }
    assert!(origin.requests().is_empty());
}
