//! What must hold for any input to the parsers that this project wrote. `fuzz/run` searches for a breach.

use bytes::Bytes;

use crate::{
    cluster::directory::Listed,
    config::{TileSettings, parse_layer_list},
    format::{
        Decoded, IndexRecord, IndexedFile, encode_record,
        frame::{self, HEADER_LEN, Header},
    },
    object::{Bounds, Checksum, Grid, Headers, Issuer, Name, ObjectKey, ObjectMeta, Projection, Purge, PurgeVector},
    peer::{
        PeerKey, Protocol,
        wire::{Delete, Message, Put},
    },
    server::public::plan::{Plan, parse_ranges, plan},
    site::{
        http::live,
        tiles::{expiry, pmtiles},
    },
    store::{Tombstones, index_file, records, segment, slots::Kind},
    text,
    upstream::directives::Directives,
};

pub struct Target {
    pub name: &'static str,
    /// Panics on a breach.
    pub check: fn(&[u8]),
    /// Where the search begins, and every input that has ever been a breach.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 9] = [
    Target { name: "frames", check: frames, seeds: golden_frames },
    Target { name: "segments", check: segment_record, seeds: segment_records },
    Target { name: "index", check: index_records, seeds: index_files },
    Target {
        name: "ranges",
        check: ranges,
        seeds: || texts(&["range:bytes=0-1,5-,-7\n", "range:bytes=9-9\nif-range:\"a\"\nif-none-match:W/\"a\", *\n"]),
    },
    Target {
        name: "directives",
        check: directives,
        seeds: || {
            texts(&["cache-control:max-age=1, private=\"a,\\\"b\"\n", "cdn-cache-control:s-maxage=5, no-store=?0\n"])
        },
    },
    Target {
        name: "listings",
        check: listings,
        seeds: || {
            texts(&[
                "0102030405060708090a0b0c0d0e0f1011121314 ::1 3336 1.5 17 00 00\n",
                "a http://w/wms?map=b|http://v/ c EPSG:4326 1,2,3,4 256 256 png 18\n",
                "b http://t/{z}/{x}/{-y}.pbf - EPSG:2056 0,0,1e9,5 512 1 pbf 30\n",
            ])
        },
    },
    Target {
        name: "expiry",
        check: expiry_list,
        seeds: || texts(&["\u{feff}3/1/2\r\n\n 30/7/8 \n3/1/3\n", "1\0/\x000\0/\x001\0"]),
    },
    Target {
        name: "playlists",
        check: playlist,
        seeds: || {
            texts(&[
                "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:2,\n../0.ts?a\n#EXT-X-ENDLIST\n",
                "<MPD type='dynamic' minimumUpdatePeriod='P1DT2M0.5S'><BaseURL>v/</BaseURL><Period duration='PT9S'><AdaptationSet>\
                 <SegmentTemplate media='$RepresentationID$$Number%03d$$Time$' startNumber='7' duration='2' timescale='1'>\
                 <SegmentTimeline><S t='1' d='2' r='3'/></SegmentTimeline></SegmentTemplate><Representation id='a' bandwidth='1'>\
                 <SegmentList><SegmentURL media='b'/></SegmentList></Representation></AdaptationSet></Period></MPD>",
            ])
        },
    },
    Target { name: "archives", check: archive, seeds: || vec![smallest_archive(), smallest_archive()[..130].to_vec()] },
];

fn playlist(bytes: &[u8]) {
    let Ok(playlist) = live::parse(bytes, live::url_of("a.test", "/live/index")) else { return };
    assert!(playlist.tracks.iter().map(|track| track.names.len()).sum::<usize>() <= 100_000);
    playlist.tracks.iter().for_each(|track| _ = track.segments().next_back());
}

/// A header, and a directory with one tile and one leaf.
fn smallest_archive() -> Vec<u8> {
    let mut bytes = [&b"PMTiles\x03"[..], &[0; 119], &[2, 0, 5, 1, 0, 9, 9, 1, 0]].concat();
    (bytes[48], bytes[64], bytes[97], bytes[99]) = (99, 99, 1, 1);
    bytes
}

fn archive(bytes: &[u8]) {
    let Ok(header) = pmtiles::Header::parse(bytes) else { return };
    let Ok(plain) = header.inner_compression.unpack(&bytes[pmtiles::HEADER_LEN..], 1 << 16) else { return };
    let Ok(directory) = pmtiles::Directory::parse(&plain) else { return };
    assert!(directory.size() <= plain.len() as u64 * 6);
    for id in [0, 1, 5, pmtiles::tile_id(30, (1 << 30) - 1, 0), u64::MAX] {
        if let Ok(pmtiles::Found::Tile(range) | pmtiles::Found::Leaf(range)) = header.find(&directory, id) {
            assert!(range.start <= range.end);
        }
    }
}

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}

fn golden_frames() -> Vec<Vec<u8>> {
    let frames = [include_str!("../proto/frames.txt"), include_str!("../proto/frames-2.txt")];
    let frames = frames.iter().flat_map(|file| file.split(":\n").skip(1));
    let digits = |frame: &str| {
        frame.lines().take_while(|line| line.starts_with(' ')).flat_map(str::split_whitespace).collect::<String>()
    };
    frames.filter_map(|frame| hex::decode(digits(frame)).ok()).collect()
}

/// A frame that decodes encodes to the same message, and what it carries is safe to act on.
fn frames(input: &[u8]) {
    let Some((header, payload)) = input.split_first_chunk::<HEADER_LEN>() else { return };
    // No search would get past the checksum.
    let mut header = *header;
    header[HEADER_LEN - 4..].copy_from_slice(&crc32fast::hash(payload).to_be_bytes());
    let protocol = if header[0] == 1 { Protocol::V1 } else { Protocol::V2 };
    let decode = |header, payload| Header::parse(protocol, header).and_then(|header| header.decode(payload));
    let Ok((message, clock)) = decode(&header, payload) else { return };
    let encoded = frame::encode(protocol, PeerKey([0; 20]), 0, &message, clock);
    let (header, payload) = encoded.split_first_chunk().expect("a frame has a header");
    let (again, clock) = decode(header, payload).expect("our own frame decodes");
    assert_eq!(frame::encode(protocol, PeerKey([0; 20]), 0, &again, clock), encoded);

    match message {
        Message::Put(Put::Meta { meta, .. } | Put::Offer { meta, .. }) => {
            let Some(meta) = Some(meta.meta).filter(|meta| meta.is_sane()) else { return };
            check_plan(&[("range", "bytes=1-,-1")].into_iter().collect(), &meta);
            meta.freshness.is_fresh(crate::clock::unix_millis());
            if let Ok(verified) = meta.judge(&[]) {
                assert!(!verified.may_have_chunk(0, &Default::default()));
            }
        }
        Message::Delete(Delete::Purges { purges, .. }) => {
            let tombstones = Tombstones::default();
            tombstones.add(&purges);
            for purge in &purges {
                let key = ObjectKey::new(
                    purge.target.space().split('\0').next().unwrap_or(""),
                    Name::Tile { level: 9, row: 7, column: u32::MAX },
                );
                tombstones.is_key_purged(&key, &PurgeVector::default());
            }
        }
        _ => {}
    }
}

fn fields(input: &[u8]) -> Headers {
    let lines = input.split(|&byte| byte == b'\n');
    lines
        .filter_map(|line| line.iter().position(|&byte| byte == b':').map(|at| (&line[..at], &line[at + 1..])))
        .collect()
}

fn ranges(input: &[u8]) {
    for length in [0, 1, 10, 1 << 40] {
        let headers = [("etag", "\"a\""), ("last-modified", "Tue, 14 Nov 2023 00:00:00 GMT")].into_iter().collect();
        check_plan(&fields(input), &ObjectMeta { headers, ..ObjectMeta::sample("/", length) });
    }
}

/// Ranges lie within the object, are not empty, and do not overlap.
fn check_plan(request: &Headers, meta: &ObjectMeta) {
    let wants = parse_ranges(request.get("range").unwrap_or(""));
    if let Plan::Ranges(mut ranges) = plan(request, &wants, meta) {
        ranges.sort_by_key(|range| range.start);
        assert!(!ranges.is_empty() && ranges.iter().all(|range| !range.is_empty() && Some(range.end) <= meta.length));
        assert!(ranges.windows(2).all(|pair| pair[0].end <= pair[1].start));
    }
}

/// Nothing that a `Cache-Control` line says can hide a `no-store` on another.
fn directives(input: &[u8]) {
    let reply = fields(input);
    let forbidden: Headers = reply.iter().chain([(&b"cache-control"[..], &b"no-store"[..])]).collect();
    let directives = Directives::of(&forbidden);
    assert!(directives.no_store || directives.targeted);
}

/// A listed peer reads back, and a listed layer has a grid in which every level has tiles.
fn listings(input: &[u8]) {
    let Ok(listing) = text::decode(input) else { return };
    for peer in Listed::parse_all(&listing) {
        assert_eq!(Listed::parse_all(&peer.to_string()), [peer]);
    }
    assert!(Listed::from_proof(listing.trim()).is_none(), "a signature was forged");
    for layer in parse_layer_list(&listing).0.values().map(TileSettings::from) {
        let grid = layer.grid().expect("the layer was checked");
        for level in [0, grid.max_level] {
            let tiles = grid.existing(level);
            let block = grid.block(level, tiles.rows.start, tiles.columns.start).expect("the first tile exists");
            assert!(grid.canvas(&block, layer.margin).bounds.is_valid());
        }
    }
}

/// A record's frame around `payload`, since a search would never find the checksum.
fn framed(payload: &[u8]) -> Vec<u8> {
    let length = payload.len() as u32;
    [[length, !length, crc32fast::hash(payload)].map(u32::to_le_bytes).as_flattened(), payload].concat()
}

/// Each is the length of its head, the head's payload, and any bytes.
fn segment_records() -> Vec<Vec<u8>> {
    let seed = |body: Option<Bytes>| {
        let pieces = segment::encode(ObjectMeta::sample("/tile", 4).into(), body.map(|body| (Checksum([7; 32]), body)));
        let pieces = pieces.expect("it is small");
        [&[pieces[0][0]], &pieces.concat()[12..]].concat()
    };
    vec![seed(None), seed(Some("tile".into()))]
}

/// What is accepted has the length that it states, and is accepted again when it is moved or renewed.
fn segment_record(input: &[u8]) {
    let _ = segment::decode(&Bytes::copy_from_slice(input));
    let Some((head, body)) = input.split_first().and_then(|(&len, rest)| rest.split_at_checked(len.into())) else {
        return;
    };
    let Ok(segment::Record { meta, body }) = segment::decode(&[&framed(head), body].concat().into()) else { return };
    let Ok(body) = body.transpose() else { return };
    assert!(body.as_ref().is_none_or(|(_, bytes)| meta.length == Some(bytes.len() as u64)));
    let again = segment::decode(&segment::encode(meta.clone(), body.clone()).expect("it is small").concat().into());
    let again = again.expect("it was just written");
    assert!(again.meta == meta && again.body.transpose().ok() == Some(body));
}

/// Each record is its length and its payload. One of 128 bytes or more is left without a frame.
fn index_files() -> Vec<Vec<u8>> {
    let (hash, place) = (7, segment::place(segment::FIRST, 0));
    let added = |kind| IndexRecord::Added { hash, place, len: 9, kind, object_kib: 1, uses: 0 };
    let file = |index| {
        let file = IndexedFile { index, id: 1, len: 9, checksum: Checksum([7; 32]), is_indivisible: false, uses: 0 };
        IndexRecord::FileAdded { hash, place, file }
    };
    let seed = |records: &[IndexRecord]| {
        let with_length = |record| {
            let mut payload = vec![0];
            encode_record(record, &mut payload);
            payload[0] = payload.len() as u8 - 1;
            payload
        };
        records.iter().flat_map(with_length).collect()
    };
    let begin = IndexRecord::Begin { chunk_size: 1 << 20, swept: PurgeVector::default() };
    vec![
        seed(&[begin, added(Kind::Meta), file(0), file(1), IndexRecord::FileRemoved { hash, place, index: 0 }]),
        seed(&[
            added(Kind::Packed),
            IndexRecord::Moved { hash, place, to: 9, len: 9 },
            IndexRecord::Removed { hash, place: 9 },
        ]),
    ]
}

/// Whatever a file holds, the index that it gives has no slot astray.
fn index_records(mut input: &[u8]) {
    let mut file = Vec::new();
    while let Some((&len, rest)) = input.split_first() {
        let payload;
        (payload, input) = rest.split_at(rest.len().min(usize::from(len % 128)));
        file.extend(if len < 128 { framed(payload) } else { payload.to_vec() });
    }
    let mut restored = index_file::Restored::default();
    records::scan_from(&file[..], records::AtDamage::Skip, |record: Decoded<IndexRecord>, _| restored.apply(record));
    let slots = &restored.index.slots;
    let described: usize = slots.alive().map(|slot| index_file::describe(&restored.index, slot).len()).sum();
    assert_eq!(described, slots.alive().count());
}

/// Every tile of a list that is accepted is then expired.
fn expiry_list(input: &[u8]) {
    let grid =
        Grid::new(Projection::Geographic, Some(Bounds([-9.0, -9.0, 9.0, 9.0])), [256; 2], 18, 3).expect("it is valid");
    let Ok(Ok(tiles)) = text::decode(input).map(|list| expiry::parse_list(&list, &grid)) else { return };
    let targets = expiry::purges("layer", &grid, tiles.clone(), false, false).into_iter();
    let purges: Vec<_> = (1..)
        .zip(targets)
        .map(|(number, target)| Purge { issuer: Issuer([0; 8]), number, issued: 0, target, is_soft: false })
        .collect();
    let tombstones = Tombstones::default();
    tombstones.add(&purges);
    for tile in tiles {
        let name = Name::Tile { level: tile.level, row: tile.rows.start, column: tile.columns.start };
        assert!(tombstones.is_key_purged(&ObjectKey::new("layer", name), &PurgeVector::default()));
    }
}

#[test]
fn every_seed_and_every_start_of_one_passes() {
    for Target { name, check, seeds } in TARGETS {
        assert!(seeds().len() > 1, "{name}");
        seeds().iter().for_each(|seed| (0..=seed.len()).for_each(|len| check(&seed[..len])));
    }
}
