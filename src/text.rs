//! Reads text as editors, shells and people really write it.

use std::{io, path::Path};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark.
pub fn read(path: &Path) -> io::Result<String> {
    decode(&std::fs::read(path)?)
}

pub fn decode(bytes: &[u8]) -> io::Result<String> {
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // No text that we read holds a NUL, so one in the first character gives UTF-16 away.
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => match str::from_utf8(rest) {
            Ok(text) => Ok(unix_line_ends(text)),
            Err(error) => {
                let line = rest[..error.valid_up_to()].split(|&byte| byte == b'\n').count();
                Err(invalid(format!("line {line} is not UTF-8; save the file as UTF-8")))
            }
        },
    }
}

/// The lines that say something, trimmed, with their numbers. `#` begins a comment line.
pub fn entries(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..)
        .zip(text.lines().map(|line| line.trim_start_matches('\u{feff}').trim()))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

/// Unlike `parse`, refuses a sign.
pub fn decimal<T: std::str::FromStr>(digits: &str) -> Option<T> {
    digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse().ok())?
}

/// `path` as a browser sends it: without a fragment, and with what is not ASCII percent-encoded.
pub fn as_browsers_spell(path: &str) -> String {
    let sent = path.bytes().take_while(|&byte| byte != b'#');
    sent.map(|byte| if byte.is_ascii() { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

/// The host, and the path and query as they are spelt, if `text` is an `http` or `https` URL.
pub fn split_url(text: &str) -> Option<(&str, String)> {
    let (scheme, rest) = text.split_once("://")?;
    ["http", "https"].iter().find(|known| known.eq_ignore_ascii_case(scheme))?;
    let (authority, target) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    Some((host_of(authority), format!("/{}", target.strip_prefix('/').unwrap_or(target))))
}

/// A request target without its query.
pub fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

/// Without a user, a port or a final dot.
pub fn host_of(authority: &str) -> &str {
    let host = authority.rsplit('@').next().unwrap_or(authority);
    let with_port = host.rsplit_once(':').filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
    let bare = with_port.map_or(host, |(bare, _)| bare);
    bare.strip_suffix('.').unwrap_or(bare)
}

/// An error and its causes on one line.
pub fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let chain = std::iter::successors(Some(error), |error| error.source());
    let mut messages: Vec<_> = chain.map(ToString::to_string).collect();
    messages.dedup();
    messages.join(": ")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> io::Result<String> {
    let (pairs, odd) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    match text {
        Ok(text) if odd.is_empty() => Ok(unix_line_ends(&text)),
        _ => Err(invalid("damaged UTF-16; save the file as UTF-8".into())),
    }
}

fn unix_line_ends(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}

fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_gives_the_same_text() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let saved: [Vec<u8>; 6] = [
            "a\né\n".into(),
            "\u{feff}a\r\né\r\n".into(),
            "a\ré\r".into(),
            wide("\u{feff}a\r\né\r\n", u16::to_le_bytes),
            wide("\u{feff}a\né\n", u16::to_be_bytes),
            wide("a\né\n", u16::to_le_bytes),
        ];
        for bytes in saved {
            assert_eq!(decode(&bytes).unwrap(), "a\né\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_reported_by_line() {
        assert!(decode(b"a\ncaf\xe9\n").unwrap_err().to_string().starts_with("line 2 is not UTF-8"));
    }
}
