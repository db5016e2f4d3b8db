//! What becomes of a source's answer: whether it is believed, whether it is kept, and who may share it.

use std::sync::Arc;

use super::{Effect, Fetch, FetchId, State, Step};
use crate::{
    fill::{
        request::{FillRequest, Query, Subject},
        route::{Route, Source, Stage},
        world::World,
    },
    object::{CacheResult, Failure, ObjectMeta, Request, Tier, Want},
    upstream::{Answer, Known, Reply, freshness::as_failure},
};

impl Step<'_> {
    pub(super) fn answered(&mut self, id: FetchId, answer: Answer) {
        let Some(fetch) = self.fetches.get(&id) else { return };
        if !is_believed(fetch, &answer, self.world) {
            return self.refused(id, Failure::not_cached());
        }
        // An error page must not replace a copy that may stand in for it.
        if let (Known::Stale(stale), Answer::Shared(reply) | Answer::Uncacheable { reply, .. }) =
            (&fetch.known, &answer)
            && let Some(failure) = server_error(&reply.meta)
            && stale.freshness.is_within(stale.freshness.if_error, self.world.now_ms())
        {
            return self.give_up(id, failure);
        }
        match answer {
            Answer::Shared(reply) if fetch.meta().is_some() && fetch.keeps => self.resume(id, reply),
            Answer::Shared(reply) if fetch.meta().is_some() => self.hand_over(id, Some(reply), false),
            Answer::Shared(reply) => self.open_version(id, reply),
            Answer::Several(replies) => self.open_several(id, replies),
            Answer::Unchanged(meta, _) if self.world.is_outdated(&meta) => self.discard_outdated(id, meta),
            Answer::Unchanged(meta, result) => {
                self.adopt(id, &meta, false);
                let Some(mut fetch) = self.end(id) else { return };
                let waiters = std::mem::take(&mut fetch.waiters);
                self.release(waiters, &fetch.asker.request, &meta, (fetch.source, result));
            }
            Answer::Uncacheable { reply, lasting } => self.hand_over(id, Some(uncacheable(reply)), lasting),
            Answer::Pass { lasting } => self.hand_over(id, None, lasting),
        }
    }

    /// More of a version that was known already.
    fn resume(&mut self, id: FetchId, reply: Reply) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        // The proof or the length may have gone round while this node had nothing to note it on.
        let knows_less = |meta: &ObjectMeta| reply.meta.proof().is_some() || meta.length.is_none();
        if fetch.meta().is_some_and(|meta| meta.version == reply.meta.version && knows_less(meta)) {
            fetch.known = Known::Version(reply.meta.clone());
        }
        let brought = self.size.covering(&reply.span);
        fetch.is_stream |= brought.start < fetch.chunks.start || brought.end > fetch.chunks.end;
        // An origin without ranges begins at zero, and what it sends is worth storing once.
        if !fetch.is_resumed && !brought.is_empty() {
            fetch.chunks.start = fetch.chunks.start.min(brought.start);
        }
        (fetch.chunks.end, fetch.state) = (fetch.chunks.end.max(brought.end), State::Downloading);
        self.effects.push(Effect::Attach(id, reply));
        self.fill_next_chunk(id);
    }

    /// The first that this fetch hears of its version.
    fn open_version(&mut self, id: FetchId, reply: Reply) {
        let Some(fetch) = self.fetches.get(&id) else { return };
        let (meta, source, brought) = (reply.meta.clone(), fetch.source, self.size.covering(&reply.span));
        let is_empty_object = meta.length == Some(0) && !fetch.chunks.is_empty();
        // The answer to a HEAD identifies no bytes unless it has a validator.
        let names_bytes = meta.version.resumable || !brought.is_empty() || is_empty_object;
        // Readers at different speeds could not share what can be neither kept nor fetched again.
        let has_no_room =
            !self.world.admits(&meta) || self.world.is_disk_failing() && reply.span.end > self.world.read_ahead();
        if source == Source::Origin && !meta.version.resumable && has_no_room {
            return self.hand_over(id, Some(uncacheable(reply)), false);
        }
        if (names_bytes || matches!(reply.result, CacheResult::Hit | CacheResult::Stale))
            && self.world.is_outdated(&meta)
        {
            // Its own asker may have it: that request began before the origin answered it. If it could
            // be used again, asking once or twice more is worth it, to have a version that may be shared.
            if reply.result != CacheResult::Miss || is_reusable(&meta) && fetch.is_joinable {
                return self.discard_outdated(id, meta);
            }
            self.effects.push(Effect::Unordered(meta));
            return self.hand_over(id, Some(uncacheable(reply)), false);
        }
        if source == Source::Origin && !brought.is_empty() && self.has_twin(fetch, &meta) {
            return self.end(id).into_iter().flat_map(|fetch| fetch.waiters).for_each(|waiter| self.retry(waiter));
        }

        let is_whole = reply.span == Want::Whole.of(&meta);
        let is_in_whole_chunks = reply.span.start == self.size.start(brought.start)
            && reply.span.end == self.size.start(brought.end).min(meta.length.unwrap_or(u64::MAX));
        let is_kept = !fetch.is_relay()
            || fetch.keeps && self.world.can_keep(&meta) && is_in_whole_chunks && (meta.version.resumable || is_whole);
        // Each reader asks an owner by itself, and the first reply that is kept will do for all.
        let is_here_already = fetch.is_relay()
            && (self.is_stored(&meta, brought.start)
                || self.bringer(&meta, brought.start, fetch.asker.permission).is_some());
        let asker = fetch.asker.request.clone();
        if names_bytes {
            self.adopt(id, &meta, brought.is_empty() && is_kept);
        }
        if !is_kept && !brought.is_empty() {
            return self.hand_over(id, Some(reply), false);
        }

        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        let (waiters, result) = (std::mem::take(&mut fetch.waiters), reply.result);
        if brought.is_empty() || is_here_already {
            self.end(id);
            return self.release(waiters, &asker, &meta, (source, result));
        }
        let is_more = brought.start < fetch.chunks.start || brought.end > fetch.chunks.end;
        fetch.is_stream = if meta.version.resumable { is_more && !fetch.is_relay() } else { is_whole };
        (fetch.wanted_until, fetch.chunks) = (fetch.chunks.end.min(brought.end), brought);
        (fetch.known, fetch.state) = (Known::Version(meta.clone()), State::Downloading);
        self.effects.push(Effect::Attach(id, reply));
        self.release(waiters, &asker, &meta, (source, result));
        self.fill_next_chunk(id);
    }

    /// Whether requests for different ranges each got the whole object, so that the first reply will serve all.
    fn has_twin(&self, fetch: &Fetch, meta: &ObjectMeta) -> bool {
        let streams =
            self.fetches.values().filter(|other| other.is_stream && !other.is_relay()).filter_map(Fetch::meta);
        let stored = self.world.find(&fetch.asker.request).filter(|_| !meta.version.resumable);
        streams.chain(&stored).any(|twin| {
            (&twin.key, twin.variant) == (&meta.key, meta.variant)
                && twin.answers(&fetch.asker.request)
                && twin.freshness.is_fresh(self.world.now_ms())
                && self.world.tombstones().is_standing(twin)
                && self.can_serve(twin, Want::Whole, &fetch.asker)
        })
    }

    /// Gives each object a fetch of its own, so that each is stored, copied and followed as any other is.
    fn open_several(&mut self, id: FetchId, replies: Vec<Reply>) {
        let Some(mut block) = self.end(id) else { return };
        for reply in replies {
            let asker = Query { request: Arc::new(Request::internal(reply.meta.key.clone())), ..block.asker.clone() };
            let waiters = block.waiters.extract_if(.., |waiter| waiter.query.request.key == reply.meta.key).collect();
            let (route, chunks) = (Route::at(Stage::Origin), self.size.covering(&reply.span));
            let id = self
                .add(Fetch { waiters, ..Fetch::new(route, asker, Known::Nothing, block.purge_vector.clone(), chunks) });
            self.open_version(id, reply);
        }
        block.waiters.into_iter().for_each(|waiter| self.retry(waiter));
    }

    fn adopt(&mut self, id: FetchId, meta: &Arc<ObjectMeta>, is_stored_alone: bool) {
        let Some(Fetch { asker, source, .. }) = self.fetches.get(&id) else { return };
        self.effects.push(Effect::Adopt { query: asker.clone(), meta: meta.clone(), source: *source, is_stored_alone });
    }

    /// A peer is told, and the next is asked. The origin is asked again, which settles the order.
    fn discard_outdated(&mut self, id: FetchId, meta: Arc<ObjectMeta>) {
        match self.fetches.get(&id).and_then(|fetch| fetch.source.peer()) {
            Some(peer) => {
                self.effects.push(Effect::TellOutdated(peer, meta));
                self.refused(id, Failure::not_cached());
            }
            None => self.end(id).into_iter().flat_map(|fetch| fetch.waiters).for_each(|waiter| self.retry(waiter)),
        }
    }

    /// Gives `meta` to the waiters that it may answer, and sends the others round again.
    fn release(
        &mut self,
        waiters: Vec<FillRequest>,
        asker: &Request,
        meta: &Arc<ObjectMeta>,
        (source, result): (Source, CacheResult),
    ) {
        let is_standing = waiters.iter().all(|waiter| waiter.leads) || self.world.tombstones().is_standing(meta);
        for mut waiter in waiters.into_iter().filter(|waiter| !waiter.has_left()) {
            let (query, leads) = (&waiter.query, waiter.leads);
            // A reply that must be checked on every use may be the asker's own, unless nothing in
            // the requests could tell the two apart. Only now do its tags show whether it was purged before others joined.
            let may_share = meta.answers(&query.request)
                && is_standing
                && (is_reusable(meta) || query.request.headers.same_fields(&asker.headers));
            // A peer vouches that it has the whole of what it offers.
            let is_to_be_had = match waiter.subject {
                Subject::Open { want, .. } => {
                    meta.describes(want) && (source != Source::Origin || self.can_serve(meta, want, query))
                }
                _ => false,
            };
            let found = match (source, result) {
                (Source::Owner(_), _) => (result.tier_behind_peer(), result),
                (Source::Holder(_), _) => (Tier::Peer, result),
                (Source::Origin, CacheResult::Miss) => {
                    (Tier::Origin, if leads { result } else { CacheResult::Pending })
                }
                (Source::Origin, _) => (Tier::Memory, result),
            };
            if (leads || may_share) && is_to_be_had {
                self.share(waiter, meta, found, matches!(source, Source::Owner(_)));
            } else if query.request.key != meta.key {
                // It waited for a neighbour that a peer had, which says nothing about its own object.
                self.effects.push(Effect::Retry(waiter));
            } else {
                waiter.other_variant = (!leads && !may_share).then(|| meta.clone());
                self.retry(waiter);
            }
        }
    }

    /// Gives the reply to the request that it was asked with, and to no other. `lasting` if the next will be so too.
    fn hand_over(&mut self, id: FetchId, mut reply: Option<Reply>, lasting: bool) {
        let Some(fetch) = self.end(id) else { return };
        if lasting {
            // What has turned private must not be served later as a stale stand-in.
            if let Known::Stale(stale) = fetch.known {
                self.effects.push(Effect::Retract(stale));
            }
            self.effects.push(Effect::HitForPass(fetch.asker.request.key.clone()));
        }
        // What is passed only for want of room is a version like any other, which no older one may follow.
        let is_version = |reply: &&Reply| reply.result == CacheResult::Pass && is_reusable(&reply.meta);
        let passed = reply.as_ref().filter(is_version).filter(|reply| !reply.span.is_empty());
        self.effects.extend(passed.map(|reply| Effect::Unordered(reply.meta.clone())));
        let server_error = reply.as_ref().and_then(|reply| server_error(&reply.meta));
        for waiter in fetch.waiters {
            let is_opening = matches!(waiter.subject, Subject::Open { .. });
            match (reply.take_if(|_| waiter.leads), &server_error) {
                (Some(reply), _) => self.effects.push(Effect::HandOver(waiter, reply, fetch.source)),
                // An origin in trouble is spared the rest of the crowd.
                (_, Some(failure)) if is_opening => self.effects.push(Effect::Refuse(waiter, failure.clone())),
                _ if is_opening && (lasting || waiter.leads) => self.effects.push(Effect::Pass(waiter)),
                _ => self.retry(waiter),
            }
        }
    }
}

/// The origin's answers have been judged already. A peer may know less than this node does.
fn is_believed(fetch: &Fetch, answer: &Answer, world: &dyn World) -> bool {
    let meta = match answer {
        _ if fetch.source == Source::Origin => return true,
        Answer::Shared(Reply { meta, .. }) | Answer::Unchanged(meta, _) => meta,
        _ => return fetch.is_relay() && fetch.meta().is_none(),
    };
    // A reader that began before a purge may finish.
    let is_purged = |meta: &ObjectMeta| world.tombstones().is_purged(meta);
    match (fetch.is_relay(), fetch.meta()) {
        (true, None) => !is_purged(meta),
        // An owner that has lost the proof cannot vouch for the chunks of a proved version.
        (true, Some(known)) => {
            (!is_purged(meta) || is_purged(known)) && (meta.proof().is_some() || known.proof().is_none())
        }
        (false, None) => {
            world.tombstones().is_standing(meta)
                && meta.answers(&fetch.asker.request)
                && meta.freshness.is_fresh(world.now_ms())
        }
        (false, Some(known)) => !world.tombstones().is_dead(meta) || world.tombstones().is_dead(known),
    }
}

/// Whether it was still fresh when it arrived.
fn is_reusable(meta: &ObjectMeta) -> bool {
    meta.freshness.is_fresh(meta.freshness.requested_ms)
}

fn uncacheable(reply: Reply) -> Reply {
    Reply { result: CacheResult::Pass, ..reply }
}

fn server_error(meta: &ObjectMeta) -> Option<Failure> {
    Failure::is_passing_status(meta.status).then(|| as_failure(meta.status, &meta.headers))
}
