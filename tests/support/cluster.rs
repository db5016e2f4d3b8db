//! Several nodes on one ring.

use std::ops::{Deref, DerefMut};

use super::{Node, Server, eventually};

/// A busy machine must not make peers give up on each other, unless a test is about that.
const PATIENT: &str =
    "cluster = { secret = 'a secret for tests', hedge_after = '20s', ping_interval = '200ms', ping_timeout = '20s' }";

/// The product's own timings.
pub const DEFAULT_TIMING: &str = "cluster = { hedge_after = '150ms', ping_interval = '1s', ping_timeout = '1s' }";

/// Finds a dead member down in about two seconds.
pub const QUICK_TO_NOTICE: &str = "cluster = { ping_timeout = '1s', ping_count = 5 }";

pub struct Cluster(pub Vec<Node>);

impl Node {
    /// Makes the node a member that lists `peers`.
    pub fn join(&mut self, peers: &[std::net::SocketAddr]) -> &mut Self {
        let peers: Vec<_> = peers.iter().map(ToString::to_string).collect();
        let own = format!("cluster = {{ listen = '{}', peers = {peers:?} }}", self.peer);
        self.configure(PATIENT).configure(&own)
    }
}

impl Cluster {
    /// Nodes named a, b, c and so on, configured and not yet running.
    pub fn new(size: u8, origin: &str, settings: &str) -> Self {
        let node = |n: u8| Node::new(&char::from(b'a' + n).to_string(), [127, 0, 0, 1].into(), origin);
        let mut nodes: Vec<_> = (0..size).map(node).collect();
        let peers: Vec<_> = nodes.iter().map(|node| node.peer).collect();
        nodes.iter_mut().for_each(|node| _ = node.join(&peers).configure(settings));
        Self(nodes)
    }

    pub fn start(size: u8, origin: &Server, settings: &str) -> Self {
        Self::new(size, &origin.url(), settings).run()
    }

    pub fn run(mut self) -> Self {
        self.iter_mut().for_each(|node| _ = node.spawn());
        self.await_whole();
        self
    }

    /// Waits until every node is ready and finds every other alive.
    pub fn await_whole(&self) {
        for node in self.iter() {
            node.await_ready();
            self.iter().for_each(|other| node.await_state(&other.name, "alive"));
        }
    }

    /// Waits until every stored chunk has been offered to its owners.
    pub fn settle(&self) {
        let is_idle = |node: &Node| {
            let text = node.admin_get("/metrics").text();
            let mut work = text.lines().filter(|line| {
                ["downloads", "replication_backlog", "reseed_pending"]
                    .iter()
                    .any(|name| line.starts_with(&format!("ringside_{name}")))
            });
            work.all(|line| line.ends_with(" 0"))
        };
        eventually("replication is done", || self.iter().all(is_idle));
    }

    /// The indexes of an object's owners, primary first, and then of the other nodes.
    pub fn roles<const N: usize>(&self, path: &str) -> [usize; N] {
        let owners = self[0].owners(path);
        let mut order: Vec<_> = (0..self.len()).collect();
        order.sort_by_key(|&n| owners.iter().position(|owner| *owner == self[n].name).unwrap_or(usize::MAX));
        order[..N].try_into().unwrap()
    }

    pub fn total(&self, series: &str) -> usize {
        self.iter().map(|node| node.metric(series)).sum()
    }
}

impl Deref for Cluster {
    type Target = Vec<Node>;

    fn deref(&self) -> &Vec<Node> {
        &self.0
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Vec<Node> {
        &mut self.0
    }
}
