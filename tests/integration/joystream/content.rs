//! The content type comes from the bytes, and no upload can run script.

use super::*;

/// Starts with `magic`, and is several chunks long.
fn file(magic: &[u8]) -> Vec<u8> {
    [magic, &[b' '; 2 * CHUNK]].concat()
}

/// The replies of each node to a cold range far from the start, and then to a GET that hits.
fn replies(network: &Network, cluster: &Cluster, id: u64, bytes: &[u8], subtitle_type: Option<&str>) -> Vec<Response> {
    let path = network.put(id, bytes);
    network.squid.edit(|catalogue| catalogue.object(id).subtitle_type = subtitle_type.map(Into::into));
    let mut replies: Vec<_> = cluster.iter().map(|node| expect(node.get_range(&path, "-10"), 206, &[])).collect();
    warm(cluster, &path, bytes);
    for node in cluster.iter() {
        let hit = node.get(&path);
        expect(head(node, &path), 200, &[("content-type", &hit.header("content-type"))]);
        replies.push(hit);
    }
    replies.iter().for_each(|reply| assert_eq!(reply.header("x-content-type-options"), "nosniff"));
    replies
}

fn media_type(reply: &Response) -> String {
    reply.header("content-type").split(';').next().unwrap().into()
}

#[test]
fn the_type_is_sniffed_with_the_subtitle_type_as_fallback() {
    let network = Network::start(1);
    let cluster = network.cluster(ONLY_WHAT_IS_ASKED);
    network.storage[0].script(|_, reply| _ = reply.set("content-type", "text/html"));
    let rows: [(&[u8], Option<&str>, &str); 18] = [
        (b"\0\0\0\x18ftypXAVC\0\0\x02\0XAVCmp42", None, "video/mp4"),
        (b"\0\0\0\x18ftypiso8\0\0\x02\0iso8mp41", None, "video/mp4"),
        (b"\0\0\0\x18ftypisom\0\0\x02\0isomiso2", None, "video/mp4"),
        (b"\0\0\0\x18ftypM4V \0\0\x02\0isomiso2", None, "video/x-m4v"),
        (b"\0\0\0\x14ftypqt  \0\0\x02\0qt  ", None, "video/quicktime"),
        (
            b"\x1a\x45\xdf\xa3\x9f\x42\x86\x81\x01\x42\xf7\x81\x01\x42\xf2\x81\x04\x42\xf3\x81\x08\x42\x82\x84webm",
            None,
            "video/webm",
        ),
        (
            b"\x1a\x45\xdf\xa3\xa3\x42\x86\x81\x01\x42\xf7\x81\x01\x42\xf2\x81\x04\x42\xf3\x81\x08\x42\x82\x88matroska",
            None,
            "video/x-matroska",
        ),
        (b"ID3\x04\0\0\0\0\0\0\xff\xfb\x90", None, "audio/mpeg"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF", None, "image/jpeg"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", Some("text/vtt"), "image/png"),
        (b"RIFF\0\0\x02\0WEBPVP8 ", None, "image/webp"),
        (b"GIF89a", None, "image/gif"),
        (b"WEBVTT\n", Some("text/vtt"), "text/vtt"),
        (b"WEBVTT\n", Some("text/plain"), "text/plain"),
        (b"WEBVTT\n", None, "application/octet-stream"),
        (b"1\n", Some("text/srt"), "application/octet-stream"),
        (b"1\n", Some("video/mp4"), "application/octet-stream"),
        (b"1\n", Some("text/vtt\r\nx-injected: 1"), "application/octet-stream"),
    ];
    for (id, (magic, subtitle_type, expected)) in (1..).zip(rows) {
        for reply in replies(&network, &cluster, id, &file(magic), subtitle_type) {
            assert_eq!(media_type(&reply), expected, "object {id}");
        }
    }
}

#[test]
fn uploaded_markup_is_sandboxed_and_never_html() {
    let network = Network::start(1);
    let cluster = network.cluster(ONLY_WHAT_IS_ASKED);
    let rows = [
        ("<!DOCTYPE html><script>1</script>", None),
        ("<html><script>1</script>", Some("text/html")),
        ("words, then <script>1</script>", Some("text/html")),
        ("words", Some("text/javascript")),
        ("words", Some("text/xml")),
        ("<svg xmlns='http://www.w3.org/2000/svg' onload='1'/>", None),
        ("<?xml version='1.0'?><svg xmlns='http://www.w3.org/2000/svg' onload='1'/>", None),
        ("<?xml version='1.0'?><script xmlns='http://www.w3.org/1999/xhtml'>1</script>", None),
    ];
    for (id, (markup, subtitle_type)) in (1..).zip(rows) {
        for reply in replies(&network, &cluster, id, &file(markup.as_bytes()), subtitle_type) {
            let (media_type, policy) = (media_type(&reply), reply.header("content-security-policy"));
            assert!(!media_type.contains("html") && !media_type.contains("script"), "{markup}: {media_type}");
            assert!(policy.contains("sandbox") && !policy.contains("allow-"), "{markup}: {policy}");
        }
    }
}
