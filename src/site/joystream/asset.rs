//! One object as the squid describes it, and the metadata that it gets.

use crate::{
    config::BaseUrl,
    object::{Failure, Freshness, Name, ObjectKey, ObjectMeta, PurgeVector, Verification, Version, multihash},
    text::decimal,
    upstream::Timing,
};

/// The bytes that decide an object's type. Nothing is sent until they have arrived.
pub const SNIFF_LEN: usize = 512;
/// Types that an uploader may claim for a subtitle. None of them can run script.
const SUBTITLE_TYPES: [&str; 3] = ["text/vtt", "text/plain", "text/csv"];

/// Fields of stored metadata that never reach a client. With them, a hit needs no look-up.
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
    pub(super) looked_up: Timing,
}

#[derive(Clone, Copy)]
pub struct Content {
    pub size: u64,
    pub hash: [u8; 32],
}

impl Asset {
    pub const UNKNOWN: &str = "Data object does not exist";
    pub const NOT_UPLOADED: &str = "Data object has not been uploaded yet";

    /// The unverified metadata. Nodes that make the same attempt give it the same version.
    pub fn meta(
        &self,
        space: &str,
        first_bytes: &[u8],
        attempt: u32,
        purge_vector: PurgeVector,
        timing: Timing,
    ) -> Result<ObjectMeta, Failure> {
        let Content { size, hash } = self.content.clone()?;
        let key = ObjectKey::new(space, Name::Id(self.id));
        let headers = [
            ("content-type", self.content_type(first_bytes)),
            ("etag", &format!("\"{}\"", multihash(&hash))),
            (DISTRIBUTORS, &self.distributors),
            (HEIGHT, &self.height.to_string()),
        ];
        Ok(ObjectMeta {
            version: Version::derived(&key, &[&hash, &size.to_be_bytes(), &attempt.to_be_bytes()]),
            key,
            status: 200,
            headers: headers.into_iter().collect(),
            length: Some(size),
            variant: None,
            freshness: Freshness { lifetime: u32::MAX, public: true, ..timing.dated() },
            purge_vector,
            verification: Verification::Pending(Box::new(hash)),
            is_from_head: false,
        })
    }

    /// Whether `meta` names other distributors, as of a block that is no earlier.
    pub fn is_outdated_by(&self, meta: &ObjectMeta) -> bool {
        distributors(meta) != self.distributors && height(meta) >= self.height
    }

    /// `meta` with the present distributors, if they have changed.
    pub fn renew(&self, meta: &ObjectMeta) -> Option<ObjectMeta> {
        if distributors(meta) == self.distributors || self.height < height(meta) {
            return None;
        }
        let fields = [(DISTRIBUTORS, &self.distributors), (HEIGHT, &self.height.to_string())];
        let mut meta = ObjectMeta { headers: meta.headers.updated_by(&fields.into_iter().collect()), ..meta.clone() };
        // A renewal must sort after what it renews, whichever node's clock dated that.
        let requested_ms = self.looked_up.requested_ms.max(meta.freshness.requested_ms.saturating_add(1));
        let latency_ms = Timing { requested_ms, ..self.looked_up }.dated().latency_ms;
        meta.freshness = Freshness { requested_ms, latency_ms, ..meta.freshness };
        Some(meta)
    }

    pub(super) fn content_type(&self, first_bytes: &[u8]) -> &'static str {
        let claimed = self.subtitle_type.as_deref().and_then(|claimed| claimed.split(';').next());
        let subtitle =
            SUBTITLE_TYPES.into_iter().find(|known| claimed.is_some_and(|c| c.trim().eq_ignore_ascii_case(known)));
        match infer::get(&first_bytes[..first_bytes.len().min(SNIFF_LEN)]).map(|found| found.mime_type()) {
            Some("text/xml") => "application/xml",
            // HTML and shell scripts.
            Some(text) if text.starts_with("text/") => subtitle.unwrap_or("text/plain"),
            // New brands of MP4 appear faster than any list of them grows.
            None if first_bytes.get(4..8) == Some(b"ftyp") => "video/mp4",
            sniffed => sniffed.or(subtitle).unwrap_or("application/octet-stream"),
        }
    }
}

pub fn distributors(meta: &ObjectMeta) -> &str {
    meta.headers.get(DISTRIBUTORS).unwrap_or("")
}

pub(super) fn height(meta: &ObjectMeta) -> u64 {
    meta.headers.get(HEIGHT).and_then(decimal).unwrap_or(0)
}
