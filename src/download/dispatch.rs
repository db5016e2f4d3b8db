//! Decides what an ask gets: known metadata, a share of a run, or a run of its own.

use std::{ops::Range, sync::Arc};

use actix::Context;

use super::{
    Ask, Claim, Grant, GrowingChunk, Reach, Share, Subject,
    actor::{Download, RunId, Waiter},
    machine::Machine,
    run::Run,
};
use crate::{
    clock,
    object::{CacheResult, ChunkSize, Failure, FailureKind, ObjectMeta, Tier, Want},
    site::Known,
    store::Zone,
};

/// Metadata that one request may wait for. After the second it fetches alone.
const MAX_ROUNDS: u8 = 5;
const SHARED_ROUNDS: u8 = 2;

/// Metadata that has just arrived.
pub struct Arrival<'a> {
    pub meta: &'a Arc<ObjectMeta>,
    pub source: (Tier, CacheResult),
}

impl Download {
    pub(super) fn dispatch(&mut self, waiter: Waiter, arrival: Option<Arrival<'_>>, context: &mut Context<Self>) {
        if waiter.has_left() {
            return;
        }
        match waiter.ask.subject.clone() {
            Subject::Open { want, window } => self.open(waiter, want, window, arrival, context),
            Subject::Chunks { meta, chunks } => match self.opening_run(&waiter, |run| run.span.contains(&chunks.start))
            {
                Some(run) => run.waiters.push(waiter),
                None => self.grant(waiter, &meta, (Tier::Memory, CacheResult::Hit), chunks, context),
            },
            Subject::Overdue { meta, index } => {
                self.split_run(&waiter.ask, &meta, index, context);
                self.grant(waiter, &meta, (Tier::Memory, CacheResult::Hit), index..index, context);
            }
        }
    }

    /// Gives the chunks from `index` on a run of their own, if theirs is busy with an earlier one.
    fn split_run(&mut self, ask: &Ask, meta: &Arc<ObjectMeta>, index: u32, context: &mut Context<Self>) {
        let is_behind = |run: &Run| {
            let is_filling = |chunk: &Arc<GrowingChunk>| chunk.index < index && chunk.filled().is_some();
            run.stream.is_none()
                && run.chunks.contains_key(&index)
                && run.chunks.values().next().is_some_and(is_filling)
        };
        let behind = self.runs_of(meta).find(|(_, run)| is_behind(run)).map(|(id, _)| id);
        let Some(slow) = behind.and_then(|id| self.runs.get_mut(&id)) else { return };
        let (machine, effect) = Machine::start(slow.machine.may_use_origins);
        let mut run = Run::new(machine, ask, slow.size, slow.known.clone(), slow.purge_vector.clone());
        (run.chunks, run.last_origin) = (slow.chunks.split_off(&index), slow.last_origin);
        let id = self.add(run);
        self.perform(id, effect, context);
    }

    fn open(
        &mut self,
        mut waiter: Waiter,
        want: Want,
        window: u32,
        arrival: Option<Arrival<'_>>,
        context: &mut Context<Self>,
    ) {
        let zone = self.zone(&waiter.ask).clone();
        let size = zone.chunk_size();
        let windowed = |bytes: Range<u64>| {
            let chunks = size.covering(&bytes);
            chunks.start..chunks.end.min(chunks.start.saturating_add(window))
        };
        let chunks_of = |meta: &ObjectMeta| windowed(want.of(meta));

        // A peer vouches that it has the whole of what it offers.
        let can_serve = |meta: &ObjectMeta, tier| {
            chunks_of(meta).is_empty() || tier == Tier::Peer || self.is_obtainable(&zone, meta)
        };
        if let Some(Arrival { meta, source }) = arrival.filter(|arrival| can_serve(arrival.meta, arrival.source.0)) {
            return self.grant(waiter, meta, source, chunks_of(meta), context);
        }

        // The store is looked at again: a run may have finished since the reader looked.
        let tombstones = self.shared.cluster.local.store.tombstones();
        let live = self
            .runs
            .values()
            .filter_map(Run::meta)
            .filter(|meta| meta.answers(&waiter.ask.request) && !tombstones.is_dead(meta));
        let known = live.cloned().chain(zone.find(&waiter.ask.request)).filter(|meta| can_serve(meta, Tier::Memory));
        let known = known.max_by_key(|meta| meta.freshness.requested_ms);
        let fresh = known.clone().filter(|meta| meta.freshness.is_fresh(clock::unix_millis()));

        let mut span = windowed(want.within(ChunkSize::MAX_OBJECT));
        let first_is_stored =
            fresh.as_ref().is_some_and(|meta| span.is_empty() || zone.chunk(meta, span.start).is_some());
        let serves = |run: &Run| {
            span.is_empty() || run.span.contains(&span.start) || matches!(run.known, Known::Stale(_)) && fresh.is_none()
        };
        if !first_is_stored && let Some(run) = self.opening_run(&waiter, serves) {
            return run.waiters.push(waiter);
        }
        if let Some(meta) = fresh {
            return self.grant(waiter, &meta, (Tier::Memory, CacheResult::Hit), chunks_of(&meta), context);
        }
        if waiter.ask.reach == Reach::Joining {
            return waiter.answer(Err(Failure::not_cached()));
        }
        if waiter.rounds >= MAX_ROUNDS {
            return waiter.answer(Err(Failure::new(FailureKind::BadReply, "the object keeps changing")));
        }

        let later_runs = self.runs.values().filter(|run| run.meta().is_none() && run.span.start > span.start);
        span.end = later_runs.map(|run| run.span.start).fold(span.end, u32::min);
        let (machine, effect) = Machine::start(true);
        let purge_vector = self.shared.cluster.local.store.tombstones().seen();
        let mut run = Run::new(machine, &waiter.ask, size, known.map_or(Known::Nothing, Known::Stale), purge_vector);
        (run.span, run.joinable, waiter.leads) = (span, waiter.rounds < SHARED_ROUNDS, true);
        run.waiters.push(waiter);
        let id = self.add(run);
        self.perform(id, effect, context);
    }

    /// A run that is waiting for metadata which may serve `waiter` too.
    fn opening_run(&mut self, waiter: &Waiter, serves: impl Fn(&Run) -> bool) -> Option<&mut Run> {
        let Ask { request, reach, .. } = &waiter.ask;
        let tombstones = self.shared.cluster.local.store.tombstones();
        self.runs.values_mut().find(|run| {
            // Once a reply has shown what it varies by, only like requests wait together.
            let vary = waiter.vary.as_ref().or(if let Known::Stale(stale) = &run.known { Some(stale) } else { None });
            let variant = |headers| vary.and_then(|meta| ObjectMeta::variant_of(&meta.headers, headers));
            run.meta().is_none()
                && run.joinable
                && waiter.rounds < SHARED_ROUNDS
                && (serves(run) || run.site.naming.is_fetched_whole())
                && (*reach != Reach::Joining || run.machine.state.is_at_origin())
                && variant(&run.request.headers) == variant(&request.headers)
                && !tombstones.is_purged(&request.key, &run.purge_vector)
        })
    }

    /// Whether every chunk of the object can still be had.
    fn is_obtainable(&self, zone: &Zone, meta: &ObjectMeta) -> bool {
        let streamed_from = || self.runs_of(meta).find_map(|(_, run)| Some(run.stream.as_ref()?.next));
        let all = || meta.length.map(|length| zone.chunk_size().covering(&(0..length)).end);
        meta.version.resumable
            || streamed_from().or_else(all).is_some_and(|end| zone.first_missing(meta, 0..end).is_none())
    }

    /// The runs that bring this version. One from before a purge serves only readers from before it.
    fn runs_of<'a>(&'a self, meta: &'a ObjectMeta) -> impl Iterator<Item = (RunId, &'a Run)> {
        let tombstones = self.shared.cluster.local.store.tombstones();
        let is_purged = |meta: &ObjectMeta| tombstones.is_purged(&meta.key, &meta.purge_vector);
        let brings =
            move |theirs: &Arc<ObjectMeta>| theirs.version == meta.version && (!is_purged(theirs) || is_purged(meta));
        self.runs.iter().filter(move |(_, run)| run.meta().is_some_and(brings)).map(|(&id, run)| (id, run))
    }

    /// Claims `chunks` for the waiter, and starts runs for those that nobody is fetching.
    fn grant(
        &mut self,
        waiter: Waiter,
        meta: &Arc<ObjectMeta>,
        source: (Tier, CacheResult),
        chunks: Range<u32>,
        context: &mut Context<Self>,
    ) {
        let (ask, zone) = (&waiter.ask, self.zone(&waiter.ask).clone());
        let may_use_origins = ask.reach == Reach::Origin && meta.version.resumable;
        let pins = self.runs_of(meta).find_map(|(_, run)| Some(run.stream.as_ref()?.pins.clone()));
        let pins = (!meta.version.resumable).then(|| pins.or_else(|| zone.pin_all(meta))).flatten();
        let (mut claims, mut until, mut started, mut woken) = (Vec::new(), chunks.start, Vec::new(), None);
        let mut growing_run = None;

        for index in chunks.clone() {
            let claimed = self.runs_of(meta).find(|(_, run)| run.chunks.contains_key(&index)).map(|(id, _)| id);
            if claimed.is_none()
                && (zone.chunk(meta, index).is_some() || pins.as_ref().is_some_and(|pins| pins.get(index).is_some()))
            {
                (until, growing_run) = (index + 1, None);
                continue;
            }
            let streaming =
                || self.runs_of(meta).find(|(_, run)| run.stream.as_ref().is_some_and(|stream| stream.next <= index));
            let id = match claimed.or_else(|| streaming().map(|(id, _)| id)) {
                Some(id) if ask.reach == Reach::Joining && !self.runs[&id].machine.state.is_at_origin() => break,
                Some(id) => {
                    growing_run = None;
                    id
                }
                None if ask.reach == Reach::Joining => break,
                // Read-ahead stops short of what another request is about to bring.
                None if index > chunks.start
                    && self.runs.values().any(|run| run.meta().is_none() && run.span.contains(&index)) =>
                {
                    break;
                }
                None => *growing_run.get_or_insert_with(|| {
                    let (machine, effect) = Machine::start(may_use_origins);
                    let id = self.add(Run::new(
                        machine,
                        ask,
                        zone.chunk_size(),
                        Known::Version(meta.clone()),
                        meta.purge_vector.clone(),
                    ));
                    started.push((id, effect));
                    id
                }),
            };
            let Some(run) = self.runs.get_mut(&id) else { break };
            run.machine.may_use_origins |= may_use_origins;
            woken = woken.or(run.stream.as_ref().map(|_| id));
            let chunk = run.claim(index);
            claims.push(Claim { was_whole: chunk.is_whole(), chunk, began: growing_run.is_some() });
            until = index + 1;
        }

        waiter.answer(Ok(Grant::Shared(Share { meta: meta.clone(), source, claims, until, pins })));
        started.into_iter().for_each(|(id, effect)| self.perform(id, effect, context));
        woken.into_iter().for_each(|id| self.wake(id, context));
    }
}
