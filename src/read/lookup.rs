//! Finds out whether the cluster has an object, without fetching it or counting that as a use.

use std::sync::Arc;

use futures_util::{StreamExt, stream::FuturesUnordered};

use super::Reader;
use crate::{
    object::{ObjectMeta, Request, Tier},
    peer::wire::{Get, Message, Pong, Put},
    site::Site,
};

pub enum Lookup {
    /// The tier is [`Tier::Memory`] if this node has it.
    Stored(Arc<ObjectMeta>, Tier),
    Fetching,
    Nowhere,
}

impl Reader {
    pub fn look_up_here(&self, site: &Site, request: &Request) -> Lookup {
        let stored = || self.cluster.local.zone(site).find(request).map(|meta| Lookup::Stored(meta, Tier::Memory));
        let fetching = || self.downloads.is_running(site, &request.key).then_some(Lookup::Fetching);
        // A download may end between the first two looks.
        stored().or_else(fetching).or_else(stored).unwrap_or(Lookup::Nowhere)
    }

    pub async fn look_up(&self, site: &Site, request: &Request) -> Lookup {
        if !self.cluster.catch_up.is_current() {
            Box::pin(self.cluster.catch_up.wait()).await;
        }
        match self.look_up_here(site, request) {
            stored @ Lookup::Stored(..) => stored,
            here => Box::pin(self.look_up_on_peers(site, request, here)).await,
        }
    }

    async fn look_up_on_peers(&self, site: &Site, request: &Request, mut best: Lookup) -> Lookup {
        let (view, placement) = (self.cluster.view(), site.naming.placement(&request.key));
        let links = view.holders(&placement).filter_map(|peer| peer.open_link());
        let mut answers: FuturesUnordered<_> = links
            .filter(|link| link.silent_for().is_none())
            .map(|link| {
                link.ask(
                    Message::Get(Get::Meta(request.key.clone())),
                    link.timeout(self.cluster.settings.hedge_after.0),
                )
            })
            .collect();
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(Message::Put(Put::Meta { meta, .. })) => {
                    let is_alive = |meta: &Arc<ObjectMeta>| !self.cluster.local.store.tombstones().is_dead(meta);
                    if let Some(meta) = meta.receive().filter(|meta| meta.key == request.key).filter(is_alive) {
                        return Lookup::Stored(meta, Tier::Peer);
                    }
                }
                Ok(Message::Pong(Pong::Done)) => best = Lookup::Fetching,
                _ => {}
            }
        }
        best
    }
}
