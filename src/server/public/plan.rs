//! What a request's ranges and conditions make of an object (RFC 9110, sections 13 and 14).
//!
//! It depends on the metadata alone, so cold, filling, relayed and warm objects all answer alike.

use std::ops::Range;

use smallvec::SmallVec;

use crate::{
    object::{Headers, ObjectMeta, Want},
    upstream::freshness::date,
};

pub type Wants = SmallVec<[Want; 1]>;

#[derive(Debug, PartialEq, Eq)]
pub enum Plan {
    Whole,
    /// None of them empty, and no two overlapping.
    Ranges(SmallVec<[Range<u64>; 1]>),
    NotModified,
    PreconditionFailed,
    Unsatisfiable,
}

/// The ranges in a `Range` field; none if it is malformed, as it must then be ignored.
pub fn parse_ranges(field: &str) -> Wants {
    let number = |digits: &str| {
        (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| digits.parse().unwrap_or(u64::MAX))
    };
    let range = |text: &str| match text.split_once('-')? {
        ("", count) => number(count).map(Want::Last),
        (first, "") => number(first).map(Want::From),
        (first, last) => {
            let (start, last) = number(first).zip(number(last)).filter(|(first, last)| first <= last)?;
            Some(Want::Between { start, end: last.saturating_add(1) })
        }
    };
    let Some((_, list)) = field.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes")) else {
        return Wants::new();
    };
    list.split(',').map(str::trim).filter(|text| !text.is_empty()).map(range).collect::<Option<_>>().unwrap_or_default()
}

pub fn plan(request: &Headers, wants: &[Want], meta: &ObjectMeta) -> Plan {
    if !(200..300).contains(&meta.status) {
        return Plan::Whole;
    }
    let etag = || meta.headers.get("etag");
    let changed_since = |name| {
        Some(date(&meta.headers, "last-modified").or_else(|| date(&meta.headers, "date"))? > date(request, name)?)
    };
    if lists(request, "if-match", etag, true).map_or_else(
        || request.contains("if-unmodified-since") && changed_since("if-unmodified-since") == Some(true),
        |listed| !listed,
    ) {
        return Plan::PreconditionFailed;
    }
    if lists(request, "if-none-match", etag, false)
        .unwrap_or_else(|| request.contains("if-modified-since") && changed_since("if-modified-since") == Some(false))
    {
        return Plan::NotModified;
    }

    let is_same_version = |validator: &str| match date(request, "if-range") {
        Some(since) => date(&meta.headers, "last-modified") == Some(since),
        None => !validator.starts_with("W/") && etag() == Some(validator),
    };
    match meta.length {
        Some(length)
            if meta.status == 200 && !wants.is_empty() && request.get("if-range").is_none_or(is_same_version) =>
        {
            let ranges: SmallVec<_> =
                wants.iter().map(|want| want.within(length)).filter(|range| !range.is_empty()).collect();
            if ranges.is_empty() { Plan::Unsatisfiable } else { Plan::Ranges(without_overlaps(ranges)) }
        }
        _ => Plan::Whole,
    }
}

/// Whether the field `name` lists the object's tag; `None` if the request lacks that field.
fn lists<'a>(request: &Headers, name: &str, etag: impl Fn() -> Option<&'a str>, strongly: bool) -> Option<bool> {
    let mut lines = request.all(name).map(String::from_utf8_lossy).peekable();
    lines.peek()?;
    let wanted = etag().filter(|etag| !(strongly && etag.starts_with("W/"))).map(|etag| etag.trim_start_matches("W/"));
    Some(lines.any(|line| {
        // A tag may hold commas, but no quotes.
        let mut quoted = false;
        let mut tags = line.split(|character| {
            quoted ^= character == '"';
            character == ',' && !quoted
        });
        tags.any(|tag| match tag.trim() {
            "*" => true,
            tag if strongly => Some(tag) == wanted,
            tag => Some(tag.trim_start_matches("W/")) == wanted,
        })
    }))
}

/// Keeps the client's order, unless ranges overlap: a reply must not be many times its object.
fn without_overlaps(ranges: SmallVec<[Range<u64>; 1]>) -> SmallVec<[Range<u64>; 1]> {
    let mut merged = ranges.clone();
    merged.sort_unstable_by_key(|range| range.start);
    merged.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        kept.end = if overlaps { kept.end.max(next.end) } else { kept.end };
        overlaps
    });
    if merged.len() == ranges.len() { ranges } else { merged }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EARLIER: &str = "Mon, 13 Nov 2023 00:00:00 GMT";
    const MODIFIED: &str = "Tue, 14 Nov 2023 00:00:00 GMT";

    fn planned(fields: &[(&str, &str)]) -> Plan {
        let meta = ObjectMeta {
            headers: [("etag", "\"a,b\""), ("last-modified", MODIFIED)].into_iter().collect(),
            ..ObjectMeta::sample("/", 100)
        };
        let request: Headers = fields.iter().copied().collect();
        plan(&request, &parse_ranges(request.get("range").unwrap_or("")), &meta)
    }

    fn ranges(ranges: &[(u64, u64)]) -> Plan {
        Plan::Ranges(ranges.iter().map(|&(start, end)| start..end).collect())
    }

    #[test]
    fn ranges_of_every_form() {
        for (field, expected) in [
            ("bytes=0-9", ranges(&[(0, 10)])),
            ("BYTES=90-", ranges(&[(90, 100)])),
            ("bytes=-500", ranges(&[(0, 100)])),
            ("bytes=90-99999999999999999999999", ranges(&[(90, 100)])),
            ("bytes=50-59, ,0-9,200-", ranges(&[(50, 60), (0, 10)])),
            ("bytes=5-20,0-9,50-50", ranges(&[(0, 21), (50, 51)])),
            ("bytes=100-", Plan::Unsatisfiable),
            ("bytes=-0", Plan::Unsatisfiable),
            ("bytes=9-5", Plan::Whole),
            ("bytes=+1-2", Plan::Whole),
            ("bytes=-", Plan::Whole),
            ("items=0-1", Plan::Whole),
        ] {
            assert_eq!(planned(&[("range", field)]), expected, "{field}");
        }
    }

    #[test]
    fn conditions_and_their_precedence() {
        let range = ("range", "bytes=0-0");
        for (fields, expected) in [
            (&[("if-none-match", "\"x\", W/\"a,b\"")][..], Plan::NotModified),
            (&[("if-none-match", "\"x\""), ("if-modified-since", MODIFIED)], Plan::Whole),
            (&[("if-modified-since", MODIFIED), range], Plan::NotModified),
            (&[("if-modified-since", EARLIER)], Plan::Whole),
            (&[("if-modified-since", "soon")], Plan::Whole),
            (&[("if-match", "W/\"a,b\"")], Plan::PreconditionFailed),
            (&[("if-match", "*"), ("if-unmodified-since", EARLIER)], Plan::Whole),
            (&[("if-unmodified-since", EARLIER)], Plan::PreconditionFailed),
            (&[("if-range", "\"a,b\""), range], ranges(&[(0, 1)])),
            (&[("if-range", MODIFIED), range], ranges(&[(0, 1)])),
            (&[("if-range", "W/\"a,b\""), range], Plan::Whole),
            (&[("if-range", EARLIER), range], Plan::Whole),
        ] {
            assert_eq!(planned(fields), expected, "{fields:?}");
        }
    }
}
