//! A peer as a source of bytes.

use std::{ops::Range, sync::Arc, time::Duration};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};

use super::{Answer, Body, Known, Reply, Upstream, UpstreamRequest};
use crate::{
    budget::{Budget, Need, Reservation},
    object::{CacheResult, Failure, ObjectMeta, Want},
    peer::{
        Link, ObjectReply, PeerBody, PeerError, STREAM_WINDOW,
        wire::{Mode, ObjectGet, VersionRule},
    },
    store::Zone,
    telemetry::Inflow,
};

/// When memory is short, a relay asks for this much at a time, so that slow viewers hold next to nothing.
const SHORT_RELAY: u64 = 64 << 10;

/// Fails with what the peer's origin said, with `Overloaded` if this node has no memory, and else with `NotCached`.
pub struct PeerUpstream {
    pub link: Arc<Link>,
    pub site: Arc<str>,
    pub mode: Mode,
    pub hedge_after: Duration,
    /// Whether the reply may end before the bytes that were asked for do.
    pub may_shorten: bool,
    /// Whether the reply is read at a client's pace.
    pub is_relay: bool,
    pub keeps: bool,
    pub zone: Arc<Zone>,
    pub inflow: Inflow,
}

impl Upstream for PeerUpstream {
    fn fetch(self: Arc<Self>, request: UpstreamRequest) -> BoxFuture<'static, Result<Answer, Failure>> {
        async move { self.get(request).await }.boxed()
    }
}

impl PeerUpstream {
    async fn get(
        &self,
        UpstreamRequest { request, want, known, budget, .. }: UpstreamRequest,
    ) -> Result<Answer, Failure> {
        let (version, want) = match &known {
            Known::Nothing => (VersionRule::Current, want),
            Known::Stale(stale) => (VersionRule::MetaIf(stale.version), want),
            Known::Version(meta) => (VersionRule::Exactly(meta.version), self.part_of(meta, want, &budget)),
        };
        let mut get = ObjectGet { site: self.site.clone(), request, want, mode: self.mode, version };
        let (mut window, mut first_result) = (None, None);
        loop {
            let (meta, result, body) =
                match ObjectReply::get(&self.link, get.clone(), self.hedge_after, self.keeps).await {
                    Ok(ObjectReply::Found { meta, result, body }) => (meta, *first_result.get_or_insert(result), body),
                    Ok(ObjectReply::Pass) => return Ok(Answer::Pass { lasting: false }),
                    Ok(ObjectReply::Miss) => return Err(Failure::not_cached()),
                    Err(error) => return Err(failure_of(&self.link, error)),
                };
            let is_uncacheable = result == CacheResult::Pass;
            if get.version == VersionRule::MetaIf(meta.version) {
                return Ok(if is_uncacheable {
                    Answer::Pass { lasting: false }
                } else {
                    Answer::Unchanged(meta, result)
                });
            }

            // QUIC buffers an owner's reply while the client stalls. A holder's is read at once.
            let span = body.span();
            let buffered = if self.is_relay { (span.end - span.start).min(STREAM_WINDOW.into()) } else { 0 };
            let may_shorten = buffered > SHORT_RELAY && !is_uncacheable && self.can_shorten(&meta);
            let need = if may_shorten { Need::Luxury } else { Need::Now };
            // Asking for an uncacheable reply again would be a second request to the origin.
            if is_uncacheable {
                window =
                    Some(budget.reserve(buffered, need, Budget::TIMEOUT).await.ok_or_else(Failure::out_of_memory)?);
            }
            if let Some(window) = window.take().or_else(|| budget.try_reserve(buffered, need)) {
                let reply = Reply { meta, span, body: self.stream(body, window), origin: None, result };
                return Ok(if is_uncacheable {
                    Answer::Uncacheable { reply, lasting: false }
                } else {
                    Answer::Shared(reply)
                });
            }
            // The stream must not fill a buffer that nothing pays for, so it is asked for again.
            drop(body);
            if may_shorten {
                (get.want, get.version) = (shortened(span), VersionRule::Exactly(meta.version));
            } else {
                let reserved = budget.reserve(buffered, Need::Now, Budget::TIMEOUT).await;
                window = Some(reserved.ok_or_else(Failure::out_of_memory)?);
            }
        }
    }

    fn part_of(&self, meta: &ObjectMeta, want: Want, budget: &Budget) -> Want {
        let bytes = want.within(meta.length.unwrap_or(u64::MAX));
        match meta.length {
            // With no length to go by, the end of the reply must be the end of the object.
            None => Want::From(bytes.start),
            Some(_) if self.can_shorten(meta) && !budget.has_room(STREAM_WINDOW.into(), Need::Luxury) => {
                shortened(bytes)
            }
            Some(_) => want,
        }
    }

    /// If the owner does not store the object, each short relay would cost a fetch from the origin.
    fn can_shorten(&self, meta: &ObjectMeta) -> bool {
        self.may_shorten && meta.version.resumable && meta.length.is_some() && self.zone.admits(meta)
    }

    fn stream(&self, body: Box<PeerBody>, window: Reservation) -> Body {
        let open = Some((body, window, self.link.clone(), self.inflow.clone()));
        let pieces = stream::try_unfold(open, |open| async move {
            let Some((mut body, window, link, received)) = open else { return Ok(None) };
            let Some(piece) = body.next().await.map_err(|error| failure_of(&link, error))? else { return Ok(None) };
            received.add(piece.len());
            // The memory goes back with the last byte, not when the client next reads.
            Ok(Some((piece, (!body.span().is_empty()).then_some((body, window, link, received)))))
        });
        pieces.boxed()
    }
}

fn shortened(bytes: Range<u64>) -> Want {
    (bytes.start..bytes.end.min(bytes.start + SHORT_RELAY)).into()
}

fn failure_of(link: &Link, error: PeerError) -> Failure {
    match error {
        PeerError::Relayed(failure) if failure.is_final() => failure,
        error => {
            tracing::debug!("no bytes from the peer at {}: {error}", link.address());
            Failure::not_cached()
        }
    }
}
