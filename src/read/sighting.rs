//! Finds out whether the cluster has an object, without fetching it or counting that as a use.

use std::sync::Arc;

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::Reader;
use crate::{
    object::{Head, Request, Tier},
    peer::wire::{Get, Message, Pong, Put},
    source::Site,
};

pub enum Sighting {
    /// The tier is [`Tier::Memory`] if this node has it.
    Stored(Arc<Head>, Tier),
    Fetching,
    Nowhere,
}

impl Reader {
    pub fn sight_here(&self, site: &Site, request: &Request) -> Sighting {
        let stored = || self.cluster.local.zone(site).find(request).map(|head| Sighting::Stored(head, Tier::Memory));
        let fetching = || self.downloads.is_running(site, &request.key).then_some(Sighting::Fetching);
        // A download may end between the first two looks.
        stored().or_else(fetching).or_else(stored).unwrap_or(Sighting::Nowhere)
    }

    pub async fn sight(&self, site: &Site, request: &Request) -> Sighting {
        if !self.cluster.catch_up.is_current() {
            Box::pin(self.cluster.catch_up.wait()).await;
        }
        match self.sight_here(site, request) {
            stored @ Sighting::Stored(..) => stored,
            here => Box::pin(self.sight_on_peers(site, request, here)).await,
        }
    }

    async fn sight_on_peers(&self, site: &Site, request: &Request, mut best: Sighting) -> Sighting {
        let (view, placement) = (self.cluster.view(), site.naming.placement(&request.key));
        let links = view.holders(&placement).filter_map(|peer| peer.open_link());
        let mut answers: FuturesUnordered<_> = links
            .filter(|link| link.silent_for().is_none())
            .map(|link| {
                link.ask(
                    Message::Get(Get::Head(request.key.clone())),
                    link.patience(self.cluster.settings.hedge_after.0),
                )
            })
            .collect();
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(Message::Put(Put::Head { head, .. })) => {
                    let is_alive = |head: &Arc<Head>| !self.cluster.local.store.tombstones().is_dead(head);
                    if let Some(head) = head.receive().filter(|head| head.key == request.key).filter(is_alive) {
                        return Sighting::Stored(head, Tier::Peer);
                    }
                }
                Ok(Message::Pong(Pong::Done)) => best = Sighting::Fetching,
                _ => {}
            }
        }
        best
    }
}
