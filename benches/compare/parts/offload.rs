//! What three caches fetch from the origin, from a cold start, when each has room for a third of the catalogue.

use std::{net::SocketAddr, path::PathBuf, process::Command};

use rustix::process::Signal;

use crate::{
    cluster::Cluster,
    fetch::Fetch,
    machine,
    nginx::{self, Nginx},
    report::{self, Target},
    sized,
    support::{
        Result,
        http::Connection,
        measure::MIB,
        origin::{CLIP_LENGTH, Origin},
        process::{free_address, scratch},
    },
};

const NODES: usize = 3;

/// The exponent of Zipf's law.
const SKEW: f64 = 0.8;

/// The disks are looked at, and nginx's trimmed, after so many requests.
const BATCH: usize = 50;

/// nginx's file for an object has a header, which takes a block. It is given that room on top.
const BLOCK: usize = 4096;

/// In objects. They are too large for Ringside's memory tier, which would otherwise add to its room.
fn room() -> usize {
    sized(256, 16)
}

struct Outcome {
    origin_bytes: u64,
    /// The objects on all disks together, after each batch.
    held: Vec<usize>,
}

impl Outcome {
    fn cells(&self) -> [String; 2] {
        let mib = |objects: usize| (objects * CLIP_LENGTH) as f64 / MIB;
        let late = &self.held[self.held.len() / 2..];
        let (mean, peak) = (mib(late.iter().sum()) / late.len() as f64, mib(*self.held.iter().max().unwrap_or(&0)));
        [format!("{:.1}", self.origin_bytes as f64 / MIB), format!("{mean:.0}, {peak:.0}")]
    }
}

pub fn run() -> Result {
    let requests = requests();
    let title = format!(
        "`offload`: MiB from the origin for {} requests, Zipf {SKEW}, over {} objects of 256 KiB, with {NODES} \
         disks of {} MiB. Held is MiB on all disks: the mean of the second half, and the peak",
        requests.len(),
        NODES * room(),
        (room() * CLIP_LENGTH) >> 20,
    );
    report::begin(&title, &["Ringside", "Held", "nginx", "Held"]);
    for (work, replicas, is_hashed, target) in [
        ("k = 1, against nginx hashed across three", 1, true, Target::AtMost(1.0)),
        ("k = 2, against three separate nginx", 2, false, Target::Below(1.0)),
    ] {
        let (ours, theirs) = (ringside(&requests, replicas)?, three_nginx(&requests, is_hashed)?);
        let ratio = ours.origin_bytes as f64 / theirs.origin_bytes as f64;
        report::row(work, [ours.cells(), theirs.cells()].concat(), ratio, target);
    }
    Ok(())
}

/// Each with the node that it goes to, as from a balancer that picks at random.
fn requests() -> Vec<(usize, Fetch)> {
    let mut total = 0.0;
    let add = |rank| {
        total += (rank as f64).powf(-SKEW);
        total
    };
    let bounds: Vec<_> = (1..=NODES * room()).map(add).collect();
    let mut random = fastrand::Rng::with_seed(1);
    let request = |_| {
        let point = random.f64() * total;
        let object = bounds.partition_point(|&bound| bound < point);
        (random.usize(..NODES), Fetch::whole(format!("/clip/{object}")))
    };
    (0..sized(10_000, 300)).map(request).collect()
}

fn ringside(requests: &[(usize, Fetch)], replicas: usize) -> Result<Outcome> {
    let origin = Origin::start()?;
    let settings = format!("cluster.replicas = {replicas}\nzones.default.size = {}", room() * CLIP_LENGTH);
    let cluster = Cluster::start(NODES, origin.address, &settings)?;
    let addresses: Vec<_> = cluster.nodes.iter().map(|node| node.http).collect();
    replay(requests, &origin, &addresses, &cluster.stores(), || Ok(()))
}

/// Three caches in one nginx, each with its own directory, keys and limit, and a hashing proxy in front.
fn three_nginx(requests: &[(usize, Fetch)], is_hashed: bool) -> Result<Outcome> {
    let (directory, origin, front) = (scratch()?, Origin::start()?, free_address()?);
    let caches = (0..NODES).map(|_| free_address()).collect::<Result<Vec<_>>>()?;
    // nginx evicts until it is below the limit, hence one block more.
    let size = room() * (CLIP_LENGTH + BLOCK) + BLOCK;
    let members: String = caches.iter().map(|address| format!("server {address}; ")).collect();
    let mut servers = format!(
        "upstream caches {{ hash $uri consistent; {members}}}
        server {{ listen {front}; location / {{ proxy_buffering off; proxy_pass http://caches; }} }}"
    );
    for (index, address) in caches.iter().enumerate() {
        servers += &format!(
            "\nproxy_cache_path cache{index} keys_zone=cache{index}:1m max_size={size} inactive=1d use_temp_path=off;
            server {{ listen {address}; location / {{ proxy_cache cache{index}; proxy_pass http://origin; }} }}"
        );
    }
    let nginx = Nginx::start(Command::new(nginx::program()?), directory.path(), origin.address, &servers, front)?;

    let stores: Vec<_> = (0..NODES).map(|index| directory.path().join(format!("cache{index}"))).collect();
    let fits = || Ok(held(&stores)?.iter().all(|&objects| objects <= room()));
    // The cache manager sleeps for ten seconds at a time, in which this run would store the whole catalogue. A reload
    // keeps the keys and their order, and starts a manager that evicts at once.
    let trim = || {
        if !fits()? {
            nginx.process.signal(Signal::HUP)?;
        }
        machine::wait_until("nginx is within its limit", fits)
    };
    replay(requests, &origin, &if is_hashed { vec![front; NODES] } else { caches }, &stores, trim)
}

/// One request at a time, each on a new connection, since a reload of nginx closes idle ones.
fn replay(
    requests: &[(usize, Fetch)],
    origin: &Origin,
    nodes: &[SocketAddr],
    stores: &[PathBuf],
    trim: impl Fn() -> Result,
) -> Result<Outcome> {
    let mut totals = Vec::new();
    for batch in requests.chunks(BATCH) {
        for (node, fetch) in batch {
            fetch.check(&mut Connection::open(nodes[*node])?)?;
        }
        totals.push(held(stores)?.iter().sum());
        trim()?;
    }
    Ok(Outcome { origin_bytes: origin.bytes(), held: totals })
}

fn held(stores: &[PathBuf]) -> Result<Vec<usize>> {
    stores.iter().map(|store| machine::stored_objects(store, CLIP_LENGTH)).collect()
}
