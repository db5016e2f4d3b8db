use super::*;
use crate::{
    config::{Identity, LifetimeSettings},
    object::{Headers, Name, ObjectKey, PurgeVector, Request, Version},
    upstream::Timing,
};

const TIMING: Timing = Timing { requested_ms: 1_700_000_000_000, answered_ms: 1_700_000_003_001 };
const FRESH: &str = "cache-control:max-age=60";

/// A reply written as its status and then its fields, with `|` between them. Each `>` ends a redirect before it.
fn with_reply<T>(reply: &str, timing: Timing, judge: impl FnOnce(ResponseHead<'_>) -> T) -> T {
    let hop = |hop: &str| {
        let mut parts = hop.split('|');
        let status = parts.next().unwrap().parse().unwrap();
        let headers: Headers = parts.map(|field| field.split_once(':').unwrap()).collect();
        Hop { status, path: headers.get("location").unwrap_or("/b").into(), headers }
    };
    let mut hops: Vec<_> = reply.split('>').map(hop).collect();
    let Hop { status, headers, .. } = hops.pop().unwrap();
    let length = headers.get("content-length").map(|length| length.parse().unwrap());
    judge(ResponseHead { status, headers: &headers, length, timing, hops: &hops })
}

fn judged_at(timing: Timing, form: &Form, known: &Known, reply: &str) -> (Verdict, Conduct) {
    let context = Context {
        request: &Request::internal(ObjectKey::new("test", Name::Path("/a"))),
        purge_vector: &PurgeVector::default(),
        identity: Some(Identity::Validator),
        lifetimes: &(&LifetimeSettings::default()).into(),
        one_fill: Version { id: [7; 16], resumable: false },
    };
    with_reply(reply, timing, |response| judge(&Asked { form, known, ignores_ranges: false, context }, response))
}

/// An object of 100 bytes with the ETag `"a"`, fetched long before.
fn stored() -> Arc<ObjectMeta> {
    let timing = Timing { requested_ms: 1000, answered_ms: 1001 };
    match judged_at(timing, &Form::Whole, &Known::Nothing, &format!("200|{FRESH}|etag:\"a\"|content-length:100")).0 {
        Verdict::Use(usable) => usable.meta,
        other => panic!("{other:?}"),
    }
}

fn summary(verdict: &Verdict) -> String {
    let taken = |Usable { meta, span, skip, sharing, .. }: &Usable| {
        let skip = skip.map(|skip| format!(" after {skip}")).unwrap_or_default();
        let sharing = sharing.err().map(|refusal| format!(", {}", refusal.reason)).unwrap_or_default();
        let lifetime = Some(meta.freshness.lifetime).filter(|&lifetime| lifetime != 60 && sharing.is_empty());
        format!(
            "{} {span:?}{skip}{sharing}{}",
            meta.status,
            lifetime.map(|lifetime| format!(" for {lifetime}")).unwrap_or_default()
        )
    };
    match verdict {
        Verdict::Use(usable) => format!("Use {}", taken(usable)),
        Verdict::Fallback(usable) => format!("Fallback {}", taken(usable)),
        Verdict::Unchanged(meta) => format!("Unchanged for {}", meta.freshness.lifetime),
        Verdict::TryAnother(failure) => format!("TryAnother {:?}", failure.kind),
        Verdict::Retry(failure) => format!("Retry {:?} {:?}", failure.kind, failure.retry_after),
        Verdict::Renamed(_) => "Renamed".into(),
        Verdict::FetchWhole { is_at_fault } => {
            if *is_at_fault { "FetchWhole, remembered" } else { "FetchWhole" }.into()
        }
        Verdict::Pass { .. } => "Pass".into(),
        plain => format!("{plain:?}"),
    }
}

#[test]
fn each_reply_gets_its_verdict() {
    use Conduct::*;
    let (start, middle, whole, head) = (&Form::Span(0..10), &Form::Span(50..60), &Form::Whole, &Form::Head);
    let probe = &Form::Probe;
    let (nothing, stale, version) = (&Known::Nothing, &Known::Stale(stored()), &Known::Version(stored()));
    // `A` and `B` stand for a lifetime and that ETag.
    #[rustfmt::skip]
    let rows = [
        (whole,  nothing, "200|A|content-length:100",                        "Use 200 0..100", Neutral),
        (head,   nothing, "200|A|content-length:100",                        "Use 200 0..0", Neutral),
        (middle, nothing, "200|A|content-length:100",                        "Use 200 0..100", Neutral),
        (middle, nothing, "206|A|content-range:bytes 50-59/100",             "Use 200 50..60 after 0", Neutral),
        (middle, nothing, "206|A|content-range:bytes 40-99/100",             "Use 200 50..60 after 10", Neutral),
        (middle, version, "206|A|content-range:bytes 50-54/100",             "Use 200 50..55 after 0", Neutral),
        (whole,  stale,   "200|B|content-length:7",                          "Use 200 0..7", Neutral),
        (probe,  nothing, "206|A|content-range:bytes 0-0/100",               "Use 200 0..0 after 0", Neutral),
        (whole,  nothing, "200|A|set-cookie:a=b|content-length:7",           "Use 200 0..7, set-cookie", Neutral),
        (whole,  nothing, "403|content-length:7",                            "Use 403 0..7, status", Neutral),

        // A range that is labelled 200, and a whole that is labelled a range.
        (start,  nothing, "200|A|content-range:bytes 0-9/100|content-length:10", "Use 200 0..10 after 0", Neutral),
        (middle, version, "200|A|content-range:bytes 50-59/100",             "Use 200 50..60 after 0", Neutral),
        (middle, nothing, "200|A|content-range:bytes 50-59/100|content-length:100", "Use 200 0..100", Neutral),
        // `Vary` comes only with `Origin`.
        (middle, version, "206|A|vary:Origin|content-range:bytes 50-59/100", "Use 200 50..60 after 0", Neutral),
        // A range of bytes that are stored compressed.
        (start,  nothing, "206|A|content-encoding:gzip|content-range:bytes 0-9/100|content-length:10", "Use 200 0..10 after 0", Neutral),

        (whole,  nothing, "301>200|A|content-length:7",                      "Use 200 0..7", Neutral),
        (whole,  nothing, "302|cache-control:private>302>200|A|content-length:7", "Use 200 0..7, private", Neutral),
        (whole,  nothing, "302|set-cookie:a=b>200|A|content-length:7",       "Use 200 0..7, private", Neutral),
        (whole,  nothing, "302|cache-control:max-age=9|age:4>200|A|content-length:7", "Use 200 0..7 for 5", Neutral),
        (whole,  nothing, "302|cache-control:max-age=99>200|A|content-length:7", "Use 200 0..7", Neutral),
        (whole,  nothing, "302|cache-control:no-cache>200|A|content-length:7", "Use 200 0..7 for 0", Neutral),

        (start,  nothing, "404|content-length:7",                            "Fallback 404 0..7 for 5", Neutral),
        (start,  stale,   "503|content-length:7",                            "Fallback 503 0..7, status", Failed),
        (start,  stale,   "503|cache-control:max-age=60|content-length:0",   "Fallback 503 0..0", Failed),
        (start,  nothing, "429|content-length:7",                            "Fallback 429 0..7, status", Failed),

        (start,  stale,   "304|cache-control:max-age=90",                    "Unchanged for 90", Served),
        (start,  stale,   "304|etag:W/\"a\"|vary:Origin|cache-control:max-age=90", "Unchanged for 90", Served),
        (start,  stale,   "302|cache-control:max-age=9>304",                 "FetchAnew", Neutral),
        (start,  stale,   "304|B",                                           "FetchAnew", Neutral),
        (start,  stale,   "304|A|vary:Cookie",                               "FetchAnew", Neutral),

        (middle, version, "206|B|content-range:bytes 50-59/100",             "Renamed", Neutral),
        (middle, version, "206|A|content-range:bytes 50-59/101",             "Changed", Neutral),
        (middle, version, "404",                                             "Changed", Neutral),
        (middle, version, "416|content-range:bytes */40",                    "Changed", Neutral),
        (middle, version, "416|content-range:bytes */100",                   "FetchWhole, remembered", Neutral),
        (start,  nothing, "412",                                             "FetchWhole, remembered", Neutral),
        (start,  nothing, "200|A|content-length:10",                         "FetchWhole", Neutral),
        (middle, nothing, "200|A|content-length:4",                          "FetchWhole", Neutral),
        (middle, version, "200|A|content-length:10",                         "FetchWhole, remembered", Neutral),
        (middle, version, "520",                                             "Retry BadReply None", Failed),
        (whole,  nothing, "302>200|A|content-length:100",                    "Use 200 0..100 for 0", Neutral),

        (start,  nothing, "416",                                             "FetchWhole", Neutral),
        (start,  nothing, "206|cache-control:max-age=9|content-range:bytes 0-9/100", "FetchWhole", Neutral),
        (start,  nothing, "400",                                             "FetchWhole, remembered", Neutral),
        (middle, version, "501",                                             "FetchWhole, remembered", Neutral),
        (start,  nothing, "206|A",                                           "FetchWhole, remembered", Neutral),
        (start,  nothing, "206|A|content-range:bytes 0-100/100",             "FetchWhole, remembered", Neutral),
        (start,  nothing, "200|A|content-range:bytes 0-100/100",             "FetchWhole, remembered", Neutral),
        (start,  nothing, "206|A|content-range:bytes 0-9/100|content-length:9", "FetchWhole, remembered", Neutral),
        (start,  nothing, "206|A|content-encoding:gzip|content-range:bytes 0-9/100", "FetchWhole, remembered", Neutral),
        (middle, nothing, "206|A|content-range:bytes 0-9/100",               "FetchWhole, remembered", Neutral),

        (middle, nothing, "416",                                             "Probe", Neutral),

        (middle, version, "500",                                             "Retry BadReply None", Failed),
        (middle, version, "503|retry-after:2",                               "Retry Status(503) Some(2)", Failed),
        (middle, version, "429|date:Tue, 14 Nov 2023 22:13:20 GMT|retry-after:Tue, 14 Nov 2023 22:13:23 GMT", "Retry Status(429) Some(3)", Failed),

        (middle, version, "302",                                             "TryAnother Status(502)", Neutral),
        (middle, version, "403",                                             "TryAnother Status(403)", Neutral),
        (start,  nothing, "304",                                             "TryAnother BadReply", Failed),
        (start,  nothing, "101",                                             "TryAnother BadReply", Failed),
        (whole,  nothing, "206|A|content-range:bytes 0-9/100",               "TryAnother BadReply", Failed),
        (whole,  nothing, "200|A|content-range:bytes 0-9/100|content-length:10", "TryAnother BadReply", Failed),
        (whole,  nothing, "200|A|content-length:18446744073709551615",       "TryAnother BadReply", Failed),

        (start,  stale,   "304|cache-control:private",                       "Pass", Served),
        (start,  nothing, "206|cache-control:private|content-range:bytes 0-9/100", "Pass", Neutral),
    ];
    for (form, known, reply, expected, conduct) in rows {
        let reply = reply.replace("|A", &format!("|{FRESH}|etag:\"a\"")).replace("|B", &format!("|{FRESH}|etag:\"b\""));
        let (verdict, found) = judged_at(TIMING, form, known, &reply);
        assert_eq!((&*summary(&verdict), found), (expected, conduct), "{form:?}: {reply}");
    }
}

#[test]
fn a_head_describes_no_body_and_an_empty_one_names_no_version() {
    let described = |known: &Known, length: u64| {
        let reply = format!("200|{FRESH}|etag:\"a\"|content-length:{length}");
        let Verdict::Use(Usable { meta, .. }) = judged_at(TIMING, &Form::Head, known, &reply).0 else { panic!() };
        (meta.is_from_head, meta.version.resumable)
    };
    assert_eq!([described(&Known::Nothing, 100), described(&Known::Nothing, 0)], [(true, true), (true, false)]);
    assert_eq!(described(&Known::Stale(stored()), 100), (false, true));
}

#[test]
fn new_renewed_and_uncacheable_replies_are_dated_by_their_request() {
    for reply in ["200|cache-control:max-age=60", "200|cache-control:private", "304"] {
        let meta = match judged_at(TIMING, &Form::Whole, &Known::Stale(stored()), reply).0 {
            Verdict::Use(Usable { meta, .. }) | Verdict::Unchanged(meta) => meta,
            other => panic!("{other:?}"),
        };
        let freshness = meta.freshness;
        assert_eq!((freshness.requested_ms, freshness.latency_ms), (TIMING.requested_ms, 3001), "{reply}");
        assert_eq!(freshness.age(TIMING.answered_ms), 3, "{reply}");
        assert_eq!(meta.headers.get("date"), Some("Tue, 14 Nov 2023 22:13:20 GMT"), "{reply}");
    }
}

#[test]
fn a_reply_must_fit_the_size_that_a_catalogue_gives() {
    let (middle, misfit) = (&Form::Span(50..60), || Err((Unfit::Extent, Conduct::Malformed)));
    for (form, reply, expected) in [
        (&Form::Head, "200|content-length:100", Ok(0..0)),
        (&Form::Head, "200|content-length:99", Err((Unfit::Extent, Conduct::Neutral))),
        (middle, "200", Ok(0..100)),
        (middle, "200|content-length:99", misfit()),
        (middle, "200|content-range:bytes 50-59/100", Ok(50..60)),
        (middle, "206|content-range:bytes 50-99/*", Ok(50..60)),
        (&Form::Span(0..10), "206|content-range:bytes 0-99/100", Ok(0..100)),
        (middle, "206|content-range:bytes 49-59/100", misfit()),
        (middle, "206|content-range:bytes 50-59/101", misfit()),
        (middle, "206|content-range:bytes 50-59/100|content-length:9", misfit()),
        (middle, "404", Err((Unfit::Status(404), Conduct::Neutral))),
        (middle, "502", Err((Unfit::Status(502), Conduct::Failed))),
    ] {
        assert_eq!(with_reply(reply, TIMING, |response| judge_sized(form, 100, response)), expected, "{reply}");
    }
}

#[test]
fn the_head_says_what_a_whole_reply_holds() {
    for (reply, expected) in [
        ("200|content-length:100", Holds::Content),
        ("200|content-length:101", Holds::TooMuch),
        ("204", Holds::Nothing),
        ("404", Holds::Missing),
        ("500", Holds::ErrorPage),
    ] {
        assert_eq!(with_reply(reply, TIMING, |response| judge_whole(100, response)), expected, "{reply}");
    }
}

#[test]
fn a_validator_holds_only_for_the_target_of_the_redirect_that_gave_it() {
    let first = format!("302|location:/v2|{FRESH}>200|{FRESH}|etag:\"a\"|content-length:100");
    let Verdict::Use(Usable { meta, .. }) = judged_at(TIMING, &Form::Whole, &Known::Nothing, &first).0 else {
        panic!()
    };
    let again = |known, reply: &str| summary(&judged_at(TIMING, &Form::Whole, &known, reply).0);
    for (reply, verdict) in [
        ("302|location:/v2|cache-control:max-age=9>304", "Unchanged for 9"),
        ("302|location:/v2|cache-control:private>304", "Pass"),
        ("302|location:/v1|cache-control:max-age=9>304", "FetchAnew"),
    ] {
        assert_eq!(again(Known::Stale(meta.clone()), reply), verdict, "{reply}");
    }
    assert_eq!(again(Known::Version(meta), &first.replace("/v2", "/v1")), "Renamed");
}

#[test]
fn an_etag_that_the_copy_never_had_confirms_nothing() {
    let dated = format!("200|{FRESH}|last-modified:Tue, 14 Nov 2000 00:00:00 GMT|content-length:100");
    let Verdict::Use(Usable { meta, .. }) = judged_at(TIMING, &Form::Whole, &Known::Nothing, &dated).0 else {
        panic!()
    };
    assert_eq!(judged_at(TIMING, &Form::Whole, &Known::Stale(meta), "304|etag:\"new\"").0, Verdict::FetchAnew);
}
