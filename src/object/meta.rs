//! Everything about an object but its bytes.

use super::{ChunkSize, Headers, ObjectKey, PurgeVector, Request, Verification, Want};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectMeta {
    pub key: ObjectKey,
    pub version: Version,
    /// 200 for any object that may be read in ranges, even if the origin sent it as a 206.
    pub status: u16,
    pub headers: Headers,
    /// Unknown until the end of a fill whose origin did not state it.
    pub length: Option<u64>,
    /// A digest of the request fields that `Vary` names.
    pub variant: Option<[u8; 16]>,
    pub freshness: Freshness,
    /// The purges that had been seen when the fill began.
    pub purge_vector: PurgeVector,
    pub verification: Verification,
    /// Origins answer a HEAD carelessly, so such metadata answers nothing else.
    pub is_from_head: bool,
}

impl ObjectMeta {
    /// Whether this is the object and variant that `request` asks for.
    pub fn answers(&self, request: &Request) -> bool {
        self.key == request.key
            && (self.freshness.public || !request.headers.contains("authorization"))
            && (self.variant.is_none()
                || self.variant == Self::variant_of(&self.headers, &request.headers)
                // The first release kept a picture for each spelling of `Accept`.
                || self.variant == Self::variant_by(&self.headers, &request.headers, None))
    }

    pub fn describes(&self, want: Want) -> bool {
        !self.is_from_head || want == Want::Head
    }

    /// The variant that `request` selects among replies with the `Vary` of `reply`.
    pub fn variant_of(reply: &Headers, request: &Headers) -> Option<[u8; 16]> {
        let is_negotiated = reply.list("vary").any(|name| name.eq_ignore_ascii_case(b"accept"));
        Self::variant_by(reply, request, is_negotiated.then(|| picture_formats(reply, request)).flatten())
    }

    fn variant_by(reply: &Headers, request: &Headers, formats: Option<[u8; 2]>) -> Option<[u8; 16]> {
        let mut names: Vec<_> = reply.list("vary").map(<[u8]>::to_ascii_lowercase).collect();
        names.sort_unstable();
        let mut digest = blake3::Hasher::new();
        for name in &names {
            let name = String::from_utf8_lossy(name);
            if let Some(formats) = formats.filter(|_| name == "accept") {
                digest.update(b"accept\x02").update(&formats).update(b"\n");
                continue;
            }
            digest.update(name.as_bytes()).update(&[u8::from(request.contains(&name))]);
            for member in request.list(&name) {
                match &*name {
                    "accept-language" => digest.update(&member.to_ascii_lowercase()),
                    _ => digest.update(member),
                };
                digest.update(b",");
            }
            digest.update(b"\n");
        }
        (!names.is_empty()).then(|| short(&digest))
    }

    /// Whether metadata from outside this process is safe to do chunk arithmetic on.
    pub fn is_sane(&self) -> bool {
        (200..=999).contains(&self.status) && self.length.is_none_or(|length| length <= ChunkSize::MAX_OBJECT)
    }
}

/// Whether `request` takes AVIF and WebP, which is all that tells browsers apart for an image origin.
///
/// `None` unless the reply is a usual picture that this request takes, so no client shares one that it cannot show.
fn picture_formats(reply: &Headers, request: &Headers) -> Option<[u8; 2]> {
    let (sent, accepted): (_, Vec<_>) = (reply.media_type(), request.weighed("accept").collect());
    let takes = |name: &str| accepted.iter().find(|(theirs, _)| theirs == name).map(|(_, is_taken)| *is_taken);
    let is_taken = match &*sent {
        "image/avif" | "image/webp" => takes(&sent) == Some(true),
        "image/jpeg" | "image/png" | "image/gif" | "image/svg+xml" => {
            [&*sent, "image/*", "*/*"].into_iter().find_map(takes).unwrap_or(accepted.is_empty())
        }
        _ => false,
    };
    is_taken.then(|| ["image/avif", "image/webp"].map(|format| u8::from(takes(format) == Some(true))))
}

/// Names one sequence of bytes. Chunks are stored under it, so no reply mixes two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    pub id: [u8; 16],
    /// Whether the origin can be asked for more of exactly these bytes.
    pub resumable: bool,
}

impl Version {
    /// The version that every node derives from the same `evidence`, such as a strong validator.
    pub fn derived(key: &ObjectKey, evidence: &[&[u8]]) -> Self {
        let mut digest = blake3::Hasher::new();
        for part in [key.as_bytes()].iter().chain(evidence) {
            digest.update(&(part.len() as u64).to_be_bytes()).update(part);
        }
        Self { id: short(&digest), resumable: true }
    }

    /// The version of one fill that nothing identifies.
    pub fn of_one_fill() -> Self {
        Self { id: fastrand::u128(..).to_be_bytes(), resumable: false }
    }
}

fn short(digest: &blake3::Hasher) -> [u8; 16] {
    let mut id = [0; 16];
    digest.finalize_xof().fill(&mut id);
    id
}

/// How long a reply may be used (RFC 9111, section 4.2). Periods are in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Freshness {
    /// When the origin was asked, in Unix milliseconds. Ages count from here.
    pub requested_ms: u64,
    /// How much later its reply was read. The origin had this version at some moment in between.
    pub latency_ms: u32,
    pub initial_age: u32,
    pub lifetime: u32,
    /// The lifetime of a live playlist, which may be a part of a second. `lifetime` is this, rounded up.
    pub live_ms: Option<u32>,
    /// How long past its lifetime it may be served while it is revalidated.
    pub while_revalidating: u32,
    /// How long past its lifetime it may stand in for a server error.
    pub if_error: u32,
    /// How long past its lifetime it may be served when no origin answers.
    pub if_unreachable: u32,
    /// Whether it may answer a request that carries `Authorization`.
    pub public: bool,
}

impl Freshness {
    pub fn answered_ms(&self) -> u64 {
        self.requested_ms.saturating_add(self.latency_ms.into())
    }

    pub fn age(&self, now_ms: u64) -> u64 {
        u64::from(self.initial_age) + now_ms.saturating_sub(self.requested_ms) / 1000
    }

    pub fn is_fresh(&self, now_ms: u64) -> bool {
        self.is_within(0, now_ms)
    }

    /// Whether it is fresh, or has been stale for less than `grace` seconds.
    pub fn is_within(&self, grace: u32, now_ms: u64) -> bool {
        match self.live_ms {
            None => self.age(now_ms) < u64::from(self.lifetime) + u64::from(grace),
            Some(lifetime) => now_ms.saturating_sub(self.requested_ms) < u64::from(lifetime) + u64::from(grace) * 1000,
        }
    }

    /// As if its lifetime had ended by `now_ms`. It is stale by any clock, and its graces begin no later than they would have.
    pub fn ended(&self, now_ms: u64) -> Self {
        let lived = self.age(now_ms).min(self.lifetime.into()) as u32;
        let [while_revalidating, if_error, if_unreachable] =
            [self.while_revalidating, self.if_error, self.if_unreachable]
                .map(|grace| if grace == 0 { 0 } else { grace.saturating_add(lived) });
        Self { lifetime: 0, live_ms: self.live_ms.map(|_| 0), while_revalidating, if_error, if_unreachable, ..*self }
    }
}

#[cfg(any(test, feature = "fuzz"))]
impl ObjectMeta {
    /// A fresh, resumable object at `path` in the space `test`.
    pub fn sample(path: &str, length: u64) -> Self {
        let key = ObjectKey::new("test", super::Name::Path(path));
        Self {
            version: Version::derived(&key, &[]),
            key,
            status: 200,
            headers: [("content-type", "video/mp4")].into_iter().collect(),
            length: Some(length),
            variant: None,
            freshness: Freshness { requested_ms: 1_700_000_000_000, lifetime: u32::MAX, ..Default::default() },
            purge_vector: PurgeVector::default(),
            verification: Verification::NotRequired,
            is_from_head: false,
        }
    }
}
