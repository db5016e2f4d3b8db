//! A running node: the library's entry point.

pub(crate) mod core;
mod start;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use actix_server::ServerHandle;
use parking_lot::Mutex;
pub(crate) use start::{ADMIN_SECRET_FILE, Bound, check, open_purge_log};
use tokio::{
    runtime::Runtime,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;

pub(crate) use crate::server::listen;
use crate::{
    cluster::{CatchUp, Membership, Replicator},
    config::{Config, ConfigError, Settings},
    fill::Fills,
    peer::Endpoint,
    server::public::{Certificates, Listeners},
    site::Registry,
    store::{DataDir, Store, StoreError},
    telemetry::Tracer,
    worker::Workers,
};

/// Nodes that are stopped together hear of each other within this, and so hand nothing to each other.
const FELLOW_LEAVERS: Duration = Duration::from_secs(1);

/// Why a node could not start, in one line.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The config must change.
    #[error(transparent)]
    Config(#[from] ConfigError),
    /// The machine is in the way: a taken port, a data directory in use, a missing permission.
    #[error(transparent)]
    System(#[from] io::Error),
}

impl From<StoreError> for StartError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::ChunkSizeChanged { ref zone, .. } => {
                ConfigError::at(&format!("zones.{zone}.chunk_size"), &error).into()
            }
            _ => io::Error::other(error).into(),
        }
    }
}

/// A running node. It has threads of its own, and needs no runtime from its caller.
///
/// Dropping it stops it at once; [`stop`](Self::stop) lets transfers finish first.
pub struct Node {
    settings: Settings,
    sites: Arc<Registry>,
    catch_up: CatchUp,
    store: Arc<Store>,
    data_dir: DataDir,
    certificates: Arc<Certificates>,
    reload_failure: Arc<Mutex<Option<String>>>,
    http_addresses: Vec<SocketAddr>,
    admin_address: SocketAddr,
    peer_address: Option<SocketAddr>,
    public: Arc<Listeners>,
    admin: ServerHandle,
    /// Begins the graceful stop. The admin API holds it too.
    stopping: CancellationToken,
    stopped: CancellationToken,
    workers: Option<Workers>,
    runtime: Option<Runtime>,
}

impl Node {
    /// Binds the ports, loads the index and begins to serve. Blocks while the index loads.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Bound::new(config)?.start()
    }

    /// Completes once the node has met its peers and caught up on purges, or has given up on them.
    pub async fn ready(&self) {
        let catch_up = self.catch_up.clone();
        self.run(async move { catch_up.started().await }).await;
    }

    /// The addresses of `http.listen` and then `http.tls_listen`, with the ports that were bound.
    pub fn http_addresses(&self) -> &[SocketAddr] {
        &self.http_addresses
    }

    pub fn admin_address(&self) -> SocketAddr {
        self.admin_address
    }

    /// The UDP address of `cluster.listen`; none for a cluster of one.
    pub fn peer_address(&self) -> Option<SocketAddr> {
        self.peer_address
    }

    /// Takes over `config`'s sites and certificates, and drops no connection. On an error nothing
    /// changes. Other settings need a restart.
    pub fn reload(&self, config: Config) -> Result<(), ConfigError> {
        let new = config.0;
        if let Some((name, site)) = new.sites.iter().find(|(_, site)| !self.settings.zones.contains_key(&site.zone)) {
            return Err(ConfigError::at(
                &format!("sites.{name}.zone"),
                format!("adding zone {:?} needs a restart", site.zone),
            ));
        }
        let _entered = self.runtime().enter();
        let certificates = Certificates::load(&new.http.certificates)?;
        if !self.settings.http.tls_listen.is_empty() && new.http.certificates.is_empty() {
            return Err(ConfigError::at("http.tls_listen", "turning TLS off needs a restart"));
        }
        self.sites.configure(new.sites.clone())?;
        self.certificates.replace(certificates);

        let mut rest = Settings { sites: self.settings.sites.clone(), ..new };
        rest.http.certificates.clone_from(&self.settings.http.certificates);
        if rest != self.settings {
            tracing::warn!("only sites and certificates are reloaded; the other changes need a restart");
        }
        Ok(())
    }

    /// Turns unready, tells the peers, keeps accepting for `drain_delay`, gives transfers
    /// `drain_timeout` to finish, and saves its state. Meanwhile it hands over what no other member has.
    pub async fn stop(self) {
        self.stopping.cancel();
        self.stopped.cancelled().await;
        self.admin.stop(false).await;
    }

    /// Shows in the status why the last reload failed, or that it did not.
    pub(crate) fn report_reload(&self, failure: Option<String>) {
        *self.reload_failure.lock() = failure;
    }

    pub(crate) fn reopen_access_log(&self) {
        self.public.access_log().inspect(|log| log.reopen());
    }

    /// Completes when a shutdown that was ordered through the admin API begins.
    pub(crate) async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    async fn run(&self, work: impl Future<Output = ()> + Send + 'static) {
        // Fails only if the runtime has been shut down, which takes `self` with it.
        let _ = self.runtime().spawn(work).await;
    }

    fn runtime(&self) -> &Runtime {
        self.runtime.as_ref().expect("taken only on drop")
    }
}

/// What a graceful stop winds down, in this order.
struct Drain {
    membership: Arc<Membership>,
    public: Arc<Listeners>,
    fills: Arc<Fills>,
    replicator: Arc<Replicator>,
    endpoint: Option<Arc<Endpoint>>,
    store: Arc<Store>,
    tracer: Option<Arc<Tracer>>,
}

impl Drain {
    async fn run(self, delay: Duration, timeout: Duration) {
        let accepts_until = Instant::now() + delay;
        tokio::join!(self.membership.leave(), sleep(delay.min(FELLOW_LEAVERS)));
        let transfers = async {
            sleep_until(accepts_until).await;
            self.public.drain().await;
        };
        tokio::join!(transfers, self.replicator.hand_over(accepts_until + timeout));
        self.replicator.finish(|| self.fills.is_busy()).await;
        if let Some(endpoint) = &self.endpoint {
            endpoint.close().await;
        }
        let save = move || {
            self.store.close();
            self.tracer.iter().for_each(|tracer| tracer.flush());
            self.public.access_log().inspect(|log| log.flush());
        };
        let _ = tokio::task::spawn_blocking(save).await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.public.abort();
        let (public, admin) = (self.public.clone(), self.admin.stop(false));
        self.workers = None;
        self.store.close();
        if let Some(runtime) = self.runtime.take() {
            // On a thread of its own, because the caller may be inside another runtime.
            let _ = std::thread::spawn(move || runtime.block_on(async { tokio::join!(public.drain(), admin) })).join();
        }
        self.data_dir.unlock();
    }
}
