//! The real binary with a million chunks, and with ten million.
//!
//! Memory is `RssAnon`, less an empty node's and less what the memory tier has taken from the budget.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::Path,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use ringside::internals::ZoneSettings;
use tempfile::TempDir;

use crate::{
    fill::{Filler, STUB},
    support::{
        Result,
        http::Connection,
        measure::{anonymous_memory, median, process_cpu},
        node::{self, ADMIN_SECRET, Node, SITE},
        objects,
        origin::{self, Origin},
        process::scratch,
        table,
    },
};

const MILLION: u64 = 1_000_000;
const CLIENTS: u64 = 16;
const STARTS: usize = 3;
const PURGES: u64 = 5;

struct Bed {
    directory: TempDir,
    origin: Origin,
    chunks: u64,
    empty_memory: f64,
}

pub fn videos() -> Result {
    let bed = Bed::new("A million chunks in videos of 100", MILLION)?;
    bed.fill_with_stubs(MILLION / 100, 100 * ZoneSettings::default().chunk_size.0)?;
    bed.restart(100.0).map(drop)
}

pub fn ten_million() -> Result {
    let bed = Bed::new("Ten million objects of 64 bytes", 10 * MILLION)?;
    bed.fill_with_stubs(bed.chunks, STUB.len() as u64)?;
    bed.restart(64.0).map(drop)
}

/// These come from the origin, for clients.
pub fn objects() -> Result {
    let bed = Bed::new("A million objects of 1 KiB", MILLION)?;
    let node = bed.start()?;
    let read_share = |first: u64| -> Result {
        let mut client = Connection::open(node.http)?;
        (first..MILLION).step_by(CLIENTS as usize).try_for_each(|number| read(&mut client, number))
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..CLIENTS)
            .map(|first| scope.spawn(move || read_share(first).map_err(|error| error.to_string())))
            .collect();
        clients.into_iter().try_for_each(|client| client.join().expect("a client only returns errors"))
    })?;
    row("Memory a chunk, straight after the fill", bed.memory_a_chunk(&node)?, 64.0, "bytes");
    bed.await_rest(&node)?;
    let (bytes, inodes) = disk_use(&bed.directory.path().join(node::DATA_DIR))?;
    row("Disk an object", bytes as f64 / MILLION as f64, 1500.0, "bytes");
    row("Inodes for a thousand", inodes as f64 / 1000.0, 1.0, "");
    drop(node);

    let node = bed.restart(64.0)?;
    for (kind, name) in [("prefix", "Prefix purge of a tenth, slowest of five"), ("tags", "The same by a tag")] {
        let first = if kind == "tags" { PURGES } else { 0 };
        let millis = (first..first + PURGES).map(|number| purge_millis(&node, &bed.origin, kind, number));
        row(name, millis.collect::<Result<Vec<_>>>()?.into_iter().fold(0.0, f64::max), 1000.0, "ms");
    }
    Ok(())
}

impl Bed {
    fn new(title: &str, chunks: u64) -> Result<Self> {
        table::begin(title, &["Measure", "Result", "At most", "Target"]);
        let mut bed = Self { directory: scratch()?, origin: Origin::start()?, chunks, empty_memory: 0.0 };
        // This start also makes the purge log, without which a node would discard the index.
        bed.empty_memory = anonymous_memory(bed.start()?.process.id())?;
        Ok(bed)
    }

    fn start(&self) -> Result<Node> {
        Node::start(Command::new(node::PROGRAM), self.directory.path(), self.origin.address, "node.memory = '16MiB'")
    }

    fn fill_with_stubs(&self, objects: u64, length: u64) -> Result {
        Filler::open(&self.directory.path().join(node::DATA_DIR), ZoneSettings::default())?.fill(
            0..objects,
            length,
            STUB,
        )
    }

    /// Each start follows a `kill -9`.
    fn restart(&self, bytes_a_chunk: f64) -> Result<Node> {
        let timed_start = |_| {
            let began = Instant::now();
            self.start().map(|_node| began.elapsed().as_secs_f64())
        };
        let seconds = median((0..STARTS).map(timed_start).collect::<Result<_>>()?);
        row("Start to ready", seconds, 2.0 * (self.chunks / MILLION) as f64, "s");
        let node = self.start()?;
        self.await_rest(&node)?;
        row("Memory a chunk, at rest", self.memory_a_chunk(&node)?, bytes_a_chunk, "bytes");
        Ok(node)
    }

    fn memory_a_chunk(&self, node: &Node) -> Result<f64> {
        let used = anonymous_memory(node.process.id())? - self.empty_memory;
        Ok((used - node.metric("ringside_memory_tier_bytes")?) / self.chunks as f64)
    }

    /// A node is ready before it has filled its policy. Fails unless it has every chunk.
    fn await_rest(&self, node: &Node) -> Result {
        for _ in 0..120 {
            let before = process_cpu(node.process.id())?;
            thread::sleep(Duration::from_secs(1));
            if process_cpu(node.process.id())? - before <= Duration::from_millis(10) {
                let count = node.metric("ringside_zone_chunks")?;
                return if count == self.chunks as f64 {
                    Ok(())
                } else {
                    Err(format!("the node holds {count} chunks").into())
                };
            }
        }
        Err("the node does not come to rest".into())
    }
}

fn row(measure: &str, result: f64, limit: f64, unit: &str) {
    table::row([
        measure.into(),
        format!("{result:.1} {unit}"),
        format!("{limit} {unit}"),
        table::verdict(result <= limit),
    ]);
}

fn read(client: &mut Connection, number: u64) -> Result {
    let path = objects::path(number);
    if origin::content(&path) == Some(&client.get(&path)?.1) {
        Ok(())
    } else {
        Err(format!("{path} has wrong bytes").into())
    }
}

/// Bytes and inodes.
fn disk_use(path: &Path) -> Result<(u64, u64)> {
    let mut total = (fs::metadata(path)?.blocks() * 512, 1);
    for entry in fs::read_dir(path).into_iter().flatten() {
        let (bytes, inodes) = disk_use(&entry?.path())?;
        total = (total.0 + bytes, total.1 + inodes);
    }
    Ok(total)
}

/// From sending the purge of an object's directory, which is its tag too, until that object comes from the origin.
fn purge_millis(node: &Node, origin: &Origin, kind: &str, number: u64) -> Result<f64> {
    let (mut client, mut admin, asked) =
        (Connection::open(node.http)?, Connection::open(node.admin)?, origin.requests());
    let number = MILLION / 2 + number;
    read(&mut client, number)?;
    let was_stored = origin.requests() == asked;
    let directory = serde_json::json!(objects::directory(number));
    let order = serde_json::json!({ "site": SITE, kind: if kind == "tags" { [directory].into() } else { directory } })
        .to_string();
    let began = Instant::now();
    admin.send(&format!(
        "POST /api/v1/purge HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {ADMIN_SECRET}\r\n\
         Content-Type: application/json\r\nContent-Length: {}\r\n\r\n{order}",
        order.len()
    ))?;
    read(&mut client, number)?;
    if !was_stored || origin.requests() == asked {
        return Err(format!("object {number} was gone before its purge, or served after it").into());
    }
    Ok(began.elapsed().as_secs_f64() * 1e3)
}
