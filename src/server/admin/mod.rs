//! The operator's API, which `proto/admin.openapi.yaml` describes.

mod cluster;
mod content;
mod health;
mod history;
mod locate;
mod operator;
mod order;
mod overview;
mod refusal;
mod routes;
mod tiles;
mod token;

use std::{
    io,
    net::TcpListener,
    sync::{Arc, atomic::AtomicBool},
    time::Instant,
};

use actix_web::{App, HttpServer, dev::Server, http::StatusCode, web};
pub use cluster::ForgetOrder;
pub use content::{PurgeOrder, WarmOrder, Warmed};
pub use locate::{Explanation, Holder, Location};
pub use operator::{BucketsOrder, WorkerOrder};
use order::Order;
pub use overview::{OriginReport, Overview};
use refusal::Refusal;
pub use tiles::{SeedOrder, Seeded};
pub use token::{digest_of, sign};
use tokio_util::sync::CancellationToken;

use super::{family::Family, public::Listeners};
use crate::{
    budget::Budget,
    cluster::{Membership, PurgeReport, Purger, Replicator},
    config::Secret,
    fill::Fills,
    object::{ObjectKey, Target},
    read::Reader,
    site::{Registry, Site, tiles::Seeder},
    store::Store,
    telemetry::Metrics,
    text,
    text::path_of,
};

const MAX_CONNECTIONS: usize = 1024;

/// What the operator's routes use of their node.
pub struct AdminParts {
    pub sites: Arc<Registry>,
    pub store: Arc<Store>,
    pub public: Arc<Listeners>,
    pub reader: Reader,
    pub fills: Arc<Fills>,
    pub lookups: crate::read::Lookups,
    pub seeder: Arc<Seeder>,
    pub membership: Arc<Membership>,
    pub replicator: Arc<Replicator>,
    pub purger: Arc<Purger>,
    pub family: Family,
    pub budget: Arc<Budget>,
    pub metrics: Arc<Metrics>,
    pub started: Instant,
    /// Why the last reload failed, if it did.
    pub reload_failure: Arc<parking_lot::Mutex<Option<String>>>,
}

struct Admin {
    node: AdminParts,
    secret: Secret,
    stopping: CancellationToken,
    is_shutdown_ordered: AtomicBool,
    history: history::History,
}

impl Admin {
    async fn purge(&self, targets: Vec<Target>, is_soft: bool) -> Result<PurgeReport, Refusal> {
        let unrecorded =
            |error| Refusal::new(StatusCode::INSUFFICIENT_STORAGE, format!("cannot write the purge log: {error}"));
        self.node.purger.issue(targets, is_soft).await.map_err(unrecorded)
    }

    /// The site and the path of what an operator has written. A URL's host chooses the site, if none is named.
    fn resolve(&self, site: Option<&str>, host: Option<&str>, written: &str) -> Result<(Arc<Site>, String), Refusal> {
        let (host, path) =
            text::split_url(written).map_or((host, written.to_owned()), |(host, path)| (Some(host), path));
        let (None, Some(host)) = (site, host) else { return Ok((self.site(site)?, path)) };
        let sent = text::as_browsers_spell(&path);
        let routed = self.node.sites.load().route(host, path_of(&sent)).cloned();
        let nowhere = || Refusal::new(StatusCode::MISDIRECTED_REQUEST, format!("no site serves this path on {host:?}"));
        Ok((routed.ok_or_else(nowhere)?, path))
    }

    /// The site of that name; or the only one, if none is named.
    fn site(&self, name: Option<&str>) -> Result<Arc<Site>, Refusal> {
        let sites = self.node.sites.load();
        let names = || sites.iter().map(|site| &*site.name).collect::<Vec<_>>().join(", ");
        let found = match name {
            Some(name) => sites.named(name).ok_or_else(|| {
                Refusal::new(StatusCode::NOT_FOUND, format!("no site is named {name:?}; there are: {}", names()))
            }),
            None => (sites.iter().next().filter(|_| sites.iter().count() == 1))
                .ok_or_else(|| Refusal::bad_request(format!("name a site; there are: {}", names()))),
        };
        found.cloned()
    }
}

fn key_of(site: &Site, path: &str) -> Result<ObjectKey, Refusal> {
    site.named_key(path).map_err(Refusal::bad_request)
}

/// Cancelling `stopping` must begin the node's graceful stop.
pub fn serve(
    listener: TcpListener,
    node: AdminParts,
    secret: Secret,
    stopping: CancellationToken,
) -> io::Result<Server> {
    let history = history::History::start(node.metrics.clone());
    let admin = web::Data::new(Admin { history, node, secret, stopping, is_shutdown_ordered: AtomicBool::new(false) });
    let app = move || {
        let queries =
            web::QueryConfig::default().error_handler(|error, _| Refusal::bad_request(error).at(".query").into());
        App::new().app_data(admin.clone()).app_data(queries).configure(routes::mount)
    };
    let server = HttpServer::new(app).workers(1).worker_max_blocking_threads(4).max_connections(MAX_CONNECTIONS);
    Ok(server.disable_signals().listen(listener)?.run())
}
