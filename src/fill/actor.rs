//! The actor that feeds events to its coordinators, and carries out the effects that they return.

use std::{
    cell::OnceCell,
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
};

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, dev::channel};
use prometheus::IntGauge;

use super::{
    Place, Shared, hot,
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

/// An actor that has yet to be given a thread.
pub struct Mailbox {
    shared: Arc<Shared>,
    receiver: channel::AddressReceiver<FillActor>,
}

impl Mailbox {
    pub(super) fn new(shared: Arc<Shared>) -> (Addr<FillActor>, Self) {
        let (sender, receiver) = channel::channel(0);
        (Addr::new(sender), Self { shared, receiver })
    }

    pub async fn run(self) {
        let gauges = State::ALL.map(|state| self.shared.parts.metrics.downloads.with_label_values(&[state.name()]));
        let actor = FillActor { shared: self.shared, objects: HashMap::new(), gauges };
        Context::with_receiver(self.receiver).into_future(actor).await;
    }
}

pub(super) struct FillActor {
    shared: Arc<Shared>,
    pub objects: HashMap<Place, Object>,
    gauges: [IntGauge; 3],
}

pub(super) enum Mail {
    Request(Place, FillRequest),
    /// A fetch's task has ended. Its id tells it from one that was cancelled too late.
    Done(Place, FetchId, tokio::task::Id, Done),
}

/// A coordinator, and what its fetches hold.
pub(super) struct Object {
    pub coordinator: Coordinator,
    pub transfers: BTreeMap<FetchId, Transfer>,
    world: NodeWorld,
    /// What its askers had open, since a fetch may outlast them.
    held: Vec<Arc<OpenObject>>,
    place: Place,
    actor: Addr<FillActor>,
    // What the present turn has yet to do.
    events: VecDeque<Event>,
    answers: Vec<(FillRequest, Result<Grant, Failure>)>,
    ended: Vec<(Transfer, Failure)>,
}

impl Actor for FillActor {
    type Context = Context<Self>;
}

impl Message for Mail {
    type Result = ();
}

impl Handler<Mail> for FillActor {
    type Result = ();

    fn handle(&mut self, mail: Mail, context: &mut Context<Self>) {
        let (mut object, event) = match mail {
            Mail::Request(place, request) => {
                let known = self.objects.remove(&place);
                let new = || Object::new(&self.shared, place, &request.query, context.address());
                let mut object = known.unwrap_or_else(new);
                if !object.held.iter().any(|held| Arc::ptr_eq(held, &request.object)) {
                    object.held.push(request.object.clone());
                }
                (object, Event::Request(request))
            }
            Mail::Done(place, id, task, done) => {
                let transfer = self.objects.get_mut(&place).and_then(|object| object.transfers.get_mut(&id));
                let Some(event) = transfer.and_then(|transfer| transfer.conclude(id, task, done)) else { return };
                let Some(object) = self.objects.remove(&place) else { return };
                (object, event)
            }
        };
        let before = object.count_by_state();
        object.take_turn(event);
        // Up before down, so that a fetch which changes its state is never missing from the sum.
        self.gauges.iter().zip(object.count_by_state()).for_each(|(gauge, count)| gauge.add(count));
        self.gauges.iter().zip(before).for_each(|(gauge, count)| gauge.sub(count));
        let is_running = !object.coordinator.fetches.is_empty();
        if !is_running {
            self.shared.running.remove(&object.place);
        } else if before == [0; 3] {
            self.shared.running.insert(object.place.clone());
        }
        // Last, so that nobody who has heard of a failure still finds the fetch running.
        object.ended.drain(..).for_each(|(mut transfer, failure)| transfer.fail(&failure));
        object.answers.drain(..).for_each(|(request, answer)| request.answer(answer));
        self.objects.extend(is_running.then(|| (object.place.clone(), object)));
    }
}

impl Object {
    fn new(shared: &Arc<Shared>, place: Place, query: &Query, actor: Addr<FillActor>) -> Self {
        let (zone, placement) = (query.backend.zone().clone(), place.placement.clone());
        let world = NodeWorld {
            shared: shared.clone(),
            zone,
            placement,
            is_owner: OnceCell::new(),
            owners_ahead: OnceCell::new(),
        };
        let (coordinator, transfers, held, events, answers, ended) = Default::default();
        Self { coordinator, transfers, world, held, place, actor, events, answers, ended }
    }

    fn count_by_state(&self) -> [i64; 3] {
        State::ALL.map(|state| self.coordinator.fetches.values().filter(|fetch| fetch.state == state).count() as i64)
    }

    /// No other mail for the object comes between an event and the retries that it causes.
    fn take_turn(&mut self, event: Event) {
        let world = self.world.clone();
        self.events.push_back(event);
        while let Some(event) = self.events.pop_front() {
            self.coordinator.step(event, &world).into_iter().for_each(|effect| self.perform(effect, &world));
        }
    }

    fn perform(&mut self, effect: Effect, world @ NodeWorld { shared, zone, placement, .. }: &NodeWorld) {
        let membership = &shared.parts.membership;
        match effect {
            Effect::AwaitSlot(id) => self.start(id, |transfer, fetch| transfer.await_slot(fetch)),
            Effect::Ask(id, source) => self.start(id, |transfer, fetch| transfer.ask(shared, fetch, source)),
            Effect::Attach(id, reply) => self.transfer(id).attach(reply),
            Effect::FillChunk(id, index) => self.start(id, |transfer, fetch| transfer.fill(shared, fetch, index)),
            Effect::Pause(id, idle) => self.start(id, |transfer, _| transfer.pause(idle)),
            Effect::Split { from, to, at } => self.transfer(to).chunks = self.transfer(from).chunks.split_off(&at),
            Effect::End(id, failure) => self.ended.extend(self.transfers.remove(&id).zip(Some(failure))),

            Effect::Share(request, plan) => self.share(request, plan),
            Effect::HandOver(request, reply, source) => {
                let is_owned =
                    reply.result != CacheResult::Pass && zone.admits(&reply.meta) && membership.owns(placement);
                let direct = Direct { reply: hot::counted(reply, world), owner: source.peer(), is_owned };
                self.answers.push((request, Ok(Grant::Direct(Box::new(direct)))));
            }
            Effect::Pass(request) => self.answers.push((request, Ok(Grant::Pass))),
            Effect::Refuse(request, failure) => self.answers.push((request, Err(failure))),
            Effect::Retry(request) => self.events.push_back(Event::Request(request)),

            Effect::Adopt { query, meta, source, is_stored_alone } => self.adopt(&query, meta, source, is_stored_alone),
            Effect::Unordered(meta) => zone.observe_unordered(&meta),
            Effect::Retract(meta) => self.retract(&meta),
            Effect::TellOutdated(peer, meta) => membership.tell_outdated(peer, &meta),
            Effect::PassOver(Source::Owner(peer)) => membership.pass_over(peer),
            Effect::PassOver(Source::Holder(peer)) => membership.recheck(peer),
            Effect::PassOver(Source::Origin) => {}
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
        let (work, place, actor) = (begin(transfer, fetch), self.place.clone(), self.actor.clone());
        transfer.run(task::spawn(async move { actor.do_send(Mail::Done(place, id, tokio::task::id(), work.await)) }));
    }

    fn share(&mut self, mut request: FillRequest, plan: Plan) {
        let Plan { meta, source, is_from_owner, claims, until, pinned, stream } = plan;
        let pins = stream.map(|id| self.transfer(id).pins.clone()).or_else(|| (!pinned.is_empty()).then(Pins::default));
        let pin = |index| pins.as_ref()?.add(&request.object.chunk(&meta, index)?);
        if pinned.into_iter().try_for_each(pin).is_none() {
            // The writer has evicted a chunk since the coordinator looked.
            request.rounds = request.rounds.saturating_add(1);
            return self.events.push_back(Event::Request(request));
        }
        let claim = |(id, index, began)| {
            let chunk = self.transfer(id).claim(index);
            Claim { was_whole: chunk.is_whole(), chunk, began }
        };
        let claims = claims.into_iter().map(claim).collect();
        self.answers.push((request, Ok(Grant::Shared(Share { meta, source, is_from_owner, claims, until, pins }))));
    }

    fn adopt(&self, query: &Query, meta: Arc<ObjectMeta>, source: Source, is_stored_alone: bool) {
        let (zone, is_from_origin) = (&self.world.zone, source == Source::Origin);
        let replaced =
            self.world.find(&query.request).filter(|stored| is_from_origin && stored.version != meta.version);
        replaced.iter().for_each(|replaced| self.retract(replaced));
        if zone.observe(&meta) && is_stored_alone && zone.admits(&meta) {
            zone.insert_meta(&meta);
            if is_from_origin && meta.length == Some(0) {
                let space = query.backend.space.clone();
                self.world.shared.parts.replicator.replicate(Filled { space, meta, index: None, bytes: None });
            }
        }
    }

    fn retract(&self, meta: &ObjectMeta) {
        if !self.world.shared.parts.tombstones.is_superseded(meta) {
            task::spawn(self.world.shared.parts.purger.retract(meta));
        }
    }
}
