//! What an origin might make of a path that is spelt oddly.

use percent_encoding::percent_decode;

use crate::text::path_of;

/// Whether every origin takes the path as it stands.
pub fn is_plain(path: &str) -> bool {
    let bytes = path.as_bytes();
    memchr::memchr3(b'%', b'\\', b';', bytes).is_none() && !bytes.windows(2).any(|pair| matches!(pair, b"//" | b"/."))
}

/// The path as the most lenient origin reads it: unescaped twice, with backslashes for slashes, and without
/// parameters or empty and `.` segments. It has no final slash, and keeps any `..`.
pub fn loosened(path: &str) -> String {
    let once: Vec<_> = percent_decode(path.as_bytes()).collect();
    let twice = percent_decode(&once).decode_utf8_lossy();
    let segments = twice.split(['/', '\\']).filter_map(|segment| segment.split(';').next());
    segments.filter(|segment| !matches!(*segment, "" | ".")).flat_map(|segment| ["/", segment]).collect()
}

/// Whether an origin could read a segment of the path as `..`, however it is spelt.
pub fn climbs(target: &str) -> bool {
    let path = path_of(target);
    !is_plain(path) && loosened(path).split('/').any(|segment| segment == "..")
}
