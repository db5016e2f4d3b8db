//! PINGs: finding out who is alive, and what they know that this node does not.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures_util::{StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{MissedTickBehavior, interval, sleep, timeout};

use super::{Cluster, State, catch_up};
use crate::peer::{
    FrameError, Link, PeerError, PeerKey,
    wire::{Get, Hello, Message, Pong},
};

const BEAT: Duration = Duration::from_millis(100);

/// Once one peer has answered, how much longer the others get before this node serves.
const STRAGGLERS: Duration = Duration::from_millis(500);

/// The pause between attempts to reach a peer while this node waits to serve.
const RETRY: Duration = Duration::from_millis(100);

/// Who answered at an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Greeted {
    Peer(PeerKey),
    Myself,
}

impl Cluster {
    pub(super) async fn ping_members(self: Arc<Self>) {
        let mut ticks = interval(self.settings.ping_interval.0);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let view = self.view();
            let own_changed = view.peer(self.local.key).is_none_or(|own| own.member.profile != self.profile());
            let mut table = self.table.lock();
            if table.membership.tick(Instant::now()) || own_changed {
                self.publish(&table);
            }
            for &key in table.membership.members().keys() {
                tokio::spawn(self.clone().probe(key));
            }
        }
    }

    async fn probe(self: Arc<Self>, key: PeerKey) {
        let began = tokio::time::Instant::now();
        if self.reach(key).await {
            return;
        }
        let mut table = self.table.lock();
        // Any message counts, and a new link may have carried one meanwhile.
        if table.links.get(&key).is_none_or(|link| link.last_heard() < began) && table.membership.missed(key) {
            if table.membership.members().get(&key).is_some_and(|member| !member.is_responsive()) {
                table.links.remove(&key).inspect(|link| link.close());
            }
            self.publish(&table);
        }
    }

    /// Pings a member, dialling afresh if its link has broken.
    async fn reach(self: &Arc<Self>, key: PeerKey) -> bool {
        let view = self.view();
        let Some(peer) = view.peer(key) else { return false };
        // QUIC backs off on a path that has long been silent, so a new connection recovers sooner.
        let usable = |link: &&Arc<Link>| link.silent_for().is_none_or(|silence| silence < self.settings.ping_timeout.0);
        if let Some(link) = peer.open_link().filter(usable) {
            match self.ping(link).await {
                Err(PeerError::Broken(_)) => {}
                answer => return answer.is_ok(),
            }
        }
        self.greet(peer.member.address).await == Some(Greeted::Peer(key))
    }

    /// Pings a peer that has just been found silent, so that a mere delay is soon forgiven.
    pub fn recheck(self: &Arc<Self>, link: &Arc<Link>) {
        let (cluster, link) = (self.clone(), link.clone());
        tokio::spawn(async move { cluster.ping(&link).await.is_ok() });
    }

    /// Dials an address and, if a trusted peer answers there, admits it.
    pub(super) async fn greet(self: &Arc<Self>, address: SocketAddr) -> Option<Greeted> {
        let network = self.network.as_ref()?;
        let greeting = async {
            let dialling = timeout(self.settings.ping_timeout.0, network.endpoint.dial(address));
            let link = dialling.await.map_err(|_| PeerError::Silent)??;
            let _ = network.dialled.send(link.clone()).await;
            self.ping(&link).await.inspect_err(|_| link.close())
        };
        greeting.await.inspect_err(|error| self.note_failed_peering(address, error)).ok()
    }

    /// Counts and reports the failures that only an operator can mend.
    pub fn note_failed_peering(&self, address: SocketAddr, error: &PeerError) {
        if matches!(
            error,
            PeerError::Untrusted(_)
                | PeerError::Refused(_)
                | PeerError::Frame(FrameError::Version(_) | FrameError::ForeignKey)
        ) {
            self.local.metrics.refused_peers.inc();
            self.note_refusal(address, error.to_string());
        }
    }

    async fn ping(self: &Arc<Self>, link: &Arc<Link>) -> Result<Greeted, PeerError> {
        let answer = link.ask(Message::Ping(self.hello()), self.settings.ping_timeout.0).await?;
        let Message::Pong(Pong::Hello(hello)) = answer else { return Err(PeerError::Unexpected) };
        if link.peer == self.local.key {
            link.close();
            if hello.profile.incarnation != self.incarnation {
                self.note_refusal(link.address(), "it has this node's key; was its data_dir copied?".into());
            }
            return Ok(Greeted::Myself);
        }
        self.meet(link, hello).await;
        Ok(Greeted::Peer(link.peer))
    }

    /// Admits the sender of `hello` at once. The future learns what it knows, and holds this
    /// node's clients back for as long as that includes purges.
    pub fn meet(self: &Arc<Self>, link: &Arc<Link>, hello: Hello) -> impl Future<Output = ()> + use<> {
        let is_other = link.peer != self.local.key;
        let behind = is_other && !self.local.store.tombstones().seen().includes(&hello.seen);
        let hold = behind.then(|| self.catch_up.hold());
        if is_other {
            self.admit(link, &hello);
        }
        let (cluster, link) = (self.clone(), link.clone());
        async move {
            if behind && let Err(error) = cluster.pull_purges(&link, &hello.seen).await {
                tracing::debug!("cannot get purges from {}: {error}", link.address());
            }
            drop(hold);
            if is_other && hello.roster != cluster.view.load().roster {
                cluster.greet_friends_of(link);
            }
        }
    }

    fn admit(&self, link: &Arc<Link>, hello: &Hello) {
        let mut table = self.table.lock();
        let known = table.membership.members().get(&link.peer);
        let restarted = known.is_some_and(|member| member.profile.incarnation != hello.profile.incarnation);
        let current = table.links.get(&link.peer).filter(|current| !Arc::ptr_eq(current, link));
        if let Some(old) = current.filter(|_| restarted) {
            old.close();
        }
        // When both sides dial at once, each keeps the link it had: the other may be using it.
        let kept =
            current.filter(|current| current.is_open() && current.silent_for().is_none()).unwrap_or(link).clone();
        let address = hello.profile.advertise.unwrap_or(kept.address());
        let relinked = table.links.insert(link.peer, kept.clone()).is_none_or(|old| !Arc::ptr_eq(&old, &kept));
        if table.membership.heard(link.peer, address, hello.profile.clone(), Instant::now()) || relinked {
            self.publish(&table);
        }
    }

    /// Meets the members that a peer knows and this node does not, so one listed peer is enough.
    fn greet_friends_of(self: Arc<Self>, link: Arc<Link>) {
        // While nodes disagree for good, as in a partition, one such exchange at a time will do.
        let Ok(turn) = self.introductions.clone().try_acquire_owned() else { return };
        let hold = (!self.catch_up.has_started()).then(|| self.catch_up.hold());
        tokio::spawn(async move {
            if let Ok(Message::Pong(Pong::Members(contacts))) =
                link.ask(Message::Get(Get::Members), self.settings.ping_timeout.0).await
            {
                let view = self.view();
                let is_stranger = |key| view.peer(key).is_none_or(|peer| !peer.member.is_responsive());
                let strangers = contacts.iter().filter(|contact| is_stranger(contact.key));
                join_all(strangers.map(|contact| self.greet(contact.address))).await;
            }
            drop((turn, hold));
        });
    }

    pub(super) async fn watch_for_freezes(self: Arc<Self>) {
        loop {
            sleep(BEAT).await;
            if let Some(hold) = self.catch_up.beat() {
                tracing::warn!("this process was paused; catching up with its peers");
                let cluster = self.clone();
                tokio::spawn(async move {
                    let view = cluster.view();
                    let others = view
                        .peers
                        .iter()
                        .filter(|peer| peer.key != cluster.local.key && peer.member.state != State::Down);
                    let reach = |key| {
                        let cluster = cluster.clone();
                        async move { cluster.reach(key).await.then_some(Greeted::Peer(key)) }
                    };
                    hear_from(others.map(|peer| peer.key), reach).await;
                    drop(hold);
                });
            }
        }
    }

    /// Tells every peer that this node is about to stop.
    pub async fn leave(self: &Arc<Self>) {
        self.leaving.store(true, Relaxed);
        self.announce().await;
    }

    /// Tells every peer of a change in this node's profile, without waiting for the next PING.
    pub async fn announce(self: &Arc<Self>) {
        self.refresh_view();
        let view = self.view();
        join_all(view.peers.iter().filter_map(|peer| peer.open_link()).map(|link| self.ping(link))).await;
    }
}

/// Tries every target until all have answered, or a peer has and the rest are late, or time is up.
pub(super) async fn hear_from<T: Copy, F: Future<Output = Option<Greeted>>>(
    targets: impl Iterator<Item = T>,
    attempt: impl Fn(T) -> F,
) {
    let attempt = &attempt;
    let persist = |target| async move {
        loop {
            match attempt(target).await {
                Some(greeted) => return greeted,
                None => sleep(RETRY).await,
            }
        }
    };
    let mut answers: FuturesUnordered<_> = targets.map(persist).collect();
    let mut deadline = tokio::time::Instant::now() + catch_up::LIMIT;
    while let Ok(Some(greeted)) = tokio::time::timeout_at(deadline, answers.next()).await {
        if greeted != Greeted::Myself {
            deadline = deadline.min(tokio::time::Instant::now() + STRAGGLERS);
        }
    }
}
