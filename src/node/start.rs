//! Builds a node's parts from its config, and starts them.

use std::{
    fs, io,
    net::{TcpListener, ToSocketAddrs, UdpSocket},
    sync::Arc,
    time::Instant,
};

use tokio::{runtime::Handle, sync::mpsc};
use tokio_util::sync::CancellationToken;

use super::{
    Node, StartError,
    core::{Core, Platform},
};
use crate::{
    budget::Budget,
    cluster::{Network, PurgeLog},
    config::{ClusterSettings, Config, ConfigError, Secret, Settings},
    peer::{Credential, Endpoint, Link, Role, port},
    server::{
        self,
        admin::AdminParts,
        cannot_listen,
        family::Family,
        listen,
        public::{Certificates, Front, FrontParts, Listeners},
    },
    site::{Cleanup, Sites},
    store::{DataDir, Store, StoreError, Tombstones},
    telemetry::{Metrics, Tracer, access_log::AccessLog},
    worker::{self, Workers},
};

/// Files in the data directory.
pub(crate) const ADMIN_SECRET_FILE: &str = "admin-secret";
const IDENTITY_FILE: &str = "identity.pem";
const ASSIGNMENTS_FILE: &str = "duties";

/// Dialled links that may wait to be served.
const DIALLED_BACKLOG: usize = 256;

/// The sockets and key files of a node, taken while it may still have privileges.
pub(crate) struct Bound {
    settings: Settings,
    certificates: Arc<Certificates>,
    http: Vec<(TcpListener, Option<Arc<Certificates>>)>,
    admin: TcpListener,
    peer: Option<Vec<UdpSocket>>,
    own_credential: Option<Credential>,
}

impl Bound {
    pub fn new(Config(settings, _): Config) -> Result<Self, StartError> {
        let (certificates, own_credential) = key_files(&settings)?;
        let certificates = Arc::new(certificates);
        let plain = settings.http.listen.iter().map(|&address| Ok((listen("http.listen", address)?, None)));
        let secure = settings
            .http
            .tls_listen
            .iter()
            .map(|&address| Ok((listen("http.tls_listen", address)?, Some(certificates.clone()))));
        let http = plain.chain(secure).collect::<io::Result<_>>()?;
        let admin = listen("admin.listen", settings.admin.listen)?;
        let bind = |cluster: &ClusterSettings| {
            port::bind(cluster.listen.0, settings.node.workers).map_err(cannot_listen("cluster.listen", cluster.listen))
        };
        let peer = settings.cluster.as_ref().map(bind).transpose()?;
        Ok(Self { settings, certificates, http, admin, peer, own_credential })
    }

    pub fn start(self) -> Result<Node, StartError> {
        raise_descriptor_limit();
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime
            .worker_threads(self.settings.node.workers)
            .max_blocking_threads(16)
            .thread_name("control")
            .enable_all()
            .build()?;
        let started = {
            let _entered = runtime.enter();
            self.start_parts()
        };
        match started {
            Ok(mut node) => {
                node.runtime = Some(runtime);
                Ok(node)
            }
            Err(error) => {
                runtime.shutdown_background();
                Err(error)
            }
        }
    }

    fn start_parts(self) -> Result<Node, StartError> {
        let Self { settings, certificates, http, admin, peer, own_credential } = self;
        let metrics = Arc::new(Metrics::default());
        let tracer = Tracer::start(&settings.trace, &settings.node.name)?.map(Arc::new);
        let access_log = AccessLog::open(&settings.log.access);
        let access_log =
            access_log.map_err(|error| ConfigError::at("log.access", format!("{}: {error}", settings.log.access)))?;

        let data_dir = DataDir::open(&settings.node.data_dir)?;
        let admin_secret = admin_secret(&settings, &data_dir)?;
        let identity = |pem: &str| Some((Credential::key_of(pem)?, pem.to_owned()));
        let (own_key, private_key) =
            data_dir.read_or_create(IDENTITY_FILE, identity, Credential::generate_private_key)?;
        let workers = Workers::start(settings.node.workers)?;
        let joining = settings
            .cluster
            .as_ref()
            .zip(peer)
            .map(|(cluster, sockets)| join(cluster, sockets, &workers.runtimes, own_credential, &private_key));
        let (network, peering) = joining.transpose()?.unzip();
        let peer_address = network.as_ref().map(|network| network.listen);

        let tombstones = Arc::new(Tombstones::default());
        let purge_log = open_purge_log(&data_dir, tombstones.clone(), &metrics)?;
        let budget = Budget::new(settings.node.memory.0);
        let (store, lost) =
            Store::open(&data_dir, &settings.zones, tombstones, budget.clone(), settings.node.workers, &metrics)?;
        let (store, key) = (Arc::new(store), peering.as_ref().map_or(own_key, |peering| peering.credential.key));
        let platform = Platform {
            key,
            network,
            credential: peering.as_ref().map(|peering| peering.credential.clone()),
            workers: workers.runtimes.clone(),
            origins: None,
            directory: Some(settings.node.data_dir.clone()),
            store: store.clone(),
            lost,
            purge_log,
            budget: budget.clone(),
            metrics: metrics.clone(),
            tracer: tracer.clone(),
        };
        let (core, mailboxes) = Core::start(&settings, platform)?;
        let Core { membership, replicator, purger, fills, reader, lookups, sites, seeder, peer_server } = core;
        for (runtime, mailbox) in workers.runtimes.iter().zip(mailboxes) {
            worker::spawn_local(runtime, || mailbox.run());
        }
        let endpoint = peering.map(|Peering { endpoint, dialled, .. }| {
            workers.runtimes[0].spawn(peer_server.clone().serve_links(dialled));
            for runtime in &workers.runtimes {
                runtime.spawn(peer_server.clone().accept(endpoint.clone()));
            }
            endpoint
        });
        let cleanup = Cleanup {
            sites: sites.clone(),
            membership: membership.clone(),
            metrics: metrics.clone(),
            remembered: data_dir.file(ASSIGNMENTS_FILE),
            forget_after: settings.cluster.clone().unwrap_or_default().forget_after.0,
        };
        tokio::spawn(cleanup.run());

        let (family, started) =
            (Family { membership: membership.clone(), settings: settings.family.clone() }, Instant::now());
        let parts = FrontParts {
            sites: sites.clone(),
            reader: reader.clone(),
            lookups: lookups.clone(),
            budget: budget.clone(),
            fills: fills.clone(),
            membership: membership.clone(),
            replicator: replicator.clone(),
            purger: purger.clone(),
            family: family.clone(),
            metrics: metrics.clone(),
            tracer: tracer.clone(),
            started,
        };
        let front = Front::new(parts, settings.http.clone(), access_log);
        let public = Arc::new(Listeners::start(front, http, workers.runtimes.clone(), settings.node.drain_timeout.0)?);
        let (stopping, stopped) = (CancellationToken::new(), CancellationToken::new());
        let drain = super::Drain {
            membership: membership.clone(),
            replicator: replicator.clone(),
            public: public.clone(),
            fills: fills.clone(),
            endpoint,
            store: store.clone(),
            tracer,
        };
        let (ordered, done) = (stopping.clone(), stopped.clone().drop_guard());
        let (delay, timeout) = (settings.node.drain_delay.0, settings.node.drain_timeout.0);
        tokio::spawn(async move {
            let _done = done;
            ordered.cancelled().await;
            drain.run(delay, timeout).await;
        });

        let (http_addresses, admin_address, catch_up) =
            (public.addresses(), admin.local_addr()?, membership.catch_up());
        let reload_failure = Arc::default();
        let parts = AdminParts {
            reload_failure: Arc::clone(&reload_failure),
            lookups,
            sites: sites.clone(),
            store: store.clone(),
            public: public.clone(),
            reader,
            fills,
            seeder,
            membership,
            replicator,
            purger,
            family,
            budget,
            metrics,
            started,
        };
        let admin_server = server::admin::serve(admin, parts, admin_secret, stopping.clone())?;
        let admin = admin_server.handle();
        tokio::spawn(admin_server);
        tracing::info!("node {} has peer key {key}", settings.node.name);
        Ok(Node {
            settings,
            sites,
            catch_up,
            store,
            data_dir,
            certificates,
            reload_failure,
            http_addresses,
            admin_address,
            peer_address,
            public,
            admin,
            stopping,
            stopped,
            workers: Some(workers),
            runtime: None,
        })
    }
}

/// Reads the certificates, the keys and the sites' files, as a start would, and changes nothing.
pub(crate) fn check(Config(settings, _): &Config) -> Result<(), ConfigError> {
    key_files(settings)?;
    Sites::check(&settings.sites)
}

fn key_files(settings: &Settings) -> Result<(Certificates, Option<Credential>), ConfigError> {
    let own_credential = match &settings.cluster {
        Some(ClusterSettings { ca_file: Some(ca), cert_file: Some(cert), key_file: Some(key), .. }) => {
            Some(Credential::from_files(ca, cert, key).map_err(|error| ConfigError::at("cluster", error))?)
        }
        _ => None,
    };
    Ok((Certificates::load(&settings.http.certificates)?, own_credential))
}

struct Peering {
    endpoint: Arc<Endpoint>,
    credential: Arc<Credential>,
    dialled: mpsc::Receiver<Arc<Link>>,
}

fn join(
    settings: &ClusterSettings,
    sockets: Vec<UdpSocket>,
    workers: &[Handle],
    own: Option<Credential>,
    private_key: &str,
) -> Result<(Network, Peering), StartError> {
    let under =
        |secret: &Secret| Credential::from_bundle(&Credential::issue(secret.expose(), private_key, Role::Peer)?);
    let credentials =
        settings.secret.iter().chain(&settings.previous_secret).map(under).collect::<io::Result<Vec<_>>>()?;
    let credential = own.into_iter().chain(credentials).reduce(Credential::with);
    let credential = credential.ok_or_else(|| ConfigError::at("cluster.secret", "missing"))?;
    let listen = sockets[0].local_addr()?;
    let resolve = |name: &crate::config::HostPort| {
        let found =
            name.0.to_socket_addrs().ok().and_then(|mut all| all.find(|address| listen.is_ipv6() || address.is_ipv4()));
        found.ok_or_else(|| io::Error::other(format!("cluster.advertise: cannot resolve {name}")))
    };
    let advertise = settings.advertise.as_ref().map(resolve).transpose()?;
    let whitelist = settings.whitelist.iter().filter_map(|key| key.parse().ok()).collect();
    let endpoint = Endpoint::new(sockets, workers, &credential, Role::Peer, whitelist)
        .map_err(|error| ConfigError::at("cluster.cert_file", error))?;
    let (dialled, links) = mpsc::channel(DIALLED_BACKLOG);
    let peering = Peering { endpoint: Arc::new(endpoint), credential: Arc::new(credential), dialled: links };
    Ok((Network { dialer: peering.endpoint.clone(), listen, advertise, dialled }, peering))
}

fn admin_secret(settings: &Settings, data_dir: &DataDir) -> Result<Secret, StoreError> {
    let generate = || Ok(hex::encode(crate::tls::random::<24>()?) + "\n");
    settings
        .admin
        .secret
        .clone()
        .map_or_else(|| data_dir.read_or_create(ADMIN_SECRET_FILE, |text| text.parse().ok(), generate), Ok)
}

pub(crate) fn open_purge_log(
    data_dir: &DataDir,
    tombstones: Arc<Tombstones>,
    metrics: &Metrics,
) -> Result<Arc<PurgeLog>, StoreError> {
    let (path, index) = (data_dir.file("purges.log"), data_dir.file("index"));
    let forget_content = || match index.exists() {
        true => {
            tracing::warn!(
                "{} is lost or damaged; starting empty, since stored content may have been purged",
                path.display()
            );
            fs::remove_dir_all(&index)
        }
        false => Ok(()),
    };
    PurgeLog::open(path.clone(), tombstones, metrics.purge_log_records.clone(), forget_content)
        .map_err(StoreError::at(&path))
}

/// Where the system allows no more, the table of open chunks is sized to what there is.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(1 << 16)), maximum });
}
