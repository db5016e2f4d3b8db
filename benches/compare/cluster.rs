//! Several nodes on loopback, free to use every core.

use std::{fs, net::SocketAddr, path::PathBuf, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    machine,
    servers::ringside_program,
    support::{
        Result,
        http::Connection,
        node::{DATA_DIR, Node, SITE},
        process::{Process, free_udp_address, scratch},
    },
};

/// Each node is named by its index.
pub struct Cluster {
    pub nodes: Vec<Node>,
    directory: TempDir,
}

impl Cluster {
    /// Returns once every node finds all alive. `settings` is further TOML, with dotted keys.
    pub fn start(size: usize, origin: SocketAddr, settings: &str) -> Result<Self> {
        let mut cluster = Self { nodes: Vec::new(), directory: scratch()? };
        let mut peers = Vec::new();
        for index in 0..size {
            let (directory, listen) = (cluster.directory.path().join(index.to_string()), free_udp_address()?);
            fs::create_dir(&directory)?;
            // Each lists only those before it, since a node is not ready while it waits for a listed peer.
            let settings = format!(
                "node.name = '{index}'
                cluster.listen = '{listen}'
                cluster.peers = {peers:?}
                cluster.secret = 'only for this benchmark'
                {settings}"
            );
            cluster.nodes.push(Node::start(Command::new(ringside_program()), &directory, origin, &settings)?);
            peers.push(listen.to_string());
        }
        for node in &cluster.nodes {
            machine::wait_until("the nodes have met", || {
                let members = list(node, "/api/v1/cluster", "members")?;
                Ok(members.iter().filter(|member| member["state"] == "alive").count() == size)
            })?;
        }
        Ok(cluster)
    }

    /// An object's owners, primary first, and then the other nodes.
    pub fn by_role(&self, path: &str) -> Result<Vec<&Node>> {
        let owners = list(&self.nodes[0], &format!("/api/v1/locate?site={SITE}&path={path}"), "owners")?;
        let place = |name: String| owners.iter().position(|owner| *owner == name).unwrap_or(usize::MAX);
        let mut order: Vec<_> = (0..self.nodes.len()).collect();
        order.sort_by_key(|index| place(index.to_string()));
        Ok(order.into_iter().map(|index| &self.nodes[index]).collect())
    }

    pub fn processes(&self) -> Vec<&Process> {
        self.nodes.iter().map(|node| &node.process).collect()
    }

    /// A metric's sum over all nodes and labels.
    pub fn total(&self, metric: &str) -> Result<f64> {
        self.nodes.iter().map(|node| node.metric(metric)).sum()
    }

    pub fn stores(&self) -> Vec<PathBuf> {
        let store = |index: usize| self.directory.path().join(index.to_string()).join(DATA_DIR).join("zones");
        (0..self.nodes.len()).map(store).collect()
    }

    /// Waits for copies and writes to end, and to reach the disk.
    pub fn settle(&self) -> Result {
        machine::await_idle(&self.processes())?;
        machine::flush(self.directory.path())
    }
}

fn list(node: &Node, route: &str, name: &str) -> Result<Vec<Value>> {
    let reply: Value = serde_json::from_slice(&Connection::open(node.admin)?.get(route)?.1)?;
    Ok(reply[name].as_array().ok_or_else(|| format!("{route} gave no {name}"))?.clone())
}
