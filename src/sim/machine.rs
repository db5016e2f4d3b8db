//! One machine of a simulated cluster: a disk and an address that last, and a node that comes and goes.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::mpsc, time::Instant};

use super::{
    net,
    origin::Origin,
    process::{Process, inherit},
};
use crate::{
    budget::Budget,
    cluster::{LogFile, Network, PurgeLog},
    config::Settings,
    fill::Backend,
    node::core::{Core, Platform},
    object::{Issuer, Purge},
    peer::{PeerKey, Protocol},
    store::{Tombstones, simulated::Disk},
    task,
    telemetry::Metrics,
};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Machine {
    pub settings: Settings,
    pub address: SocketAddr,
    pub key: PeerKey,
    pub protocol: Protocol,
    pub clock_skew_seconds: i64,
    pub disk: Disk,
    pub purges: PurgeFile,
    pub is_draining: bool,
    pub node: Option<Arc<Node>>,
}

pub struct Node {
    pub name: String,
    pub process: Arc<Process>,
    pub core: Core,
    pub backend: Arc<Backend>,
    pub budget: Arc<Budget>,
}

#[derive(Clone)]
pub struct PurgeFile {
    content: Arc<Mutex<(Issuer, Vec<Purge>)>>,
    disk: Disk,
}

impl PurgeFile {
    pub fn on(disk: &Disk) -> Self {
        Self { content: Arc::new(Mutex::new((Issuer::random(), Vec::new()))), disk: disk.clone() }
    }

    fn find_room(&self) -> io::Result<()> {
        if self.disk.0.lock().is_full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
    }
}

impl LogFile for PurgeFile {
    fn append(&mut self, purges: Vec<Purge>) -> io::Result<()> {
        self.find_room().map(|()| self.content.lock().1.extend(purges))
    }

    fn rewrite(&mut self, issuer: Issuer, purges: Vec<Purge>) -> io::Result<()> {
        self.find_room().map(|()| *self.content.lock() = (issuer, purges))
    }
}

impl Machine {
    pub fn start(&mut self, network: &net::Network, origin: &Origin) {
        let process = Process::new(self.clock_skew_seconds);
        self.node = Some(Arc::new(process.enter(|| self.boot(process.clone(), network, origin))));
    }

    pub fn failure_domain(&self) -> Option<String> {
        self.settings.cluster.as_ref()?.failure_domain.clone()
    }

    pub fn crash(&mut self, network: &net::Network) {
        let Some(node) = self.node.take() else { return };
        self.is_draining = false;
        node.process.kill();
        network.crash(self.address);
        self.disk.power_off(node.backend.zone());
    }

    fn boot(&self, process: Arc<Process>, network: &net::Network, origin: &Origin) -> Node {
        let (dialer, accepted) = network.attach(self.address, self.key, self.protocol);
        let (dialled, dialled_links) = mpsc::channel(256);
        let (metrics, tombstones) = (Arc::new(Metrics::default()), Arc::new(Tombstones::default()));
        let ((issuer, purges), records) = (self.purges.content.lock().clone(), metrics.purge_log_records.clone());
        let purge_log = PurgeLog::new(self.purges.clone(), issuer, purges, true, tombstones.clone(), records);
        let budget = Budget::new(self.settings.node.memory.0);
        let (store, lost) = self.disk.open(&self.settings.zones["default"], tombstones, budget.clone(), &metrics);
        let platform = Platform {
            key: self.key,
            network: Some(Network { dialer, listen: self.address, advertise: None, dialled }),
            credential: None,
            workers: vec![tokio::runtime::Handle::current(); self.settings.node.workers],
            origins: Some(Arc::new(origin.clone())),
            directory: None,
            store: Arc::new(store),
            lost,
            purge_log,
            budget: budget.clone(),
            metrics,
            tracer: None,
        };
        let (core, mailboxes) = Core::start(&self.settings, platform).expect("the settings are valid");
        for mailbox in mailboxes {
            tokio::task::spawn_local(inherit(mailbox.run()));
        }
        for links in [accepted, dialled_links] {
            task::spawn(core.peer_server.clone().serve_links(links));
        }
        let backend = core.sites.load().named("sim").expect("the one site").backend.clone();
        Node { name: self.settings.node.name.clone(), process, core, backend, budget }
    }
}

impl Node {
    /// What a graceful stop does before the process ends.
    pub fn drain(&self) -> tokio::task::JoinHandle<()> {
        let Core { membership, replicator, fills, .. } = &self.core;
        let (membership, replicator, fills) = (membership.clone(), replicator.clone(), fills.clone());
        self.spawn(async move {
            membership.leave().await;
            replicator.hand_over(Instant::now() + DRAIN_TIMEOUT).await;
            replicator.finish(|| fills.is_busy()).await;
        })
    }

    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) -> tokio::task::JoinHandle<()> {
        self.process.enter(|| task::spawn(work))
    }
}
