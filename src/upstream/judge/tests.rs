use super::*;
use crate::{
    config::{Identity, LifetimeSettings},
    object::{Headers, Name, ObjectKey, PurgeVector, Request, Version},
    upstream::Timing,
};

const TIMING: Timing = Timing { requested_ms: 1_700_000_000_000, answered_ms: 1_700_000_003_001 };
const FRESH: &str = "cache-control:max-age=60";

/// A reply written as its status and then its fields, with `|` between them.
fn with_reply<T>(reply: &str, timing: Timing, judge: impl FnOnce(ResponseHead<'_>) -> T) -> T {
    let mut parts = reply.split('|');
    let status = parts.next().unwrap().parse().unwrap();
    let headers: Headers = parts.map(|field| field.split_once(':').unwrap()).collect();
    let length = headers.get("content-length").map(|length| length.parse().unwrap());
    judge(ResponseHead { status, headers: &headers, length, timing })
}

fn judged_at(timing: Timing, form: &Form, known: &Known, reply: &str) -> (Verdict, Conduct) {
    let context = Context {
        request: &Request::internal(ObjectKey::new("test", Name::Path("/a"))),
        purge_vector: &PurgeVector::default(),
        identity: Identity::Validator,
        lifetimes: &LifetimeSettings::default(),
        one_fill: Version { id: [7; 16], resumable: false },
    };
    with_reply(reply, timing, |response| judge(&Asked { form, known, context }, response))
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
    let taken = |Usable { meta, span, skip, sharing }: &Usable| {
        let skip = skip.map(|skip| format!(" after {skip}")).unwrap_or_default();
        let sharing = sharing.err().map(|reason| format!(", uncacheable {reason:?}")).unwrap_or_default();
        format!("{} {span:?}{skip}{sharing}", meta.status)
    };
    match verdict {
        Verdict::Use(usable) => format!("Use {}", taken(usable)),
        Verdict::Fallback(usable) => format!("Fallback {}", taken(usable)),
        Verdict::Unchanged(meta) => format!("Unchanged for {}", meta.freshness.lifetime),
        Verdict::TryAnother(failure) => format!("TryAnother {:?}", failure.kind),
        plain => format!("{plain:?}"),
    }
}

#[test]
fn each_reply_gets_its_verdict() {
    use Conduct::*;
    let (start, middle, whole, head) = (&Form::Span(0..10), &Form::Span(50..60), &Form::Whole, &Form::Head);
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
        (whole,  nothing, "200|A|set-cookie:a=b|content-length:7",           "Use 200 0..7, uncacheable Always", Neutral),
        (whole,  nothing, "403|content-length:7",                            "Use 403 0..7, uncacheable ThisTime", Neutral),

        (start,  nothing, "404|content-length:7",                            "Fallback 404 0..7", Neutral),
        (start,  stale,   "503|content-length:7",                            "Fallback 503 0..7, uncacheable ThisTime", Failed),

        (start,  stale,   "304|cache-control:max-age=90",                    "Unchanged for 90", Served),

        (middle, version, "206|B|content-range:bytes 50-59/100",             "Changed", Neutral),
        (middle, version, "206|A|content-range:bytes 50-59/101",             "Changed", Neutral),
        (middle, version, "404",                                             "Changed", Neutral),
        (middle, version, "416",                                             "Changed", Neutral),

        (start,  nothing, "416",                                             "FetchWhole", Neutral),
        (start,  nothing, "206|cache-control:max-age=9|content-range:bytes 0-9/100", "FetchWhole", Neutral),

        (middle, nothing, "416",                                             "RetryAsHead", Neutral),

        (middle, version, "302",                                             "TryAnother Status(502)", Neutral),
        (middle, version, "403",                                             "TryAnother Status(403)", Neutral),
        (middle, version, "500",                                             "TryAnother BadReply", Failed),
        (start,  nothing, "304",                                             "TryAnother BadReply", Malformed),
        (start,  nothing, "101",                                             "TryAnother BadReply", Malformed),
        (start,  nothing, "206|A",                                           "TryAnother BadReply", Malformed),
        (start,  nothing, "206|A|content-range:bytes 0-9/100|content-length:9", "TryAnother BadReply", Malformed),
        (middle, nothing, "206|A|content-range:bytes 0-9/100",               "TryAnother BadReply", Malformed),
        (whole,  nothing, "206|A|content-range:bytes 0-9/100",               "TryAnother BadReply", Malformed),
        (whole,  nothing, "200|A|content-length:18446744073709551615",       "TryAnother BadReply", Malformed),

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
