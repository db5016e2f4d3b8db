//! Builds a node's parts from its config, and starts them.

use std::{
    fs, io,
    net::{TcpListener, ToSocketAddrs, UdpSocket},
    sync::Arc,
};

use arc_swap::ArcSwap;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use super::{Node, StartError, drain};
use crate::{
    budget::Budget,
    cluster::{Cluster, Local, Network, PurgeLog, SiteLists},
    config::{ClusterSettings, Config, ConfigError, Secret, Settings},
    download::Downloads,
    peer::{Credential, Endpoint, Link, Role},
    read::Reader,
    server::{
        self, cannot_listen, listen,
        public::{Certificates, Front, Listeners},
    },
    site::Sites,
    store::{Damage, DataDir, Store, StoreError, Tombstones},
    telemetry::{Metrics, Tracer, access_log},
};

/// Files in the data directory.
pub(crate) const ADMIN_SECRET_FILE: &str = "admin-secret";
const IDENTITY_FILE: &str = "identity.pem";

/// The sockets and key files of a node, taken while it may still have privileges.
pub(crate) struct Bound {
    settings: Settings,
    certificates: Arc<Certificates>,
    http: Vec<(TcpListener, Option<Arc<Certificates>>)>,
    admin: TcpListener,
    peer: Option<UdpSocket>,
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
            UdpSocket::bind(cluster.listen.0).map_err(cannot_listen("cluster.listen", cluster.listen))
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
            .thread_name("cluster")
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
        let sites = Sites::new(&settings.sites, &Sites::default(), &metrics)?;
        let tracer = Tracer::start(&settings.trace, &settings.node.name)?;
        let access_log = access_log::open(&settings.log.access);
        let access_log =
            access_log.map_err(|error| ConfigError::at("log.access", format!("{}: {error}", settings.log.access)))?;

        let data_dir = DataDir::open(&settings.node.data_dir)?;
        let admin_secret = admin_secret(&settings, &data_dir)?;
        let identity = |pem: &str| Some((Credential::key_of(pem)?, pem.to_owned()));
        let (own_key, private_key) =
            data_dir.read_or_create(IDENTITY_FILE, identity, Credential::generate_private_key)?;
        let joining = settings
            .cluster
            .as_ref()
            .zip(peer)
            .map(|(cluster, socket)| join(cluster, socket, own_credential, &private_key));
        let (network, dialled) = joining.transpose()?.unzip();

        let tombstones = Arc::new(Tombstones::default());
        let purges = open_purge_log(&data_dir, tombstones.clone(), &metrics)?;
        let budget = Budget::new(settings.node.memory.0);
        let (store, damage) = Store::open(&data_dir, &settings.zones, tombstones, budget.clone(), &metrics)?;

        let key = network.as_ref().map_or(own_key, |network| network.credential.key);
        let local = Local {
            name: settings.node.name.clone(),
            family: settings.family.clone(),
            key,
            data_dir,
            sites: ArcSwap::from_pointee(sites),
            site_lists: SiteLists::new(settings.sites.clone()).into(),
            store,
            purges,
            budget,
            metrics,
            tracer,
        };
        let cluster = Cluster::start(
            local,
            settings.cluster.clone().unwrap_or_default(),
            network,
            settings.node.purge_retention.0,
        );
        let downloads = Downloads::start(cluster.clone(), settings.node.workers, settings.node.read_ahead.0)?;
        let reader = Reader::new(cluster, downloads, settings.node.read_ahead.0);
        tokio::spawn(repair(reader.clone(), damage));
        if let Some(dialled) = dialled {
            tokio::spawn(server::peer::serve(reader.clone(), dialled));
        }

        let front = Front::new(reader.clone(), settings.http.clone(), access_log);
        let public = Arc::new(Listeners::start(front, http, &settings.node)?);
        let (stopping, stopped) = (CancellationToken::new(), CancellationToken::new());
        let draining = drain(reader.cluster.clone(), public.clone(), settings.node.drain_delay.0);
        let (ordered, done) = (stopping.clone(), stopped.clone().drop_guard());
        tokio::spawn(async move {
            let _done = done;
            ordered.cancelled().await;
            draining.await;
        });

        let (http_addresses, admin_address) = (public.addresses(), admin.local_addr()?);
        let admin_server = server::admin::serve(admin, reader.clone(), admin_secret, public.clone(), stopping.clone())?;
        let admin = admin_server.handle();
        tokio::spawn(admin_server);
        tracing::info!("node {} has peer key {key}", settings.node.name);
        Ok(Node {
            settings,
            reader,
            certificates,
            http_addresses,
            admin_address,
            public,
            admin,
            stopping,
            stopped,
            runtime: None,
        })
    }
}

/// Reads the files that a config names, as a start would, and changes nothing.
pub(crate) fn check(Config(settings, _): &Config) -> Result<(), ConfigError> {
    key_files(settings)?;
    Sites::new(&settings.sites, &Sites::default(), &Arc::default()).map(drop)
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

fn join(
    settings: &ClusterSettings,
    socket: UdpSocket,
    own: Option<Credential>,
    private_key: &str,
) -> Result<(Network, mpsc::Receiver<Arc<Link>>), StartError> {
    let under =
        |secret: &Secret| Credential::from_bundle(&Credential::issue(secret.expose(), private_key, Role::Peer)?);
    let credentials =
        settings.secret.iter().chain(&settings.previous_secret).map(under).collect::<io::Result<Vec<_>>>()?;
    let credential = own.into_iter().chain(credentials).reduce(Credential::with);
    let credential = credential.ok_or_else(|| ConfigError::at("cluster.secret", "missing"))?;
    let listen = socket.local_addr()?;
    let resolve = |name: &crate::config::HostPort| {
        let found =
            name.0.to_socket_addrs().ok().and_then(|mut all| all.find(|address| listen.is_ipv6() || address.is_ipv4()));
        found.ok_or_else(|| io::Error::other(format!("cluster.advertise: cannot resolve {name}")))
    };
    let advertise = settings.advertise.as_ref().map(resolve).transpose()?;
    let whitelist = settings.whitelist.iter().filter_map(|key| key.parse().ok()).collect();
    let endpoint = Endpoint::new(socket, &credential, Role::Peer, whitelist)
        .map_err(|error| ConfigError::at("cluster.cert_file", error))?;
    let (dialled, links) = mpsc::channel(256);
    Ok((Network { endpoint, credential, listen, advertise, dialled }, links))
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
) -> Result<PurgeLog, StoreError> {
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

/// Has each damaged chunk copied again from a replica.
async fn repair(reader: Arc<Reader>, mut damage: mpsc::Receiver<Damage>) {
    while let Some(Damage { meta, index }) = damage.recv().await {
        if let Some(site) = reader.cluster.local.sites.load().in_space(meta.key.space()) {
            reader.cluster.local.metrics.repairs.inc();
            reader.copy(site.clone(), meta, index);
        }
    }
}

/// Where the system allows no more, the table of open chunks is sized to what there is.
fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(1 << 16)), maximum });
}
