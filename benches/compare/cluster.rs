//! Several nodes on loopback, free to use every core.

use std::{
    fs,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::Command,
    ptr,
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    fetch::Fetch,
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
        Self::of(&ringside_program(), size, origin, settings, |listen| listen)
    }

    /// `reach` gives the address at which the others find a node.
    pub fn of(
        program: &Path,
        size: usize,
        origin: SocketAddr,
        settings: &str,
        reach: impl Fn(SocketAddr) -> SocketAddr,
    ) -> Result<Self> {
        let mut cluster = Self { nodes: Vec::new(), directory: scratch()? };
        let mut peers = Vec::new();
        for index in 0..size {
            let (directory, listen) = (cluster.directory.path().join(index.to_string()), free_udp_address()?);
            fs::create_dir(&directory)?;
            let advertise = reach(listen);
            // Each lists only those before it, since a node is not ready while it waits for a listed peer.
            let settings = format!(
                "node.name = '{index}'
                cluster.listen = '{listen}'
                cluster.advertise = '{advertise}'
                cluster.peers = {peers:?}
                cluster.secret = 'only for this benchmark'
                {settings}"
            );
            cluster.nodes.push(Node::start(Command::new(program), &directory, origin, &settings)?);
            peers.push(advertise.to_string());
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

    /// Videos that `owner` is the primary of.
    pub fn videos_of(&self, owner: usize, count: usize) -> Result<Vec<Fetch>> {
        let owned = (0..).map(|number| format!("/video/{number}")).filter_map(|path| {
            let is_owned = self.by_role(&path).map(|nodes| ptr::eq(nodes[0], &self.nodes[owner]));
            is_owned.map(|is_owned| is_owned.then(|| Fetch::whole(path))).transpose()
        });
        owned.take(count).collect()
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
