//! `boto3` reads a bucket on MinIO through the cluster.

use crate::{minio::Minio, support::*};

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
