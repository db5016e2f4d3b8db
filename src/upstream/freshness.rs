//! Whether a reply may be shared, and for how long (RFC 9111, sections 3 and 4.2).

use super::{
    Timing,
    directives::{Directives, delta_seconds},
};
use crate::{
    config::LifetimeSettings,
    object::{Failure, FailureKind, Freshness, Headers, ObjectMeta},
};

/// The heuristic lifetime is a tenth of the time since the last change, up to a day.
const HEURISTIC_DIVISOR: u64 = 10;
const HEURISTIC_LIMIT: u64 = 86_400;

/// Why a reply may not be shared.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uncacheable {
    /// As `Cache-Status` words it.
    pub reason: &'static str,
    /// Whether that lies in what the object is, and not in this request or a passing error.
    pub is_lasting: bool,
}

/// What a site says of the lifetime of one URL, in seconds.
#[derive(Clone, Copy)]
pub struct Lifetimes {
    /// Takes the place of the origin's.
    pub ruled: Option<u32>,
    /// For a reply that states none.
    pub default: Option<u32>,
    /// The least that the heuristic gives.
    pub least: u32,
    pub not_found: u32,
    pub max_stale: u32,
}

impl From<&LifetimeSettings> for Lifetimes {
    fn from(site: &LifetimeSettings) -> Self {
        let (not_found, max_stale) = (site.not_found_ttl.whole_seconds(), site.max_stale.whole_seconds());
        Self { ruled: None, default: site.default_ttl.map(|ttl| ttl.whole_seconds()), least: 0, not_found, max_stale }
    }
}

/// One reply and what surrounds it.
pub struct Exchange<'a> {
    pub request: &'a Headers,
    pub status: u16,
    pub reply: &'a Headers,
    pub timing: Timing,
}

impl<'a> Exchange<'a> {
    /// The one that `meta` was made from.
    pub fn behind(meta: &'a ObjectMeta, request: &'a Headers) -> Self {
        let timing = Timing { requested_ms: meta.freshness.requested_ms, answered_ms: meta.freshness.answered_ms() };
        Self { request, status: meta.status, reply: &meta.headers, timing }
    }

    pub fn freshness(&self, site: &Lifetimes) -> Result<Freshness, Uncacheable> {
        let Self { request, status, reply, .. } = *self;
        let directives = Directives::of(reply);
        let public = directives.is_public();
        // These answer something in the request that is no part of the key.
        if request.contains("authorization") && !public {
            return Err(Uncacheable { reason: "authorization", is_lasting: false });
        } else if matches!(status, 206 | 304 | 412 | 416 | 431) {
            return Err(Uncacheable { reason: "status", is_lasting: false });
        }
        let refusal = |reason| Uncacheable { reason, is_lasting: status < 400 };
        if let Some(reason) = forbidding(status, reply, &directives) {
            return Err(refusal(reason));
        }

        let ruled = site.ruled.filter(|_| is_content(status));
        let lifetime =
            match (ruled, self.stated_lifetime(&directives).or_else(|| self.assumed_lifetime(&directives, site))) {
                (Some(seconds), _) => seconds,
                (_, None) => return Err(refusal("status")),
                (_, Some(_)) if directives.no_cache => 0,
                (_, Some(seconds)) => u32::try_from(seconds).unwrap_or(u32::MAX),
            };
        let may_be_stale = !(directives.no_cache || directives.must_revalidate || directives.proxy_revalidate);
        let grace = |seconds: Option<u32>| seconds.filter(|_| may_be_stale).unwrap_or(0);
        let (while_revalidating, if_error) =
            (grace(directives.stale_while_revalidate), grace(directives.stale_if_error));
        let has_validator = reply.contains("etag") || reply.contains("last-modified");
        if lifetime == 0 && while_revalidating == 0 && if_error == 0 && !has_validator {
            return Err(refusal("no-lifetime"));
        }
        // What is checked on every use may be one user's own, so it never stands in unasked.
        let by_default = lifetime > 0 && directives.s_maxage.is_none();
        Ok(Freshness {
            initial_age: if ruled.is_some() { 0 } else { self.initial_age() },
            lifetime,
            while_revalidating,
            if_error,
            if_unreachable: if_error.max(grace(by_default.then_some(site.max_stale))),
            public,
            ..self.timing.dated()
        })
    }

    pub fn states_lifetime(&self) -> bool {
        let directives = Directives::of(self.reply);
        directives.no_cache || self.stated_lifetime(&directives).is_some()
    }

    pub(super) fn stated_lifetime(&self, directives: &Directives) -> Option<u64> {
        if let Some(seconds) = directives.s_maxage.or(directives.max_age) {
            return Some(seconds.into());
        }
        match self.reply.all("expires").count() {
            _ if directives.targeted => None,
            0 => None,
            1 => Some(date(self.reply, "expires").unwrap_or(0).saturating_sub(self.date())),
            _ => Some(0),
        }
    }

    fn assumed_lifetime(&self, directives: &Directives, site: &Lifetimes) -> Option<u64> {
        let unchanged_for = date(self.reply, "last-modified").map_or(0, |changed| self.date().saturating_sub(changed));
        let heuristic = (unchanged_for / HEURISTIC_DIVISOR).min(HEURISTIC_LIMIT);
        match self.status {
            status if is_content(status) => Some(site.default.map_or(heuristic.max(site.least.into()), u64::from)),
            404 | 410 => Some(site.not_found.into()),
            405 | 414 | 501 => Some(heuristic),
            _ => directives.public.then_some(heuristic),
        }
    }

    fn date(&self) -> u64 {
        date(self.reply, "date").unwrap_or(self.timing.requested_ms / 1000)
    }

    /// The age when the request was sent. Ages count from then, so the response delay of RFC 9111,
    /// section 4.2.3, is part of the time since, and of neither term here.
    pub(super) fn initial_age(&self) -> u32 {
        let stated = self.reply.list("age").next().and_then(|age| delta_seconds(str::from_utf8(age).ok()?));
        // `Date` is rounded down, so a second of apparent age may be no age at all.
        let apparent = (self.timing.requested_ms / 1000).saturating_sub(self.date() + 1);
        u32::try_from(apparent).unwrap_or(u32::MAX).max(stated.unwrap_or(0))
    }
}

/// Whether the site's own lifetimes apply to the status.
fn is_content(status: u16) -> bool {
    matches!(status, 200 | 203 | 204 | 300 | 301 | 308)
}

/// What in a reply itself keeps it from being shared.
pub(super) fn forbidding(status: u16, reply: &Headers, directives: &Directives) -> Option<&'static str> {
    let understood = http::StatusCode::from_u16(status).is_ok_and(|status| status.canonical_reason().is_some());
    let reasons = [
        (if directives.must_understand { !understood } else { directives.no_store }, "no-store"),
        (directives.private, "private"),
        (reply.contains("set-cookie"), "set-cookie"),
        (reply.list("vary").any(|name| name == b"*"), "vary"),
    ];
    reasons.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
}

/// The error that a reply's status stands for, with the wait that it asks for.
pub fn as_failure(status: u16, reply: &Headers) -> Failure {
    let until = || Some(date(reply, "retry-after")?.saturating_sub(date(reply, "date")?).min(u32::MAX.into()) as u32);
    let retry_after = reply.get("retry-after").and_then(delta_seconds).or_else(until);
    Failure { retry_after, ..Failure::new(FailureKind::Status(status), format!("the origin answered {status}")) }
}

/// A date field in Unix seconds.
pub fn date(headers: &Headers, name: &str) -> Option<u64> {
    let time = httpdate::parse_http_date(headers.get(name)?).ok()?;
    Some(time.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: &str = "Tue, 14 Nov 2023 22:13:20 GMT";

    fn judge(request: &[(&str, &str)], status: u16, reply: &[(&str, &str)]) -> Result<Freshness, Uncacheable> {
        let (request, reply) =
            (request.iter().copied().collect(), reply.iter().copied().chain([("date", NOW)]).collect());
        Exchange {
            request: &request,
            status,
            reply: &reply,
            timing: Timing { requested_ms: 1_700_000_000_000, answered_ms: 1_700_000_000_100 },
        }
        .freshness(&(&LifetimeSettings::default()).into())
    }

    #[test]
    fn lifetimes() {
        for (status, field, seconds) in [
            (200, ("cache-control", "max-age=5, s-maxage=7"), 7),
            (200, ("expires", "Tue, 14 Nov 2023 22:14:20 GMT"), 60),
            (200, ("last-modified", "Tue, 14 Nov 2023 21:13:20 GMT"), 360),
            (200, ("last-modified", "Mon, 14 Nov 2022 21:13:20 GMT"), 86_400),
            (200, ("etag", "\"a\""), 0),
            (404, ("server", "any"), 5),
            (503, ("cache-control", "max-age=2"), 2),
        ] {
            assert_eq!(judge(&[], status, &[field]).unwrap().lifetime, seconds, "{field:?}");
        }
    }

    #[test]
    fn a_slow_reply_is_dated_by_its_request_and_its_delay_counts_once() {
        let timing = Timing { requested_ms: 1_700_000_000_400, answered_ms: 1_700_000_030_900 };
        for (field, age_on_arrival) in [
            (("server", "any"), 30),
            (("date", NOW), 30),
            (("age", "100"), 130),
            (("date", "Tue, 14 Nov 2023 22:13:50 GMT"), 30),
            (("date", "Tue, 14 Nov 2023 22:12:20 GMT"), 89),
        ] {
            let reply = [("cache-control", "max-age=600"), field].into_iter().collect();
            let exchange = Exchange { request: &Headers::default(), status: 200, reply: &reply, timing };
            let freshness = exchange.freshness(&(&LifetimeSettings::default()).into()).unwrap();
            assert_eq!((freshness.requested_ms, freshness.latency_ms), (timing.requested_ms, 30_500));
            assert_eq!(freshness.age(timing.answered_ms), age_on_arrival, "{field:?}");
        }
    }

    #[test]
    fn what_may_not_be_shared() {
        let fresh = ("cache-control", "max-age=60");
        let refused = |reason, is_lasting| Err(Uncacheable { reason, is_lasting });
        for (field, reason) in [
            (("cache-control", "private"), "private"),
            (("cache-control", "no-store"), "no-store"),
            (("set-cookie", "a=b"), "set-cookie"),
            (("vary", "a, *"), "vary"),
        ] {
            assert_eq!(judge(&[], 200, &[fresh, field]), refused(reason, true), "{field:?}");
        }
        assert_eq!(judge(&[], 200, &[]), refused("no-lifetime", true));
        assert_eq!(judge(&[], 500, &[]), refused("status", false));
        assert_eq!(judge(&[("authorization", "x")], 200, &[fresh]), refused("authorization", false));
        assert!(judge(&[("authorization", "x")], 200, &[("cache-control", "s-maxage=60")]).unwrap().public);
    }

    #[test]
    fn only_a_reply_that_allows_it_stands_in_for_a_dead_origin() {
        let grace = |field| judge(&[], 200, &[("cache-control", field), ("etag", "\"a\"")]).unwrap().if_unreachable;
        assert_eq!(grace("max-age=5"), 86_400);
        for strict in
            ["max-age=5, must-revalidate", "max-age=5, proxy-revalidate", "s-maxage=5", "no-cache", "max-age=0"]
        {
            assert_eq!(grace(strict), 0, "{strict}");
        }
    }
}
