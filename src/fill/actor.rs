//! The actor that holds the coordinators of its share of the keys.

use std::{collections::HashMap, sync::Arc};

use actix::{Actor, Addr, AsyncContext, Context, Handler, Message, dev::channel};
use foldhash::fast::RandomState;
use prometheus::IntGauge;

use super::{
    Place, Shared,
    driver::Driver,
    request::FillRequest,
    state::{Event, FetchId, State},
    transfer::Done,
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
        let actor = FillActor { shared: self.shared, objects: HashMap::default(), gauges };
        Context::with_receiver(self.receiver).into_future(actor).await;
    }
}

pub(super) struct FillActor {
    shared: Arc<Shared>,
    pub objects: HashMap<Place, Box<Driver>, RandomState>,
    gauges: [IntGauge; 3],
}

pub(super) enum Mail {
    Request(Place, FillRequest),
    /// A fetch's task has ended.
    Done(Place, FetchId, tokio::task::Id, Done),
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
                let new = || Box::new(Driver::new(&self.shared, place, &request.query, Some(context.address())));
                let mut object = known.unwrap_or_else(new);
                object.hold(&request.object);
                (object, Event::Request(request))
            }
            Mail::Done(place, id, task, done) => {
                let transfer = self.objects.get_mut(&place).and_then(|object| object.transfers.get_mut(&id));
                let event = transfer.and_then(|transfer| transfer.end_task(task).then(|| transfer.conclude(id, done)));
                let Some(event) = event else { return };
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
        object.end_turn();
        self.objects.extend(is_running.then(|| (object.place.clone(), object)));
    }
}
