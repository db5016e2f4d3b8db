//! Two networks on which a node can be cut off from its peers.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr, UdpSocket},
    process::Command,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use crate::support::*;

pub trait Network {
    fn origin_ip(&self) -> IpAddr;

    fn cluster(&self, size: usize, origin: &str) -> Cluster;

    /// Cuts one node off from its peers, but not from clients or the origin; or heals the cut.
    fn isolate(&self, node: Option<usize>);
}

/// Loopback, with each node's packets passing through a UDP relay. Needs no privilege.
#[derive(Default)]
pub struct Relays {
    isolated: Arc<Mutex<Option<usize>>>,
}

impl Network for Relays {
    fn origin_ip(&self) -> IpAddr {
        [127, 0, 0, 1].into()
    }

    fn cluster(&self, size: usize, origin: &str) -> Cluster {
        let mut cluster = Cluster::new(size as u8, origin, "");
        let relays: Arc<Vec<_>> = Arc::new((0..size).map(|_| UdpSocket::bind("127.0.0.1:0").unwrap()).collect());
        let public: Vec<_> = relays.iter().map(|relay| relay.local_addr().unwrap()).collect();
        let senders: HashMap<_, _> = cluster.iter().map(|node| node.peer).zip(0..).collect();
        for (n, node) in cluster.iter_mut().enumerate() {
            node.join(&public).configure(&format!("cluster.advertise = '{}'", public[n]));
            let (relays, senders, isolated, real) =
                (relays.clone(), senders.clone(), Arc::downgrade(&self.isolated), node.peer);
            std::thread::spawn(move || relay(n, real, &relays, &senders, &isolated));
        }
        cluster
    }

    fn isolate(&self, node: Option<usize>) {
        *self.isolated.lock().unwrap() = node;
    }
}

/// Passes on what arrives for node `to`, as if it came from its sender's own relay.
fn relay(
    to: usize,
    real: SocketAddr,
    relays: &[UdpSocket],
    senders: &HashMap<SocketAddr, usize>,
    isolated: &Weak<Mutex<Option<usize>>>,
) {
    relays[to].set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    let _ = socket2::SockRef::from(&relays[to]).set_recv_buffer_size(4 * MIB);
    let mut packet = [0; 65_536];
    while let Some(isolated) = isolated.upgrade() {
        let Ok((len, sender)) = relays[to].recv_from(&mut packet) else { continue };
        let isolated = *isolated.lock().unwrap();
        if let Some(&from) = senders.get(&sender).filter(|&&from| isolated != Some(from) && isolated != Some(to)) {
            let _ = relays[from].send_to(&packet[..len], real);
        }
    }
}

/// A network namespace for each node, on one bridge, losing a share of the packets between peers.
pub struct Namespaces {
    names: Vec<String>,
}

#[track_caller]
fn shell(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

impl Namespaces {
    pub fn new(size: usize, loss_percent: u64) -> Self {
        let routes = std::fs::read_to_string("/proc/net/route").unwrap();
        assert!(routes.lines().count() <= 1, "run this under `unshare --net`, away from any real network");
        shell(
            "ip link set lo up; ip link add hub type bridge; ip address add 192.0.2.1/24 dev hub; ip link set hub up",
        );
        let namespaces = Self { names: (0..size).map(|n| format!("ringside-{}-{n}", std::process::id())).collect() };
        for (n, name) in namespaces.names.iter().enumerate() {
            shell(&format!(
                "ip netns add {name}; ip link add port{n} type veth peer name wire netns {name}; ip link set port{n} master hub up
                 ip -n {name} address add {}/24 dev wire; ip -n {name} link set wire up; ip -n {name} link set lo up
                 ip netns exec {name} nft 'add table ip faults
                     add chain ip faults loss {{ type filter hook input priority 0; }}
                     add chain ip faults cut {{ type filter hook input priority 1; }}
                     add rule ip faults loss meta l4proto udp numgen random mod 100 < {loss_percent} drop'",
                Self::ip(n),
            ));
        }
        namespaces
    }

    fn ip(node: usize) -> IpAddr {
        [192, 0, 2, 10 + node as u8].into()
    }
}

impl Network for Namespaces {
    fn origin_ip(&self) -> IpAddr {
        [192, 0, 2, 1].into()
    }

    fn cluster(&self, size: usize, origin: &str) -> Cluster {
        let mut nodes: Vec<_> = (0..size).map(|n| Node::new(&format!("node{n}"), Self::ip(n), origin)).collect();
        let peers: Vec<_> = nodes.iter().map(|node| node.peer).collect();
        for (node, name) in nodes.iter_mut().zip(&self.names) {
            node.join(&peers).launcher = ["ip", "netns", "exec", name].map(String::from).into();
        }
        Cluster(nodes)
    }

    fn isolate(&self, isolated: Option<usize>) {
        for (n, name) in self.names.iter().enumerate() {
            let command = match isolated {
                None => "flush chain ip faults cut".into(),
                Some(isolated) if isolated == n => "add rule ip faults cut meta l4proto udp drop".into(),
                Some(isolated) => format!("add rule ip faults cut ip saddr {} drop", Self::ip(isolated)),
            };
            shell(&format!("ip netns exec {name} nft '{command}'"));
        }
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        for name in &self.names {
            let _ = Command::new("ip").args(["netns", "delete", name]).status();
        }
    }
}
