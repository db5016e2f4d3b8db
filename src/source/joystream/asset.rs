//! One object as the squid describes it, and the head that it gets.

use crate::{
    clock,
    config::BaseUrl,
    object::{Failure, Freshness, Head, Name, ObjectKey, Stamp, Verification, Version, multihash},
    text::decimal,
};

/// The bytes that decide an object's type. Nothing is sent until they have arrived.
pub const SNIFF_LEN: usize = 512;
/// Types that an uploader may claim for a subtitle. None of them can run script.
const SUBTITLE_TYPES: [&str; 3] = ["text/vtt", "text/plain", "text/csv"];

/// Fields of a stored head that never reach a client. With them, a hit needs no look-up.
const DISTRIBUTORS: &str = "ringside-distributors";
const HEIGHT: &str = "ringside-height";

pub struct Asset {
    pub id: u64,
    pub is_accepted: bool,
    /// An uploader supplies these, so they may make no sense.
    pub content: Result<Content, Failure>,
    /// As [`Assignment::covers`](super::Assignment::covers) reads them.
    pub distributors: String,
    pub(super) subtitle_type: Option<String>,
    pub(super) endpoints: Vec<BaseUrl>,
    /// How far the squid had got when it said so.
    pub(super) height: u64,
}

#[derive(Clone, Copy)]
pub struct Content {
    pub size: u64,
    pub hash: [u8; 32],
}

impl Asset {
    pub const UNKNOWN: &str = "Data object does not exist";
    pub const NOT_UPLOADED: &str = "Data object has not been uploaded yet";

    /// The unverified head. Nodes that make the same attempt give it the same version.
    pub fn head(&self, space: &str, first_bytes: &[u8], attempt: u32, stamp: Stamp) -> Result<Head, Failure> {
        let Content { size, hash } = self.content.clone()?;
        let key = ObjectKey::new(space, Name::Id(self.id));
        let headers = [
            ("content-type", self.content_type(first_bytes)),
            ("etag", &format!("\"{}\"", multihash(&hash))),
            (DISTRIBUTORS, &self.distributors),
            (HEIGHT, &self.height.to_string()),
        ];
        Ok(Head {
            version: Version::derived(&key, &[&hash, &size.to_be_bytes(), &attempt.to_be_bytes()]),
            key,
            status: 200,
            headers: headers.into_iter().collect(),
            length: Some(size),
            variant: None,
            freshness: Freshness {
                received_ms: clock::unix_millis(),
                lifetime: u32::MAX,
                public: true,
                ..Freshness::default()
            },
            stamp,
            verification: Verification::Pending(Box::new(hash)),
        })
    }

    /// Whether `head` names other distributors, as of a block that is no earlier.
    pub fn is_outdated_by(&self, head: &Head) -> bool {
        distributors(head) != self.distributors && height(head) >= self.height
    }

    /// `head` with the present distributors, if they have changed.
    pub fn renew(&self, head: &Head) -> Option<Head> {
        if distributors(head) == self.distributors || self.height < height(head) {
            return None;
        }
        let fields = [(DISTRIBUTORS, &self.distributors), (HEIGHT, &self.height.to_string())];
        let mut head = Head { headers: head.headers.updated_by(&fields.into_iter().collect()), ..head.clone() };
        head.freshness.received_ms = clock::unix_millis().max(head.freshness.received_ms + 1);
        Some(head)
    }

    pub(super) fn content_type(&self, first_bytes: &[u8]) -> &'static str {
        let claimed = self.subtitle_type.as_deref().and_then(|claimed| claimed.split(';').next());
        let subtitle =
            SUBTITLE_TYPES.into_iter().find(|known| claimed.is_some_and(|c| c.trim().eq_ignore_ascii_case(known)));
        match infer::get(&first_bytes[..first_bytes.len().min(SNIFF_LEN)]).map(|found| found.mime_type()) {
            Some("text/xml") => "application/xml",
            // HTML and shell scripts.
            Some(text) if text.starts_with("text/") => subtitle.unwrap_or("text/plain"),
            sniffed => sniffed.or(subtitle).unwrap_or("application/octet-stream"),
        }
    }
}

pub fn distributors(head: &Head) -> &str {
    head.headers.get(DISTRIBUTORS).unwrap_or("")
}

pub(super) fn height(head: &Head) -> u64 {
    head.headers.get(HEIGHT).and_then(decimal).unwrap_or(0)
}
