//! The real binary on a data directory of a million chunk files.

use std::{
    process::Command,
    thread,
    time::{Duration, Instant},
};

use ringside::internals::ZoneSettings;

use crate::{
    fill::{Filler, STUB},
    support::{
        Result,
        http::Connection,
        measure::{anonymous_memory, median, process_cpu},
        node::{self, ADMIN_SECRET, Node, SITE},
        objects,
        origin::Origin,
        process::scratch,
        table,
    },
};

const CHUNKS: u64 = 1_000_000;
const STARTS: usize = 3;
const PURGES: u64 = 5;

pub fn videos() -> Result {
    report("A million chunks in videos of 100", CHUNKS / 100, 100 * ZoneSettings::default().chunk_size.0, |_| Ok(()))
}

pub fn objects() -> Result {
    report("A million objects of one chunk", CHUNKS, STUB.len() as u64, |node| {
        let millis = (0..PURGES).map(|number| purge_millis(node, number)).collect::<Result<Vec<_>>>()?;
        let slowest = millis.into_iter().fold(0.0, f64::max);
        row("Prefix purge of a tenth, slowest of five", slowest, 1000.0, "ms");
        Ok(())
    })
}

fn report(title: &str, objects: u64, length: u64, further: impl FnOnce(&Node) -> Result) -> Result {
    table::begin(title, &["Measure", "Result", "At most", "Target"]);
    let (directory, origin) = (scratch()?, Origin::start()?);
    let start = || Node::start(Command::new(node::PROGRAM), directory.path(), origin.address, "");
    // This start also makes the purge log, without which a node would discard the index.
    let empty = settled_memory(&start()?)?;
    let filler = Filler::open(&directory.path().join(node::DATA_DIR), ZoneSettings::default())?;
    filler.insert(&filler.metas(0..objects, length))?;
    drop(filler);

    let timed_start = |_| {
        let began = Instant::now();
        start().map(|_node| began.elapsed().as_secs_f64())
    };
    row("Start to ready", median((0..STARTS).map(timed_start).collect::<Result<_>>()?), 5.0, "s");
    let node = start()?;
    row("Index memory a chunk", (settled_memory(&node)? - empty) / CHUNKS as f64, 250.0, "bytes");
    check_nothing_was_lost(&node)?;
    further(&node)
}

fn row(measure: &str, result: f64, limit: f64, unit: &str) {
    table::row([
        measure.into(),
        format!("{result:.1} {unit}"),
        format!("{limit} {unit}"),
        table::verdict(result <= limit),
    ]);
}

/// A node is ready before it has compared its files with its index and filled its policy.
fn settled_memory(node: &Node) -> Result<f64> {
    let pid = node.process.id();
    for _ in 0..120 {
        let before = process_cpu(pid)?;
        thread::sleep(Duration::from_secs(1));
        if process_cpu(pid)? - before <= Duration::from_millis(10) {
            return anonymous_memory(pid);
        }
    }
    Err("the node does not come to rest".into())
}

fn check_nothing_was_lost(node: &Node) -> Result {
    let metrics = String::from_utf8(Connection::open(node.admin)?.get("/metrics")?.1)?;
    let count = metrics.lines().find_map(|line| line.strip_prefix("ringside_zone_chunks{")?.rsplit(' ').next());
    if count == Some(&CHUNKS.to_string()) { Ok(()) } else { Err(format!("the node holds {count:?} chunks").into()) }
}

/// From sending the purge of an object's directory until that object comes from the origin.
fn purge_millis(node: &Node, number: u64) -> Result<f64> {
    let (mut client, mut admin) = (Connection::open(node.http)?, Connection::open(node.admin)?);
    let path = objects::path(CHUNKS / 2 + number);
    if client.get(&path)?.1 != STUB {
        return Err(format!("{path} was gone before its purge").into());
    }
    let order = serde_json::json!({ "site": SITE, "prefix": objects::directory(CHUNKS / 2 + number) }).to_string();
    let began = Instant::now();
    admin.send(&format!(
        "POST /api/v1/purge HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {ADMIN_SECRET}\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{order}",
        order.len()
    ))?;
    if client.get(&path)?.1 == STUB {
        return Err(format!("{path} was served after its purge").into());
    }
    Ok(began.elapsed().as_secs_f64() * 1e3)
}
