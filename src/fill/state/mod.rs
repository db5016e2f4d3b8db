//! The coordinator of one object: a pure state machine that decides where every missing byte comes from.
//!
//! It holds the object's fetches. A relay, a fill, a revalidation, a hot copy and a repair are all a
//! [`Fetch`]; they differ in their route and in whether the bytes are kept. This file moves a fetch along:
//!
//! ```text
//! LookingForSource (each peer in turn) -> Waiting (for a slot) -> LookingForSource (the origin)
//!         |            ^                      ^                           |
//!         v            | source lost          | source lost               v
//!     Downloading -----+                      +---------------------- Downloading
//! ```
//!
//! `dispatch` decides what a request gets, and `arrival` what becomes of a source's answer.

mod arrival;
mod dispatch;
mod fetch;
#[cfg(test)]
mod tests;

use std::{ops::Range, sync::Arc, time::Duration};

pub use fetch::{Fetch, FetchId, State};
use litemap::LiteMap;

use super::{
    request::{FillRequest, Permission, Query, Subject},
    route::{Source, Stage},
    world::World,
};
use crate::{
    object::{CacheResult, ChunkSize, Failure, FailureKind, ObjectKey, ObjectMeta, Tier},
    peer::PeerKey,
    upstream::{Answer, Known, Reply},
};

/// How long a reply stays open with no reader wanting more. An owner is cheap to ask again. One that
/// cannot be resumed waits as long as a stalled client is borne by default.
const OWNER_IDLE: Duration = Duration::from_secs(1);
const ORIGIN_IDLE: Duration = Duration::from_secs(10);
const IRREPLACEABLE_IDLE: Duration = Duration::from_secs(60);

pub enum Event {
    Request(FillRequest),
    SlotGranted(FetchId),
    Answered(FetchId, Answer),
    /// The source that was asked gave no usable answer.
    Refused(FetchId, Failure),
    /// `meta` may have gained its length or its proof.
    ChunkFilled {
        id: FetchId,
        meta: Arc<ObjectMeta>,
        is_stored: bool,
    },
    SourceLost {
        id: FetchId,
        gave_bytes: bool,
        failure: Failure,
    },
    /// No other source would help: there is no slot or no memory, or the bytes are refuted.
    Failed(FetchId, Failure),
    /// A paused fetch has waited for its readers in vain.
    IdleTimeout(FetchId),
}

/// Carried out in order.
pub enum Effect {
    AwaitSlot(FetchId),
    /// From the byte that the fetch has reached.
    Ask(FetchId, Source),
    /// Makes this reply the one that the fetch's chunks are filled from.
    Attach(FetchId, Reply),
    FillChunk(FetchId, u32),
    Pause(FetchId, Duration),
    /// Moves the claims from chunk `at` on to another fetch.
    Split {
        from: FetchId,
        to: FetchId,
        at: u32,
    },
    /// Whoever waits for one of its chunks is told why.
    End(FetchId, Failure),

    Share(FillRequest, Plan),
    HandOver(FillRequest, Reply, Source),
    Pass(FillRequest),
    Refuse(FillRequest, Failure),
    /// Sends a request round again, once the effects before this one have changed the world.
    Retry(FillRequest),
    /// Leaves a request to the object's shared coordinator.
    Refer(FillRequest),

    /// This is now the object's latest version. `is_stored_alone` if no chunk will bring it into the store.
    Adopt {
        query: Query,
        meta: Arc<ObjectMeta>,
        source: Source,
        is_stored_alone: bool,
    },
    /// A client is given this version, although another that was seen may be later.
    Unordered(Arc<ObjectMeta>),
    /// Drops a version on every member.
    Retract(Arc<ObjectMeta>),
    TellOutdated(PeerKey, Arc<ObjectMeta>),
    PassOver(Source),
    HitForPass(ObjectKey),
    HoldOff(ObjectKey),
}

/// A [`Share`](super::request::Share), with chunks and pins named by number.
pub struct Plan {
    pub meta: Arc<ObjectMeta>,
    pub source: (Tier, CacheResult),
    pub is_from_owner: bool,
    /// Each chunk's fetch, its index, and whether this request started that fetch.
    pub claims: Vec<(FetchId, u32, bool)>,
    pub until: u32,
    /// Stored chunks that must not be evicted under the reader, and the fetch that brings the rest.
    pub pinned: Range<u32>,
    pub stream: Option<FetchId>,
}

/// With no fetch left it holds nothing at all, and may be dropped.
#[derive(Default)]
pub struct Coordinator {
    pub fetches: LiteMap<FetchId, Fetch>,
    last_id: FetchId,
    /// Set on one that a reader runs by itself. It takes only a relay that keeps nothing, which no other could share.
    is_private: bool,
}

/// A coordinator while it takes in one event.
struct Step<'a> {
    fetches: &'a mut LiteMap<FetchId, Fetch>,
    last_id: &'a mut FetchId,
    is_private: bool,
    world: &'a dyn World,
    size: ChunkSize,
    effects: Vec<Effect>,
}

impl Coordinator {
    pub fn new(is_private: bool) -> Self {
        Self { is_private, ..Self::default() }
    }

    pub fn step(&mut self, event: Event, world: &dyn World) -> Vec<Effect> {
        let &mut Self { ref mut fetches, ref mut last_id, is_private } = self;
        let mut step = Step { fetches, last_id, is_private, world, size: world.chunk_size(), effects: Vec::new() };
        match event {
            Event::Request(request) => step.dispatch(request),
            Event::SlotGranted(id) => step.ask(id, Source::Origin),
            Event::Answered(id, answer) => step.answered(id, answer),
            Event::Refused(id, failure) => step.refused(id, failure),
            Event::ChunkFilled { id, meta, is_stored } => step.chunk_filled(id, meta, is_stored),
            Event::SourceLost { id, gave_bytes, failure } => step.source_lost(id, gave_bytes, failure),
            Event::Failed(id, failure) => step.give_up(id, failure),
            Event::IdleTimeout(id) => drop(step.end(id)),
        }
        step.effects
    }
}

impl Step<'_> {
    fn add(&mut self, fetch: Fetch) -> FetchId {
        *self.last_id += 1;
        self.fetches.insert(*self.last_id, fetch);
        *self.last_id
    }

    /// Turns to the next source on the route, or ends the fetch with `otherwise` if there is none.
    fn find_source(&mut self, id: FetchId, otherwise: Failure) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        let origin_has_it = fetch.meta().is_none_or(|meta| meta.version.resumable);
        match fetch.route.next(&fetch.asker, origin_has_it, self.world) {
            // The slot is taken only now, so that none is held while a peer is waited for.
            Some(Source::Origin) => {
                (fetch.state, fetch.source) = (State::Waiting, Source::Origin);
                self.effects.push(Effect::AwaitSlot(id));
            }
            Some(peer) => self.ask(id, peer),
            None if fetch.route.stage() == Stage::Owners => self.end_and_redispatch(id),
            None => self.give_up(id, otherwise),
        }
    }

    /// A source may go by the request's fields, so it is only ever asked for someone who still waits.
    fn ask(&mut self, id: FetchId, source: Source) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        if !fetch.appoint_asker() {
            return self.end_and_redispatch(id);
        }
        // What is asked for from now on is not covered by the purges so far.
        if fetch.meta().is_none() {
            fetch.purge_vector = self.world.tombstones().seen();
        }
        if matches!(&fetch.known, Known::Stale(stale) if self.world.tombstones().is_dead(stale)) {
            fetch.known = Known::Nothing;
        }
        (fetch.state, fetch.source) = (State::LookingForSource, source);
        self.effects.push(Effect::Ask(id, source));
    }

    /// Ends a fetch that cannot go on for those who still wait. Readers of its chunks ask again too.
    fn end_and_redispatch(&mut self, id: FetchId) {
        let Some(fetch) = self.end(id) else { return };
        let passed_over = if fetch.route.stage() == Stage::Owners { fetch.route.tried() } else { &[] };
        if let (true, Known::Stale(stale)) = (fetch.is_background(), &fetch.known) {
            self.revalidate(Query { permission: Permission::Fill, ..fetch.asker.clone() }, stale);
        }
        for mut waiter in fetch.waiters {
            waiter.passed_over.extend(passed_over);
            self.dispatch(waiter);
        }
    }

    fn refused(&mut self, id: FetchId, failure: Failure) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        if fetch.is_final(&failure) || fetch.source == Source::Origin {
            return self.give_up(id, failure);
        }
        fetch.route.strike(fetch.source);
        self.effects.push(Effect::PassOver(fetch.source));
        self.find_source(id, Failure::not_cached());
    }

    /// The next source on this fetch's route goes on from the byte that was reached.
    fn source_lost(&mut self, id: FetchId, gave_bytes: bool, failure: Failure) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        if fetch.is_final(&failure) {
            return self.give_up(id, failure);
        }
        fetch.lose_source(gave_bytes);
        self.effects.push(Effect::PassOver(fetch.source));
        let otherwise = if fetch.source == Source::Origin { failure } else { Failure::not_cached() };
        self.find_source(id, otherwise);
    }

    fn chunk_filled(&mut self, id: FetchId, meta: Arc<ObjectMeta>, is_stored: bool) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        fetch.chunks.start += 1;
        fetch.known = Known::Version(meta);
        fetch.has_hole |= !is_stored;
        fetch.route.advance();
        self.fill_next_chunk(id);
    }

    /// A reply that holds more than is wanted moves at the pace of its fastest reader.
    fn fill_next_chunk(&mut self, id: FetchId) {
        let Some(fetch) = self.fetches.get_mut(&id) else { return };
        let Some(meta) = fetch.meta() else { return };
        let index = fetch.chunks.start;
        if fetch.chunks.is_empty() || self.size.len(index, meta.length) == 0 {
            return drop(self.end(id));
        }
        // Without a reader it goes on to the end if a part would be useless, or the origin is nearly done.
        let is_near_end = meta.length.unwrap_or(self.size.start(index) + 1) <= self.world.read_ahead();
        let is_worth_finishing =
            !meta.version.resumable && meta.length.is_some() || fetch.source == Source::Origin && is_near_end;
        let idle = match fetch.source {
            _ if !meta.version.resumable => IRREPLACEABLE_IDLE,
            Source::Origin => ORIGIN_IDLE,
            Source::Owner(_) | Source::Holder(_) => OWNER_IDLE,
        };
        fetch.is_paused = index >= fetch.wanted_until && (fetch.has_hole || !is_worth_finishing);
        self.effects.push(if fetch.is_paused { Effect::Pause(id, idle) } else { Effect::FillChunk(id, index) });
    }

    fn end(&mut self, id: FetchId) -> Option<Fetch> {
        self.effects.push(Effect::End(id, Failure::not_cached()));
        self.fetches.remove(&id)
    }

    fn give_up(&mut self, id: FetchId, failure: Failure) {
        let Some(fetch) = self.fetches.remove(&id) else { return };
        let has_changed = failure.kind == FailureKind::Changed && fetch.source == Source::Origin;
        // Before the readers hear, so that their next request finds the new version.
        self.effects.extend(fetch.meta().filter(|_| has_changed).cloned().map(Effect::Retract));
        self.effects.extend(fetch.is_background().then(|| Effect::HoldOff(fetch.asker.request.key.clone())));
        self.effects.push(Effect::End(id, failure.clone()));
        for waiter in fetch.waiters {
            match waiter.subject {
                Subject::Open { .. } => self.fail(waiter, failure.clone()),
                _ if waiter.leads => self.effects.push(Effect::Refuse(waiter, failure.clone())),
                _ => self.retry(waiter),
            }
        }
    }

    fn retry(&mut self, mut waiter: FillRequest) {
        waiter.rounds = waiter.rounds.saturating_add(1);
        self.effects.push(Effect::Retry(waiter));
    }
}
