//! Routes for load balancers and monitoring.

use actix_web::{HttpResponse, http::StatusCode, web::Data};

use super::Admin;

pub(super) async fn alive() -> &'static str {
    "ok\n"
}

pub(super) async fn ready(admin: Data<Admin>) -> (&'static str, StatusCode) {
    match &admin.reader.cluster {
        cluster if cluster.is_leaving() => ("leaving\n", StatusCode::SERVICE_UNAVAILABLE),
        _ if !admin.public.are_open() => ("public API stopped\n", StatusCode::SERVICE_UNAVAILABLE),
        cluster if !cluster.catch_up.has_started() => ("meeting peers\n", StatusCode::SERVICE_UNAVAILABLE),
        _ => ("ready\n", StatusCode::OK),
    }
}

pub(super) async fn metrics(admin: Data<Admin>) -> HttpResponse {
    let local = &admin.reader.cluster.local;
    local.metrics.memory_used.set(local.budget.used() as i64);
    HttpResponse::Ok().content_type(prometheus::TEXT_FORMAT).body(local.metrics.to_text())
}
