//! Bad frames, built byte by byte from `proto/peer.md`.

use std::sync::Arc;

use futures_util::FutureExt;
use rcgen::{ExtendedKeyUsagePurpose::ClientAuth, PublicKeyData};
use sha1::{Digest, Sha1};

use crate::support::{
    certificates::{Authority, Issued},
    *,
};

const PING: u8 = 1;
const PONG: u8 = 2;
const GET: u8 = 3;
const PUT: u8 = 4;
const DELETE: u8 = 5;
const MEMBERS: &[u8] = &[3];
const ALL_PURGES: &[u8] = &[2, 0];

/// `Purges` with an empty `after` and one purge: issuer, number 1, time 0, the space "media".
const PURGE_ALL: &[u8] = b"\x00\x00\x01issuer12\x01\x00\x02\x05media";

/// The variants of a PONG.
const DONE: u8 = 2;
const REFUSED: u8 = 6;
const SEEN: u8 = 8;
const LISTED: u8 = 9;

struct Caller {
    connection: quinn::Connection,
    key: [u8; 20],
    version: u8,
}

impl Caller {
    async fn connect(node: &Node, authority: &Authority, identity: Issued) -> Self {
        Self::offering(&["ringside"], node, authority, identity).await
    }

    async fn offering(protocols: &[&str], node: &Node, authority: &Authority, identity: Issued) -> Self {
        let mut tls = authority.client_config(Some(&identity));
        tls.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
        let config =
            quinn::ClientConfig::new(Arc::new(quinn::crypto::rustls::QuicClientConfig::try_from(tls).unwrap()));
        let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
        let connection = endpoint.connect_with(config, node.peer, "ringside").unwrap().await.unwrap();
        let handshake = connection.handshake_data().unwrap().downcast::<quinn::crypto::rustls::HandshakeData>();
        let version = if handshake.unwrap().protocol.unwrap() == b"ringside/2" { 2 } else { 1 };
        Self { connection, version, key: Sha1::digest(identity.key.subject_public_key_info()).into() }
    }

    fn frame(&self, kind: u8, sequence: u64, payload: &[u8]) -> Vec<u8> {
        let (length, crc) = ((payload.len() as u32).to_be_bytes(), crc32fast::hash(payload).to_be_bytes());
        [&[self.version][..], &self.key, &[kind], &sequence.to_be_bytes(), &length, &crc, payload].concat()
    }

    /// The variant of the PONG that answers `frame`, if any does, and the rest of it as text.
    async fn call(&self, frame: &[u8]) -> Option<(u8, Vec<u8>)> {
        let (mut send, mut receive) = self.connection.open_bi().await.unwrap();
        send.write_all(frame).await.unwrap();
        let _ = send.finish();
        let answer = receive.read_to_end(1 << 20).await.unwrap();
        assert!(answer.first().is_none_or(|&version| version == self.version));
        Some((*answer.get(38)?, answer[39..].to_vec()))
    }

    async fn is_refused(&self, frame: &[u8], reason: &str) {
        let (variant, text) = self.call(frame).await.unwrap();
        let text = String::from_utf8_lossy(&text);
        assert!(variant == REFUSED && text.contains(reason), "{variant} {text:?}");
    }
}

fn start(origin: &Origin, authority: &Authority) -> Node {
    let mut node = Node::new("a", [127, 0, 0, 1].into(), &origin.url());
    node.join(&[]).trust(authority).run();
    node
}

fn changed(mut frame: Vec<u8>, at: usize, byte: u8) -> Vec<u8> {
    frame[at] = if frame[at] == byte { !byte } else { byte };
    frame
}

#[tokio::test]
async fn a_bad_frame_ends_its_own_stream_only() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let node = start(&origin, &authority);
    let peer = Caller::connect(&node, &authority, authority.issue("peer")).await;
    let members = |sequence| peer.frame(GET, sequence, MEMBERS);

    peer.is_refused(&changed(members(1), 0, 9), "protocol version 9 met version 1").await;
    node.await_problem("protocol version 9");
    peer.is_refused(&changed(members(2), 5, 0), "not the connection's").await;
    peer.is_refused(&changed(members(3), 30, 0x7f), "over the limit").await;
    peer.is_refused(&changed(members(4), 35, 0), "checksum").await;
    peer.is_refused(&peer.frame(77, 5, MEMBERS), "unknown frame type").await;
    peer.is_refused(&peer.frame(PING, 6, b"\xfd\xff\xff\xff\xff\xff\xff\xff\x7f"), "malformed").await;
    assert_eq!(peer.call(&members(7)[..20]).await, None);
    assert_eq!((node.metric("refused_frames_total"), node.metric("refused_peers_total")), (6, 2));

    let mut random = fastrand::Rng::with_seed(3);
    for sequence in 100..600 {
        let payload: Vec<_> =
            (0..random.usize(..60)).map(|_| if random.bool() { random.u8(..4) } else { random.u8(..) }).collect();
        peer.call(&peer.frame(random.u8(1..=5), sequence, &payload)).await;
    }
    assert_eq!(peer.call(&members(8)).await.unwrap().0, LISTED);
}

#[tokio::test]
async fn the_highest_common_version_is_agreed_and_an_unknown_extension_is_handled_as_its_tag_says() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let node = start(&origin, &authority);
    let offered = ["ringside/3", "ringside", "ringside/2"];
    let peer = Caller::offering(&offered, &node, &authority, authority.issue("peer")).await;
    assert_eq!(peer.version, 2);
    // The extension is of the payload, and holds two bytes.
    let members = |tag| [MEMBERS, &[0, 0, tag, 2, 7, 7]].concat();
    assert_eq!(peer.call(&peer.frame(GET, 1, &members(100))).await.unwrap().0, LISTED);
    peer.is_refused(&peer.frame(GET, 2, &members(101)), "needs extension 101").await;
    peer.is_refused(&peer.frame(GET, 3, &members(100)[..6]), "malformed").await;
    peer.is_refused(&changed(peer.frame(GET, 4, MEMBERS), 0, 1), "protocol version 1 met version 2").await;
    assert_eq!(peer.call(&peer.frame(GET, 5, MEMBERS)).await.unwrap().0, LISTED);

    let old = Caller::connect(&node, &authority, authority.issue("old")).await;
    assert_eq!((old.version, old.call(&old.frame(GET, 1, &members(101))).await.unwrap().0), (1, LISTED));
}

#[tokio::test]
async fn only_version_1_says_done_after_the_last_byte_of_a_known_length() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let clip = origin.file("/clip", 100);
    let node = start(&origin, &authority);
    node.get("/clip").has_body(&clip);
    // The site, the key, no fields and no client, and then `Whole`, `Fill` and `Current`.
    let get = b"\x00\x05media\x0cmedia\x00\x00/clip\x00\x00\x01\x00\x00";
    for (protocol, expected) in [("ringside", Some((PONG, &[DONE][..]))), ("ringside/2", None)] {
        let peer = Caller::offering(&[protocol], &node, &authority, authority.issue("peer")).await;
        let (_, answer) = peer.call(&peer.frame(GET, 1, get)).await.unwrap();
        let rest = &answer[memchr::memmem::find(&answer, &clip).unwrap() + clip.len()..];
        assert_eq!((!rest.is_empty()).then(|| (rest[21], &rest[38..])), expected);
    }
}

#[tokio::test]
async fn an_unknown_kind_of_purge_empties_its_site_and_is_passed_on_after_a_restart() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let clip = origin.file("/clip", 100);
    let mut node = start(&origin, &authority);
    node.get("/clip").has_body(&clip);
    let peer = Caller::offering(&["ringside/2"], &node, &authority, authority.issue("peer")).await;
    // Issued in 2106, since an old purge would be compacted into one of its whole site.
    let whole_site = b"\x00\x00\x01issuer12\x01\xfc\xff\xff\xff\xff\x02\x05media";
    let purge = [whole_site, &b"\x04\x00\x65\x04news"[..]].concat();
    assert_eq!(peer.call(&peer.frame(DELETE, 1, &purge)).await.unwrap().0, SEEN);
    assert_eq!(node.get("/clip").has_body(&clip).header("x-cache"), "miss");

    node.kill().run();
    for (protocol, expected) in [("ringside/2", &purge[..]), ("ringside", whole_site)] {
        let peer = Caller::offering(&[protocol], &node, &authority, authority.issue("other")).await;
        let (variant, rest) = peer.call(&peer.frame(GET, 1, ALL_PURGES)).await.unwrap();
        assert_eq!([&[variant], &rest[..]].concat(), expected);
    }
}

#[tokio::test]
async fn a_replayed_frame_does_nothing() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let clip = origin.file("/clip", 100);
    let node = start(&origin, &authority);
    let peer = Caller::connect(&node, &authority, authority.issue("peer")).await;
    let purge = peer.frame(DELETE, 1, PURGE_ALL);
    assert_eq!(peer.call(&purge).await.unwrap().0, SEEN);
    node.get("/clip").has_body(&clip);

    peer.is_refused(&purge, "replayed").await;
    // Under a new sequence, the purge's own number shows that it is an old one.
    assert_eq!(peer.call(&peer.frame(DELETE, 2, PURGE_ALL)).await.unwrap().0, SEEN);
    node.get("/clip").has_body(&clip);
    assert_eq!((node.metric("purge_log_records"), origin.requests().len()), (1, 1));
}

#[tokio::test]
async fn a_read_only_client_may_not_put_or_delete() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let node = start(&origin, &authority);
    let reader = Caller::connect(&node, &authority, authority.issue_for("reader", vec![ClientAuth])).await;
    reader.is_refused(&reader.frame(DELETE, 1, PURGE_ALL), "read-only").await;
    reader.is_refused(&reader.frame(PUT, 2, &[1, 0]), "read-only").await;
    assert_eq!(reader.call(&reader.frame(GET, 3, MEMBERS)).await.unwrap().0, LISTED);
    assert_eq!((node.metric("purge_log_records"), node.metric("refused_frames_total")), (0, 2));
}

#[tokio::test]
async fn the_stream_limit_starts_low_and_grows_with_the_streams_that_are_open() {
    let (origin, authority) = (Origin::start(), Authority::new());
    let node = start(&origin, &authority);
    let unused = Caller::connect(&node, &authority, authority.issue("idle")).await;
    let granted: Vec<_> = std::iter::from_fn(|| unused.connection.open_bi().now_or_never()).collect();
    assert_eq!(granted.len(), 32);

    // Each is answered in full but left open, as by a relay whose client is slow.
    let peer = Caller::connect(&node, &authority, authority.issue("peer")).await;
    let mut held = Vec::new();
    for sequence in 0..500 {
        let opened = tokio::time::timeout(TIMEOUT, peer.connection.open_bi()).await;
        let (mut send, mut receive) = opened.expect("the node grants no more streams").unwrap();
        send.write_all(&peer.frame(GET, sequence, MEMBERS)).await.unwrap();
        assert_eq!(receive.read_to_end(1 << 20).await.unwrap()[38], LISTED);
        held.push(send);
    }
}
