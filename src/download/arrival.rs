//! What happens when a source answers: who may share the reply, and which chunks it brings.

use std::sync::Arc;

use actix::Context;

use super::{
    Ask, Grant, Reach, Subject,
    actor::{Download, RunId, Waiter},
    dispatch::Arrival,
    feed::Feed,
    machine::Event,
    run::{Run, Stream},
};
use crate::{
    clock,
    cluster::Filled,
    object::{CacheResult, Failure, FailureKind, ObjectMeta, Request, Tier, Want},
    site::{Answer, Known, Reply},
};

pub const FROM_ORIGIN: (Tier, CacheResult) = (Tier::Origin, CacheResult::Miss);

impl Download {
    pub(super) fn answered(
        &mut self,
        id: RunId,
        answer: Answer,
        source: (Tier, CacheResult),
        context: &mut Context<Self>,
    ) {
        let Some(run) = self.runs.get_mut(&id) else { return };
        let zone = self.shared.cluster.local.zone(&run.site).clone();
        let (request, waiters) = (run.request.clone(), std::mem::take(&mut run.waiters));
        match answer {
            Answer::Shared(reply) if run.meta().is_some() => {
                // The verdict or the length may have gone round while this node had nothing to note it on.
                let knows_less = |meta: &ObjectMeta| reply.meta.proof().is_some() || meta.length.is_none();
                if run.meta().is_some_and(|meta| meta.version == reply.meta.version && knows_less(meta)) {
                    run.known = Known::Version(reply.meta.clone());
                }
                take_up(run, reply, source);
                self.advance(id, Event::SourceFound, context);
            }
            // Readers at different speeds could not share what can be neither kept nor fetched again.
            Answer::Shared(reply)
                if source == FROM_ORIGIN
                    && !reply.meta.version.resumable
                    && (!zone.admits(&reply.meta) || zone.is_failing() && reply.span.end > self.shared.read_ahead) =>
            {
                self.refuse_to_share(id, waiters, Some(reply), false, context);
            }
            Answer::Shared(reply) => self.share(id, reply, source, waiters, context),
            Answer::Several(replies) => self.share_several(id, replies, waiters, context),
            Answer::Unchanged(meta) => {
                zone.update_meta(&meta);
                self.advance(id, Event::NothingLeft, context);
                self.release(waiters, &request, &meta, (Tier::Memory, CacheResult::Revalidated), context);
            }
            Answer::Uncacheable { reply, lasting } => self.refuse_to_share(id, waiters, Some(reply), lasting, context),
            Answer::Pass => self.refuse_to_share(id, waiters, None, true, context),
        }
    }

    fn share(
        &mut self,
        id: RunId,
        reply: Reply,
        source: (Tier, CacheResult),
        waiters: Vec<Waiter>,
        context: &mut Context<Self>,
    ) {
        let (cluster, meta) = (self.shared.cluster.clone(), reply.meta.clone());
        let is_streaming = |run: &Run| {
            let same = |theirs: &Arc<ObjectMeta>| {
                theirs.variant == meta.variant && theirs.purge_vector == meta.purge_vector && theirs.key == meta.key
            };
            run.stream.is_some()
                && run.meta().is_some_and(|theirs| same(theirs) && theirs.freshness.is_fresh(clock::unix_millis()))
        };
        let has_twin = source == FROM_ORIGIN
            && self.runs.values().any(is_streaming)
            && waiters.iter().all(|waiter| waiter.rounds == 0);
        let Some(run) = self.runs.get_mut(&id) else { return };
        let (site, request) = (run.site.clone(), run.request.clone());
        // Requests for different ranges each got the whole object, and one stream will serve all.
        if has_twin && !reply.span.is_empty() {
            self.advance(id, Event::NothingLeft, context);
            return waiters.into_iter().for_each(|waiter| self.retry(waiter, context));
        }

        let zone = cluster.local.zone(&site);
        // The answer to a HEAD identifies no bytes unless it has a validator.
        if meta.version.resumable || !reply.span.is_empty() || !run.span.is_empty() && meta.length == Some(0) {
            let replaced = zone.find(&request).filter(|old| old.version != meta.version && source == FROM_ORIGIN);
            // A fill from before a purge may be older than what is stored.
            if let Some(old) = replaced.filter(|_| !cluster.local.store.tombstones().is_dead(&meta)) {
                cluster.supersede(&old);
            }
            if reply.span.is_empty() {
                zone.insert_meta(&meta)
            } else {
                zone.update_meta(&meta)
            }
            if meta.length == Some(0) && source == FROM_ORIGIN {
                cluster.replicate(Filled { site, meta: meta.clone(), index: None, bytes: None });
            }
        }

        run.known = Known::Version(meta.clone());
        let brought = run.size.covering(&reply.span);
        take_up(run, reply, source);
        if run.stream.is_none() {
            brought.for_each(|index| drop(run.claim(index)));
        }
        // Claims come before the first fill, so that nothing passes before its reader holds it.
        let feed = run.feed.take();
        self.release(waiters, &request, &meta, source, context);
        self.runs.entry(id).and_modify(|run| run.feed = feed);
        self.advance(id, Event::SourceFound, context);
    }

    /// Gives each object a run of its own, so that each is stored, copied and followed as any other is.
    fn share_several(&mut self, id: RunId, replies: Vec<Reply>, mut waiters: Vec<Waiter>, context: &mut Context<Self>) {
        let Some(run) = self.runs.get(&id) else { return };
        let (machine, site, size, purge_vector) = (run.machine, run.site.clone(), run.size, run.purge_vector.clone());
        self.advance(id, Event::NothingLeft, context);
        for reply in replies {
            let request = Arc::new(Request::internal(reply.meta.key.clone()));
            let own = waiters.extract_if(.., |waiter| waiter.ask.request.key == request.key).collect();
            let ask = Ask {
                site: site.clone(),
                request,
                subject: Subject::Open { want: Want::Whole, window: 1 },
                reach: Reach::Origin,
            };
            let mut run = Run::new(machine, &ask, size, Known::Nothing, purge_vector.clone());
            run.span = size.covering(&reply.span);
            let id = self.add(run);
            self.share(id, reply, FROM_ORIGIN, own, context);
        }
        waiters.into_iter().for_each(|waiter| self.retry(waiter, context));
    }

    /// Gives `meta` to the waiters that it may answer, and sends the others round again.
    fn release(
        &mut self,
        waiters: Vec<Waiter>,
        leader: &Request,
        meta: &Arc<ObjectMeta>,
        source: (Tier, CacheResult),
        context: &mut Context<Self>,
    ) {
        let is_fresh = meta.freshness.is_fresh(meta.freshness.requested_ms);
        for mut waiter in waiters {
            let request = &waiter.ask.request;
            // A reply that must be checked on every use may be the leader's own, unless nothing in
            // the requests could tell the two apart.
            if waiter.leads || meta.answers(request) && (is_fresh || request.headers.same_fields(&leader.headers)) {
                let result = if source == FROM_ORIGIN && !waiter.leads { CacheResult::Pending } else { source.1 };
                (waiter.rounds, waiter.leads) = (waiter.rounds + 1, false);
                self.dispatch(waiter, Some(Arrival { meta, source: (source.0, result) }), context);
            } else if request.key != meta.key {
                // It waited for a neighbour that a peer had, which says nothing about its own object.
                self.dispatch(waiter, None, context);
            } else {
                waiter.vary = Some(meta.clone());
                self.retry(waiter, context);
            }
        }
    }

    fn retry(&mut self, mut waiter: Waiter, context: &mut Context<Self>) {
        (waiter.rounds, waiter.leads) = (waiter.rounds + 1, false);
        self.dispatch(waiter, None, context);
    }

    /// Gives the reply to the request that caused it, and to no other.
    fn refuse_to_share(
        &mut self,
        id: RunId,
        waiters: Vec<Waiter>,
        mut reply: Option<Reply>,
        lasting: bool,
        context: &mut Context<Self>,
    ) {
        // What has turned private must not be served later as a stale stand-in.
        if let Some(Known::Stale(stale)) = self.runs.get(&id).map(|run| &run.known).filter(|_| lasting) {
            self.shared.cluster.supersede(stale);
        }
        self.advance(id, Event::NothingLeft, context);
        let status = reply.as_ref().map_or(0, |reply| reply.meta.status);
        for waiter in waiters {
            match (&waiter.ask.subject, reply.take_if(|_| waiter.leads)) {
                (_, Some(reply)) => waiter.answer(Ok(Grant::Uncacheable { reply, lasting })),
                (Subject::Chunks { .. }, _) => self.retry(waiter, context),
                // An origin in trouble is spared the rest of the crowd.
                _ if matches!(status, 500 | 502..=504) => {
                    waiter.answer(Err(Failure::new(
                        FailureKind::Status(status),
                        format!("the origin answered {status}"),
                    )));
                }
                _ if lasting || waiter.leads => waiter.answer(Ok(Grant::Pass { lasting })),
                _ => self.retry(waiter, context),
            }
        }
    }
}

/// Makes `reply` the run's feed.
fn take_up(run: &mut Run, reply: Reply, source: (Tier, CacheResult)) {
    let asked = match run.chunks.first_key_value().zip(run.chunks.last_key_value()) {
        Some(((&first, _), (&last, _))) => first..last + 1,
        None => run.span.clone(),
    };
    let brought = run.size.covering(&reply.span);
    let is_whole = source == FROM_ORIGIN && !reply.meta.version.resumable;
    if !brought.is_empty() && (is_whole || brought.start < asked.start || brought.end > asked.end) {
        // What comes before a half-filled chunk has been through this run already.
        let half_filled = run.chunks.values().find(|chunk| chunk.filled().is_some());
        run.stream = Some(Stream { next: half_filled.map_or(brought.start, |chunk| chunk.index), ..Stream::default() });
    }
    run.last_origin = reply.origin;
    run.feed = Some(Feed::new(reply.body, reply.span.start, source, reply.origin));
}
