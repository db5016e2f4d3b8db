//! Gives each worker a connection of its own to the peers that it has work for.

use std::{net::SocketAddr, sync::Arc};

use tokio::time::timeout;

use super::Membership;
use crate::{
    cluster::view::Peer,
    peer::{Choice, Link, Protocol},
    task, worker,
};

impl Membership {
    /// The link for a transfer from this thread. It never waits for a lane to open.
    pub fn nearest_link(self: &Arc<Self>, peer: &Peer) -> Option<Arc<Link>> {
        let (trunk, worker) = (peer.open_link()?.clone(), worker::index());
        // Version 1 would take a lane for the member's new address.
        if worker > 0 && trunk.version() > Protocol::V1 {
            match trunk.choose(worker) {
                Choice::Lane(lane) => return Some(lane),
                Choice::Trunk => {}
                Choice::Dial => drop(task::spawn(self.clone().open_lane(trunk.clone(), peer.member.address, worker))),
            }
        }
        Some(trunk)
    }

    /// Has a lane's losses shown with its member's.
    pub fn watch_lane(&self, lane: &Arc<Link>) {
        self.view.load().peer(lane.peer).and_then(Peer::open_link).inspect(|trunk| trunk.watch(lane));
    }

    async fn open_lane(self: Arc<Self>, trunk: Arc<Link>, address: SocketAddr, worker: usize) -> Option<()> {
        let network = self.network.as_ref()?;
        let lane = timeout(self.settings.ping_timeout.0, network.dialer.dial(address, worker)).await.ok()?.ok()?;
        // The PING measures the peer's clock, without which its dates could not be read.
        if lane.peer == trunk.peer && self.ping(&lane).await.is_ok() {
            trunk.add_lane(worker, &lane);
            network.dialled.send(lane).await.ok()?;
        }
        Some(())
    }
}
