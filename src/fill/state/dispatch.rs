//! What a request gets: what is known already, a share of a fetch that is under way, or a fetch of its own.

use std::{ops::Range, sync::Arc};

use super::{Effect, Fetch, FetchId, Plan, State, Step};
use crate::{
    fill::{
        request::{FillRequest, Permission, Query, Subject},
        route::{Route, Stage},
        window,
    },
    object::{CacheResult, ChunkSize, Failure, FailureKind, Freshness, ObjectKey, ObjectMeta, Tier, Want},
    upstream::Known,
};

/// Replies that one request may wait for in vain. After the second it fetches alone.
const MAX_ROUNDS: u8 = 5;
const SHARED_ROUNDS: u8 = 2;

/// The most chunks that are looked over to see where a request to an owner should stop.
const RELAY_HORIZON: u32 = 256;

const HIT: (Tier, CacheResult) = (Tier::Memory, CacheResult::Hit);

impl Step<'_> {
    pub(super) fn dispatch(&mut self, mut request: FillRequest) {
        // Whatever it led before, the fetch that it joins now may have been asked with another's fields.
        request.leads = false;
        match request.subject.clone() {
            _ if request.has_left() => {}
            Subject::Open { want, has_memory: true, .. } if self.is_private => self.relay_privately(request, want),
            _ if self.is_private => self.effects.push(Effect::Refer(request)),
            Subject::Open { want, window, has_memory } => self.open(request, want, window, has_memory),
            Subject::Chunks { meta, bytes, window } | Subject::ReadAhead { meta, bytes, window } => {
                self.read_on(request, &meta, bytes, window);
            }
            Subject::Overdue { meta, index } => self.hurry(request, &meta, index),
        }
    }

    fn open(&mut self, request: FillRequest, want: Want, window: u32, has_memory: bool) {
        let (query, bytes) = (&request.query, want.within(ChunkSize::MAX_OBJECT));
        // The store is looked at again: a fetch may have ended since the reader looked.
        let live = self.fetches.values().filter(|fetch| fetch.keeps).filter_map(Fetch::meta);
        let live =
            live.filter(|meta| meta.answers(&query.request) && self.world.tombstones().is_standing(meta)).cloned();
        let known = live.chain(self.world.find(&query.request)).filter(|meta| self.can_serve(meta, want, query));
        let known = known.max_by_key(|meta| meta.freshness.requested_ms);
        let fresh = known.clone().filter(|meta| meta.freshness.is_fresh(self.world.now_ms()));

        if let Some(stale) = self.stand_in(query, |grace| grace.while_revalidating).filter(|_| fresh.is_none()) {
            self.revalidate(query.clone(), &stale);
            return self.serve_stale(request, &stale);
        }
        let chunks = first_of(self.size.covering(&bytes), window);
        let first = first_of(chunks.clone(), 1);
        let has_first = fresh.as_ref().is_some_and(|meta| self.world.first_missing(meta, first).is_none());
        let serves = |fetch: &Fetch| {
            let revalidates = matches!(fetch.known, Known::Stale(_)) && fresh.is_none();
            chunks.is_empty() || fetch.chunks.contains(&chunks.start) || revalidates
        };
        if let Some(opening) = self.opening_fetch(&request, serves).filter(|_| !has_first && has_memory) {
            opening.waiters.push(request);
        } else if let Some(meta) = fresh {
            self.share(request, &meta, HIT, false);
        } else if query.permission < Permission::Fill {
            self.effects.push(Effect::Refuse(request, Failure::not_cached()));
        } else if !has_memory {
            self.fail(request, Failure::out_of_memory());
        } else if request.rounds >= MAX_ROUNDS {
            self.fail(request, Failure::new(FailureKind::BadReply, "the object keeps changing"));
        } else {
            let route = Route::new(query.permission, &request.passed_over, self.world);
            let mut fetch = self.new_opening(route, query.clone(), known, want, chunks);
            fetch.is_joinable &= request.rounds < SHARED_ROUNDS;
            self.start_for(request, fetch);
        }
    }

    fn relay_privately(&mut self, request: FillRequest, want: Want) {
        let route = Route::new(request.query.permission, &request.passed_over, self.world);
        let fetch = self.new_opening(route, request.query.clone(), None, want, 0..0);
        if fetch.keeps || request.rounds > 0 || self.world.holds(&request.query.request.key) {
            return self.effects.push(Effect::Refer(request));
        }
        self.start_for(request, fetch);
    }

    /// Has a stale copy confirmed or replaced with nobody waiting, unless that is under way or has just failed.
    pub(super) fn revalidate(&mut self, query: Query, stale: &Arc<ObjectMeta>) {
        let is_at_it = |fetch: &Fetch| {
            matches!(&fetch.known, Known::Stale(theirs) if theirs.version == stale.version)
                && fetch.is_open_to(query.permission)
        };
        if !self.fetches.values().any(is_at_it) && !self.world.is_held_off(&stale.key) {
            let chunks = 0..window::chunks(window::initial(Want::Whole), self.world.read_ahead(), self.size);
            let route = Route::new(query.permission, &[], self.world);
            let fetch = self.new_opening(route, query, Some(stale.clone()), Want::Whole, chunks);
            let id = self.add(fetch);
            self.find_source(id, Failure::not_cached());
        }
    }

    /// A fetch for whichever version is current.
    fn new_opening(
        &self,
        route: Route,
        query: Query,
        stale: Option<Arc<ObjectMeta>>,
        want: Want,
        mut chunks: Range<u32>,
    ) -> Fetch {
        let later = self.fetches.values().filter(|fetch| fetch.is_opening() && fetch.chunks.start > chunks.start);
        chunks.end = later.map(|fetch| fetch.chunks.start).fold(chunks.end, u32::min);
        let mut fetch = Fetch::new(
            route,
            query,
            stale.map_or(Known::Nothing, Known::Stale),
            self.world.tombstones().seen(),
            chunks,
        );
        if fetch.is_relay() {
            let bytes = want.within(ChunkSize::MAX_OBJECT);
            let all = self.size.covering(&bytes);
            let is_kept = |&index: &u32| self.is_worth_keeping(&fetch.asker.request.key, index, &bytes);
            let until = first_of(all.clone(), RELAY_HORIZON).find(|index| !is_kept(index)).unwrap_or(all.end);
            fetch.keeps = until > all.start;
            // Only whole chunks can be kept.
            let (start, end) = (self.size.start(all.start), self.size.start(until));
            fetch.want = Some(match want {
                Want::From(_) if until == all.end => Want::From(start),
                Want::Whole if until == all.end => want,
                _ if fetch.keeps => Want::Between { start, end },
                _ => want,
            });
        } else if fetch.chunks.is_empty() {
            fetch.want = Some(want);
        }
        fetch
    }

    fn read_on(&mut self, request: FillRequest, meta: &Arc<ObjectMeta>, bytes: Range<u64>, window: u32) {
        let (chunks, is_needed) = (self.size.covering(&bytes), matches!(request.subject, Subject::Chunks { .. }));
        if let Some(opening) = self.opening_fetch(&request, |fetch| is_needed && fetch.chunks.contains(&chunks.start)) {
            return opening.waiters.push(request);
        }
        let (plan, started) = self.claim(&request, meta, &bytes, window);
        let route = Route::new(request.query.permission, &request.passed_over, self.world);
        if plan.until > chunks.start || route.stage() != Stage::Owners || !is_needed {
            return self.grant(request, plan, started);
        }
        // An owner sends what is not worth keeping, up to the next chunk that is here.
        let is_stored = |&index: &u32| meta.length.is_some() && self.is_stored(meta, index);
        let end = first_of(chunks, RELAY_HORIZON).skip(1).find(is_stored).map_or(bytes.end, |at| self.size.start(at));
        let relay = Fetch::of_version(route, &request, meta, 0..0);
        self.start_for(request, Fetch { keeps: false, want: Some((bytes.start..end).into()), ..relay });
    }

    /// A reader waits for a chunk. A paused stream goes on, and a fetch that is busy with an earlier chunk is split.
    fn hurry(&mut self, request: FillRequest, meta: &Arc<ObjectMeta>, index: u32) {
        let mut started = Vec::new();
        if let Some(from) = self.bringer(meta, index, request.query.permission)
            && let Some(slow) = self.fetches.get_mut(&from)
        {
            slow.wanted_until = slow.wanted_until.max(index + 1);
            let is_behind = slow.state == State::Downloading && slow.chunks.start < index && !slow.is_stream;
            if is_behind && meta.version.resumable && request.query.permission >= Permission::Fill {
                let route = Route::at(if slow.is_relay() { Stage::Owners } else { Stage::Holders });
                let rest = Fetch::of_version(route, &request, meta, index..slow.chunks.end);
                let rest = Fetch { wanted_until: slow.wanted_until, ..rest };
                (slow.chunks.end, slow.wanted_until) = (index, index);
                let to = self.add(rest);
                self.effects.push(Effect::Split { from, to, at: index });
                started.push(to);
            }
        }
        self.grant(request, Plan::unclaimed(meta, index), started);
    }

    /// Answers a request for the current version with `meta`.
    pub(super) fn share(
        &mut self,
        request: FillRequest,
        meta: &Arc<ObjectMeta>,
        source: (Tier, CacheResult),
        is_from_owner: bool,
    ) {
        let Subject::Open { want, window, .. } = request.subject else { return self.dispatch(request) };
        let (mut plan, started) = self.claim(&request, meta, &want.of(meta), window);
        if !meta.version.resumable && want != Want::Head {
            plan.stream = self.stream_of(meta, request.query.permission).map(|(id, _)| id);
            plan.pinned = self.arrived(meta, request.query.permission).unwrap_or(0..0);
        }
        self.grant(request, Plan { source, is_from_owner, ..plan }, started);
    }

    /// Refuses a request for the current version, unless a stale copy may stand in.
    pub(super) fn fail(&mut self, request: FillRequest, failure: Failure) {
        let grace = |freshness: &Freshness| match failure.kind {
            FailureKind::Unreachable | FailureKind::Timeout => freshness.if_unreachable,
            _ if failure.http_status() >= 500 || Failure::is_passing_status(failure.http_status()) => {
                freshness.if_error
            }
            _ => 0,
        };
        match self.stand_in(&request.query, grace) {
            Some(stale) => self.serve_stale(request, &stale),
            None => self.effects.push(Effect::Refuse(request, failure)),
        }
    }

    /// Chunks that it lacks are fetched only when they are reached, since the version is probably gone.
    fn serve_stale(&mut self, request: FillRequest, stale: &Arc<ObjectMeta>) {
        let mut plan = Plan { source: (Tier::Memory, CacheResult::Stale), ..Plan::unclaimed(stale, 0) };
        plan.pinned =
            self.arrived(stale, request.query.permission).filter(|_| !stale.version.resumable).unwrap_or(0..0);
        self.effects.push(Effect::Share(request, plan));
    }

    fn start_for(&mut self, mut lead: FillRequest, mut fetch: Fetch) {
        (lead.leads, fetch.presence) = (true, Some(lead.presence.clone()));
        fetch.waiters.push(lead);
        let id = self.add(fetch);
        self.find_source(id, Failure::not_cached());
    }

    /// The claims come first, so that no chunk passes before its reader holds it.
    fn grant(&mut self, request: FillRequest, plan: Plan, started: Vec<FetchId>) {
        self.effects.push(Effect::Share(request, plan));
        started.into_iter().for_each(|id| self.find_source(id, Failure::not_cached()));
        let is_wanted = |fetch: &Fetch| fetch.is_paused && fetch.chunks.start < fetch.wanted_until;
        while let Some(id) = self.fetches.iter().find(|(_, fetch)| is_wanted(fetch)).map(|(&id, _)| id) {
            self.fill_next_chunk(id);
        }
    }

    /// Claims the first `window` chunks of `bytes`, adding fetches for those that nobody brings. Stops at the
    /// first that the request may not have fetched, or that would only be relayed.
    fn claim(
        &mut self,
        request: &FillRequest,
        meta: &Arc<ObjectMeta>,
        bytes: &Range<u64>,
        window: u32,
    ) -> (Plan, Vec<FetchId>) {
        let (chunks, permission) = (self.size.covering(bytes), request.query.permission);
        let wanted = first_of(chunks.clone(), window);
        let (mut plan, mut started) = (Plan::unclaimed(meta, chunks.start), Vec::new());
        // What passes in such a stream may never come again, so all of it is claimed at once.
        let reach = match meta.length {
            _ if meta.version.resumable || self.stream_of(meta, permission).is_none() => wanted.end,
            Some(_) => chunks.end,
            // As far as it runs without a reader.
            None => wanted.end.max(self.size.covering(&(0..self.world.read_ahead())).end).min(chunks.end),
        };
        for index in chunks.start..reach {
            let bringer = self.bringer(meta, index, permission);
            if !self.is_stored(meta, index) || bringer.is_some() && !meta.version.resumable {
                let start = || self.add_chunk_fetch(request, meta, index..wanted.end, bytes);
                let Some(id) = bringer.or_else(start) else { break };
                started.extend(bringer.is_none().then_some(id));
                let Some(fetch) = self.fetches.get_mut(&id) else { break };
                fetch.offer_asker(request);
                fetch.wanted_until = fetch.wanted_until.max(wanted.end.min(index + 1));
                plan.claims.push((id, index, started.contains(&id)));
            }
            plan.until = index + 1;
        }
        (plan, started)
    }

    /// A fetch for as many of `wanted` as nobody has or brings. An owner is asked for the rest of `bytes` too.
    fn add_chunk_fetch(
        &mut self,
        request: &FillRequest,
        meta: &Arc<ObjectMeta>,
        wanted: Range<u32>,
        bytes: &Range<u64>,
    ) -> Option<FetchId> {
        let (query, all) = (&request.query, self.size.covering(bytes));
        let route = Route::new(query.permission, &request.passed_over, self.world);
        let is_relay = route.stage() == Stage::Owners;
        let is_ahead = matches!(request.subject, Subject::ReadAhead { .. });
        let is_futile = !meta.version.resumable && (is_ahead || is_relay) || is_relay && !self.world.can_keep(meta);
        if query.permission == Permission::OnlyIfCached || is_futile {
            return None;
        }
        let is_free = |index: u32| {
            let is_about_to_come = |fetch: &Fetch| fetch.is_opening() && fetch.chunks.contains(&index);
            !self.is_stored(meta, index)
                && self.bringer(meta, index, query.permission).is_none()
                && (index == all.start && !is_ahead || !self.fetches.values().any(is_about_to_come))
                && (!is_relay || self.is_worth_keeping(&meta.key, index, bytes))
        };
        let reach = if is_relay { first_of(wanted.start..all.end, RELAY_HORIZON) } else { wanted.clone() };
        let chunks = reach.start..reach.clone().find(|&index| !is_free(index)).unwrap_or(reach.end);
        (!chunks.is_empty()).then(|| self.add(Fetch::of_version(route, request, meta, chunks)))
    }

    /// A fetch that is waiting for an answer which may serve `request` too.
    fn opening_fetch(&mut self, request: &FillRequest, serves: impl Fn(&Fetch) -> bool) -> Option<&mut Fetch> {
        let Query { request: theirs, permission, backend } = &request.query;
        self.fetches.iter_mut().map(|(_, fetch)| fetch).find(|fetch| {
            // Once a reply has shown what it varies by, only like requests wait together.
            let stale = if let Known::Stale(stale) = &fetch.known { Some(stale) } else { None };
            let vary = request.other_variant.as_ref().or(stale);
            let variant = |headers| vary.and_then(|meta| ObjectMeta::variant_of(&meta.headers, headers));
            fetch.is_opening()
                && fetch.is_joinable
                && fetch.is_open_to(*permission)
                && request.rounds < SHARED_ROUNDS
                && (serves(fetch) || backend.space.naming.is_fetched_whole())
                && variant(&fetch.asker.request.headers) == variant(&theirs.headers)
                && !self.world.tombstones().is_key_purged(&theirs.key, &fetch.purge_vector)
        })
    }

    /// The stored copy, if it has been stale for less than its `grace`.
    fn stand_in(&self, query: &Query, grace: impl Fn(&Freshness) -> u32) -> Option<Arc<ObjectMeta>> {
        self.world.find(&query.request).filter(|stale| {
            query.permission >= Permission::Fill
                && stale.freshness.is_within(grace(&stale.freshness), self.world.now_ms())
                && self.can_serve(stale, Want::Whole, query)
                && (stale.version.resumable || self.stream_of(stale, query.permission).is_none())
        })
    }

    /// Whether every wanted byte can still be had.
    pub(super) fn can_serve(&self, meta: &ObjectMeta, want: Want, query: &Query) -> bool {
        meta.describes(want)
            && (meta.version.resumable || want.of(meta).is_empty() || self.arrived(meta, query.permission).is_some())
    }

    /// The chunks of a version that its stream will not bring, if they are all stored.
    fn arrived(&self, meta: &ObjectMeta, permission: Permission) -> Option<Range<u32>> {
        let streamed_from = self.stream_of(meta, permission).map(|(_, stream)| stream.chunks.start);
        let chunks = 0..streamed_from.or_else(|| Some(self.size.covering(&(0..meta.length?)).end))?;
        self.world.first_missing(meta, chunks.clone()).is_none().then_some(chunks)
    }

    fn stream_of(&self, meta: &ObjectMeta, permission: Permission) -> Option<(FetchId, &Fetch)> {
        self.fetches_of(meta, permission).into_iter().find(|(_, fetch)| fetch.is_stream)
    }

    pub(super) fn bringer(&self, meta: &ObjectMeta, index: u32, permission: Permission) -> Option<FetchId> {
        let bringers = self.fetches_of(meta, permission).into_iter().filter(|(_, fetch)| fetch.will_bring(index));
        bringers.min_by_key(|(_, fetch)| index >= fetch.wanted_until).map(|(id, _)| id)
    }

    /// The fetches that keep this version. One from before a purge serves only readers from before it.
    fn fetches_of(&self, meta: &ObjectMeta, permission: Permission) -> Vec<(FetchId, &Fetch)> {
        let is_purged = |meta: &ObjectMeta| self.world.tombstones().is_purged(meta);
        let is_same =
            |theirs: &Arc<ObjectMeta>| theirs.version == meta.version && (!is_purged(theirs) || is_purged(meta));
        let brings = |fetch: &Fetch| fetch.keeps && fetch.is_open_to(permission) && fetch.meta().is_some_and(is_same);
        self.fetches.iter().filter(|(_, fetch)| brings(fetch)).map(|(&id, fetch)| (id, fetch)).collect()
    }

    pub(super) fn is_stored(&self, meta: &ObjectMeta, index: u32) -> bool {
        self.world.first_missing(meta, index..index + 1).is_none()
    }

    fn is_worth_keeping(&self, key: &ObjectKey, index: u32, bytes: &Range<u64>) -> bool {
        self.world.is_worth_keeping(key, index, self.size.overlap(index, bytes))
    }
}

impl Plan {
    fn unclaimed(meta: &Arc<ObjectMeta>, until: u32) -> Self {
        let (meta, claims) = (meta.clone(), Vec::new());
        Self { meta, source: HIT, is_from_owner: false, claims, until, pinned: 0..0, stream: None }
    }
}

fn first_of(chunks: Range<u32>, count: u32) -> Range<u32> {
    chunks.start..chunks.end.min(chunks.start.saturating_add(count))
}
