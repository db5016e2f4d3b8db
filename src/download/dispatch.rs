//! Decides what an ask gets: a known head, a share of a run, or a run of its own.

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
    object::{CacheResult, ChunkSize, Failure, FailureKind, Head, Tier, Want},
    source::Known,
    store::Zone,
};

/// Heads that one request may wait for. After the second it fetches alone.
const MAX_ROUNDS: u8 = 5;
const SHARED_ROUNDS: u8 = 2;

/// A head that has just arrived.
pub struct Arrival<'a> {
    pub head: &'a Arc<Head>,
    pub source: (Tier, CacheResult),
}

impl Download {
    pub(super) fn dispatch(&mut self, waiter: Waiter, arrival: Option<Arrival<'_>>, context: &mut Context<Self>) {
        if waiter.has_left() {
            return;
        }
        match waiter.ask.subject.clone() {
            Subject::Open { want, window } => self.open(waiter, want, window, arrival, context),
            Subject::Chunks { head, chunks } => match self.opening_run(&waiter, |run| run.span.contains(&chunks.start))
            {
                Some(run) => run.waiters.push(waiter),
                None => self.grant(waiter, &head, (Tier::Memory, CacheResult::Hit), chunks, context),
            },
            Subject::Overdue { head, index } => {
                self.split_run(&waiter.ask, &head, index, context);
                self.grant(waiter, &head, (Tier::Memory, CacheResult::Hit), index..index, context);
            }
        }
    }

    /// Gives the chunks from `index` on a run of their own, if theirs is busy with an earlier one.
    fn split_run(&mut self, ask: &Ask, head: &Arc<Head>, index: u32, context: &mut Context<Self>) {
        let is_behind = |run: &Run| {
            let is_filling = |chunk: &Arc<GrowingChunk>| chunk.index < index && chunk.filled().is_some();
            run.stream.is_none()
                && run.chunks.contains_key(&index)
                && run.chunks.values().next().is_some_and(is_filling)
        };
        let behind = self.runs_of(head).find(|(_, run)| is_behind(run)).map(|(id, _)| id);
        let Some(slow) = behind.and_then(|id| self.runs.get_mut(&id)) else { return };
        let (machine, effect) = Machine::start(slow.machine.may_use_origins);
        let mut run = Run::new(machine, ask, slow.size, slow.known.clone(), slow.stamp.clone());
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
        let chunks_of = |head: &Head| windowed(want.of(head));

        // A peer vouches that it has the whole of what it offers.
        let can_serve =
            |head: &Head, tier| chunks_of(head).is_empty() || tier == Tier::Peer || self.is_obtainable(&zone, head);
        if let Some(Arrival { head, source }) = arrival.filter(|arrival| can_serve(arrival.head, arrival.source.0)) {
            return self.grant(waiter, head, source, chunks_of(head), context);
        }

        // The store is looked at again: a run may have finished since the reader looked.
        let tombstones = self.shared.cluster.local.store.tombstones();
        let live = self
            .runs
            .values()
            .filter_map(Run::head)
            .filter(|head| head.answers(&waiter.ask.request) && !tombstones.is_dead(head));
        let known = live.cloned().chain(zone.find(&waiter.ask.request)).filter(|head| can_serve(head, Tier::Memory));
        let known = known.max_by_key(|head| head.freshness.received_ms);
        let fresh = known.clone().filter(|head| head.freshness.is_fresh(clock::unix_millis()));

        let mut span = windowed(want.within(ChunkSize::MAX_OBJECT));
        let first_is_stored =
            fresh.as_ref().is_some_and(|head| span.is_empty() || zone.chunk(head, span.start).is_some());
        let serves = |run: &Run| {
            span.is_empty() || run.span.contains(&span.start) || matches!(run.known, Known::Stale(_)) && fresh.is_none()
        };
        if !first_is_stored && let Some(run) = self.opening_run(&waiter, serves) {
            return run.waiters.push(waiter);
        }
        if let Some(head) = fresh {
            return self.grant(waiter, &head, (Tier::Memory, CacheResult::Hit), chunks_of(&head), context);
        }
        if waiter.ask.reach == Reach::Joining {
            return waiter.answer(Err(Failure::not_cached()));
        }
        if waiter.rounds >= MAX_ROUNDS {
            return waiter.answer(Err(Failure::new(FailureKind::BadReply, "the object keeps changing")));
        }

        let later_runs = self.runs.values().filter(|run| run.head().is_none() && run.span.start > span.start);
        span.end = later_runs.map(|run| run.span.start).fold(span.end, u32::min);
        let (machine, effect) = Machine::start(true);
        let stamp = self.shared.cluster.local.store.tombstones().seen();
        let mut run = Run::new(machine, &waiter.ask, size, known.map_or(Known::Nothing, Known::Stale), stamp);
        (run.span, run.joinable, waiter.leads) = (span, waiter.rounds < SHARED_ROUNDS, true);
        run.waiters.push(waiter);
        let id = self.add(run);
        self.perform(id, effect, context);
    }

    /// A run that is waiting for a head which may serve `waiter` too.
    fn opening_run(&mut self, waiter: &Waiter, serves: impl Fn(&Run) -> bool) -> Option<&mut Run> {
        let Ask { request, reach, .. } = &waiter.ask;
        let tombstones = self.shared.cluster.local.store.tombstones();
        self.runs.values_mut().find(|run| {
            // Once a reply has shown what it varies by, only like requests wait together.
            let vary = waiter.vary.as_ref().or(if let Known::Stale(stale) = &run.known { Some(stale) } else { None });
            let variant = |headers| vary.and_then(|head| Head::variant_of(&head.headers, headers));
            run.head().is_none()
                && run.joinable
                && waiter.rounds < SHARED_ROUNDS
                && (serves(run) || run.site.naming.is_fetched_whole())
                && (*reach != Reach::Joining || run.machine.state.is_at_origin())
                && variant(&run.request.headers) == variant(&request.headers)
                && !tombstones.is_purged(&request.key, &run.stamp)
        })
    }

    /// Whether every chunk of the object can still be had.
    fn is_obtainable(&self, zone: &Zone, head: &Head) -> bool {
        let streamed_from = || self.runs_of(head).find_map(|(_, run)| Some(run.stream.as_ref()?.next));
        let all = || head.length.map(|length| zone.chunk_size().covering(&(0..length)).end);
        head.version.resumable
            || streamed_from().or_else(all).is_some_and(|end| zone.first_missing(head, 0..end).is_none())
    }

    /// The runs that bring this version. One from before a purge serves only readers from before it.
    fn runs_of<'a>(&'a self, head: &'a Head) -> impl Iterator<Item = (RunId, &'a Run)> {
        let tombstones = self.shared.cluster.local.store.tombstones();
        let is_purged = |head: &Head| tombstones.is_purged(&head.key, &head.stamp);
        let brings =
            move |theirs: &Arc<Head>| theirs.version == head.version && (!is_purged(theirs) || is_purged(head));
        self.runs.iter().filter(move |(_, run)| run.head().is_some_and(brings)).map(|(&id, run)| (id, run))
    }

    /// Claims `chunks` for the waiter, and starts runs for those that nobody is fetching.
    fn grant(
        &mut self,
        waiter: Waiter,
        head: &Arc<Head>,
        source: (Tier, CacheResult),
        chunks: Range<u32>,
        context: &mut Context<Self>,
    ) {
        let (ask, zone) = (&waiter.ask, self.zone(&waiter.ask).clone());
        let may_use_origins = ask.reach == Reach::Origin && head.version.resumable;
        let pins = self.runs_of(head).find_map(|(_, run)| Some(run.stream.as_ref()?.pins.clone()));
        let pins = (!head.version.resumable).then(|| pins.or_else(|| zone.pin_all(head))).flatten();
        let (mut claims, mut until, mut started, mut woken) = (Vec::new(), chunks.start, Vec::new(), None);
        let mut growing_run = None;

        for index in chunks.clone() {
            let claimed = self.runs_of(head).find(|(_, run)| run.chunks.contains_key(&index)).map(|(id, _)| id);
            if claimed.is_none()
                && (zone.chunk(head, index).is_some() || pins.as_ref().is_some_and(|pins| pins.get(index).is_some()))
            {
                (until, growing_run) = (index + 1, None);
                continue;
            }
            let streaming =
                || self.runs_of(head).find(|(_, run)| run.stream.as_ref().is_some_and(|stream| stream.next <= index));
            let id = match claimed.or_else(|| streaming().map(|(id, _)| id)) {
                Some(id) if ask.reach == Reach::Joining && !self.runs[&id].machine.state.is_at_origin() => break,
                Some(id) => {
                    growing_run = None;
                    id
                }
                None if ask.reach == Reach::Joining => break,
                // Read-ahead stops short of what another request is about to bring.
                None if index > chunks.start
                    && self.runs.values().any(|run| run.head().is_none() && run.span.contains(&index)) =>
                {
                    break;
                }
                None => *growing_run.get_or_insert_with(|| {
                    let (machine, effect) = Machine::start(may_use_origins);
                    let id = self.add(Run::new(
                        machine,
                        ask,
                        zone.chunk_size(),
                        Known::Version(head.clone()),
                        head.stamp.clone(),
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

        waiter.answer(Ok(Grant::Shared(Share { head: head.clone(), source, claims, until, pins })));
        started.into_iter().for_each(|(id, effect)| self.perform(id, effect, context));
        woken.into_iter().for_each(|id| self.wake(id, context));
    }
}
