//! PINGs: finding out who is alive, and what they know that this node does not.

use std::{
    net::SocketAddr,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::join_all, stream::FuturesUnordered};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout, timeout_at};

use super::Membership;
use crate::{
    cluster::{
        catch_up::{self, Hold},
        roster::State,
        view::View,
    },
    object::PurgeVector,
    peer::{
        Link, PeerError, PeerKey,
        wire::{Get, Hello, Message, Pong},
    },
    task,
};

/// Each beat wakes a thread, even in an idle node.
const BEAT: Duration = Duration::from_millis(250);

/// Once one peer has answered, how much longer the others get before this node serves.
pub const STRAGGLERS: Duration = Duration::from_millis(500);

/// The pause between attempts to reach a peer while this node waits to serve.
const RETRY: Duration = Duration::from_millis(100);

/// A peer that has seen purges which this node has not. Clients wait for as long as this exists.
pub struct Behind {
    pub link: Arc<Link>,
    pub seen: PurgeVector,
    _hold: Hold,
}

/// Who answered at an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Greeted {
    Peer(PeerKey),
    Myself,
}

impl Membership {
    pub(super) async fn ping_members(self: Arc<Self>) {
        let mut ticks = interval(self.settings.ping_interval.0);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let view = self.view();
            let own_changed = view.peer(self.key()).is_none_or(|own| own.member.profile != self.profile());
            let mut table = self.table.lock();
            if table.roster.tick(Instant::now()) || own_changed {
                self.publish(&mut table);
            }
            table.links.values().for_each(|link| link.sample_loss(self.settings.ping_interval.0));
            for &key in table.roster.members().keys() {
                task::spawn(self.clone().probe(key));
            }
        }
    }

    async fn probe(self: Arc<Self>, key: PeerKey) {
        let began = Instant::now();
        if self.reach(key).await {
            return;
        }
        let mut table = self.table.lock();
        // Any message counts, and a new link may have carried one meanwhile.
        if table.links.get(&key).is_none_or(|link| link.last_heard() < began) && table.roster.missed(key) {
            if table.roster.members().get(&key).is_some_and(|member| !member.is_responsive()) {
                table.links.remove(&key).inspect(|link| link.close());
            }
            self.publish(&mut table);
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

    /// Pings a peer if it has just been found silent, so that a mere delay is soon forgiven.
    pub fn recheck(self: &Arc<Self>, key: PeerKey) {
        let link = self.view.load().peer(key).and_then(|peer| peer.open_link().cloned());
        if let Some(link) = link.filter(|link| link.silent_for().is_some()) {
            let membership = self.clone();
            task::spawn(async move { membership.ping(&link).await.is_ok() });
        }
    }

    /// Notes that a request turns from this owner to the next.
    pub fn pass_over(self: &Arc<Self>, owner: PeerKey) {
        self.metrics.hedges.inc();
        self.recheck(owner);
    }

    /// Dials an address and, if a trusted peer answers there, admits it.
    pub(in crate::cluster) async fn greet(self: &Arc<Self>, address: SocketAddr) -> Option<Greeted> {
        let network = self.network.as_ref()?;
        let greeting = async {
            let dialling = timeout(self.settings.ping_timeout.0, network.dialer.dial(address, 0));
            let link = dialling.await.map_err(|_| PeerError::Silent)??;
            let _ = network.dialled.send(link.clone()).await;
            self.ping(&link).await.inspect_err(|_| link.close())
        };
        greeting.await.inspect_err(|error| self.note_failed_peering(address, error)).ok()
    }

    pub(super) async fn ping(self: &Arc<Self>, link: &Arc<Link>) -> Result<Greeted, PeerError> {
        let answer = link.ask(Message::Ping(self.hello()), self.settings.ping_timeout.0).await?;
        let Message::Pong(Pong::Hello(hello)) = answer else { return Err(PeerError::Unexpected) };
        if link.peer == self.key() {
            link.close();
            if hello.profile.incarnation != self.incarnation {
                self.note_refusal(link.address(), "it has this node's key; was its data_dir copied?".into());
            }
            return Ok(Greeted::Myself);
        }
        self.meet(link, hello).await;
        Ok(Greeted::Peer(link.peer))
    }

    /// Admits the sender of `hello` at once, and holds this node's clients back if it knows of further
    /// purges. The future ends when it is on the ring.
    pub fn meet(self: &Arc<Self>, link: &Arc<Link>, hello: Hello) -> impl Future<Output = ()> + use<> {
        let (membership, link) = (self.clone(), link.clone());
        let is_other = link.peer != self.key();
        if is_other && !self.tombstones.seen().includes(&hello.seen) {
            let behind = Behind { link: link.clone(), seen: hello.seen.clone(), _hold: self.catch_up.hold() };
            let _ = self.behind.try_send(behind);
        }
        if is_other && !link.is_lane() {
            self.admit(&link, &hello);
        }
        async move {
            let mut changes = membership.changes();
            let is_joining = |view: Arc<View>| view.peer(link.peer).is_some() && view.on_the_ring(link.peer).is_none();
            while is_joining(membership.view()) {
                changes.changed().await;
            }
            if is_other && hello.roster != membership.view().roster {
                membership.start_introductions(link);
            }
        }
    }

    /// Makes sure that dates from this link can be put on this node's clock.
    pub(in crate::cluster) async fn measure_clock(self: &Arc<Self>, link: &Arc<Link>) -> Result<(), PeerError> {
        if link.is_clock_measured() { Ok(()) } else { self.ping(link).await.map(drop) }
    }

    fn admit(&self, link: &Arc<Link>, hello: &Hello) {
        let mut table = self.table.lock();
        let known = table.roster.members().get(&link.peer);
        let restarted = known.is_some_and(|member| member.profile.incarnation != hello.profile.incarnation);
        let current = table.links.get(&link.peer).filter(|current| !Arc::ptr_eq(current, link));
        if let Some(old) = current.filter(|_| restarted) {
            old.close();
        }
        // When both sides dial at once, each keeps the link it had: the other may be using it.
        let kept =
            current.filter(|current| current.is_open() && current.silent_for().is_none()).unwrap_or(link).clone();
        let address = hello.profile.advertise.unwrap_or(kept.address());
        kept.watch(link);
        let relinked = table.links.insert(link.peer, kept.clone()).is_none_or(|old| !Arc::ptr_eq(&old, &kept));
        if table.roster.heard(link.peer, address, hello.profile.clone(), Instant::now()) || relinked {
            self.publish(&mut table);
        }
    }

    /// While nodes disagree for good, as in a partition, one such exchange at a time will do.
    fn start_introductions(self: Arc<Self>, link: Arc<Link>) {
        if let Ok(turn) = self.introductions.clone().try_acquire_owned() {
            task::spawn(async move { (self.greet_friends_of(&link).await, drop(turn)) });
        }
    }

    /// Meets the members that a peer knows and this node does not, so one listed peer is enough.
    async fn greet_friends_of(self: &Arc<Self>, link: &Arc<Link>) {
        let answer = link.ask(Message::Get(Get::Members), self.settings.ping_timeout.0).await;
        let (Ok(Message::Pong(Pong::Members(contacts))), view) = (answer, self.view()) else { return };
        let is_stranger = |key| view.peer(key).is_none_or(|peer| !peer.member.is_responsive());
        let strangers = contacts.iter().filter(|contact| is_stranger(contact.key));
        join_all(strangers.map(|contact| self.greet(contact.address))).await;
    }

    /// Ends when every member that `sponsor` knows has answered or been silent, and all who answered are on the ring.
    pub(in crate::cluster) async fn complete_ring(self: &Arc<Self>, sponsor: Option<PeerKey>) {
        if let Some(link) = sponsor.and_then(|key| self.view().peer(key)?.open_link().cloned()) {
            let _turn = self.introductions.acquire().await;
            self.greet_friends_of(&link).await;
        }
        let mut changes = self.changes();
        while self.view().wanted_ring().is_some() {
            changes.changed().await;
        }
    }

    /// Dials an address until somebody answers there.
    pub(in crate::cluster) async fn await_greeting(self: &Arc<Self>, address: SocketAddr) -> Greeted {
        persist(|| self.greet(address)).await
    }

    pub(super) async fn watch_for_freezes(self: Arc<Self>) {
        loop {
            sleep(BEAT).await;
            if let Some(hold) = self.catch_up.beat() {
                tracing::warn!("this process was paused; catching up with its peers");
                task::spawn(self.clone().hear_from_members(hold));
            }
        }
    }

    /// Tries every member until all have answered, or one has and the rest are late, or time is up.
    async fn hear_from_members(self: Arc<Self>, _hold: Hold) {
        let (view, this) = (self.view(), &self);
        let others = view.everyone().filter(|peer| peer.key != self.key() && peer.member.state != State::Down);
        let hear_from = |key| persist(move || this.reach(key).map(|is_reached| is_reached.then_some(())));
        let mut answers: FuturesUnordered<_> = others.map(|peer| peer.key).map(hear_from).collect();
        let mut deadline = Instant::now() + catch_up::LIMIT;
        while let Ok(Some(())) = timeout_at(deadline, answers.next()).await {
            deadline = deadline.min(Instant::now() + STRAGGLERS);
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
        join_all(view.everyone().filter_map(|peer| peer.open_link()).map(|link| self.ping(link))).await;
    }
}

async fn persist<T, F: Future<Output = Option<T>>>(attempt: impl Fn() -> F) -> T {
    loop {
        match attempt().await {
            Some(answer) => return answer,
            None => sleep(RETRY).await,
        }
    }
}
