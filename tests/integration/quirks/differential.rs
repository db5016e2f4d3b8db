//! Draws an origin's quirks and a client's requests, and holds a cluster's replies to the origin's own.
//!
//! `SEEDS=0..2000 cargo test --test integration differential` runs more of them.

use std::{net::SocketAddr, ops::Range};

use fastrand::Rng;

use super::*;

/// Each seed has a site of its own, since a node remembers what a site's origin cannot do.
const SITES: u64 = 100;

#[derive(Debug)]
struct Ask {
    method: &'static str,
    /// As `Range` spells each, and the bytes that it means.
    ranges: Vec<(String, Range<usize>)>,
    fields: Vec<(&'static str, String)>,
}

#[derive(Debug, PartialEq)]
struct Got {
    status: u16,
    content_range: String,
    body: Vec<u8>,
}

fn quirks_of(seed: u64) -> Vec<Quirk> {
    let mut rng = Rng::with_seed(seed);
    Quirk::ALL.into_iter().filter(|_| rng.u8(..7) == 0).collect()
}

impl Ask {
    const PLAIN: Self = Self { method: "GET", ranges: Vec::new(), fields: Vec::new() };

    fn draw(rng: &mut Rng, len: usize) -> Self {
        let range = |rng: &mut Rng| {
            let (first, count) = (rng.usize(..len + len / 4 + 2), rng.usize(1..4 * CHUNK));
            match rng.u8(..4) {
                0 => ("0-".into(), 0..len),
                1 => (format!("{first}-"), first.min(len)..len),
                2 => (format!("-{count}"), len.saturating_sub(count)..len),
                _ => (format!("{first}-{}", first + count - 1), first.min(len)..len.min(first + count)),
            }
        };
        let ranges = (0..[0, 0, 1, 1, 1, 2][rng.usize(..6)]).map(|_| range(rng)).collect();
        let fields = [
            ("origin", "https://page.test"),
            ("accept-encoding", "gzip, br"),
            ("if-none-match", "\"another\""),
            ("authorization", "Basic YTpi"),
            ("cookie", "a=b"),
        ];
        let fields =
            fields.into_iter().filter(|_| rng.u8(..5) == 0).map(|(name, value)| (name, value.into())).collect();
        Self { method: if rng.u8(..6) == 0 { "HEAD" } else { "GET" }, ranges, fields }
    }

    fn send(&self, to: SocketAddr, path: &str) -> Result<Got, std::io::Error> {
        let spelt: Vec<_> = self.ranges.iter().map(|range| &*range.0).collect();
        let range = format!("bytes={}", spelt.join(","));
        let fields = self.fields.iter().map(|(name, value)| (*name, &**value));
        let fields: Vec<_> = fields.chain((!spelt.is_empty()).then_some(("range", &*range))).collect();
        let mut reply = send(connect(to)?, self.method, path, &fields, b"")?;
        let body = if self.method == "HEAD" { Vec::new() } else { reply.try_body()? };
        Ok(Got { status: reply.status, content_range: reply.header("content-range"), body })
    }

    /// Whether `got` is what a faultless origin with `file` might have sent.
    fn is_answered_by(&self, got: &Got, file: &[u8]) -> bool {
        let wanted: Vec<_> =
            self.ranges.iter().map(|range| range.1.clone()).filter(|range| !range.is_empty()).collect();
        let holds = |range: &Range<usize>| memchr::memmem::find(&got.body, &file[range.clone()]).is_some();
        match (got.status, got.content_range.strip_prefix("bytes ").and_then(|field| field.split_once(['-', '/']))) {
            (200, None) => self.method == "HEAD" || got.body == file,
            (206, None) => wanted.len() > 1 && wanted.iter().all(holds),
            (206, Some((first, _))) => {
                let sent = first.parse().map_or(0..0, |first| first..first + got.body.len());
                got.content_range == format!("bytes {}-{}/{}", sent.start, sent.end - 1, file.len())
                    && file.get(sent.clone()) == Some(&got.body)
                    && !wanted.is_empty()
                    && wanted.iter().all(|range| sent.start <= range.start && range.end <= sent.end)
            }
            (416, _) => !self.ranges.is_empty() && wanted.is_empty(),
            _ => false,
        }
    }
}

fn run(cluster: &Cluster, origin: &Server, seed: u64) {
    let (mut rng, path, quirks) = (Rng::with_seed(!seed), format!("/{}/{seed}", seed % SITES), quirks_of(seed));
    for edition in 0..2 {
        let len =
            [rng.usize(..3), rng.usize(..CHUNK), rng.usize(1..10) * CHUNK, rng.usize(..12 * CHUNK)][rng.usize(..4)];
        origin.put(&path, &pattern(2 * seed + edition, len));
        cluster[0].purge_in(&(seed % SITES).to_string(), "path", &path);
        let file = Ask::PLAIN.send(origin.address, &path).unwrap().body;
        for _ in 0..6 {
            let (ask, node) = (Ask::draw(&mut rng, len), &cluster[rng.usize(..cluster.len())]);
            let context = format!("SEEDS={seed}..{}: {quirks:?}, {len} bytes, node {}: {ask:?}", seed + 1, node.name);
            let got = ask.send(node.http, &path).unwrap_or_else(|error| panic!("{error} with {context}"));
            // What cannot be shared may be passed on with all its faults.
            let may_be_passed = quirks.contains(&Quirk::Private)
                || ask.method == "HEAD"
                || ask.fields.iter().any(|field| field.0 == "authorization")
                || quirks.contains(&Quirk::NoCache) && quirks.contains(&Quirk::NoValidator);
            let is_right =
                ask.is_answered_by(&got, &file) || may_be_passed && ask.send(origin.address, &path).unwrap() == got;
            assert!(is_right, "{} {:?} of {} bytes with {context}", got.status, got.content_range, got.body.len());
        }
    }
}

#[test]
fn a_cluster_answers_as_its_origin_does_or_better() {
    let origin = Origin::start();
    origin.script(|request, reply| {
        let seed = request.target.rsplit('/').next().unwrap().parse().unwrap();
        quirks_of(seed).into_iter().for_each(|quirk| quirk.apply(request, reply));
    });
    let site = |n| format!("sites.{n} = {{ kind = 'http', origins = ['{}'], path_prefix = '/{n}' }}\n", origin.url());
    let settings = (0..SITES).map(site).collect::<String>() + SLICED;
    let seeds = std::env::var("SEEDS").unwrap_or(format!("0..{SITES}"));
    let [first, end] = <[&str; 2]>::from(seeds.split_once("..").unwrap()).map(|seed| seed.parse::<u64>().unwrap());
    for batch in (first..end).step_by(SITES as usize) {
        let cluster = Cluster::start(3, &origin, &settings);
        (batch..end.min(batch + SITES)).for_each(|seed| run(&cluster, &origin, seed));
    }
}
