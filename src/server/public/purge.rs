//! `PURGE` on the public listener, in the forms that plug-ins for Varnish, nginx and Fastly send.

use http::StatusCode;

use super::{handler::Incoming, reply, response::Response};
use crate::{object::Target, site::Kind};

/// Without `purge_from`, the method goes to the origin like any other.
pub fn is_purge(incoming: &Incoming<'_>) -> bool {
    !incoming.site.settings.purge_from.is_empty() && incoming.method == "PURGE"
}

pub async fn respond(incoming: &Incoming<'_>) -> Response {
    if !incoming.site.settings.purge_from.iter().any(|network| network.0.contains(&incoming.arrival.client)) {
        return reply::text(StatusCode::FORBIDDEN, "this address is not in the site's purge_from");
    }
    let targets = match targets(incoming) {
        Ok(targets) => targets,
        Err(why) => return reply::text(StatusCode::BAD_REQUEST, why),
    };
    let is_soft = incoming.headers.get("fastly-soft-purge") == Some("1") && incoming.site.can_revalidate();
    tracing::info!("purging {:.1000} for {}", format!("{targets:?}"), incoming.arrival.client);
    match incoming.front.node.purger.issue(targets, is_soft).await {
        Ok(report) => reply::json(StatusCode::OK, &report),
        Err(error) => reply::text(StatusCode::INSUFFICIENT_STORAGE, format!("cannot write the purge log: {error}")),
    }
}

fn targets(&Incoming { site, target, headers, .. }: &Incoming<'_>) -> Result<Vec<Target>, String> {
    let others = ["xkey", "xkey-purge", "cache-tags", "x-cache-tags"].into_iter().flat_map(|name| headers.all(name));
    let others = others.flat_map(|tags| tags.split(|byte| b" ,".contains(byte))).filter(|tag| !tag.is_empty());
    let tags: Vec<_> = headers.tags().chain(others).map(String::from_utf8_lossy).collect();
    if !tags.is_empty() {
        return match site.kind {
            Kind::Http(_) => Target::of_tags(&site.space, &tags),
            _ => Err("only the objects of an http site have tags".into()),
        };
    }
    if !headers.get("x-purge-method").is_some_and(|method| method.eq_ignore_ascii_case("regex")) {
        let prefix = target.strip_suffix(".*").or_else(|| target.strip_suffix('*'));
        return site.purge_targets(prefix.unwrap_or(target), prefix.is_some());
    }
    match target.strip_suffix(".*").unwrap_or(target) {
        prefix if prefix.contains(['*', '+', '?', '(', '[', '{', '|', '^', '$', '\\']) => {
            Err("the only regular expression that is understood is a path with .* at its end".into())
        }
        prefix => site.purge_targets(prefix, true),
    }
}
