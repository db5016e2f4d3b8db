//! A network in memory that behaves as QUIC does, seen from a [`Link`].
//!
//! It needs a current-thread runtime with a paused clock. The same seed and the same calls then give
//! the same deliveries at the same instants. A path has no bandwidth, so priorities change nothing.

mod connection;

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use self::connection::Pair;
use crate::peer::{Dialer, IDLE_TIMEOUT, Link, PeerError, PeerKey, Protocol, Role};

/// Links that may wait for a node to take them. Further ones are refused.
const BACKLOG: usize = 4096;

/// What QUIC adds to a round trip before it sends a lost packet again.
const ACK_DELAY: Duration = Duration::from_millis(25);

/// The pause between handshakes that get no answer.
const REDIAL: Duration = Duration::from_millis(100);

/// One direction between two addresses.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub delay: Duration,
    /// The chance that a packet is lost and has to be sent again, from 0 to 1.
    pub loss: f64,
    /// Nothing arrives. What was sent arrives when the block is lifted, if the connection has lasted.
    pub blocked: bool,
}

impl Default for Conditions {
    fn default() -> Self {
        Self { delay: Duration::from_millis(1), loss: 0.0, blocked: false }
    }
}

/// Clones are the same network.
#[derive(Clone)]
pub struct Network(Arc<Mutex<World>>);

struct World {
    paths: Paths,
    hosts: BTreeMap<SocketAddr, Host>,
    pairs: BTreeMap<u64, Pair>,
    last_id: u64,
}

struct Paths {
    rng: fastrand::Rng,
    conditions: BTreeMap<(SocketAddr, SocketAddr), Conditions>,
}

#[derive(Clone)]
struct Host {
    /// Tells a process from an earlier one at the same address.
    id: u64,
    key: PeerKey,
    version: Protocol,
    incoming: mpsc::Sender<Arc<Link>>,
}

impl Paths {
    fn get(&self, from: SocketAddr, to: SocketAddr) -> Conditions {
        self.conditions.get(&(from, to)).copied().unwrap_or_default()
    }

    fn round_trip(&self, from: SocketAddr, to: SocketAddr) -> Duration {
        self.get(from, to).delay + self.get(to, from).delay
    }

    /// How long one packet takes. Each loss doubles the wait for the next attempt.
    fn transit(&mut self, from: SocketAddr, to: SocketAddr) -> Duration {
        let Conditions { delay: mut transit, loss, .. } = self.get(from, to);
        let mut pause = self.round_trip(from, to) + ACK_DELAY;
        while transit <= IDLE_TIMEOUT && self.rng.f64() < loss {
            transit += pause;
            pause *= 2;
        }
        transit
    }
}

impl World {
    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

impl Network {
    pub fn new(rng: fastrand::Rng) -> Self {
        let paths = Paths { rng, conditions: BTreeMap::new() };
        Self(Arc::new(Mutex::new(World { paths, hosts: BTreeMap::new(), pairs: BTreeMap::new(), last_id: 0 })))
    }

    /// Starts a node that speaks versions up to `version`. One that was at `address` crashes.
    pub fn attach(
        &self,
        address: SocketAddr,
        key: PeerKey,
        version: Protocol,
    ) -> (Arc<dyn Dialer>, mpsc::Receiver<Arc<Link>>) {
        self.crash(address);
        let (incoming, links) = mpsc::channel(BACKLOG);
        let mut world = self.0.lock();
        let id = world.next_id();
        world.hosts.insert(address, Host { id, key, version, incoming });
        (Arc::new(Socket { network: self.clone(), address, id }), links)
    }

    /// The node's links and dialler fail, and its peers are told nothing.
    pub fn crash(&self, address: SocketAddr) {
        let mut world = self.0.lock();
        let host = world.hosts.remove(&address);
        world.pairs.values_mut().for_each(|pair| pair.crash(address));
        // Its channel may hold the last handle on a link, and dropping that takes the lock.
        drop(world);
        drop(host);
    }

    /// Delay and loss apply to what is sent from now on, and a block to what is on its way too.
    pub fn set(&self, from: SocketAddr, to: SocketAddr, conditions: Conditions) {
        let mut world = self.0.lock();
        world.paths.conditions.insert((from, to), conditions);
        world.pairs.values().for_each(Pair::wake);
    }
}

struct Socket {
    network: Network,
    address: SocketAddr,
    id: u64,
}

impl Socket {
    /// One handshake; `None` if it got no answer.
    async fn attempt(&self, to: SocketAddr) -> Result<Option<Arc<Link>>, PeerError> {
        let from = self.address;
        let handshake = {
            let paths = &mut self.network.0.lock().paths;
            paths.transit(from, to) + paths.transit(to, from)
        };
        sleep(handshake).await;
        let (own, other) = {
            let world = self.network.0.lock();
            let own = world.hosts.get(&from).filter(|own| own.id == self.id);
            let own = own.ok_or_else(|| PeerError::Broken("this node has crashed".into()))?;
            let is_clear = !world.paths.get(from, to).blocked && !world.paths.get(to, from).blocked;
            let Some(other) = world.hosts.get(&to).filter(|_| is_clear) else { return Ok(None) };
            (own.clone(), other.clone())
        };
        let [near, far] = connection::connect(&self.network, [from, to]);
        let version = own.version.min(other.version);
        let accepted = Link::new(far, version, other.key, own.key, Role::Peer);
        other.incoming.try_send(accepted).map_err(|_| PeerError::Broken("the connection was refused".into()))?;
        Ok(Some(Link::new(near, version, own.key, other.key, Role::Peer)))
    }
}

impl Dialer for Socket {
    fn dial(&self, address: SocketAddr, _: usize) -> BoxFuture<'_, Result<Arc<Link>, PeerError>> {
        let attempts = async move {
            loop {
                match self.attempt(address).await? {
                    Some(link) => return Ok(link),
                    None => sleep(REDIAL).await,
                }
            }
        };
        Box::pin(async { timeout(IDLE_TIMEOUT, attempts).await.map_err(|_| PeerError::Broken("timed out".into()))? })
    }
}

#[cfg(test)]
mod tests;
