//! The directory service: it lists the peers that have asked lately, and the tile layers.

use std::{
    collections::BTreeMap,
    io::{self, Write},
    net::{IpAddr, TcpListener},
    time::{Duration, Instant, SystemTime},
};

use actix_web::{
    App, HttpRequest, HttpResponse, HttpServer,
    dev::Server,
    http::{StatusCode, header},
    web,
};
use bytes::Bytes;
use flate2::write::GzEncoder;
use parking_lot::Mutex;

use crate::{
    clock,
    cluster::directory::{LAYERS_PATH, Listed, PEERS_PATH, PROOF_HEADER},
    peer::PeerKey,
};

/// Further peers are refused with 503.
const MAX_PEERS: usize = 20_000;

/// How far a proof's time may be from this machine's.
const CLOCK_TOLERANCE_MS: u64 = 300_000;

pub struct Directory {
    /// Empty admits every key.
    whitelist: Vec<PeerKey>,
    /// A peer not heard from for two of these is dropped.
    period: Duration,
    peers: Mutex<Peers>,
    layers: Option<Document>,
}

struct Peers {
    entries: BTreeMap<PeerKey, Entry>,
    document: Document,
    has_changed: bool,
}

struct Entry {
    listed: Listed,
    proven_at: u64,
    heard: Instant,
}

#[derive(Clone)]
struct Document {
    gzipped: Bytes,
    /// Unix seconds. Rises with every change, even two in one second, so a 304 is never wrong.
    modified: u64,
}

impl Document {
    fn new(text: &str, previous: u64) -> Self {
        let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
        let gzipped = encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish()).unwrap_or_default();
        Self { gzipped: gzipped.into(), modified: clock::unix_seconds().max(previous + 1) }
    }

    fn reply(&self, request: &HttpRequest) -> HttpResponse {
        let modified = SystemTime::UNIX_EPOCH + Duration::from_secs(self.modified);
        let since = request
            .headers()
            .get(header::IF_MODIFIED_SINCE)
            .and_then(|date| httpdate::parse_http_date(date.to_str().ok()?).ok());
        let last_modified = (header::LAST_MODIFIED, httpdate::fmt_http_date(modified));
        // A date from before this directory restarted may be later than its own, yet no newer.
        if since.is_some_and(|since| since == modified || since > modified && since <= SystemTime::now()) {
            return HttpResponse::NotModified().insert_header(last_modified).finish();
        }
        HttpResponse::Ok().insert_header(last_modified).content_type("application/gzip").body(self.gzipped.clone())
    }
}

impl Directory {
    pub fn new(whitelist: Vec<PeerKey>, period: Duration, layers: &str) -> Self {
        let peers = Peers { entries: BTreeMap::new(), document: Document::new("", 0), has_changed: false };
        Self {
            whitelist,
            period,
            peers: Mutex::new(peers),
            layers: (!layers.is_empty()).then(|| Document::new(layers, 0)),
        }
    }

    pub fn serve(self, listener: TcpListener) -> io::Result<Server> {
        let directory = web::Data::new(self);
        let app = move || {
            App::new().app_data(directory.clone()).route(PEERS_PATH, web::get().to(peers)).route(
                LAYERS_PATH,
                web::get().to(async |directory: web::Data<Self>, request: HttpRequest| {
                    directory.layers.as_ref().map(|layers| layers.reply(&request))
                }),
            )
        };
        Ok(HttpServer::new(app).workers(1).shutdown_timeout(1).listen(listener)?.run())
    }

    fn register(&self, proof: &[u8], from: Option<IpAddr>) -> Result<(), (StatusCode, &'static str)> {
        let forbidden = |reason| (StatusCode::FORBIDDEN, reason);
        let proven = str::from_utf8(proof).ok().and_then(Listed::from_proof);
        let (mut listed, proven_at) = proven.ok_or_else(|| forbidden("the signature does not prove the key\n"))?;
        if !self.whitelist.is_empty() && !self.whitelist.contains(&listed.key) {
            return Err(forbidden("the key is not on the whitelist\n"));
        }
        if proven_at.abs_diff(clock::unix_millis()) > CLOCK_TOLERANCE_MS {
            return Err(forbidden("the proof's time is more than five minutes off\n"));
        }
        if let Some(from) = from.filter(|_| listed.address.ip().is_unspecified()) {
            listed.address.set_ip(from.to_canonical());
        }

        let mut peers = self.peers.lock();
        match peers.entries.get(&listed.key) {
            Some(known) if proven_at <= known.proven_at => return Err(forbidden("the proof has been used before\n")),
            None if peers.entries.len() >= MAX_PEERS => {
                return Err((StatusCode::SERVICE_UNAVAILABLE, "the directory is full\n"));
            }
            known => peers.has_changed |= known.is_none_or(|known| known.listed != listed),
        }
        peers.entries.insert(listed.key, Entry { listed, proven_at, heard: Instant::now() });
        Ok(())
    }

    fn peer_list(&self) -> Document {
        let mut peers = self.peers.lock();
        let before = peers.entries.len();
        peers.entries.retain(|_, entry| entry.heard.elapsed() < self.period * 2);
        if std::mem::take(&mut peers.has_changed) || peers.entries.len() != before {
            let text: String = peers.entries.values().map(|entry| format!("{}\n", entry.listed)).collect();
            peers.document = Document::new(&text, peers.document.modified);
        }
        peers.document.clone()
    }
}

async fn peers(directory: web::Data<Directory>, request: HttpRequest) -> HttpResponse {
    let from = request.peer_addr().map(|address| address.ip());
    match request.headers().get(PROOF_HEADER).map(|proof| directory.register(proof.as_bytes(), from)) {
        Some(Err((status, reason))) => HttpResponse::build(status).body(reason),
        _ => directory.peer_list().reply(&request),
    }
}
