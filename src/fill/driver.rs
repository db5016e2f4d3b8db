//! Feeds events to one coordinator, and carries out the effects that it returns.

use std::{cell::OnceCell, collections::VecDeque, sync::Arc};

use actix::Addr;
use futures_util::future::BoxFuture;
use litemap::LiteMap;
use smallvec::SmallVec;

use super::{
    Place, Shared,
    actor::{FillActor, Mail},
    hot,
    request::{Claim, Direct, FillRequest, Grant, Query, Share},
    route::Source,
    state::{Coordinator, Effect, Event, Fetch, FetchId, Plan, State},
    transfer::{Done, Transfer},
    world::{NodeWorld, World},
};
use crate::{
    cluster::Filled,
    object::{CacheResult, Failure, ObjectMeta},
    store::{OpenObject, Pins},
    task,
};

/// A coordinator, and what its fetches hold.
pub(super) struct Driver {
    pub coordinator: Coordinator,
    pub transfers: LiteMap<FetchId, Transfer>,
    world: NodeWorld,
    /// What its askers had open, since a fetch may outlast them.
    held: SmallVec<[Arc<OpenObject>; 1]>,
    pub place: Place,
    /// Hears when a fetch's task has ended. Without one, the reader awaits the task itself.
    actor: Option<Addr<FillActor>>,
    pending: Pending,
}

/// What the present turn has yet to do.
#[derive(Default)]
struct Pending {
    awaited: Option<(FetchId, BoxFuture<'static, Done>)>,
    referred: Option<FillRequest>,
    retries: VecDeque<FillRequest>,
    answers: SmallVec<[(FillRequest, Result<Grant, Failure>); 1]>,
    ended: Vec<(Transfer, Failure)>,
}

impl Driver {
    pub fn new(shared: &Arc<Shared>, place: Place, query: &Query, actor: Option<Addr<FillActor>>) -> Self {
        let (shared, zone, placement) = (shared.clone(), query.backend.zone().clone(), place.placement.clone());
        let world = NodeWorld { shared, zone, placement, is_owner: OnceCell::new(), first_owner: OnceCell::new() };
        let (coordinator, (transfers, held, pending)) = (Coordinator::new(actor.is_none()), Default::default());
        Self { coordinator, transfers, world, held, place, actor, pending }
    }

    /// Runs a relay on its reader's own task. Returns the request if it needs the shared coordinator.
    pub async fn run_privately(&mut self, request: FillRequest) -> Option<FillRequest> {
        self.take_turn(Event::Request(request));
        while let Some((id, work)) = self.pending.awaited.take() {
            let done = work.await;
            let event = self.transfer(id).conclude(id, done);
            self.take_turn(event);
        }
        self.end_turn();
        self.pending.referred.take()
    }

    pub fn hold(&mut self, object: &Arc<OpenObject>) {
        if !self.held.iter().any(|held| Arc::ptr_eq(held, object)) {
            self.held.push(object.clone());
        }
    }

    pub fn count_by_state(&self) -> [i64; 3] {
        State::ALL.map(|state| self.coordinator.fetches.values().filter(|fetch| fetch.state == state).count() as i64)
    }

    /// No other mail for the object comes between an event and the retries that it causes.
    pub fn take_turn(&mut self, event: Event) {
        let (world, mut next) = (self.world.clone(), Some(event));
        while let Some(event) = next.take().or_else(|| self.pending.retries.pop_front().map(Event::Request)) {
            self.coordinator.step(event, &world).into_iter().for_each(|effect| self.perform(effect, &world));
        }
        // A private relay needs it again only to label its reply, which is not worth a second look at the ring.
        if self.actor.is_none() {
            self.world.is_owner = world.is_owner;
        }
    }

    /// Tells the readers what the turn has brought them.
    pub fn end_turn(&mut self) {
        self.pending.ended.drain(..).for_each(|(mut transfer, failure)| transfer.fail(&failure));
        self.pending.answers.drain(..).for_each(|(request, answer)| request.answer(answer));
    }

    fn perform(&mut self, effect: Effect, world @ NodeWorld { shared, zone, .. }: &NodeWorld) {
        match effect {
            Effect::AwaitSlot(id) => self.start(id, |transfer, fetch| transfer.await_slot(fetch)),
            Effect::Ask(id, source) => self.start(id, |transfer, fetch| transfer.ask(shared, fetch, source)),
            Effect::Attach(id, reply) => self.transfer(id).attach(reply),
            Effect::FillChunk(id, index) => self.start(id, |transfer, fetch| transfer.fill(shared, fetch, index)),
            Effect::Pause(id, idle) => self.start(id, |transfer, _| transfer.pause(idle)),
            Effect::Split { from, to, at } => self.transfer(to).chunks = self.transfer(from).chunks.split_off(&at),
            Effect::End(id, failure) => {
                let is_claimed = |transfer: &Transfer| !transfer.chunks.is_empty();
                self.pending.ended.extend(self.transfers.remove(&id).filter(is_claimed).zip(Some(failure)));
            }

            Effect::Share(request, plan) => self.share(request, plan),
            Effect::HandOver(request, reply, source) => {
                let is_owned = reply.result != CacheResult::Pass && zone.admits(&reply.meta) && world.is_owner();
                let direct = Direct { reply: hot::counted(reply, world), source, is_owned };
                self.pending.answers.push((request, Ok(Grant::Direct(Box::new(direct)))));
            }
            Effect::Pass(request) => self.pending.answers.push((request, Ok(Grant::Pass))),
            Effect::Refuse(request, failure) => self.pending.answers.push((request, Err(failure))),
            Effect::Retry(request) => self.pending.retries.push_back(request),
            Effect::Refer(request) => self.pending.referred = Some(request),

            Effect::Adopt { query, meta, source, is_stored_alone } => self.adopt(&query, meta, source, is_stored_alone),
            Effect::Unordered(meta) => zone.observe_unordered(&meta),
            Effect::Retract(meta) => self.retract(&meta),
            Effect::TellOutdated(peer, meta) => shared.parts.membership.tell_outdated(peer, &meta),
            Effect::PassOver(source) => shared.pass_over(source),
            Effect::HitForPass(key) => shared.hit_for_pass.set(key.digest(), ()),
            Effect::HoldOff(key) => shared.held_off.set(key.digest(), ()),
        }
    }

    fn transfer(&mut self, id: FetchId) -> &mut Transfer {
        self.transfers.entry(id).or_default()
    }

    /// Gives a fetch its next task, in place of the last. What the task finds comes back as mail.
    fn start<F>(&mut self, id: FetchId, begin: impl FnOnce(&mut Transfer, &Fetch) -> F)
    where
        F: Future<Output = Done> + Send + 'static,
    {
        let Some(fetch) = self.coordinator.fetches.get(&id) else { return };
        let transfer = self.transfers.entry(id).or_default();
        let (work, place) = (begin(transfer, fetch), self.place.clone());
        let Some(actor) = self.actor.clone() else { return self.pending.awaited = Some((id, Box::pin(work))) };
        transfer.run(task::spawn(async move { actor.do_send(Mail::Done(place, id, tokio::task::id(), work.await)) }));
    }

    fn share(&mut self, mut request: FillRequest, plan: Plan) {
        let Plan { meta, source, is_from_owner, claims, until, pinned, stream } = plan;
        let pins = stream.map(|id| self.transfer(id).pins()).or_else(|| (!pinned.is_empty()).then(Pins::default));
        let pin = |index| pins.as_ref()?.add(&request.object.chunk(&meta, index)?);
        if pinned.into_iter().try_for_each(pin).is_none() {
            // The writer has evicted a chunk since the coordinator looked.
            request.rounds = request.rounds.saturating_add(1);
            return self.pending.retries.push_back(request);
        }
        let claim = |(id, index, began)| {
            let chunk = self.transfer(id).claim(index);
            Claim { was_whole: chunk.is_whole(), chunk, began }
        };
        let claims = claims.into_iter().map(claim).collect();
        self.pending
            .answers
            .push((request, Ok(Grant::Shared(Share { meta, source, is_from_owner, claims, until, pins }))));
    }

    fn adopt(&self, query: &Query, meta: Arc<ObjectMeta>, source: Source, is_stored_alone: bool) {
        let (zone, is_from_origin) = (&self.world.zone, source == Source::Origin);
        if is_from_origin
            && let Some(stored) = self.world.find(&query.request)
            && stored.version != meta.version
        {
            self.retract(&stored);
        }
        if zone.observe(&meta) && is_stored_alone && zone.admits(&meta) {
            zone.insert_meta(&meta);
            if is_from_origin && meta.length == Some(0) {
                let space = query.backend.space.clone();
                self.world.shared.parts.replicator.replicate(Filled::stored(space, meta, None));
            }
        }
    }

    fn retract(&self, meta: &ObjectMeta) {
        if !self.world.shared.parts.tombstones.is_superseded(meta) {
            task::spawn(self.world.shared.parts.purger.retract(meta));
        }
    }
}
