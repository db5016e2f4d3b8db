//! Version 2: its golden frames, and what becomes of extensions that this node does not know.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    Protocol::{V1, V2},
    frame::{self, FrameError, HEADER_LEN, Header},
    message::*,
    v1::golden::{SENDER, SEQUENCE, frames_in, key, meta, samples, sent},
    *,
};
use crate::object::*;

fn payload(protocol: Protocol, message: &Message) -> Vec<u8> {
    frame::encode(protocol, SENDER, SEQUENCE, message, None).split_off(HEADER_LEN)
}

/// Decodes `message` as a later version would send it, with `trailer` after its own extensions.
fn extended(message: &Message, trailer: &[u8]) -> Result<Message, FrameError> {
    let mut frame = [&frame::encode(V2, SENDER, SEQUENCE, message, None), trailer].concat();
    let (header, payload) = frame.split_first_chunk_mut::<HEADER_LEN>().unwrap();
    header[30..34].copy_from_slice(&(payload.len() as u32).to_be_bytes());
    header[34..].copy_from_slice(&crc32fast::hash(payload).to_be_bytes());
    Ok(Header::parse(V2, header)?.decode(payload)?.0)
}

fn purges(targets: impl IntoIterator<Item = Target>) -> Message {
    let purge =
        |(number, target)| Purge { issuer: Issuer([0xa1; 8]), number, issued: 1_700_000_000, target, is_soft: false };
    Message::Delete(Delete::Purges { after: PurgeVector::default(), purges: (1..).zip(targets).map(purge).collect() })
}

fn space() -> Target {
    Target::Space("media".into())
}

fn unknown() -> Target {
    Target::Unknown { space: "media".into(), extensions: [(249, Bytes::from("news"))].into() }
}

fn soft_tag() -> Message {
    let target = Target::Tag { space: "media".into(), tag: "news".into() };
    let purge = Purge { issuer: Issuer([0xa1; 8]), number: 1, issued: 1_700_000_000, target, is_soft: true };
    Message::Delete(Delete::Purges { after: PurgeVector::default(), purges: vec![purge] })
}

fn slow_meta() -> ObjectMeta {
    ObjectMeta { freshness: Freshness { latency_ms: 300, ..meta().freshness }, ..meta() }
}

fn found(meta: ObjectMeta) -> Message {
    Message::Put(Put::Meta { meta: sent(meta), result: CacheResult::Hit })
}

#[test]
fn everything_new_in_version_2_has_its_golden_frame() {
    let clock = ClockReading { now_ms: 1_700_000_005_000, least_offset_ms: Some(-3) };
    let Message::Ping(mut settled) = samples().swap_remove(0).1 else { unreachable!() };
    Arc::make_mut(&mut settled.profile).is_settled = true;
    let Message::Ping(mut joining) = samples().swap_remove(0).1 else { unreachable!() };
    let profile = Arc::make_mut(&mut joining.profile);
    (profile.is_joining, profile.domain) = (true, Domain::Named("eu-west-1a".into()));
    let small = |bytes| {
        let meta = sent(ObjectMeta { length: Some(4), ..meta() });
        SmallCopy { meta, checksum: Checksum([0xd1; 32]), bytes }
    };
    let busy = Failure { retry_after: Some(7), ..Failure::new(FailureKind::Status(429), "why") };
    let sent = Some(Box::new(Trail { chunks: 1..3, sum: [0xd1; 32] }));
    let renamed = Failure { sent, detail: "why".into(), ..Failure::renamed() };
    let samples = [
        ("pong-failed-sent", Message::Pong(Pong::Failed(renamed)), None),
        ("ping-settled", Message::Ping(settled), None),
        ("ping-joining-domain", Message::Ping(joining), None),
        ("delete-member", Message::Delete(Delete::Member("node-a".into())), None),
        ("put-batch", Message::Put(Put::Batch(vec![small(Some("tile".into())), small(None)])), None),
        ("delete-unknown-purge", purges([Target::Object(key("/clip.mp4")), unknown()]), None),
        ("ping-clock", samples().swap_remove(0).1, Some(clock)),
        ("put-head-latency", found(slow_meta()), None),
        (
            "put-head-live",
            found(ObjectMeta { freshness: Freshness { live_ms: Some(500), ..meta().freshness }, ..meta() }),
            None,
        ),
        ("delete-soft-tag", soft_tag(), None),
        (
            "delete-listed",
            Message::Delete(Delete::Listed { playlist: key("/clip.mp4"), folders: vec!["/".into()] }),
            None,
        ),
        ("put-head-from-head", found(ObjectMeta { is_from_head: true, ..meta() }), None),
        ("pong-failed-retry-after", Message::Pong(Pong::Failed(busy)), None),
    ];
    let golden = frames_in(concat!(env!("CARGO_MANIFEST_DIR"), "/proto/frames-2.txt"));
    assert_eq!(golden.len(), samples.len());
    for (name, message, clock) in samples {
        assert_eq!(hex::encode(frame::encode(V2, SENDER, SEQUENCE, &message, clock)), hex::encode(&golden[name]));
        let (header, payload) = golden[name].split_first_chunk().unwrap();
        assert_eq!(Header::parse(V2, header).unwrap().decode(payload).unwrap(), (message, clock));
    }
}

#[test]
fn every_message_has_the_body_that_it_has_in_version_1() {
    for (name, message) in samples() {
        assert_eq!(payload(V2, &message), payload(V1, &message), "{name}");
    }
    assert_eq!(payload(V1, &found(slow_meta())), payload(V1, &found(meta())));
    assert_eq!(payload(V1, &soft_tag()), payload(V1, &purges([space()])));
    assert_eq!(payload(V1, &purges([unknown()])), payload(V1, &purges([space()])));
}

#[test]
fn an_unknown_extension_of_a_frame_is_skipped_or_refused_as_its_tag_says() {
    for (name, message) in samples().into_iter().chain([("latency", found(slow_meta()))]) {
        // The payload, metadata, a profile, a site, and a kind of part that does not exist yet.
        for part in [0, 1, 2, 3, 99] {
            assert_eq!(extended(&message, &[part, 0, 100, 2, 7, 7]).unwrap(), message, "{name}");
            let refused = extended(&message, &[part, 0, 101, 2, 7, 7]);
            assert!(matches!(refused, Err(FrameError::UnknownExtension(101))), "{name}");
        }
    }
}

#[test]
fn an_unknown_extension_of_a_record_is_skipped_or_reported_as_its_tag_says() {
    let record = || JournalRecord::Meta(Arc::new(slow_meta()));
    let mut payload = Vec::new();
    encode_record(&record(), &mut payload);
    assert_eq!(encoded_len(&record()), payload.len());
    let with = |trailer: &[u8]| decode_record(&[&payload, trailer].concat()).unwrap();
    assert_eq!(with(&[1, 0, 100, 1, 7]), Decoded::Understood(record()));
    assert_eq!(with(&[1, 0, 101, 1, 7]), Decoded::Unsupported(record()));
}

#[test]
fn an_unknown_kind_of_purge_covers_its_space_and_is_passed_on_whole() {
    let object = || Target::Object(key("/clip.mp4"));
    let trailer = b"\x04\x01\xf9\x04news";
    let received = extended(&purges([object(), space(), object()]), trailer).unwrap();
    assert_eq!(received, purges([object(), unknown(), object()]));
    assert!(payload(V2, &received).ends_with(trailer));

    let Message::Delete(Delete::Purges { purges: received, .. }) = received else { unreachable!() };
    let tombstones = crate::store::Tombstones::default();
    tombstones.add(&received);
    let is_purged = |key| tombstones.is_key_purged(&key, &PurgeVector::default());
    assert_eq!([is_purged(key("/other")), is_purged(ObjectKey::new("media2", Name::Id(1)))], [true, false]);

    let (record, mut logged) = (PurgeRecord::Purge(received[1].clone()), Vec::new());
    encode_record(&record, &mut logged);
    assert_eq!(decode_record(&logged).unwrap(), Decoded::Understood(record));
}

#[test]
fn a_purge_that_cannot_be_passed_on_whole_is_widened() {
    let object = purges([Target::Object(key("/clip.mp4"))]);
    assert_eq!(extended(&object, &[4, 0, 100, 0]).unwrap(), object);
    assert_eq!(extended(&object, &[4, 0, 101, 0]).unwrap(), purges([space()]));
    let huge = [&b"\x04\x00\x65\xfc\x01\x00\x01\x00"[..], &[0; 65_537]].concat();
    assert_eq!(extended(&purges([space()]), &huge).unwrap(), purges([space()]));
}

#[test]
fn malformed_extensions_are_refused() {
    let too_long = b"\x00\x00\x64\xfd\xff\xff\xff\xff\xff\xff\xff\x7f";
    let (repeated, empty_latency) = ([0, 0, 100, 0, 0, 0, 100, 0], [1, 0, 2, 0]);
    for trailer in [&[0][..], &[0, 0, 100], &[0, 0, 100, 2, 7], too_long, &repeated, &empty_latency] {
        assert!(matches!(extended(&found(meta()), trailer), Err(FrameError::Malformed(_))), "{trailer:?}");
    }
}
