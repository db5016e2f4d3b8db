//! The public API of a Joystream distributor.

mod asset;
mod status;

use std::sync::Arc;

use http::{Method, StatusCode};
use serde_json::json;

use super::{body::Body, handler::Incoming, reply, response::Response};
use crate::{object::Failure, site::joystream::Joystream, text::decimal};

pub async fn respond(incoming: &Incoming<'_>, joystream: &Arc<Joystream>) -> Response {
    let mut response = match *incoming.method {
        Method::OPTIONS => preflight(incoming),
        _ => route(incoming, joystream).await,
    };
    response.set("access-control-allow-origin", "*");
    response
}

async fn route(incoming: &Incoming<'_>, joystream: &Arc<Joystream>) -> Response {
    let (path, query) = incoming.path_in_site();
    let Some(route) = path.strip_prefix("/api/v1").filter(|route| route.is_empty() || route.starts_with('/')) else {
        return reply::text(StatusCode::NOT_FOUND, "not found");
    };
    let route = route.strip_suffix('/').unwrap_or(route);
    let id = route.strip_prefix("/assets/").filter(|id| !id.contains('/'));
    if id.is_none() && !matches!(route, "/status" | "/buckets" | "/family") {
        return invalid(StatusCode::NOT_FOUND, path, "not found");
    }
    if !(incoming.method == Method::GET || incoming.method == Method::HEAD && id.is_some()) {
        let mut response =
            invalid(StatusCode::METHOD_NOT_ALLOWED, path, &format!("{} method not allowed", incoming.method));
        response.set("allow", if id.is_some() { "GET, HEAD, OPTIONS" } else { "GET, OPTIONS" });
        return response;
    }
    if let Some(name) = query.split(['&', '=']).find(|name| !name.is_empty()) {
        return invalid(
            StatusCode::BAD_REQUEST,
            &format!(".query.{name}"),
            &format!("Unknown query parameter '{name}'"),
        );
    }
    match (id.map(decimal), route) {
        (Some(Some(id)), _) => asset::respond(incoming, joystream, id).await,
        (Some(None), _) => {
            invalid(StatusCode::BAD_REQUEST, ".params.objectId", "the id must be a decimal number of 64 bits")
        }
        (None, "/buckets") => reply::json(StatusCode::OK, &status::buckets(joystream)),
        (None, "/status") => match Box::pin(status::status(incoming, joystream)).await {
            Ok(status) => reply::json(StatusCode::OK, &status),
            Err(failure) => exception(incoming, &failure),
        },
        (None, _) => Box::pin(super::handler::family(incoming.front, Some(incoming.site))).await,
    }
}

/// No route takes a method that changes anything; the list is the one that clients know.
fn preflight(incoming: &Incoming<'_>) -> Response {
    let mut response = Response::new(StatusCode::NO_CONTENT, Body::Absent(None));
    response.set("access-control-allow-methods", "GET,HEAD,PUT,PATCH,POST,DELETE");
    if let Some(asked) = incoming.headers.get("access-control-request-headers") {
        response.set("access-control-allow-headers", asked);
    }
    response.set("vary", "Access-Control-Request-Headers");
    response
}

fn invalid(status: StatusCode, path: &str, message: &str) -> Response {
    let errors = [json!({ "path": path, "message": message })];
    reply::json(status, &json!({ "type": "request_validation", "message": message, "errors": errors }))
}

fn exception(incoming: &Incoming<'_>, failure: &Failure) -> Response {
    incoming.note_failure(failure);
    reply::json_failure(failure)
}
