//! One line of JSON for each request, written off the worker threads.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use serde::Serialize;

use super::sink::{Sink, write_lines};

/// Lines are gathered for this long, since a busy node would otherwise wake the writer for each.
const LINGER: Duration = Duration::from_millis(20);

#[derive(Serialize)]
pub struct Entry {
    pub time: String,
    pub request_id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trace_id: Option<String>,
    pub client: IpAddr,
    pub method: String,
    pub host: String,
    /// Without the query, which often holds a token.
    pub path: String,
    pub range: Option<String>,
    pub status: u16,
    /// The bytes of the body that were sent.
    pub length: u64,
    pub cache: Option<String>,
    pub first_byte_ms: Option<f64>,
}

type Output = Box<dyn Write + Send>;

pub struct AccessLog {
    entries: Sink<Entry>,
    target: String,
    output: Arc<Mutex<Output>>,
}

impl AccessLog {
    /// `target` is `off`, `stdout`, `stderr` or a path to append to.
    pub fn open(target: &str) -> io::Result<Option<Self>> {
        if target == "off" {
            return Ok(None);
        }
        let output = Arc::new(Mutex::new(output(target)?));
        let line = |entry: &Entry| [serde_json::to_vec(entry).unwrap_or_default(), vec![b'\n']].concat();
        let current = output.clone();
        let deliver = move |entries: Vec<Entry>| write_lines(&mut *current.lock())(entries.iter().map(line).collect());
        Ok(Some(Self { entries: Sink::start("access", LINGER, deliver)?, target: target.to_owned(), output }))
    }

    pub fn send(&self, entry: Entry) {
        self.entries.send(entry);
    }

    /// Blocks, briefly.
    pub fn flush(&self) {
        self.entries.flush();
    }

    /// Turns to whichever file has the name now, as logrotate expects. Blocks, briefly.
    pub fn reopen(&self) {
        self.flush();
        match output(&self.target).map(|output| self.output.try_lock_for(LINGER * 10).map(|mut old| *old = output)) {
            Ok(Some(())) => {}
            Ok(None) => tracing::warn!("the access log is stuck in a write, and was not opened again"),
            Err(error) => tracing::warn!("cannot open {} again, so the old file is kept: {error}", self.target),
        }
    }
}

fn output(target: &str) -> io::Result<Output> {
    Ok(match target {
        "stdout" => Box::new(io::stdout()),
        "stderr" => Box::new(io::stderr()),
        path => Box::new(OpenOptions::new().append(true).create(true).open(path)?),
    })
}
