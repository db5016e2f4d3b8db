//! HTTP header fields in one allocation.

use bytes::Bytes;

/// Fields that describe one connection and never cross a cache (RFC 9110, section 7.6.1).
const HOP_BY_HOP: [&[u8]; 10] = [
    b"connection",
    b"keep-alive",
    b"proxy-authenticate",
    b"proxy-authentication-info",
    b"proxy-authorization",
    b"proxy-connection",
    b"te",
    b"trailer",
    b"transfer-encoding",
    b"upgrade",
];

/// Lines of `name:value`, names in lower case.
///
/// The index holds one of these for each object, and a header map would cost several times as
/// much. Lines from a peer are not checked here but where they become HTTP again.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Headers {
    lines: Bytes,
    /// A request is searched for a dozen fields that are mostly absent.
    names: NameFilter,
}

/// A Bloom filter of field names, in any case, with one bit for each.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct NameFilter(u64);

impl NameFilter {
    pub fn with(self, name: &[u8]) -> Self {
        let last = if let [.., letter] = *name { letter & 0x1f } else { 0 };
        Self(self.0 | 1 << ((name.len() * 17 + last as usize) % 64))
    }

    pub fn may_have(self, name: &[u8]) -> bool {
        self.with(name) == self
    }
}

impl Headers {
    /// The inverse of [`Self::as_bytes`].
    pub fn from_lines(lines: Bytes) -> Self {
        let unfiltered = Self { lines, names: NameFilter::default() };
        Self { names: unfiltered.iter().map(|(name, _)| name).fold(unfiltered.names, NameFilter::with), ..unfiltered }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.lines
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
        lines_of(&self.lines).filter_map(|line| {
            let colon = memchr::memchr(b':', line)?;
            Some((&line[..colon], &line[colon + 1..]))
        })
    }

    pub fn all<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let searched = if self.names.may_have(name.as_bytes()) { &self.lines[..] } else { &[] };
        // The colon's place rules out most lines.
        let is_named = move |line: &&[u8]| line.get(name.len()) == Some(&b':') && line.starts_with(name.as_bytes());
        lines_of(searched).filter(is_named).map(move |line| &line[name.len() + 1..])
    }

    /// The first value of `name`, if it is text.
    pub fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(self.all(name).next()?).ok()
    }

    /// About what the fields take on the wire.
    pub fn size(&self) -> usize {
        self.lines.len()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// The members of a comma-separated field, across all its lines.
    pub fn list<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.all(name)
            .flat_map(|value| value.split(|&byte| byte == b','))
            .map(<[u8]>::trim_ascii)
            .filter(|member| !member.is_empty())
    }

    /// The fields that may be forwarded, less those named in `also_dropped`.
    pub fn end_to_end(&self, also_dropped: &[&str]) -> Self {
        let listed: Vec<_> = self.list("connection").collect();
        self.iter()
            .filter(|(name, _)| {
                !HOP_BY_HOP.contains(name)
                    && !also_dropped.iter().any(|dropped| dropped.as_bytes() == *name)
                    && !listed.iter().any(|listed| listed.eq_ignore_ascii_case(name))
            })
            .collect()
    }

    /// These fields, each replaced by `newer`'s of the same name, and the rest of `newer`.
    pub fn updated_by(&self, newer: &Self) -> Self {
        let kept = self.iter().filter(|old| newer.iter().all(|new| new.0 != old.0));
        kept.chain(newer.iter()).collect()
    }

    /// Whether a field is a checksum of the body, which is wrong for a part of it and for another encoding.
    pub fn is_checksum(name: &[u8]) -> bool {
        let known: [&[u8]; 7] = [
            b"content-md5",
            b"content-digest",
            b"digest",
            b"repr-digest",
            b"x-goog-hash",
            b"x-ms-content-crc64",
            b"x-oss-hash-crc64ecma",
        ];
        known.contains(&name) || name.starts_with(b"x-amz-checksum-")
    }

    /// What an origin has named a reply for purges.
    pub fn tags(&self) -> impl Iterator<Item = &[u8]> {
        let keys = self.all("surrogate-key").flat_map(|keys| keys.split(u8::is_ascii_whitespace));
        keys.filter(|key| !key.is_empty()).chain(self.list("cache-tag"))
    }

    /// Whether a field holds tags, which are for this cache alone.
    pub fn is_tag_list(name: &[u8]) -> bool {
        matches!(name, b"surrogate-key" | b"cache-tag")
    }

    /// The members of a field such as `Accept`, in lower case, each with whether its weight is above zero.
    pub fn weighed(&self, name: &str) -> impl Iterator<Item = (String, bool)> {
        self.list(name).map(|member| {
            let member = String::from_utf8_lossy(member).to_ascii_lowercase().replace(' ', "");
            let weight = member.split(';').find_map(|parameter| parameter.strip_prefix("q=")).unwrap_or("1");
            (member.split(';').next().unwrap_or("").into(), weight.parse::<f32>().is_ok_and(|weight| weight > 0.0))
        })
    }

    /// `Content-Type` without its parameters, in lower case.
    pub fn media_type(&self) -> String {
        self.get("content-type").and_then(|field| field.split(';').next()).unwrap_or("").trim().to_ascii_lowercase()
    }

    /// The field that makes a request part of a trace, alone.
    pub fn only_trace(&self) -> Self {
        self.iter().filter(|field| field.0 == b"traceparent").collect()
    }

    /// Whether both hold the same fields, whatever their order and their traces.
    pub fn same_fields(&self, other: &Self) -> bool {
        fn sorted(headers: &Headers) -> Vec<(&[u8], &[u8])> {
            let mut fields: Vec<_> = headers.iter().filter(|field| field.0 != b"traceparent").collect();
            fields.sort_unstable();
            fields
        }
        sorted(self) == sorted(other)
    }
}

fn lines_of(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    std::iter::from_fn(move || {
        let (line, after) =
            (!rest.is_empty()).then(|| rest.split_at(memchr::memchr(b'\n', rest).unwrap_or(rest.len())))?;
        rest = after.get(1..).unwrap_or_default();
        Some(line)
    })
}

impl<N: AsRef<[u8]>, V: AsRef<[u8]>> FromIterator<(N, V)> for Headers {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(fields: I) -> Self {
        let (mut lines, mut names) = (smallvec::SmallVec::<[u8; 512]>::new(), NameFilter::default());
        for (name, value) in fields {
            let value = value.as_ref();
            // A line break would let a value pose as another field.
            if !value.contains(&b'\n') {
                names = names.with(name.as_ref());
                lines.extend_from_slice(name.as_ref());
                lines.push(b':');
                lines.extend_from_slice(value);
                lines.push(b'\n');
            }
        }
        Self { lines: Bytes::copy_from_slice(&lines), names }
    }
}

/// Shows names only: values include cookies and tokens.
impl std::fmt::Debug for Headers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.iter().map(|field| String::from_utf8_lossy(field.0))).finish()
    }
}
