//! Twenty minutes of churn, after which memory, descriptors and disk must have levelled off.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::{Duration, Instant},
};

use crate::support::*;

const LENGTH: Duration = Duration::from_secs(20 * 60);
const SAMPLES: u32 = 40;
const CLIENTS: usize = 8;
/// Bounds each client to fifty requests a second.
const PAUSE: Duration = Duration::from_millis(20);
/// Requests for which an object stays among those that are asked for.
const CHURN: usize = 20;
const SETTINGS: &str = "node = { memory = '32MiB', purge_retention = '2m' }
    zones.default = { size = '64MiB', save_interval = '30s', scrub_interval = '1m' }
    log.level = 'warn'";

/// Object `n` is a part of this, of 1 to 500 kB.
fn content(noise: &[u8], n: usize) -> &[u8] {
    &noise[n % MIB..][..1000 << (n % 10)]
}

/// Anonymous memory in KiB, descriptors, and the data directory in KiB.
fn usage(node: &Node) -> [u64; 3] {
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    let memory = status.split("RssAnon:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    let descriptors = fs::read_dir(format!("/proc/{}/fd", node.pid())).unwrap().count();
    let blocks: u64 = files_under(&node.path("data")).iter().flat_map(fs::metadata).map(|file| file.blocks()).sum();
    [memory, descriptors as u64, blocks / 2]
}

#[test]
#[ignore = "takes twenty minutes"]
fn memory_descriptors_and_disk_level_off() {
    let (origin, noise) = (Origin::start(), pattern(1, 2 * MIB));
    let served = noise.clone();
    origin.script(move |request, reply| {
        reply.serve(content(&served, request.target[1..].parse().unwrap()), &request.header("range"));
    });
    let mut cluster = Cluster::start(3, &origin, &format!("{QUICK_TO_NOTICE}\n{SETTINGS}"));
    let (addresses, requests, began) = ([cluster[0].http, cluster[1].http], AtomicUsize::new(0), Instant::now());

    let client = |seed: usize| {
        let mut random = fastrand::Rng::with_seed(seed as u64);
        while began.elapsed() < LENGTH {
            let newest = requests.fetch_add(1, Relaxed) / CHURN;
            let n = newest.saturating_sub((random.f64().powi(3) * 3000.0) as usize);
            let (bytes, stream) = (content(&noise, n), connect(addresses[random.usize(..2)]).unwrap());
            let start = random.usize(..bytes.len());
            let reply = send(stream, "GET", &format!("/{n}"), &[("range", &format!("bytes={start}-"))], b"").unwrap();
            // One client in ten leaves without reading.
            if random.u8(..10) > 0 {
                reply.has_body(&bytes[start..]);
            }
            std::thread::sleep(PAUSE);
        }
    };
    let mut samples = Vec::new();
    std::thread::scope(|scope| {
        (0..CLIENTS).for_each(|seed| _ = scope.spawn(move || client(seed)));
        for round in 1..=SAMPLES {
            std::thread::sleep((LENGTH / SAMPLES * round).saturating_sub(began.elapsed()));
            samples.push([usage(&cluster[0]), usage(&cluster[1])]);
            println!(
                "{:4} s, {} requests: {:?}",
                began.elapsed().as_secs(),
                requests.load(Relaxed),
                samples.last().unwrap()
            );
            cluster[0].purge("prefix", &format!("/{}", round % 90 + 10));
            match round % 4 {
                0 | 2 => cluster[2].run(),
                1 => cluster[2].kill(),
                _ => cluster[2].stop(),
            };
        }
    });

    let quarters: Vec<_> = samples.chunks(samples.len() / 4).collect();
    for (kind, name) in ["memory", "descriptors", "disk"].into_iter().enumerate() {
        let peak = |quarter: usize| quarters[quarter].iter().flatten().map(|usage| usage[kind]).max().unwrap();
        println!("{name} at its peak in each quarter: {:?}", [0, 1, 2, 3].map(peak));
        assert!(peak(3) <= peak(1) + peak(1) / 5, "{name} goes on growing");
    }
}
