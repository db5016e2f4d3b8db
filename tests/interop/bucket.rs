//! Buckets on MinIO, public and private, read through the cluster by `boto3` and ffmpeg.

use crate::{
    minio::{ACCESS_KEY, Minio, SECRET_KEY},
    run,
    support::*,
    video::frames,
};

/// A bucket that anyone may read behind three nodes, and the start of a script that has a client of each in `nodes`.
fn public_bucket() -> (Minio, Cluster, String) {
    let minio = Minio::start();
    minio.python(
        r#"s3.put_bucket_policy(Bucket='media', Policy='{"Version": "2012-10-17", "Statement": [{"Effect": "Allow", '
            '"Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::media/*"}]}')"#,
    );
    let cluster = Cluster::new(3, &minio.url(), "sites.media.default_ttl = '1h'").run();
    let urls: Vec<_> = cluster.iter().map(|node| format!("http://{}", node.http)).collect();
    (minio, cluster, format!("nodes = [anonymous(url) for url in {urls:?}]\n"))
}

#[test]
fn boto3_downloads_whole_files_and_ranges_and_accepts_their_checksums() {
    let (minio, cluster, nodes) = public_bucket();
    let script = "
import io, random
film = random.Random(1).randbytes(20 << 20)
s3.put_object(Bucket='media', Key='my films/été.mp4', Body=film, ChecksumAlgorithm='CRC32')
name = dict(Bucket='media', Key='my films/été.mp4')
whole = nodes[0].get_object(**name, ChecksumMode='ENABLED')
assert whole['Body'].read() == film
for node in nodes:
    assert node.head_object(**name)['ContentLength'] == len(film)
    part = node.get_object(**name, Range='bytes=3000000-5000000', ChecksumMode='ENABLED')
    assert part['Body'].read() == film[3000000:5000001]
    # This fetches ranges side by side, each with If-Match.
    download = io.BytesIO()
    node.download_fileobj(Fileobj=download, **name)
    assert download.getvalue() == film
";
    minio.python(&(nodes + script));
    assert_eq!(cluster.total("origin_bytes_total"), 20 * MIB);
}

#[test]
fn an_object_that_is_overwritten_within_its_second_is_not_renewed() {
    let (minio, _cluster, nodes) = public_bucket();
    let script = "
name = dict(Bucket='media', Key='live.json')
def write_and_read(body, node):
    s3.put_object(**name, Body=body, CacheControl='no-cache')
    reply = node.get_object(**name)
    assert reply['Body'].read() == body
    return reply['LastModified']
dates = [write_and_read(b'edition %03d' % edition, nodes[edition % 3]) for edition in range(60)]
print(sum(earlier == later for earlier, later in zip(dates, dates[1:])))
";
    let within_a_second: usize = minio.python(&(nodes + script)).trim().parse().unwrap();
    assert!(within_a_second > 0, "no two editions had the same Last-Modified");
}

fn keys(secret: &str, region: &str) -> String {
    format!(
        "sites.media.s3 = {{ region = '{region}', access_key_id = '{ACCESS_KEY}', secret_access_key = '{secret}' }}"
    )
}

#[test]
fn any_key_of_a_private_bucket_is_read_through_three_nodes_and_nothing_else_is() {
    let minio = Minio::start();
    let names = [
        ("a b", "/a%20b"),
        ("a+b", "/a+b"),
        ("c+d", "/c%2Bd"),
        ("100%", "/100%25"),
        ("5%", "/5%"),
        ("%41", "/%2541"),
        ("who?&=#", "/who%3F&=%23"),
        ("été/東京", "/%c3%a9t%C3%A9/%E6%9D%B1%E4%BA%AC"),
        ("ü", "/ü"),
        ("(a)[b]~*!$,;:@'", "/(a)%5Bb%5D~*!$,;:@'"),
    ];
    minio.python(&format!(
        "for key in {:?}: s3.put_object(Bucket='media', Key='films/' + key, Body=key.encode() * 50000)
s3.put_object(Bucket='media', Key='secret', Body=b'outside')",
        names.map(|(key, _)| key)
    ));
    let settings = format!("{}\nsites.media.default_ttl = '1h'", keys(SECRET_KEY, "us-east-1"));
    let cluster = Cluster::new(3, &format!("{}/media/films", minio.url()), &settings).run();
    for node in cluster.iter() {
        for (key, path) in names {
            node.get(&format!("{path}?acl")).has_body(key.repeat(50_000).as_bytes());
        }
        for path in [
            "/missing",
            "/",
            "/?list-type=2",
            "/../secret",
            "/%2e%2e/secret",
            "/..%2fsecret",
            "/..%5csecret",
            "//",
            "/%20",
        ] {
            let (reply, head) = (node.get(path), node.request("HEAD", path, &[]));
            assert!(
                matches!(reply.status, 400 | 404) && head.status == reply.status && !reply.text().contains("media"),
                "{path}"
            );
        }
    }

    // With no bucket in the URL, the first segment names one, and must not list it.
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &minio.url());
    node.configure(&settings).run().get("/media/secret").has_body(b"outside");
    assert_eq!(["/", "/media", "/media/"].map(|path| node.get(path).status), [404; 3]);
}

#[test]
fn a_wrong_secret_or_region_is_named_in_the_status() {
    let minio = Minio::in_region("eu-west-1");
    for (settings, named) in [
        (keys("wrong", "eu-west-1"), "the secret access key is wrong"),
        (keys(SECRET_KEY, "eu-north-1"), "it is in eu-west-1"),
    ] {
        let mut node = Node::new("a", [127, 0, 0, 1].into(), &format!("{}/media", minio.url()));
        assert_eq!(
            node.configure(&settings).configure("sites.media.missing_status = [403]").run().get("/a").status,
            502
        );
        let shown = String::from_utf8(ringside(&["status", "--config", &node.config()]).stdout).unwrap();
        assert!(shown.contains(named), "{shown}");
    }
}

#[test]
fn ffmpeg_plays_a_protected_stream_from_a_private_bucket_with_one_link() {
    let (minio, folder) = (Minio::start(), tempfile::tempdir().unwrap());
    let playlist = folder.path().join("index.m3u8").display().to_string();
    let encode = "-v error -f lavfi -i testsrc2=size=320x180:rate=25:duration=8 -c:v libx264 -preset ultrafast -g 25 -hls_time 1 -hls_playlist_type vod";
    run("ffmpeg", &encode.split(' ').chain([&*playlist]).collect::<Vec<_>>());
    let folder = folder.path();
    minio.python(&format!(
        "for name in os.listdir({folder:?}): s3.upload_file(os.path.join({folder:?}, name), 'media', 'film/' + name)"
    ));
    let settings = format!(
        "{}\nsites.media.default_ttl = '1h'\nsites.media.access = {{ kind = 'jwt', secrets = ['a secret'] }}",
        keys(SECRET_KEY, "us-east-1")
    );
    let cluster = Cluster::new(3, &format!("{}/media", minio.url()), &settings).run();

    let expected = frames(&playlist, 0, 8);
    assert_eq!(expected.len(), 200);
    for node in cluster.iter() {
        let link = run(
            BINARY,
            &["sign", "--config", &node.config(), "--site", "media", "--expires", "1h", "/film/index.m3u8"],
        );
        assert!(link.contains("/token=") && frames(link.trim_end(), 0, 8) == expected, "{link}");
        assert_eq!(node.get("/film/index0.ts").status, 401);
    }
    let size: u64 = files_under(folder).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert_eq!(cluster.total("origin_bytes_total"), size as usize);
}
