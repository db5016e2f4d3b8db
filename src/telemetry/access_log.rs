//! One line of JSON for each request, written off the worker threads.

use std::{
    fs::OpenOptions,
    io::{self, BufWriter, Write},
    net::IpAddr,
    sync::mpsc::{SyncSender, sync_channel},
};

use prometheus::IntCounter;
use serde::Serialize;

/// Lines that may wait for a slow sink. Further ones are dropped and counted.
const QUEUE: usize = 8192;

#[derive(Serialize)]
pub struct Entry {
    pub time: String,
    pub client: IpAddr,
    pub method: String,
    /// Without the query, which often holds a token.
    pub path: String,
    pub status: u16,
    pub length: Option<u64>,
    pub cache: Option<String>,
    pub first_byte_ms: f64,
}

pub struct AccessLog {
    queue: SyncSender<Entry>,
    dropped: IntCounter,
}

impl AccessLog {
    /// `sink` is `off`, `stdout` or a path to append to.
    pub fn open(sink: &str, dropped: IntCounter) -> io::Result<Option<Self>> {
        let mut sink = BufWriter::<Box<dyn Write + Send>>::new(match sink {
            "off" => return Ok(None),
            "stdout" => Box::new(io::stdout()),
            path => Box::new(OpenOptions::new().append(true).create(true).open(path)?),
        });
        let (queue, entries) = sync_channel::<Entry>(QUEUE);
        let lost = dropped.clone();
        std::thread::Builder::new().name("access-log".into()).spawn(move || {
            while let Ok(first) = entries.recv() {
                for entry in std::iter::once(first).chain(entries.try_iter()) {
                    if serde_json::to_writer(&mut sink, &entry).is_err() || sink.write_all(b"\n").is_err() {
                        lost.inc();
                    }
                }
                // What fails to flush stays buffered, and is counted once the buffer is full.
                let _ = sink.flush();
            }
        })?;
        Ok(Some(Self { queue, dropped }))
    }

    pub fn record(&self, entry: Entry) {
        if self.queue.try_send(entry).is_err() {
            self.dropped.inc();
        }
    }
}
