//! Finds out whether the cluster has an object, without fetching it or counting that as a use.

use std::sync::Arc;

use futures_util::{StreamExt, stream::FuturesUnordered};

use crate::{
    cluster::Membership,
    fill::{Backend, Fills},
    object::{ObjectKey, ObjectMeta, Request, Tier},
    peer::wire::{Get, Message, Pong, Put},
    store::Tombstones,
};

pub enum Lookup {
    /// The tier is [`Tier::Memory`] if this node has it.
    Stored(Arc<ObjectMeta>, Tier),
    Fetching,
    Nowhere,
}

#[derive(Clone)]
pub struct Lookups {
    pub fills: Arc<Fills>,
    pub membership: Arc<Membership>,
    pub tombstones: Arc<Tombstones>,
}

impl Lookups {
    pub async fn here(&self, backend: &Backend, request: &Request) -> Lookup {
        let object = backend.zone().open(&request.key).await;
        let stored = || object.find(request).map(|meta| Lookup::Stored(meta, Tier::Memory));
        let fetching = || self.fills.is_running(backend, &request.key).then_some(Lookup::Fetching);
        // A fetch may end between the first two looks.
        stored().or_else(fetching).or_else(stored).unwrap_or(Lookup::Nowhere)
    }

    pub async fn anywhere(&self, backend: &Backend, request: &Request) -> Lookup {
        let catch_up = self.membership.catch_up();
        if !catch_up.is_current() {
            Box::pin(catch_up.wait()).await;
        }
        match self.here(backend, request).await {
            stored @ Lookup::Stored(..) => stored,
            here => Box::pin(self.on_peers(backend, request, here)).await,
        }
    }

    /// For an operator, who sends no fields by which a variant could be chosen.
    pub async fn any_variant(&self, backend: &Backend, key: &ObjectKey) -> Option<Arc<ObjectMeta>> {
        if let Lookup::Stored(meta, _) = self.anywhere(backend, &Request::internal(key.clone())).await {
            return Some(meta);
        }
        let variants = backend.zone().inspect(key).await.variants(key).into_iter().map(|(meta, _)| meta);
        variants.max_by_key(|meta| meta.freshness.requested_ms).map(|meta| self.tombstones.softened(meta))
    }

    async fn on_peers(&self, backend: &Backend, request: &Request, mut best: Lookup) -> Lookup {
        let (view, placement) = (self.membership.view(), backend.placement(&request.key));
        let links = view.holders(&placement).filter_map(|peer| peer.live_link());
        let mut answers: FuturesUnordered<_> = links
            .map(|link| {
                let timeout = link.timeout(self.membership.hedge_after());
                async move { (link, link.ask(Message::Get(Get::Meta(request.key.clone())), timeout).await) }
            })
            .collect();
        while let Some((link, answer)) = answers.next().await {
            match answer {
                Ok(Message::Put(Put::Meta { meta, .. })) => {
                    let is_alive = |meta: &Arc<ObjectMeta>| !self.tombstones.is_dead(meta);
                    if let Some(meta) = meta.receive(link).filter(|meta| meta.key == request.key).filter(is_alive) {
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
