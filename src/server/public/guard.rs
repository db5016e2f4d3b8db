//! Finds a request's site, lets it past that site's `access`, and keeps the reply out of shared caches.

use std::sync::Arc;

use http::{Method, StatusCode};

use super::{handler::Incoming, reply, response::Response, tiles};
use crate::{
    site::{
        Kind, Site, Sites,
        access::{Admitted, Refusal, Visit, split_token},
    },
    text::path_of,
};

/// What a private cache may be told.
const KEPT_DIRECTIVES: [&str; 8] = [
    "max-age",
    "no-cache",
    "no-store",
    "must-revalidate",
    "no-transform",
    "immutable",
    "stale-while-revalidate",
    "stale-if-error",
];

/// Some shared caches obey these in place of `Cache-Control`.
const FOR_SHARED_CACHES: [&str; 5] =
    ["cdn-cache-control", "cloudflare-cdn-cache-control", "edge-control", "surrogate-control", "x-accel-expires"];

pub struct Route<'a> {
    pub site: Arc<Site>,
    pub path_token: Option<&'a str>,
    /// Without that token.
    pub target: &'a str,
}

/// A request that has passed.
pub struct Pass<'a> {
    pub site: Arc<Site>,
    pub request: Option<Admitted<'a>>,
    /// The layers with `access` that have let it in, on a route that layers share.
    pub layers: Vec<Arc<Site>>,
}

/// For a site that takes no token there, `/token=...` is a path like any other.
pub fn route<'a>(sites: &Sites, host: &str, target: &'a str) -> Option<Route<'a>> {
    let takes_token = |site: &Arc<Site>| site.access.as_ref().is_some_and(|access| access.takes_path_token());
    let with_token = split_token(target).and_then(|(token, target)| {
        let site = sites.route(host, path_of(target))?;
        let is_for_a_layer =
            || tiles::is_shared_route(site, target) && tiles::layers_beside(sites, host, site).iter().any(takes_token);
        (takes_token(site) || is_for_a_layer()).then(|| Route { site: site.clone(), path_token: Some(token), target })
    });
    with_token.or_else(|| Some(Route { site: sites.route(host, path_of(target))?.clone(), path_token: None, target }))
}

/// Whether [`admit`] has anything to decide.
pub fn is_guarded(incoming: &Incoming<'_>) -> bool {
    // A browser sends no token with a preflight, and the node answers those that it can by itself.
    let is_preflight = || match incoming.site.kind {
        Kind::Joystream(_) => true,
        Kind::Http(_) | Kind::Tiles(_) => reply::preflight(incoming).is_some(),
    };
    (incoming.site.access.is_some() || tiles::is_shared_route(incoming.site, incoming.target))
        && !(incoming.method == Method::OPTIONS && is_preflight())
}

pub async fn admit<'a>(incoming: &Incoming<'a>, path_token: Option<&'a str>) -> Result<Pass<'a>, Response> {
    let &Incoming { method, authority, target, headers, site, .. } = incoming;
    let visit =
        Visit { method: method.as_str(), authority, client: incoming.arrival.client, path_token, target, headers };
    let passed = match &site.access {
        Some(access) if !tiles::is_shared_route(site, target) => access.admit(&visit).await.map(|request| Pass {
            site: site.clone(),
            request: Some(request),
            layers: Vec::new(),
        }),
        _ => Box::pin(admit_to_layers(incoming, &visit)).await,
    };
    passed.map_err(|refusal| match refusal {
        Refusal::Unauthorized(why, challenge) => {
            let mut response = reply::text(StatusCode::UNAUTHORIZED, why);
            response.set("www-authenticate", &*challenge);
            response
        }
        Refusal::Forbidden(why) => reply::text(StatusCode::FORBIDDEN, why),
    })
}

/// Each layer decides for itself. The request is refused only if none that it could be for lets it in.
async fn admit_to_layers<'a>(incoming: &Incoming<'a>, visit: &Visit<'a>) -> Result<Pass<'a>, Refusal> {
    let (mut pass, mut refusal, mut has_open_layer) =
        (Pass { site: incoming.site.clone(), request: None, layers: Vec::new() }, None, false);
    for layer in tiles::layers_meant(incoming) {
        let Some(access) = &layer.access else {
            has_open_layer = true;
            continue;
        };
        match access.admit(visit).await {
            Ok(request) => {
                (pass.site, pass.request) = (layer.clone(), Some(request));
                pass.layers.push(layer);
            }
            Err(latest) => refusal = Some(latest),
        }
    }
    refusal.filter(|_| !has_open_layer && pass.layers.is_empty()).map_or(Ok(pass), Err)
}

pub fn keep_private(response: &mut Response, link_token: Option<&str>) {
    let mut control = Vec::with_capacity(64);
    control.extend_from_slice(b"private");
    let mut has_shared_field = false;
    for (name, value) in response.fields() {
        has_shared_field |= FOR_SHARED_CACHES.iter().any(|shared| name.eq_ignore_ascii_case(shared.as_bytes()));
        if name == b"Cache-Control" {
            for directive in value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii) {
                let name = directive.split(|&byte| byte == b'=').next().unwrap_or(directive);
                if let Some(kept) = KEPT_DIRECTIVES.iter().find(|kept| name.eq_ignore_ascii_case(kept.as_bytes())) {
                    control.extend_from_slice(b", ");
                    // A list of fields may have been cut at its comma.
                    control.extend_from_slice(if *kept == "no-cache" { name } else { directive });
                }
            }
        }
    }
    response.set("cache-control", control);
    if has_shared_field {
        FOR_SHARED_CACHES.iter().for_each(|name| response.remove(name));
    }
    if let Some(token) = link_token.filter(|_| response.status.is_redirection())
        && let Some(path) =
            response.get("location").filter(|path| path.starts_with('/') && !path[1..].starts_with(['/', '\\']))
    {
        response.set("location", format!("/token={token}{path}"));
    }
}
