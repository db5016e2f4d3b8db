//! Tells a tile from an error page by its bytes, since statuses and types cannot be believed.

use std::io::{self, Cursor, Read};

use bytes::Bytes;
use image::ImageReader;
use quick_xml::events::Event;

use crate::object::{Failure, FailureKind};

/// Bytes that may follow the mark that ends a picture.
const MAX_TRAILER: usize = 256;
/// What a vector tile may unpack to.
const MAX_UNPACKED: u64 = 64 << 20;

const DAMAGED_GZIP: &str = "the source's gzip is damaged, or unpacks to too much";

/// The tag of a layer, the only field that a vector tile has.
const LAYER: u8 = 0x1a;

pub fn bad(detail: impl Into<String>) -> Failure {
    Failure::new(FailureKind::BadReply, detail.into())
}

/// The type of a picture, read from its header alone, if its size is `acceptable`.
pub fn picture(bytes: &[u8], acceptable: impl Fn(u32, u32) -> bool) -> Result<&'static str, Failure> {
    let (format, size) = match infer::get(bytes).map(|found| found.mime_type()) {
        Some(format @ "image/webp") => (format, webp_size(bytes)),
        Some(format @ ("image/png" | "image/jpeg")) => {
            let end: &[u8] = if format == "image/png" { b"IEND" } else { b"\xff\xd9" };
            let is_whole = bytes.windows(end.len()).rev().take(MAX_TRAILER).any(|window| window == end);
            let reader = ImageReader::new(Cursor::new(bytes)).with_guessed_format().ok().filter(|_| is_whole);
            (format, reader.and_then(|reader| reader.into_dimensions().ok()))
        }
        _ if bytes.first() == Some(&LAYER) => {
            return Err(bad("the source sends vector tiles; the layer needs format = \"pbf\""));
        }
        _ => return Err(complaint(200, bytes)),
    };
    match size.ok_or_else(|| bad("the source's image is damaged"))? {
        (width, height) if acceptable(width, height) => Ok(format),
        (width, height) => {
            Err(bad(format!("the source sent an image of {width} by {height} pixels, not the size asked for")))
        }
    }
}

/// From the first chunk's header, in each of the format's three kinds (RFC 9649).
fn webp_size(bytes: &[u8]) -> Option<(u32, u32)> {
    let word = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    match bytes.get(12..16).filter(|_| word(4).is_some_and(|length| length as usize + 8 <= bytes.len()))? {
        b"VP8 " => word(26).map(|size| (size & 0x3fff, size >> 16 & 0x3fff)),
        b"VP8L" => word(21).map(|size| ((size & 0x3fff) + 1, (size >> 14 & 0x3fff) + 1)),
        b"VP8X" => Some(((word(23)? >> 8) + 1, (word(26)? >> 8) + 1)),
        _ => None,
    }
}

/// Whether a vector tile is gzipped. Servers of MBTiles files often do not say.
pub fn vector_tile(bytes: &[u8]) -> Result<bool, Failure> {
    match bytes {
        [] | [LAYER, ..] => Ok(false),
        _ if is_gzipped(bytes) => {
            let (mut unpacked, mut start) = (flate2::read::MultiGzDecoder::new(bytes), Vec::new());
            let rest = (&mut unpacked)
                .take(4096)
                .read_to_end(&mut start)
                .and_then(|_| io::copy(&mut unpacked.take(MAX_UNPACKED), &mut io::sink()));
            match (rest, &start[..]) {
                (Ok(..MAX_UNPACKED), [] | [LAYER, ..]) => Ok(true),
                (Ok(..MAX_UNPACKED), text) => Err(complaint(200, text)),
                _ => Err(bad(DAMAGED_GZIP)),
            }
        }
        picture if infer::is_image(picture) => Err(bad("the source sends pictures, but the layer's format is \"pbf\"")),
        text => Err(complaint(200, text)),
    }
}

pub fn is_gzipped(bytes: &[u8]) -> bool {
    bytes.starts_with(&[0x1f, 0x8b])
}

/// A picture or an error page that was compressed for the journey.
pub fn unpacked(bytes: &[u8], limit: u64) -> Result<Bytes, Failure> {
    let mut plain = Vec::new();
    match flate2::read::MultiGzDecoder::new(bytes).take(limit + 1).read_to_end(&mut plain) {
        Ok(len) if len as u64 <= limit => Ok(plain.into()),
        _ => Err(bad(DAMAGED_GZIP)),
    }
}

/// The source's own words, from an exception report, a web page or plain text.
pub fn complaint(status: u16, body: &[u8]) -> Failure {
    let text = String::from_utf8_lossy(&body[..body.len().min(16 << 10)]);
    let words = if text.trim_start_matches(['\u{feff}', ' ', '\r', '\n', '\t']).starts_with('<') {
        without_markup(&text)
    } else {
        text.into_owned()
    };
    let words =
        words.split(|letter: char| letter.is_whitespace() || letter.is_control()).filter(|word| !word.is_empty());
    match words.collect::<Vec<_>>().join(" ") {
        message if message.is_empty() || message.matches('\u{fffd}').count() > 8 => {
            bad(format!("the source answered {status}, with neither a tile nor a message"))
        }
        message => bad(format!("the source answered {status}: {message}")),
    }
}

fn without_markup(markup: &str) -> String {
    let (mut reader, mut text) = (quick_xml::Reader::from_str(markup), String::new());
    reader.config_mut().check_end_names = false;
    reader.config_mut().allow_dangling_amp = true;
    loop {
        match reader.read_event() {
            Ok(Event::Text(part)) => text += &part,
            Ok(Event::CData(part)) => text += &part,
            Ok(Event::GeneralRef(name)) => {
                text += &quick_xml::escape::unescape(&format!("&{};", &*name)).unwrap_or_default()
            }
            Ok(Event::Eof) | Err(_) => return text,
            Ok(_) => text.push(' '),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_picture_must_be_whole_and_of_an_acceptable_size() {
        let mut png = Cursor::new(Vec::new());
        image::RgbImage::new(8, 4).write_to(&mut png, image::ImageFormat::Png).unwrap();
        let webp = b"RIFF\x16\0\0\0WEBPVP8X\x0a\0\0\0\0\0\0\0\x07\0\0\x03\0\0";
        for (bytes, format) in [(&png.get_ref()[..], "image/png"), (webp, "image/webp")] {
            assert_eq!(picture(bytes, |width, height| (width, height) == (8, 4)), Ok(format));
            assert!(picture(bytes, |_, _| false).is_err() && picture(&bytes[..bytes.len() - 8], |_, _| true).is_err());
        }
    }

    #[test]
    fn a_complaint_is_the_servers_words_on_one_line() {
        let report = "<?xml version='1.0'?>\n<!DOCTYPE ServiceExceptionReport SYSTEM \"x.dtd\">\n<ServiceExceptionReport>\
            <ServiceException code=\"LayerNotDefined\">\nNo layer &quot;a&#39;\r\n<![CDATA[<here>]]></ServiceException>\
            </ServiceExceptionReport>";
        assert_eq!(complaint(200, report.as_bytes()).detail, "the source answered 200: No layer \"a' <here>");
        assert_eq!(complaint(500, b"out of\x1b memory\n").detail, "the source answered 500: out of memory");
        assert!(complaint(200, &[0xff; 100]).detail.ends_with("neither a tile nor a message"));
    }
}
