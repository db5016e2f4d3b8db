//! Every route of the admin API. A new one takes a line here and an operation in `proto/admin.openapi.yaml`.

use actix_web::{
    HttpRequest, HttpResponse, ResponseError, Route,
    http::{Method, StatusCode, header},
    web,
};

use super::{Refusal, cluster, content, health, locate, operator, overview, tiles};

fn table() -> Vec<(Method, &'static str, Route)> {
    let get = |path, route: Route| (Method::GET, path, route.method(Method::GET));
    let post = |path, route: Route| (Method::POST, path, route.method(Method::POST));
    // Load balancers also probe with HEAD or OPTIONS.
    let probe = |path, route| (Method::GET, path, route);
    vec![
        get("/", web::to(overview::page)),
        probe("/healthz", web::to(health::alive)),
        probe("/readyz", web::to(health::ready)),
        get("/metrics", web::to(health::metrics)),
        get("/api/v1/overview", web::to(overview::overview)),
        get("/api/v1/cluster", web::to(cluster::members)),
        get("/api/v1/locate", web::to(locate::locate)),
        get("/api/v1/family", web::to(cluster::family)),
        get("/api/v1/grid", web::to(tiles::grid)),
        post("/api/v1/seed", web::to(tiles::seed)),
        post("/api/v1/expire", web::to(tiles::expire)),
        post("/api/v1/purge", web::to(content::purge)),
        post("/api/v1/warm", web::to(content::warm)),
        post("/api/v1/forget", web::to(cluster::forget)),
        post("/api/v1/stop-api", web::to(operator::stop_api)),
        post("/api/v1/start-api", web::to(operator::start_api)),
        post("/api/v1/shutdown", web::to(operator::shutdown)),
        post("/api/v1/set-worker", web::to(operator::set_worker)),
        post("/api/v1/set-buckets", web::to(operator::set_buckets)),
    ]
}

pub(super) fn mount(app: &mut web::ServiceConfig) {
    for (_, path, route) in table() {
        app.route(path, route);
    }
    app.default_service(web::to(unmatched));
}

async fn unmatched(request: HttpRequest) -> HttpResponse {
    let path = request.path();
    let methods: Vec<_> = table().into_iter().filter(|row| row.1 == path).map(|row| row.0.to_string()).collect();
    let allowed = methods.join(", ");
    if allowed.is_empty() {
        return Refusal::new(StatusCode::NOT_FOUND, "no such route").at(path).error_response();
    }
    let mut response =
        Refusal::new(StatusCode::METHOD_NOT_ALLOWED, format!("expected {allowed}")).at(path).error_response();
    if let Ok(allowed) = allowed.try_into() {
        response.headers_mut().insert(header::ALLOW, allowed);
    }
    response
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn the_routes_are_the_documented_ones() {
        let document: serde_json::Value =
            serde_saphyr::from_str(include_str!("../../../proto/admin.openapi.yaml")).unwrap();
        let mut documented = BTreeSet::new();
        for (path, operations) in document["paths"].as_object().unwrap() {
            let methods = operations.as_object().unwrap().keys();
            documented.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
        }
        let served = super::table().into_iter().map(|(method, path, _)| format!("{method} {path}")).collect();
        assert_eq!(documented, served);
    }
}
