//! Holds the wire format to the frames in `proto/frames.txt`, which other implementations rely on.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    format::{
        PeerKey,
        Protocol::V1,
        frame::{self, HEADER_LEN, Header},
        message::*,
    },
    object::*,
};

const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/proto/frames.txt");
pub const SENDER: PeerKey =
    PeerKey(*b"\x01\x02\x03\x04\x05\x06\x07\x08\x09\x0a\x0b\x0c\x0d\x0e\x0f\x10\x11\x12\x13\x14");
pub const SEQUENCE: u64 = 258;
const ISSUER: Issuer = Issuer([0xa1; 8]);
const VERSION: Version = Version { id: [0xb1; 16], resumable: true };

pub fn key(path: &str) -> ObjectKey {
    ObjectKey::new("media", Name::Path(path))
}

fn purge_vector() -> PurgeVector {
    let mut purge_vector = PurgeVector::default();
    purge_vector.advance(Issuer([0xa2; 8]), 300);
    purge_vector.advance(ISSUER, 7);
    purge_vector
}

fn profile(advertise: Option<&str>) -> Profile {
    Profile {
        name: "a".into(),
        advertise: advertise.map(|address| address.parse().unwrap()),
        incarnation: 0x1122_3344_5566_7788,
        weight: 1.5,
        replicas: 2,
        is_settled: false,
        is_joining: false,
        domain: Default::default(),
        leaving: false,
        sites: vec![site("media", Naming::Path { keep_query: true }, true)],
        card: Card::default(),
    }
}

fn site(name: &str, naming: Naming, storing: bool) -> SiteProfile {
    SiteProfile {
        name: name.into(),
        space: name.into(),
        naming,
        chunk_size: 1 << 20,
        storing,
        assignment: if naming == Naming::Id { "0:1 worker:3" } else { "" }.into(),
    }
}

fn hello(profile: Profile, seen: PurgeVector) -> Hello {
    Hello { profile: Arc::new(profile), seen, roster: [0xc1; 8] }
}

pub fn meta() -> ObjectMeta {
    ObjectMeta {
        key: key("/clip.mp4"),
        version: VERSION,
        status: 200,
        headers: [("content-type", "video/mp4"), ("etag", "\"v1\"")].into_iter().collect(),
        length: Some(5_000_000),
        variant: None,
        freshness: Freshness {
            live_ms: None,
            requested_ms: 1_700_000_000_000,
            latency_ms: 0,
            initial_age: 1,
            lifetime: 3600,
            while_revalidating: 30,
            if_error: 60,
            if_unreachable: 86_400,
            public: false,
        },
        purge_vector: purge_vector(),
        verification: Verification::NotRequired,
        is_from_head: false,
    }
}

pub fn sent(meta: ObjectMeta) -> SentMeta {
    SentMeta { meta: meta.into(), sent_ms: 1_700_000_005_000 }
}

pub fn samples() -> Vec<(&'static str, Message)> {
    let get = |request, want, mode, version| {
        Message::Get(Get::Object(ObjectGet { site: "media".into(), request: Arc::new(request), want, mode, version }))
    };
    let plain = || Request::internal(key("/clip.mp4"));
    let from = |client: &str| Request {
        headers: [("accept-language", "en")].into_iter().collect(),
        client: Some(client.parse().unwrap()),
        ..plain()
    };
    let failed = |kind| Message::Pong(Pong::Failed(Failure::new(kind, "why")));
    let found = |meta, result| Message::Put(Put::Meta { meta: sent(meta), result });
    let purge = |number, target| Purge { issuer: ISSUER, number, issued: 1_700_000_000, target, is_soft: false };

    let sites = vec![site("assets", Naming::Id, true), site("world", Naming::Tile { block: 4 }, false)];
    let card = Card {
        endpoint: Some("https://a.example/".into()),
        country_code: Some("DE".into()),
        city: None,
        coordinates: Some([52.5, 13.25]),
        extra: Some("x".into()),
    };
    let leaving = Profile { leaving: true, sites, card, ..profile(Some("[2001:db8::1]:3336")) };
    let contact = Contact { key: SENDER, address: "192.0.2.1:3336".parse().unwrap(), profile: Arc::new(profile(None)) };
    let unknown_length = ObjectMeta { version: Version { id: [0xb2; 16], resumable: false }, length: None, ..meta() };
    let variant = ObjectMeta {
        headers: [("vary", "Accept-Language")].into_iter().collect(),
        variant: ObjectMeta::variant_of(
            &[("vary", "Accept-Language")].into_iter().collect(),
            &from("192.0.2.7").headers,
        ),
        ..meta()
    };
    let derived = Version::derived(&key("/clip.mp4"), &[&5_000_000u64.to_be_bytes(), b"\"v1\"", b"", &[0; 16]]);
    let hash = || Box::new([0xd1; 32]);
    let chunks = vec![(0, Checksum([0xe0; 32])), (4, Checksum([0xe4; 32]))];
    let purges = vec![
        purge(8, Target::Object(key("/clip.mp4"))),
        purge(9, Target::Prefix(key("/films/"))),
        purge(10, Target::Space("media".into())),
    ];
    let area = TileArea { tiles: Tiles { level: 12, rows: 1400..1451, columns: 7..8 }, levels: [0, 12] };
    let tiles = Target::Tiles { space: "world".into(), block: 4, areas: [area].into() };
    let between = Want::Between { start: 1 << 20, end: 5 << 30 };

    vec![
        ("ping", Message::Ping(hello(profile(Some("192.0.2.1:3336")), purge_vector()))),
        ("ping-leaving", Message::Ping(hello(leaving, PurgeVector::default()))),
        ("pong-hello", Message::Pong(Pong::Hello(hello(profile(None), purge_vector())))),
        ("pong-working", Message::Pong(Pong::Working)),
        ("pong-done", Message::Pong(Pong::Done)),
        ("pong-miss", Message::Pong(Pong::Miss)),
        ("pong-pass", Message::Pong(Pong::Pass)),
        ("pong-failed-unreachable", failed(FailureKind::Unreachable)),
        ("pong-failed-timeout", failed(FailureKind::Timeout)),
        ("pong-failed-bad-reply", failed(FailureKind::BadReply)),
        ("pong-failed-status", failed(FailureKind::Status(507))),
        ("pong-failed-overloaded", failed(FailureKind::Overloaded)),
        ("pong-failed-changed", failed(FailureKind::Changed)),
        ("pong-failed-not-cached", failed(FailureKind::NotCached)),
        ("pong-refused", Message::Pong(Pong::Refused("why".into()))),
        ("pong-wanted", Message::Pong(Pong::Wanted(vec![0, 250, 251, 65_536]))),
        ("pong-seen", Message::Pong(Pong::Seen(purge_vector()))),
        ("pong-members", Message::Pong(Pong::Members(vec![contact]))),
        ("get-object-head", get(plain(), Want::Head, Mode::Fill, VersionRule::Current)),
        ("get-object-whole", get(plain(), Want::Whole, Mode::Fill, VersionRule::Current)),
        ("get-object-from", get(from("192.0.2.7"), Want::From(1000), Mode::Fill, VersionRule::MetaIf(VERSION))),
        ("get-object-between", get(plain(), between, Mode::CachedOnly, VersionRule::Exactly(VERSION))),
        ("get-object-last", get(from("2001:db8::7"), Want::Last(500), Mode::Fill, VersionRule::Current)),
        ("get-holds-id", Message::Get(Get::Holds(ObjectKey::new("assets", Name::Id(123))))),
        (
            "get-holds-tile",
            Message::Get(Get::Holds(ObjectKey::new("world", Name::Tile { level: 5, row: 8, column: 4 }))),
        ),
        ("get-purges", Message::Get(Get::Purges { after: purge_vector() })),
        ("get-head", Message::Get(Get::Meta(ObjectKey::new("assets", Name::Id(123))))),
        (
            "get-seed",
            Message::Get(Get::Seed(vec![ObjectKey::new("world", Name::Tile { level: 5, row: 8, column: 4 })])),
        ),
        ("pong-seeded", Message::Pong(Pong::Seeded { fetched: true })),
        ("get-chunks", Message::Get(Get::Chunks(key("/clip.mp4")))),
        (
            "pong-chunks",
            Message::Pong(Pong::Chunks(Some(Holding {
                length: Some(5_000_000),
                chunk_size: 1 << 20,
                chunks: vec![0..2, 4..5],
            }))),
        ),
        ("get-members", Message::Get(Get::Members)),
        ("put-head-hit", found(ObjectMeta { version: derived, ..meta() }, CacheResult::Hit)),
        ("put-head-miss", found(unknown_length, CacheResult::Miss)),
        (
            "put-head-pending",
            found(ObjectMeta { verification: Verification::Pending(hash()), ..meta() }, CacheResult::Pending),
        ),
        (
            "put-head-revalidated",
            found(
                ObjectMeta {
                    verification: Verification::Verified(Box::new(Proof {
                        key: [0xd2; 32],
                        marks: vec![0xd3; 40].into(),
                    })),
                    ..meta()
                },
                CacheResult::Revalidated,
            ),
        ),
        ("put-head-stale", found(variant, CacheResult::Stale)),
        ("put-head-pass", found(ObjectMeta { status: 403, length: Some(0), ..meta() }, CacheResult::Pass)),
        ("put-bytes", Message::Put(Put::Bytes(65_536))),
        ("put-offer", Message::Put(Put::Offer { meta: sent(meta()), chunk_size: 1 << 20, chunks })),
        ("delete-purges", Message::Delete(Delete::Purges { after: purge_vector(), purges })),
        ("delete-tiles", Message::Delete(Delete::Purges { after: purge_vector(), purges: vec![purge(8, tiles)] })),
        ("delete-superseded", Message::Delete(Delete::Superseded { key: key("/clip.mp4"), version: VERSION })),
    ]
}

fn golden() -> BTreeMap<String, Vec<u8>> {
    frames_in(FILE)
}

pub fn frames_in(file: &str) -> BTreeMap<String, Vec<u8>> {
    let text = crate::text::read(file.as_ref()).unwrap();
    let (mut frames, mut name) = (BTreeMap::<_, Vec<u8>>::new(), "");
    for (_, line) in crate::text::entries(&text) {
        match line.strip_suffix(':') {
            Some(title) => name = title,
            None => frames.entry(name.to_owned()).or_default().extend(hex::decode(line.replace(' ', "")).unwrap()),
        }
    }
    frames
}

#[test]
fn every_message_encodes_to_its_golden_frame() {
    let (mut golden, mut wrong) = (golden(), String::new());
    for (name, message) in samples() {
        let frame = frame::encode(V1, SENDER, SEQUENCE, &message, None);
        if golden.remove(name).as_ref() != Some(&frame) {
            wrong += &format!("{name}:\n  {}\n", hex::encode(frame));
        }
    }
    assert!(wrong.is_empty(), "these frames are missing from proto/frames.txt, or differ:\n{wrong}");
    assert!(golden.is_empty(), "no message for {:?}", golden.keys());
}

#[test]
fn every_golden_frame_decodes_to_its_message() {
    let golden = golden();
    for (name, message) in samples() {
        let (header, payload) = golden[name].split_first_chunk().unwrap();
        let header = Header::parse(V1, header).unwrap();
        assert_eq!((header.sender, header.sequence, header.payload_len), (SENDER, SEQUENCE, payload.len()), "{name}");
        assert_eq!(header.decode(payload).unwrap().0, message, "{name}");
    }
}

#[test]
fn fields_that_a_later_version_appends_to_a_golden_frame_are_ignored() {
    let golden = golden();
    for (name, message) in samples() {
        let (header, payload) = golden[name].split_first_chunk::<HEADER_LEN>().unwrap();
        let (mut header, payload) = (*header, [payload, b"later"].concat());
        header[30..34].copy_from_slice(&(payload.len() as u32).to_be_bytes());
        header[34..].copy_from_slice(&crc32fast::hash(&payload).to_be_bytes());
        assert_eq!(Header::parse(V1, &header).unwrap().decode(&payload).unwrap().0, message, "{name}");
    }
}
