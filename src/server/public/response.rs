//! A reply, in no particular version of HTTP.

use std::{cell::RefCell, io::Write, ops::Range, time::SystemTime};

use http::StatusCode;

use super::body::Body;
use crate::{clock, object::NameFilter};

/// Room for the fields of a usual reply.
const USUAL_FIELDS: usize = 512;

/// The connection that carries a reply says how it is framed, and nothing else may.
const FRAMING: [&[u8]; 6] =
    [b"connection", b"content-length", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"];

const IS_IN_TOKEN: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], b'!');
    while byte <= b'~' {
        table[byte as usize] =
            !matches!(byte, b'"' | b'(' | b')' | b',' | b'/' | b':'..=b'@' | b'['..=b']' | b'{' | b'}');
        byte += 1;
    }
    table
};

pub struct Response {
    pub status: StatusCode,
    pub body: Body,
    /// Valid lines of HTTP/1.1. Their names have the usual capitals, which some clients look for.
    lines: Vec<u8>,
    /// All that have been added. Most fields that are set are new, and need no search.
    names: NameFilter,
}

impl Response {
    pub fn new(status: StatusCode, body: Body) -> Self {
        Self { status, body, lines: Vec::with_capacity(USUAL_FIELDS), names: NameFilter::default() }
    }

    /// Adds a field, unless it is not valid HTTP.
    pub fn append(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (name, value) = (name.as_ref(), value.as_ref());
        // Looking at every byte is quicker than stopping at the first bad one.
        let is_text =
            value.iter().fold(true, |is_text, &byte| is_text & ((byte >= b' ') & (byte != 0x7f) | (byte == b'\t')));
        let is_framing = FRAMING.iter().any(|framing| framing.eq_ignore_ascii_case(name));
        if name.is_empty() || is_framing || !is_text || !name.iter().all(|&byte| IS_IN_TOKEN[usize::from(byte)]) {
            return;
        }
        let start = self.lines.len();
        self.push(name, value);
        let (written, mut begins_word) = (&mut self.lines[start..][..name.len()], true);
        for byte in &mut *written {
            *byte = if begins_word { byte.to_ascii_uppercase() } else { byte.to_ascii_lowercase() };
            begins_word = *byte == b'-';
        }
        if written == b"Etag" {
            written[1] = b'T';
        }
    }

    fn push(&mut self, name: &[u8], value: &[u8]) {
        self.names = self.names.with(name);
        [name, b": ", value, b"\r\n"].into_iter().for_each(|part| self.lines.extend_from_slice(part));
    }

    /// Replaces every field of this name.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.remove(name);
        self.append(name, value);
    }

    /// The same for this program's own words, which go out unchecked and as they are spelt.
    pub fn set_literal(&mut self, name: &'static str, value: &'static str) {
        self.remove(name);
        self.push(name.as_bytes(), value.as_bytes());
    }

    /// The name goes out as it is spelt.
    pub fn set_number(&mut self, name: &'static str, number: u64) {
        let mut digits = std::io::Cursor::new([0; 20]);
        let _ = write!(digits, "{number}");
        self.remove(name);
        self.push(name.as_bytes(), &digits.get_ref()[..digits.position() as usize]);
    }

    pub fn remove(&mut self, name: &str) {
        while let Some(line) = self.find(name) {
            self.lines.drain(line);
        }
    }

    /// The last value of `name`, if it is text.
    pub fn get(&self, name: &str) -> Option<&str> {
        let line = self.spans().map(|line| &self.lines[line]).filter(|line| is_named(line, name)).last()?;
        str::from_utf8(&line[name.len() + 2..line.len() - 2]).ok()
    }

    pub fn fields(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.spans().map(|line| &self.lines[line]).filter_map(|line| {
            let colon = memchr::memchr(b':', line)?;
            Some((&line[..colon], &line[colon + 2..line.len() - 2]))
        })
    }

    pub fn lines(&self) -> &[u8] {
        &self.lines
    }

    /// Whether the status allows a body at all.
    pub fn may_have_body(&self) -> bool {
        !matches!(self.status.as_u16(), 204 | 304)
    }

    /// Adds `Date` if it is missing.
    pub fn date(&mut self) {
        thread_local! {
            static TODAY: RefCell<(u64, String)> = RefCell::default();
        }
        if self.find("date").is_some() {
            return;
        }
        TODAY.with_borrow_mut(|(second, text)| {
            if std::mem::replace(second, clock::unix_seconds()) != *second {
                *text = httpdate::fmt_http_date(SystemTime::now());
            }
            self.push(b"Date", text.as_bytes());
        });
    }

    fn find(&self, name: &str) -> Option<Range<usize>> {
        self.names
            .may_have(name.as_bytes())
            .then(|| self.spans().find(|line| is_named(&self.lines[line.clone()], name)))?
    }

    fn spans(&self) -> impl Iterator<Item = Range<usize>> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', &self.lines).map(move |end| std::mem::replace(&mut start, end + 1)..end + 1)
    }
}

fn is_named(line: &[u8], name: &str) -> bool {
    line.get(name.len()) == Some(&b':') && line[..name.len()].eq_ignore_ascii_case(name.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_get_their_capitals_and_none_can_break_the_framing() {
        let mut response = Response::new(StatusCode::OK, Body::Absent(None));
        for (name, value) in [
            ("etag", "\"a\""),
            ("vary", "a"),
            ("x-cache", "miss"),
            ("vary", "b"),
            ("a", "b\r\nc: d"),
            ("a b", "c"),
            ("", "c"),
            ("Content-Length", "1"),
        ] {
            response.append(name, value);
        }
        response.set("vary", "c");
        assert_eq!(response.lines(), b"ETag: \"a\"\r\nX-Cache: miss\r\nVary: c\r\n");
        assert_eq!(response.get("x-cache"), Some("miss"));
    }
}
