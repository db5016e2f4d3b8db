//! Reads an object from the first of its owners that answers, passing over those that do not.

use std::{ops::Range, sync::Arc};

use super::{Asker, Query, Reader};
use crate::{
    budget::{Budget, Need, Reservation},
    object::{CacheResult, Failure, ObjectMeta, Want},
    peer::{
        Link, ObjectReply, PeerBody, PeerError, PeerKey, STREAM_WINDOW,
        wire::{Mode, ObjectGet, VersionRule},
    },
    telemetry::{Span, SpanKind},
};

/// When memory is short, a relay asks for this much at a time, so slow viewers hold next to nothing.
const SIP: u64 = 64 << 10;

pub enum Relayed {
    Found {
        meta: Arc<ObjectMeta>,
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
    _trace: Option<Span>,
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

    /// `reading` is the metadata that the client has been given, if it has one yet.
    pub(super) async fn relay(
        &self,
        query: &Query,
        want: Want,
        version: VersionRule,
        reading: Option<&ObjectMeta>,
        passed_over: &mut Vec<PeerKey>,
    ) -> Result<Relayed, Failure> {
        let local = &self.cluster.local;
        let tombstones = local.store.tombstones();
        let is_purged = |meta: &ObjectMeta| tombstones.is_purged(&meta.key, &meta.purge_vector);
        // An owner that has lost the proof cannot vouch for the chunks of a verified object.
        let is_as_sure =
            |meta: &ObjectMeta| meta.proof().is_some() || reading.is_none_or(|reading| reading.proof().is_none());
        let can_sip = |meta: &ObjectMeta| meta.version.resumable && local.zone(&query.site).admits(meta);
        let mut get = ObjectGet {
            site: query.site.name.clone(),
            request: query.request.clone(),
            want,
            mode: Mode::Fill,
            version,
        };
        if let Some(meta) = reading.filter(|meta| can_sip(meta))
            && local.budget.try_reserve(STREAM_WINDOW.into(), Need::Luxury).is_none()
        {
            get.want = sip(want.within(meta.length.unwrap_or(u64::MAX)));
        }

        let (mut window, mut first_result) = (None, None);
        while let Some(link) = self.owners_ahead(query, passed_over).into_iter().next() {
            let mut traced = get.clone();
            let mut trace = local.trace("ask owner", SpanKind::Client, &mut traced.request);
            trace.iter_mut().for_each(|span| span.set("network.peer.address", link.address().to_string()));
            let (meta, result, body) = match ObjectReply::get(&link, traced, self.cluster.settings.hedge_after.0).await
            {
                // The owner may not have heard of a purge yet. A reader that began before it may finish.
                Ok(ObjectReply::Found { meta, result, body })
                    if (result == CacheResult::Pass || !is_purged(&meta) || reading.is_some_and(is_purged))
                        && is_as_sure(&meta) =>
                {
                    (meta, result, body)
                }
                Ok(ObjectReply::Pass) if reading.is_none() => return Ok(Relayed::Pass),
                other => {
                    trace.iter_mut().for_each(|span| {
                        span.fail(other.as_ref().err().map_or("passed over".into(), ToString::to_string))
                    });
                    other.map(drop).or_else(|error| self.excuse(&link, error))?;
                    passed_over.push(link.peer);
                    first_result = None;
                    continue;
                }
            };
            let (span, result) = (body.span(), *first_result.get_or_insert(result));
            let buffered = (span.end - span.start).min(STREAM_WINDOW.into());
            let may_sip = buffered > SIP && result != CacheResult::Pass && can_sip(&meta);
            let need = if may_sip { Need::Luxury } else { Need::Now };
            if let Some(_window) = window.take().or_else(|| local.budget.try_reserve(buffered, need)) {
                let is_owner = self.cluster.owns(&query.site.naming.placement(&meta.key));
                return Ok(Relayed::Found {
                    meta,
                    result,
                    relay: Box::new(Relay { body, link, is_owner, _window, _trace: trace }),
                });
            }

            // The stream must not fill a buffer that nothing pays for, so it is asked for again.
            drop(body);
            if may_sip {
                (get.want, get.version) = (sip(span), VersionRule::Exactly(meta.version));
            } else {
                window = Some(
                    local
                        .budget
                        .reserve(buffered, Need::Now, Budget::TIMEOUT)
                        .await
                        .ok_or_else(Failure::out_of_memory)?,
                );
            }
        }
        Ok(Relayed::NoOwner)
    }

    /// Decides whether the next owner should be asked after `error`. An origin's failure is final.
    pub(super) fn excuse(&self, link: &Arc<Link>, error: PeerError) -> Result<(), Failure> {
        match error {
            PeerError::Relayed(failure) if failure.is_final() => {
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

fn sip(bytes: Range<u64>) -> Want {
    (bytes.start..bytes.end.min(bytes.start + SIP)).into()
}
