//! Keeps the view of the cluster current: feeds the roster with what is heard, and builds the ring.

mod changes;
mod forget;
mod heartbeat;
mod lanes;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use changes::{Changes, Subscriber};
pub use forget::{ForgetError, ForgetReport};
use futures_util::future::join_all;
use hashlink::LinkedHashMap;
pub(super) use heartbeat::{Behind, Greeted, STRAGGLERS};
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::{
    sync::{Semaphore, mpsc},
    time::Instant,
};

use super::{
    catch_up::CatchUp,
    ring::Ring,
    roster::{Member, Roster, State},
    spaces::Spaces,
    view::{Peer, View},
};
use crate::{
    config::ClusterSettings,
    object::{ObjectKey, ObjectMeta},
    peer::{
        Dialer, FrameError, Link, PeerError, PeerKey, Protocol,
        wire::{Card, Contact, Delete, Domain, Hello, Message, Pong, Profile},
    },
    store::Tombstones,
    task,
    telemetry::{Inflow, Metrics},
};

/// Addresses whose last refusal is remembered for the status, and for how long.
const MAX_REFUSALS: usize = 256;
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(60);

/// Peers with purges to fetch that may wait their turn. A further one is heard again at its next PING.
const MAX_BEHIND: usize = 256;

#[derive(Clone)]
pub struct Identity {
    pub name: String,
    pub key: PeerKey,
    pub card: Card,
}

/// What a cluster of one lacks.
pub struct Network {
    pub dialer: Arc<dyn Dialer>,
    pub listen: SocketAddr,
    pub advertise: Option<SocketAddr>,
    /// Dialled links go here to have their peers' requests served too.
    pub dialled: mpsc::Sender<Arc<Link>>,
}

pub struct Membership {
    identity: Identity,
    settings: ClusterSettings,
    network: Option<Network>,
    spaces: Arc<Spaces>,
    tombstones: Arc<Tombstones>,
    metrics: Arc<Metrics>,
    catch_up: CatchUp,
    incarnation: u64,
    leaving: AtomicBool,
    is_settled: AtomicBool,
    domain: Domain,
    table: Mutex<Table>,
    view: ArcSwap<View>,
    changes: Arc<Changes>,
    behind: mpsc::Sender<Behind>,
    introductions: Arc<Semaphore>,
    refusals: Mutex<LinkedHashMap<SocketAddr, (String, Instant)>>,
}

struct Table {
    roster: Roster,
    links: BTreeMap<PeerKey, Arc<Link>>,
    ring: Arc<Ring>,
}

impl Membership {
    /// Its tasks end with the current runtime. The receiver is for the purger.
    pub fn start(
        identity: Identity,
        settings: ClusterSettings,
        network: Option<Network>,
        spaces: Arc<Spaces>,
        tombstones: Arc<Tombstones>,
        metrics: Arc<Metrics>,
    ) -> (Arc<Self>, mpsc::Receiver<Behind>) {
        let (behind, behinds) = mpsc::channel(MAX_BEHIND);
        let ring = Arc::new(Ring::new(&[(identity.key, settings.weight)]));
        let membership = Arc::new(Self {
            catch_up: CatchUp::new(network.is_some()),
            incarnation: fastrand::u64(..),
            leaving: AtomicBool::new(false),
            is_settled: AtomicBool::new(false),
            domain: settings.failure_domain.clone().map_or(Domain::Own, Domain::Named),
            view: ArcSwap::from_pointee(View::on_ring(Vec::new(), settings.replicas, ring.clone())),
            table: Mutex::new(Table { roster: Roster::new(&settings), links: BTreeMap::new(), ring }),
            changes: Arc::default(),
            introductions: Arc::new(Semaphore::new(1)),
            refusals: Mutex::default(),
            identity,
            settings,
            network,
            spaces,
            tombstones,
            metrics,
            behind,
        });
        membership.refresh_view();
        if membership.has_peers() {
            task::spawn(membership.clone().build_rings());
            task::spawn(membership.clone().ping_members());
            task::spawn(membership.clone().watch_for_freezes());
        }
        (membership, behinds)
    }

    pub fn name(&self) -> &str {
        &self.identity.name
    }

    pub fn key(&self) -> PeerKey {
        self.identity.key
    }

    pub fn replicas(&self) -> usize {
        self.settings.replicas
    }

    /// The least silence that is borne before a peer is passed over.
    pub fn hedge_after(&self) -> Duration {
        self.settings.hedge_after.0
    }

    /// False for a cluster of one.
    pub fn has_peers(&self) -> bool {
        self.network.is_some()
    }

    pub fn catch_up(&self) -> CatchUp {
        self.catch_up.clone()
    }

    pub fn view(&self) -> Arc<View> {
        self.view.load_full()
    }

    /// Wakes its holder whenever there is a new view.
    pub(super) fn changes(&self) -> Subscriber {
        self.changes.subscribe()
    }

    pub fn owns(&self, placement: &ObjectKey) -> bool {
        self.view.load().is_owner(self.key(), placement)
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    /// The links to the members that fill an object before this node's own turn comes, in order.
    pub fn owners_ahead(&self, placement: &ObjectKey) -> SmallVec<[Arc<Link>; 4]> {
        self.view.load().ahead_of(self.key(), placement).cloned().collect()
    }

    /// An owner in this node's own failure domain, if the first to be asked is in another.
    pub fn owner_nearby(&self, placement: &ObjectKey) -> Option<PeerKey> {
        self.domain.name()?;
        let view = self.view.load();
        let is_near = |peer: &Peer| self.domain.is_shared_with(&peer.member.profile.domain);
        view.fillers(placement).next().filter(|first| !is_near(first))?;
        let mut near = view.owners(placement).filter(|owner| is_near(owner) && owner.live_link().is_some());
        near.next().map(|owner| owner.key)
    }

    /// Counts object bytes that come from `peer`.
    pub fn inflow_from(&self, peer: PeerKey) -> Inflow {
        let is_abroad =
            |own| self.view.load().peer(peer).is_some_and(|peer| peer.member.profile.domain.name() != Some(own));
        self.metrics.inflow(self.domain.name().is_some_and(is_abroad))
    }

    /// Whether this node is the object's primary, and has been given every copy that others had for it.
    pub fn is_sure_primary(&self, placement: &ObjectKey) -> bool {
        let view = self.view.load();
        // Word of a change takes up to a PING each way.
        view.settled_since.is_some_and(|since| since.elapsed() > self.settings.ping_interval.0 * 2)
            && view.owners(placement).next().is_some_and(|primary| primary.key == self.key())
    }

    /// Says, with the next PING, whether this node has nothing overdue for other owners. That holds only for the view
    /// that it was found in, and ends by itself with any other placement.
    pub(super) fn set_settled(&self, found_in: Option<&View>) {
        let _no_new_view = self.table.lock();
        self.is_settled.store(found_in.is_some_and(|view| view.places_like(&self.view.load())), Relaxed);
    }

    pub fn hello(&self) -> Hello {
        Hello { profile: self.profile(), seen: self.tombstones.seen(), roster: self.view.load().roster }
    }

    /// The members that answer, this node included.
    pub fn contacts(&self) -> Vec<Contact> {
        let contact =
            |peer: &Peer| Contact { key: peer.key, address: peer.member.address, profile: peer.member.profile.clone() };
        self.view.load().everyone().filter(|peer| peer.member.is_responsive()).map(contact).collect()
    }

    /// For each other member, whether it answered `request` with `Done`.
    pub(super) async fn ask_everyone(&self, request: Message) -> Vec<bool> {
        let ask = async |peer: &Peer| {
            let Some(link) = peer.live_link() else { return false };
            matches!(link.ask(request.clone(), link.timeout(self.hedge_after())).await, Ok(Message::Pong(Pong::Done)))
        };
        join_all(self.view().everyone().filter(|peer| peer.key != self.key()).map(ask)).await
    }

    /// The names of the members that speak only the first version of the protocol.
    pub fn of_version_1(&self) -> Vec<String> {
        let view = self.view();
        let old = view.everyone().filter(|peer| peer.live_link().is_some_and(|link| link.version() == Protocol::V1));
        old.map(|peer| peer.member.profile.name.clone()).collect()
    }

    /// Waits briefly for each member that can understand `notice` to take it.
    pub(super) async fn tell_version_2(&self, notice: Message) {
        let view = self.view();
        let links = view.everyone().filter_map(Peer::live_link).filter(|link| link.version() > Protocol::V1);
        let tell = |link: &Arc<Link>| {
            let (link, notice, limit) = (link.clone(), notice.clone(), link.timeout(self.hedge_after()));
            tokio::time::timeout(limit, task::spawn(async move { link.ask(notice, limit).await }))
        };
        join_all(links.map(tell)).await;
    }

    /// Tells one peer that a version which it has sent is not the latest. It is told again if it sends it again.
    pub fn tell_outdated(&self, peer: PeerKey, meta: &ObjectMeta) {
        let Some(link) = self.view.load().peer(peer).and_then(Peer::live_link).cloned() else { return };
        let notice = Message::Delete(Delete::Superseded { key: meta.key.clone(), version: meta.version });
        let timeout = link.timeout(self.hedge_after());
        task::spawn(async move { link.ask(notice, timeout).await.is_ok() });
    }

    /// Rebuilds the view after this node's own profile has changed.
    pub fn refresh_view(&self) {
        self.publish(&mut self.table.lock());
    }

    /// Counts and reports the failures that only an operator can mend.
    pub fn note_failed_peering(&self, address: SocketAddr, error: &PeerError) {
        if matches!(
            error,
            PeerError::Untrusted(_)
                | PeerError::Refused(_)
                | PeerError::Frame(FrameError::Version(_) | FrameError::ForeignKey)
        ) {
            self.metrics.refused_peers.inc();
            self.note_refusal(address, error.to_string());
        }
    }

    /// What an operator should mend.
    pub fn problems(&self) -> Vec<String> {
        let (view, profile) = (self.view(), self.profile());
        let present = view.everyone().filter(|peer| peer.member.state != State::Down);
        let mut problems: Vec<_> = present.flat_map(|peer| peer.disagreements(&profile)).collect();
        if self.domain.name().is_some() {
            let old = view.everyone().map(|peer| &peer.member);
            let old = old.filter(|member| member.state != State::Down && member.profile.domain == Domain::Unaware);
            problems.extend(old.map(|member| {
                format!(
                    "{} runs the first release, so failure domains are held off",
                    member.profile.name.escape_debug()
                )
            }));
        }
        let mut refusals = self.refusals.lock();
        refusals.retain(|_, (_, when)| when.elapsed() < REFUSAL_SHOWN_FOR);
        problems.extend(refusals.iter().map(|(address, (reason, _))| format!("no peering with {address}: {reason}")));
        problems
    }

    /// Where the others reach this node.
    pub(super) fn address(&self) -> SocketAddr {
        let nowhere = SocketAddr::from(([0, 0, 0, 0], 0));
        self.network.as_ref().map_or(nowhere, |network| network.advertise.unwrap_or(network.listen))
    }

    /// A socket bound to an IPv4 address cannot reach an IPv6 one.
    pub(super) fn can_dial(&self, address: SocketAddr) -> bool {
        self.network.as_ref().is_some_and(|network| network.listen.is_ipv6() || address.is_ipv4())
    }

    fn profile(&self) -> Arc<Profile> {
        Arc::new(Profile {
            name: self.identity.name.clone(),
            advertise: self.network.as_ref().and_then(|network| network.advertise),
            incarnation: self.incarnation,
            weight: self.settings.weight,
            replicas: self.settings.replicas as u32,
            leaving: self.is_leaving(),
            is_settled: self.is_settled.load(Relaxed),
            is_joining: !self.catch_up.has_started(),
            domain: self.domain.clone(),
            sites: self.spaces.profiles(),
            card: self.identity.card.clone(),
        })
    }

    /// Requests go on by the old ring meanwhile, so none waits for a new one.
    async fn build_rings(self: Arc<Self>) {
        let mut changes = self.changes();
        loop {
            while let Some(weights) = self.view().wanted_ring() {
                let ring = task::blocking(move || Arc::new(Ring::new(&weights))).await;
                let mut table = self.table.lock();
                table.ring = ring;
                self.publish(&mut table);
            }
            changes.changed().await;
        }
    }

    fn publish(&self, table: &mut Table) {
        let forgotten = table.links.extract_if(.., |key, _| !table.roster.members().contains_key(key));
        forgotten.for_each(|(_, link)| link.close());
        let profile = self.profile();
        let own = Member::new(self.address(), profile.clone(), Instant::now());
        let members = table.roster.members().iter().map(|(&key, member)| (key, member.clone()));
        let peers = members.chain([(self.key(), own)]);
        let peers = peers.map(|(key, member)| Peer { key, member, link: table.links.get(&key).cloned() });
        let view = Arc::new(View::on_ring(peers.collect(), self.settings.replicas, table.ring.clone()));
        if !view.places_like(&self.view.load()) && self.is_settled.swap(false, Relaxed) {
            return self.publish(table);
        }
        let previous = self.view.swap(view.clone());
        self.changes.announce();

        for Peer { member, .. } in previous.peers.iter().filter(|peer| view.peer(peer.key).is_none()) {
            let fate = if member.state == State::Leaving { "has left" } else { "is forgotten" };
            tracing::info!("peer {} at {} {fate}", member.profile.name.escape_debug(), member.address);
        }
        for peer in view.peers.iter().filter(|peer| peer.key != self.key()) {
            let (now, before) = (&peer.member, previous.on_the_ring(peer.key).map(|peer| &peer.member));
            if before.is_none_or(|before| before.state != now.state) {
                tracing::info!("peer {} at {} is {}", now.profile.name.escape_debug(), now.address, now.state.name());
            }
            if before.is_none_or(|before| {
                (before.epoch, before.profile.replicas) != (now.epoch, now.profile.replicas)
                    || before.profile.sites != now.profile.sites
            }) {
                peer.disagreements(&profile).iter().for_each(|disagreement| tracing::warn!("{disagreement}"));
                if now.profile.sites.iter().any(|site| !site.storing) {
                    tracing::warn!("peer {} is not storing: its disk fails", now.profile.name.escape_debug());
                }
            }
        }
    }

    /// Logs, once, why `address` cannot be a peer, and keeps that for the status.
    fn note_refusal(&self, address: SocketAddr, reason: String) {
        let mut refusals = self.refusals.lock();
        if refusals.insert(address, (reason.clone(), Instant::now())).is_none() {
            tracing::warn!("no peering with {address}: {reason}");
        }
        if refusals.len() > MAX_REFUSALS {
            refusals.pop_front();
        }
    }
}
