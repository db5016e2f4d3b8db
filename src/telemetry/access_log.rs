//! One line of JSON for each request, written off the worker threads.

use std::{
    fs::OpenOptions,
    io::{self, Write},
    net::IpAddr,
    time::Duration,
};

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

pub type AccessLog = Sink<Entry>;

/// `target` is `off`, `stdout` or a path to append to.
pub fn open(target: &str) -> io::Result<Option<AccessLog>> {
    let mut write = write_lines::<Box<dyn Write + Send>>(match target {
        "off" => return Ok(None),
        "stdout" => Box::new(io::stdout()),
        path => Box::new(OpenOptions::new().append(true).create(true).open(path)?),
    });
    let line = |entry: &Entry| [serde_json::to_vec(entry).unwrap_or_default(), vec![b'\n']].concat();
    Sink::start("access", LINGER, move |entries: Vec<Entry>| write(entries.iter().map(line).collect())).map(Some)
}
