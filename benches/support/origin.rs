//! An origin on loopback. `/video/N`, `/segment/N`, `/clip/N`, `/image/N` and `/tile/N` are seeded noise;
//! any other path hangs.

use std::{
    io::{self, BufReader, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    ops::Range,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use super::{Result, http::MessageHead, link::Link};

pub const VIDEO_LENGTH: usize = 64 << 20;
pub const SEGMENT_LENGTH: usize = 4 << 20;
pub const CLIP_LENGTH: usize = 256 << 10;
pub const IMAGE_LENGTH: usize = 16 << 10;
pub const TILE_LENGTH: usize = 1 << 10;

/// What real origins send, for where the size of metadata counts.
pub const ORDINARY_FIELDS: [(&str, &str); 7] = [
    ("server", "nginx/1.22.1"),
    ("date", "Tue, 03 Mar 2026 10:15:42 GMT"),
    ("content-type", "image/jpeg"),
    ("last-modified", "Mon, 12 Jan 2026 08:01:17 GMT"),
    ("etag", "\"9b2cf535f27731c974343645a3985328\""),
    ("cache-control", "public, max-age=315360000"),
    ("access-control-allow-origin", "*"),
];

/// Each object begins at its own offset in the noise, so that one cannot pass for another.
const OFFSETS: usize = 1 << 20;

pub static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; VIDEO_LENGTH + OFFSETS];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
});

pub fn content(path: &str) -> Option<&'static [u8]> {
    Some(&NOISE[extent(path)?])
}

/// Where an object lies in [`NOISE`].
pub fn extent(path: &str) -> Option<Range<usize>> {
    let length = match path.split('/').nth(1)? {
        "video" => VIDEO_LENGTH,
        "segment" => SEGMENT_LENGTH,
        "clip" => CLIP_LENGTH,
        "image" => IMAGE_LENGTH,
        "tile" => TILE_LENGTH,
        _ => return None,
    };
    let start = crc32fast::hash(path.as_bytes()) as usize % OFFSETS;
    Some(start..start + length)
}

pub struct Origin {
    pub address: SocketAddr,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    requests: AtomicU64,
    bytes: AtomicU64,
}

impl Origin {
    /// Serves until the process ends.
    pub fn start() -> Result<Self> {
        Self::serve(None)
    }

    pub fn behind(link: Link) -> Result<Self> {
        Self::serve(Some(Arc::new(link)))
    }

    fn serve(link: Option<Arc<Link>>) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let origin = Self { address: listener.local_addr()?, counts: Arc::default() };
        let counts = origin.counts.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (counts, link) = (counts.clone(), link.clone());
                thread::spawn(move || answer(&stream, &counts, link.as_deref()));
            }
        });
        Ok(origin)
    }

    pub fn requests(&self) -> u64 {
        self.counts.requests.load(Relaxed)
    }

    /// The bytes of all the bodies that were asked for.
    pub fn bytes(&self) -> u64 {
        self.counts.bytes.load(Relaxed)
    }
}

fn answer(mut stream: &TcpStream, counts: &Counts, link: Option<&Link>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    // The handshake.
    link.inspect(|link| link.round_trip());
    loop {
        let request = MessageHead::read(&mut reader)?;
        counts.requests.fetch_add(1, Relaxed);
        let Some(object) = content(request.subject()) else { continue };
        let length = object.len();
        let (status, body) = match request.field("range").and_then(|range| first_and_last(range, length)) {
            Some((first, last)) => {
                (format!("206 Partial Content\r\nContent-Range: bytes {first}-{last}/{length}"), &object[first..=last])
            }
            None => ("200 OK".to_owned(), object),
        };
        let fields = match length {
            TILE_LENGTH => {
                let directory: String = request.subject().split_inclusive('/').take(3).collect();
                let fields = ORDINARY_FIELDS.into_iter().chain([("cache-tag", &*directory)]);
                fields.map(|(name, value)| format!("{name}: {value}\r\n")).collect::<String>()
            }
            _ => "Content-Type: application/octet-stream\r\nETag: \"1\"\r\nCache-Control: public, max-age=86400\r\n"
                .into(),
        };
        let head =
            format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\nAccept-Ranges: bytes\r\n{fields}\r\n", body.len());
        counts.bytes.fetch_add(body.len() as u64, Relaxed);
        link.inspect(|link| link.round_trip());
        stream.write_all(head.as_bytes())?;
        match link {
            Some(link) => link.carry(body, stream)?,
            None => stream.write_all(body)?,
        }
    }
}

fn first_and_last(range: &str, length: usize) -> Option<(usize, usize)> {
    let (first, last) = range.strip_prefix("bytes=")?.split_once('-')?;
    let (first, last) = (first.parse().ok()?, last.parse().unwrap_or(usize::MAX).min(length - 1));
    (first <= last).then_some((first, last))
}
