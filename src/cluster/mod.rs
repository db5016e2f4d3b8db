//! This node among its peers: the ring, membership, discovery, replication and purges.

mod catch_up;
mod cleanup;
pub mod directory;
mod discovery;
mod heartbeat;
mod holdings;
mod hot;
mod membership;
mod purge;
mod purge_log;
mod replication;
mod reseed;
mod ring;
mod sites;
mod view;

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
pub use catch_up::CatchUp;
use hashlink::LinkedHashMap;
pub use hot::HotChunks;
pub use membership::{Member, Membership, State};
use parking_lot::Mutex;
pub use purge::PurgeReport;
pub use purge_log::PurgeLog;
pub use replication::Filled;
pub use ring::Ring;
pub use sites::SiteLists;
use tokio::sync::{Notify, Semaphore, mpsc};
pub use view::{Peer, View};

use crate::{
    budget::Budget,
    clock::Pacer,
    config::{ClusterSettings, FamilySettings},
    object::{ObjectKey, Request},
    peer::{
        Credential, Endpoint, Link, PeerKey,
        wire::{Card, Contact, Hello, Profile, SiteProfile},
    },
    site::{Site, Sites},
    store::{DataDir, Store, Zone},
    telemetry::{Metrics, Span, SpanKind, Tracer},
};

/// Addresses whose last refusal is remembered for the status, and for how long.
const MAX_REFUSALS: usize = 256;
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(60);

/// What a node is made of below the cluster.
pub struct Local {
    pub name: String,
    pub key: PeerKey,
    pub family: Option<FamilySettings>,
    pub data_dir: DataDir,
    pub sites: ArcSwap<Sites>,
    pub site_lists: Mutex<SiteLists>,
    pub store: Store,
    pub purges: PurgeLog,
    pub budget: Arc<Budget>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<Tracer>,
}

impl Local {
    /// Begins a step of a request that is being traced, and makes it the parent of what the request causes.
    pub fn trace(&self, name: &'static str, kind: SpanKind, request: &mut Arc<Request>) -> Option<Span> {
        let span = self.tracer.as_ref()?.step(name, kind, &request.headers)?;
        *request = Arc::new(Request { headers: span.inject(&request.headers), ..Request::clone(request) });
        Some(span)
    }

    pub fn zone(&self, site: &Site) -> &Arc<Zone> {
        self.store.zone(&site.settings.zone)
    }
}

/// What a cluster of one lacks.
pub struct Network {
    pub endpoint: Endpoint,
    pub credential: Credential,
    pub listen: SocketAddr,
    pub advertise: Option<SocketAddr>,
    /// Dialled links go here to have their peers' requests served too.
    pub dialled: mpsc::Sender<Arc<Link>>,
}

pub struct Cluster {
    pub local: Local,
    pub settings: ClusterSettings,
    pub network: Option<Network>,
    pub catch_up: CatchUp,
    pub started: Instant,
    incarnation: u64,
    leaving: AtomicBool,
    table: Mutex<Table>,
    view: ArcSwap<View>,
    replication: mpsc::Sender<Filled>,
    /// Owners that have missed a PUT.
    unsettled: Mutex<HashSet<PeerKey>>,
    reseed_needed: Notify,
    introductions: Arc<Semaphore>,
    pulling: tokio::sync::Mutex<()>,
    serve_pacer: Option<Pacer>,
    refusals: Mutex<LinkedHashMap<SocketAddr, (String, Instant)>>,
}

struct Table {
    membership: Membership,
    links: HashMap<PeerKey, Arc<Link>>,
}

impl Cluster {
    /// Starts the background tasks on the current runtime; they end with it.
    pub fn start(
        local: Local,
        settings: ClusterSettings,
        network: Option<Network>,
        purge_retention: Duration,
    ) -> Arc<Self> {
        let (replication, filled) = mpsc::channel(replication::QUEUE);
        let cluster = Arc::new(Self {
            catch_up: CatchUp::new(network.is_some()),
            started: Instant::now(),
            incarnation: fastrand::u64(..),
            leaving: AtomicBool::new(false),
            table: Mutex::new(Table { membership: Membership::new(&settings), links: HashMap::new() }),
            view: ArcSwap::from_pointee(View::new(Vec::new(), settings.replicas, None)),
            unsettled: Mutex::default(),
            reseed_needed: Notify::new(),
            introductions: Arc::new(Semaphore::new(1)),
            pulling: Default::default(),
            serve_pacer: settings.serve_rate.map(|rate| Pacer::new(rate.0)),
            refusals: Mutex::default(),
            local,
            settings,
            network,
            replication,
        });
        cluster.refresh_view();
        if cluster.settings.directory_layers {
            cluster.recall_layers();
        }
        tokio::spawn(cluster.clone().tidy_purges(purge_retention));
        tokio::spawn(cluster.clone().clean_up());
        if cluster.network.is_some() {
            tokio::spawn(cluster.clone().discover(cluster.catch_up.hold()));
            tokio::spawn(cluster.clone().ping_members());
            tokio::spawn(cluster.clone().watch_for_freezes());
            tokio::spawn(cluster.clone().replicate_all(filled));
            tokio::spawn(cluster.clone().reseed());
        }
        cluster
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    pub fn owns(&self, placement: &ObjectKey) -> bool {
        self.view.load().owners(placement).any(|owner| owner.key == self.local.key)
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    pub fn profile(&self) -> Arc<Profile> {
        let describe = |site: &Arc<Site>| SiteProfile {
            name: site.name.clone(),
            space: site.space.clone(),
            naming: site.naming,
            chunk_size: self.local.zone(site).chunk_size().bytes(),
            storing: !self.local.zone(site).is_failing(),
            assignment: site.source.catalogue().map(|catalogue| catalogue.assignment()).unwrap_or_default(),
        };
        let card = |family: &FamilySettings| Card {
            endpoint: family.endpoint.as_ref().map(|url| format!("{url}/")),
            country_code: family.country_code.as_deref().map(str::to_ascii_uppercase),
            city: family.city.clone(),
            coordinates: family.coordinates,
            extra: family.extra.clone(),
        };
        Arc::new(Profile {
            name: self.local.name.clone(),
            advertise: self.network.as_ref().and_then(|network| network.advertise),
            incarnation: self.incarnation,
            weight: self.settings.weight,
            replicas: self.settings.replicas as u32,
            leaving: self.is_leaving(),
            sites: self.local.sites.load().iter().map(describe).collect(),
            card: self.local.family.as_ref().map(card).unwrap_or_default(),
        })
    }

    pub fn hello(&self) -> Hello {
        Hello { profile: self.profile(), seen: self.local.store.tombstones().seen(), roster: self.view.load().roster }
    }

    /// The members that answer, this node included.
    pub fn contacts(&self) -> Vec<Contact> {
        let contact =
            |peer: &Peer| Contact { key: peer.key, address: peer.member.address, profile: peer.member.profile.clone() };
        self.view.load().peers.iter().filter(|peer| peer.member.is_responsive()).map(contact).collect()
    }

    /// Rebuilds the view after this node's own profile has changed.
    pub fn refresh_view(&self) {
        self.publish(&self.table.lock());
    }

    fn publish(&self, table: &Table) {
        let nowhere = SocketAddr::from(([0, 0, 0, 0], 0));
        let address = self.network.as_ref().map_or(nowhere, |network| network.advertise.unwrap_or(network.listen));
        let profile = self.profile();
        let own =
            Peer { key: self.local.key, member: Member::new(address, profile.clone(), Instant::now()), link: None };
        let others = table.membership.members().iter().map(|(&key, member)| Peer {
            key,
            member: member.clone(),
            link: table.links.get(&key).cloned(),
        });
        let previous = self.view.load_full();
        let view = View::new(others.chain([own]).collect(), self.settings.replicas, Some(&previous));

        for peer in view.peers.iter().filter(|peer| peer.key != self.local.key) {
            let (now, before) = (&peer.member, previous.peer(peer.key).map(|peer| &peer.member));
            if before.is_none_or(|before| before.state != now.state) {
                tracing::info!("peer {} at {} is {}", now.profile.name.escape_debug(), now.address, now.state.name());
            }
            if before.is_none_or(|before| before.profile != now.profile) {
                peer.disagreements(&profile).iter().for_each(|disagreement| tracing::warn!("{disagreement}"));
                if now.profile.sites.iter().any(|site| !site.storing) {
                    tracing::warn!("peer {} is not storing: its disk fails", now.profile.name.escape_debug());
                }
            }
        }
        if self.network.is_some() {
            self.local.metrics.reseed_pending.set(1);
        }
        self.view.store(Arc::new(view));
        self.reseed_needed.notify_one();
    }

    /// Logs, once, why `address` cannot be a peer, and keeps that for the status.
    pub fn note_refusal(&self, address: SocketAddr, reason: String) {
        let mut refusals = self.refusals.lock();
        if refusals.insert(address, (reason.clone(), Instant::now())).is_none() {
            tracing::warn!("no peering with {address}: {reason}");
        }
        if refusals.len() > MAX_REFUSALS {
            refusals.pop_front();
        }
    }

    /// What an operator should mend.
    pub fn problems(&self) -> Vec<String> {
        let (view, profile) = (self.view(), self.profile());
        let present = view.peers.iter().filter(|peer| peer.member.state != State::Down);
        let mut problems: Vec<_> = present.flat_map(|peer| peer.disagreements(&profile)).collect();
        let mut refusals = self.refusals.lock();
        refusals.retain(|_, (_, when)| when.elapsed() < REFUSAL_SHOWN_FOR);
        problems.extend(refusals.iter().map(|(address, (reason, _))| format!("no peering with {address}: {reason}")));
        problems
    }

    /// Waits until `bytes` may go to a peer under `serve_rate`, and counts them.
    pub async fn pace_serving(&self, bytes: u64) {
        if let Some(pacer) = &self.serve_pacer {
            pacer.wait(bytes).await;
        }
        self.local.metrics.peer_bytes_sent.inc_by(bytes);
    }
}
