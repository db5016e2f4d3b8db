//! Reads an object from the first of its owners that answers, passing over those that do not.

use std::sync::Arc;

use super::{Asker, Query, Reader};
use crate::{
    budget::{Budget, Need, Reservation},
    object::{CacheResult, Failure, FailureKind, Head, Want},
    peer::{
        Link, ObjectReply, PeerBody, PeerError, PeerKey, STREAM_WINDOW,
        wire::{Mode, ObjectGet, VersionRule},
    },
};

pub enum Relayed {
    Found {
        head: Arc<Head>,
        result: CacheResult,
        relay: Box<Relay>,
    },
    Pass,
    /// It is this node's turn: it is the next on the ring, or nobody before it answered.
    NoOwner,
}

pub struct Relay {
    pub body: Box<PeerBody>,
    pub link: Arc<Link>,
    /// Whether this node is one of the object's owners.
    pub is_owner: bool,
    /// For what QUIC buffers while the client stalls.
    _window: Reservation,
}

impl Reader {
    /// The owners to ask before this node's own turn comes.
    pub(super) fn owners_ahead(&self, query: &Query, passed_over: &[PeerKey]) -> Vec<Arc<Link>> {
        if query.asker != Asker::Client || self.cluster.network.is_none() {
            return Vec::new();
        }
        let (view, placement) = (self.cluster.view(), query.site.naming.placement(&query.request.key));
        let ahead = view.fillers(&placement).take_while(|peer| peer.key != self.cluster.local.key);
        let links = ahead.filter(|peer| !passed_over.contains(&peer.key)).filter_map(|peer| peer.open_link());
        links.filter(|link| link.silent_for().is_none()).cloned().collect()
    }

    /// `reading` is the head that the client has been given, if it has one yet.
    pub(super) async fn relay(
        &self,
        query: &Query,
        want: Want,
        version: VersionRule,
        reading: Option<&Head>,
        passed_over: &mut Vec<PeerKey>,
    ) -> Result<Relayed, Failure> {
        let local = &self.cluster.local;
        let tombstones = local.store.tombstones();
        let get = ObjectGet {
            site: query.site.name.clone(),
            request: query.request.clone(),
            want,
            mode: Mode::Fill,
            version,
        };
        let mut window = None;
        while let Some(link) = self.owners_ahead(query, passed_over).into_iter().next() {
            let purges_before = tombstones.seen();
            match ObjectReply::get(&link, get.clone(), self.cluster.settings.hedge_after.0).await {
                Ok(ObjectReply::Found { head, result, body }) => {
                    // The owner has not heard of a purge that this node had applied when it asked.
                    let is_behind =
                        !head.stamp.includes(&purges_before) && tombstones.is_purged(&head.key, &head.stamp);
                    if result == CacheResult::Pass
                        || !is_behind
                        || reading.is_some_and(|head| tombstones.is_purged(&head.key, &head.stamp))
                    {
                        let span = body.span();
                        let buffered = (span.end - span.start).min(STREAM_WINDOW.into());
                        let Some(_window) = window.take().or_else(|| local.budget.try_reserve(buffered, Need::Now))
                        else {
                            // The stream must not fill its buffer during the wait, so it is asked for again.
                            drop(body);
                            let reserved = local.budget.reserve(buffered, Need::Now, Budget::PATIENCE).await;
                            window = Some(reserved.ok_or_else(Failure::out_of_memory)?);
                            continue;
                        };
                        let placement = query.site.naming.placement(&head.key);
                        let is_owner = self.cluster.view().owners(&placement).any(|owner| owner.key == local.key);
                        return Ok(Relayed::Found {
                            head,
                            result,
                            relay: Box::new(Relay { body, link, is_owner, _window }),
                        });
                    }
                }
                Ok(ObjectReply::Pass) if reading.is_none() => return Ok(Relayed::Pass),
                Ok(ObjectReply::Pass | ObjectReply::Miss) => {}
                Err(error) => self.excuse(&link, error)?,
            }
            passed_over.push(link.peer);
        }
        Ok(Relayed::NoOwner)
    }

    /// Decides whether the next owner should be asked after `error`. An origin's failure is final.
    pub(super) fn excuse(&self, link: &Arc<Link>, error: PeerError) -> Result<(), Failure> {
        match error {
            PeerError::Relayed(failure)
                if !matches!(failure.kind, FailureKind::Overloaded | FailureKind::NotCached) =>
            {
                return Err(failure);
            }
            PeerError::Silent => self.cluster.recheck(link),
            _ => {}
        }
        tracing::debug!("passing over the owner at {}: {error}", link.address());
        self.cluster.local.metrics.hedges.inc();
        Ok(())
    }
}
