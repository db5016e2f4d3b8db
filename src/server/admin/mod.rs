//! The operator's API. `proto/admin.md` lists its routes.

mod cluster;
mod content;

use std::{io, net::TcpListener, sync::Arc};

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, ResponseError, dev::Server, http::StatusCode, web};
pub use cluster::{ClusterReport, Location};
pub use content::{PurgeOrder, WarmOrder, Warmed};
use subtle::ConstantTimeEq;

use crate::{config::Secret, object::ObjectKey, read::Reader, source::Site};

const MAX_CONNECTIONS: usize = 1024;

struct Admin {
    reader: Arc<Reader>,
    secret: Secret,
}

/// Becomes `{"message": ...}` with its status.
#[derive(Debug, thiserror::Error)]
#[error("{1}")]
struct Refusal(StatusCode, String);

impl Refusal {
    fn bad_request(message: impl ToString) -> Self {
        Self(StatusCode::BAD_REQUEST, message.to_string())
    }
}

impl ResponseError for Refusal {
    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.0);
        if self.0 == StatusCode::UNAUTHORIZED {
            response.insert_header(("www-authenticate", "Bearer"));
        }
        response.json(serde_json::json!({ "message": self.1 }))
    }
}

impl Admin {
    /// Checks the token, and only then reads the body.
    fn order<T: serde::de::DeserializeOwned>(&self, request: &HttpRequest, body: &[u8]) -> Result<T, Refusal> {
        let field = request.headers().get("authorization").and_then(|field| field.to_str().ok()?.split_once(' '));
        let token =
            field.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map_or("", |(_, token)| token.trim());
        if !bool::from(token.as_bytes().ct_eq(self.secret.expose().as_bytes())) {
            return Err(Refusal(StatusCode::UNAUTHORIZED, "expected Authorization: Bearer <admin secret>".into()));
        }
        serde_json::from_slice(body).map_err(|error| Refusal::bad_request(format!("bad JSON body: {error}")))
    }

    /// The site of that name; or the only one, if none is named.
    fn site(&self, name: Option<&str>) -> Result<Arc<Site>, Refusal> {
        let sites = self.reader.cluster.local.sites.load();
        let names = || sites.iter().map(|site| &*site.name).collect::<Vec<_>>().join(", ");
        let found = match name {
            Some(name) => sites.named(name).ok_or_else(|| {
                Refusal(StatusCode::NOT_FOUND, format!("no site is named {name:?}; there are: {}", names()))
            }),
            None => (sites.iter().next().filter(|_| sites.iter().count() == 1))
                .ok_or_else(|| Refusal::bad_request(format!("name a site; there are: {}", names()))),
        };
        found.cloned()
    }
}

fn key_of(site: &Site, path: &str) -> Result<ObjectKey, Refusal> {
    let wanted = "a path that begins with \"/\", with spaces written as %20";
    let key = site
        .naming
        .key(&site.space, path)
        .filter(|_| !path.contains(|letter: char| letter == ' ' || letter.is_control()));
    key.ok_or_else(|| Refusal::bad_request(format!("expected {wanted}; found {path:?}")))
}

/// `path` as a browser sends it, with what is not ASCII percent-encoded.
fn as_browsers_spell(path: &str) -> String {
    path.bytes().map(|byte| if byte.is_ascii() { char::from(byte).into() } else { format!("%{byte:02X}") }).collect()
}

pub fn serve(listener: TcpListener, reader: Arc<Reader>, secret: Secret) -> io::Result<Server> {
    let admin = web::Data::new(Admin { reader, secret });
    let app = move || {
        App::new()
            .app_data(admin.clone())
            .app_data(web::PayloadConfig::new(64 << 10))
            .app_data(web::QueryConfig::default().error_handler(|error, _| Refusal::bad_request(error).into()))
            .service(web::resource("/healthz").to(async || "ok\n"))
            .service(web::resource("/readyz").to(ready))
            .service(web::resource("/metrics").get(metrics))
            .service(web::resource("/api/v1/cluster").get(cluster::members))
            .service(web::resource("/api/v1/locate").get(cluster::locate))
            .service(web::resource("/api/v1/purge").post(content::purge))
            .service(web::resource("/api/v1/warm").post(content::warm))
            .default_service(web::to(async || Refusal(StatusCode::NOT_FOUND, "no such route".into()).error_response()))
    };
    let server = HttpServer::new(app).workers(1).worker_max_blocking_threads(4).max_connections(MAX_CONNECTIONS);
    Ok(server.disable_signals().listen(listener)?.run())
}

async fn ready(admin: web::Data<Admin>) -> HttpResponse {
    match &admin.reader.cluster {
        cluster if cluster.is_leaving() => HttpResponse::ServiceUnavailable().body("leaving\n"),
        cluster if !cluster.catch_up.has_started() => HttpResponse::ServiceUnavailable().body("meeting peers\n"),
        _ => HttpResponse::Ok().body("ready\n"),
    }
}

async fn metrics(admin: web::Data<Admin>) -> HttpResponse {
    let local = &admin.reader.cluster.local;
    local.metrics.memory_used.set(local.budget.used() as i64);
    HttpResponse::Ok().content_type(prometheus::TEXT_FORMAT).body(local.metrics.to_text())
}
