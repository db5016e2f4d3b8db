//! A reply, in no particular version of HTTP.

use std::{cell::RefCell, io::Write, time::SystemTime};

use http::StatusCode;

use super::body::Body;
use crate::clock;

/// Room for the fields of a usual reply.
const USUAL_FIELDS: usize = 512;

/// The connection that carries a reply says how it is framed, and nothing else may.
const FRAMING: [&[u8]; 6] =
    [b"connection", b"content-length", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade"];

pub struct Response {
    pub status: StatusCode,
    pub body: Body,
    /// Valid lines of HTTP/1.1. Their names have the usual capitals, which some clients look for.
    lines: Vec<u8>,
}

impl Response {
    pub fn new(status: StatusCode, body: Body) -> Self {
        Self { status, body, lines: Vec::with_capacity(USUAL_FIELDS) }
    }

    /// Adds a field, unless it is not valid HTTP.
    pub fn append(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (name, value) = (name.as_ref(), value.as_ref());
        let is_token = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_!#$%&'*+.^`|~".contains(byte);
        let is_text = |byte: &u8| !byte.is_ascii_control() || *byte == b'\t';
        let is_framing = FRAMING.iter().any(|framing| framing.eq_ignore_ascii_case(name));
        if name.is_empty() || is_framing || !name.iter().all(is_token) || !value.iter().all(is_text) {
            return;
        }
        let mut begins_word = true;
        let capitalised = |byte: &u8| match std::mem::replace(&mut begins_word, *byte == b'-') {
            true => byte.to_ascii_uppercase(),
            false => byte.to_ascii_lowercase(),
        };
        match name {
            b"etag" => self.lines.extend_from_slice(b"ETag"),
            _ => self.lines.extend(name.iter().map(capitalised)),
        }
        [b": ", value, b"\r\n"].into_iter().for_each(|part| self.lines.extend_from_slice(part));
    }

    /// Replaces every field of this name.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.remove(name);
        self.append(name, value);
    }

    pub fn set_number(&mut self, name: &str, number: u64) {
        let mut digits = std::io::Cursor::new([0; 20]);
        let _ = write!(digits, "{number}");
        self.set(name, &digits.get_ref()[..digits.position() as usize]);
    }

    pub fn remove(&mut self, name: &str) {
        while let Some(line) = { self.spans().find(|line| is_named(&self.lines[line.clone()], name)) } {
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
        if self.spans().any(|line| is_named(&self.lines[line], "date")) {
            return;
        }
        TODAY.with_borrow_mut(|(second, text)| {
            if std::mem::replace(second, clock::unix_seconds()) != *second {
                *text = httpdate::fmt_http_date(SystemTime::now());
            }
            self.append("date", text);
        });
    }

    fn spans(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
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
