//! A reply that was reached through redirects lives no longer, and is shared no wider, than any of them.
//!
//! That is written into its fields, so that it holds for the caches further on too.

use super::ResponseHead;
use crate::{
    object::Headers,
    upstream::{
        directives::Directives,
        freshness::{Exchange, Lifetimes, forbidding},
    },
};

/// A redirect that was followed.
pub struct Hop {
    pub status: u16,
    pub headers: Headers,
    /// Where it led, without the host and the query, which mirrors and signatures change.
    pub path: String,
}

/// `reply` as the hops of `response` allow it.
///
/// A permanent redirect that states no lifetime sets no limit. A temporary one may be the answer to a cookie,
/// and otherwise lives for the site's `default_ttl`, if there is one.
pub fn restricted(
    mut reply: Headers,
    status: u16,
    response: ResponseHead<'_>,
    request: &Headers,
    site: &Lifetimes,
) -> Headers {
    for Hop { status: hop_status, headers: hop, .. } in response.hops {
        let (theirs, timing) = (Directives::of(hop), response.timing);
        let is_new = |name: &&[u8]| !reply.list("vary").any(|known| known.eq_ignore_ascii_case(name));
        reply = reply.iter().chain(hop.list("vary").filter(is_new).map(|name| (&b"vary"[..], name))).collect();

        let redirect = Exchange { request, status: 302, reply: hop, timing };
        let stated = if theirs.no_cache { Some(0) } else { redirect.stated_lifetime(&theirs) };
        let is_passing = stated.is_none() && !matches!(hop_status, 301 | 308);
        let stated = stated.or(is_passing.then(|| site.ruled.or(site.default).unwrap_or(0).into()));
        let control = match (Exchange { request, status, reply: &reply, timing }.freshness(site), stated) {
            (Err(_), _) => continue,
            _ if theirs.no_store => "no-store".into(),
            _ if forbidding(302, hop, &theirs).is_some() => "private".into(),
            _ if request.contains("authorization") && !theirs.is_public() => "private".into(),
            _ if is_passing && request.contains("cookie") && !theirs.is_public() => "private".into(),
            (Ok(_), None) => continue,
            (Ok(own), Some(stated)) => {
                let left = stated.saturating_sub(redirect.initial_age().into());
                let lifetime =
                    if left == 0 { 0 } else { u64::from(own.lifetime).min(left + u64::from(own.initial_age)) };
                let is_strict = theirs.no_cache || theirs.must_revalidate || theirs.proxy_revalidate;
                let mut control = format!("max-age={lifetime}");
                control += if own.public && theirs.is_public() { ", public" } else { "" };
                control += if is_strict || own.if_unreachable == 0 { ", proxy-revalidate" } else { "" };
                for (name, own, theirs) in [
                    ("stale-while-revalidate", own.while_revalidating, theirs.stale_while_revalidate),
                    ("stale-if-error", own.if_error, theirs.stale_if_error),
                ] {
                    control.extend(theirs.map(|theirs| format!(", {name}={}", own.min(theirs))));
                }
                control
            }
        };
        let control = control + if Directives::general(&reply).no_transform { ", no-transform" } else { "" };
        let limited = [("cache-control", control)].into_iter().collect();
        reply = reply.end_to_end(&["cdn-cache-control", "expires"]).updated_by(&limited);
    }
    reply
}
