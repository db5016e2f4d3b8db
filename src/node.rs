//! A running node: the library's entry point.

mod start;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use actix_server::ServerHandle;
pub(crate) use start::{ADMIN_SECRET_FILE, Bound, check, open_purge_log};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

pub(crate) use crate::server::listen;
use crate::{
    cluster::Cluster,
    config::{Config, ConfigError, Settings},
    read::Reader,
    server::public::{Certificates, Listeners},
    store::StoreError,
};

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
    reader: Arc<Reader>,
    certificates: Arc<Certificates>,
    http_addresses: Vec<SocketAddr>,
    admin_address: SocketAddr,
    public: Arc<Listeners>,
    admin: ServerHandle,
    /// Begins the graceful stop. The admin API holds it too.
    stopping: CancellationToken,
    stopped: CancellationToken,
    runtime: Option<Runtime>,
}

impl Node {
    /// Binds the ports, loads the index and begins to serve. Blocks while the index loads.
    pub fn start(config: Config) -> Result<Self, StartError> {
        Bound::new(config)?.start()
    }

    /// Completes once the node has met its peers and caught up on purges, or has given up on them.
    pub async fn ready(&self) {
        let catch_up = self.reader.cluster.catch_up.clone();
        self.run(async move { catch_up.wait().await }).await;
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
        self.reader.cluster.network.as_ref().map(|network| network.listen)
    }

    /// Takes over `config`'s sites and certificates, and drops no connection. On an error nothing
    /// changes. Other settings need a restart.
    pub fn reload(&self, config: Config) -> Result<(), ConfigError> {
        let (new, cluster) = (config.0, &self.reader.cluster);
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
        cluster.configure_sites(new.sites.clone())?;
        self.certificates.replace(certificates);

        let mut rest = Settings { sites: self.settings.sites.clone(), ..new };
        rest.http.certificates.clone_from(&self.settings.http.certificates);
        if rest != self.settings {
            tracing::warn!("only sites and certificates are reloaded; the other changes need a restart");
        }
        Ok(())
    }

    /// Turns unready, tells the peers, keeps accepting for `drain_delay`, gives transfers
    /// `drain_timeout` to finish, and saves its state.
    pub async fn stop(self) {
        self.stopping.cancel();
        self.stopped.cancelled().await;
        self.admin.stop(false).await;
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

async fn drain(cluster: Arc<Cluster>, public: Arc<Listeners>, delay: Duration) {
    tokio::join!(cluster.leave(), tokio::time::sleep(delay));
    public.drain().await;
    cluster.finish_replication().await;
    if let Some(network) = &cluster.network {
        network.endpoint.close().await;
    }
    let save = move || {
        cluster.local.store.close();
        cluster.local.tracer.iter().for_each(crate::telemetry::Tracer::flush);
        public.flush_access_log();
    };
    let _ = tokio::task::spawn_blocking(save).await;
}

impl Drop for Node {
    fn drop(&mut self) {
        self.public.abort();
        let (public, admin) = (self.public.clone(), self.admin.stop(false));
        self.reader.downloads.stop();
        self.reader.cluster.local.store.close();
        if let Some(runtime) = self.runtime.take() {
            // On a thread of its own, because the caller may be inside another runtime.
            let _ = std::thread::spawn(move || runtime.block_on(async { tokio::join!(public.drain(), admin) })).join();
        }
        self.reader.cluster.local.data_dir.unlock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        download::{Ask, Grant, Reach, Subject},
        object::{FailureKind, ObjectMeta, Request, Want},
    };

    /// A peer's `GET{cached-only}` comes to this if a fill ends just after the reader's look at the
    /// store. No socket can hold a request in that gap.
    #[tokio::test]
    async fn joining_a_download_that_has_just_ended_finds_what_it_stored() {
        let directory = tempfile::tempdir().unwrap();
        let config = format!(
            "node.data_dir = {:?}\nhttp.listen = ['127.0.0.1:0']\nadmin.listen = '127.0.0.1:0'
             sites.test = {{ kind = 'http', origins = ['http://127.0.0.1:1'] }}",
            directory.path()
        );
        let node = Node::start(Config::from_toml(&config).unwrap()).unwrap();
        let local = &node.reader.cluster.local;
        let (site, meta) = (local.sites.load().named("test").unwrap().clone(), Arc::new(ObjectMeta::sample("/a", 0)));
        let join = || {
            node.reader.downloads.ask(Ask {
                site: site.clone(),
                request: Arc::new(Request::internal(meta.key.clone())),
                subject: Subject::Open { want: Want::Whole, window: 1 },
                reach: Reach::Joining,
            })
        };
        assert!(join().await.is_err_and(|failure| failure.kind == FailureKind::NotCached));

        local.zone(&site).insert_meta(&meta);
        assert!(matches!(join().await, Ok(Grant::Shared(share)) if share.meta.version == meta.version));
    }
}
