//! The actor of one object: it feeds events to each run's machine and carries out the effects.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Handler, Message, WrapFuture};
use tokio::{sync::oneshot, time::timeout};

use super::{
    Ask, Grant, Place, Shared,
    feed::{Fill, FilledChunk, Setback},
    machine::{Effect, Event},
    peers,
    run::Run,
};
use crate::{
    budget::Budget,
    object::{Failure, FailureKind, ObjectMeta, Tier},
    site::Answer,
    store::Zone,
    telemetry::SpanKind,
};

/// How long a stream stays open with no reader wanting more. One that cannot be resumed waits as
/// long as a stalled client is borne by default.
const STREAM_IDLE: Duration = Duration::from_secs(10);
const IRREPLACEABLE_STREAM_IDLE: Duration = Duration::from_secs(60);

pub type RunId = u64;

/// An ask, and where its answer goes.
pub struct Waiter {
    pub ask: Ask,
    /// Whether it caused the run that it waits on.
    pub leads: bool,
    /// The metadata that it has waited for in vain.
    pub rounds: u8,
    /// The last of those, if it was another variant.
    pub vary: Option<Arc<ObjectMeta>>,
    reply: oneshot::Sender<Result<Grant, Failure>>,
}

impl Message for Waiter {
    type Result = ();
}

impl Waiter {
    pub fn new(ask: Ask, reply: oneshot::Sender<Result<Grant, Failure>>) -> Self {
        Self { ask, leads: false, rounds: 0, vary: None, reply }
    }

    pub fn has_left(&self) -> bool {
        self.reply.is_closed()
    }

    pub fn answer(self, answer: Result<Grant, Failure>) {
        let _ = self.reply.send(answer);
    }
}

pub struct Download {
    pub(super) shared: Arc<Shared>,
    pub(super) runs: BTreeMap<RunId, Run>,
    /// Runs that were given up in this turn, and whose readers have yet to hear.
    failed: Vec<(Run, Failure)>,
    placement: Place,
    last_id: RunId,
}

impl Actor for Download {
    type Context = Context<Self>;

    /// Covers an asker that was cancelled between starting this actor and writing to it.
    fn started(&mut self, context: &mut Context<Self>) {
        context.run_later(STREAM_IDLE, Self::end_turn);
    }
}

impl Handler<Waiter> for Download {
    type Result = ();

    fn handle(&mut self, waiter: Waiter, context: &mut Context<Self>) {
        // Dropping the waiter makes its asker try again, with the actor that follows this one.
        if context.state().alive() {
            self.dispatch(waiter, None, context);
            self.end_turn(context);
        }
    }
}

impl Download {
    pub(super) fn new(shared: Arc<Shared>, placement: Place) -> Self {
        Self { shared, placement, runs: BTreeMap::new(), failed: Vec::new(), last_id: 0 }
    }

    pub(super) fn zone(&self, ask: &Ask) -> &Arc<Zone> {
        self.shared.cluster.local.zone(&ask.site)
    }

    pub(super) fn add(&mut self, run: Run) -> RunId {
        self.last_id += 1;
        self.runs.insert(self.last_id, run);
        self.last_id
    }

    /// Stops if idle. Failures go out after that, so that nobody who has heard one finds the download running.
    fn end_turn(&mut self, context: &mut Context<Self>) {
        if self.runs.is_empty() && context.state().alive() {
            self.shared.running.remove(&self.placement);
            context.stop();
        }
        self.failed.drain(..).for_each(|(mut run, failure)| run.fail(&failure));
    }

    pub(super) fn advance(&mut self, id: RunId, event: Event, context: &mut Context<Self>) {
        let Some(run) = self.runs.get_mut(&id) else { return };
        let effect;
        (run.machine, effect) = run.machine.step(event);
        self.perform(id, effect, context);
    }

    /// Runs `work` beside the mailbox, and hands its result to `then`.
    fn spawn<T: 'static>(
        &self,
        context: &mut Context<Self>,
        work: impl Future<Output = T> + 'static,
        then: impl FnOnce(&mut Self, T, &mut Context<Self>) + 'static,
    ) {
        context.spawn(work.into_actor(self).map(|result, download, context| {
            then(download, result, context);
            download.end_turn(context);
        }));
    }

    pub(super) fn perform(&mut self, id: RunId, effect: Effect, context: &mut Context<Self>) {
        let Some(run) = self.runs.get_mut(&id) else { return };
        let cluster = self.shared.cluster.clone();
        let gauge = cluster.local.metrics.downloads.with_label_values(&[run.machine.state.name()]);
        gauge.inc();
        run.gauge.replace(gauge).inspect(|before| before.dec());

        match effect {
            Effect::AskPeers => {
                let mut fetch = run.fetch(&cluster.local.budget);
                let links = peers::holders(&cluster, &run.site, &fetch);
                if links.is_empty() {
                    return self.advance(id, Event::NoPeerHasIt, context);
                }
                run.trace = cluster.local.trace("ask peers", SpanKind::Client, &mut fetch.request);
                let asking = peers::ask(cluster, run.site.clone(), links, fetch);
                self.spawn(context, asking, move |download, found, context| match found {
                    Some((reply, result)) => {
                        download.answered(id, Answer::Shared(reply), (Tier::Peer, result), context)
                    }
                    None => download.advance(id, Event::NoPeerHasIt, context),
                });
            }
            Effect::AwaitSlot => self.await_slot(id, context),
            Effect::AskOrigins => {
                // A reload may have changed the origins since the reader began.
                let sites = cluster.local.sites.load();
                let site = sites.named(&run.site.name).filter(|site| site.space == run.site.space).unwrap_or(&run.site);
                let (source, mut fetch) = (site.source.clone(), run.fetch(&cluster.local.budget));
                run.trace = cluster.local.trace("fetch from origin", SpanKind::Client, &mut fetch.request);
                if let Some((span, bytes)) = run.trace.as_mut().zip(fetch.span.as_ref()) {
                    span.set("ringside.bytes", format!("{}-{}", bytes.start, bytes.end - 1));
                }
                let fetching = source.fetch(fetch);
                self.spawn(context, fetching, move |download, answer, context| match answer {
                    Ok(answer) => download.answered(id, answer, super::arrival::FROM_ORIGIN, context),
                    Err(failure) => download.advance(id, Event::Failed(failure), context),
                });
            }
            Effect::FillNextChunk => self.fill_next_chunk(id, context),
            Effect::Finish => drop(self.runs.remove(&id)),
            Effect::GiveUp(failure) => {
                if let Some(meta) = run.meta().filter(|meta| {
                    failure.kind == FailureKind::Changed && !cluster.local.store.tombstones().is_superseded(meta)
                }) {
                    // Before the readers hear, so that their next request finds the new version.
                    cluster.supersede(meta);
                }
                tracing::debug!("gave up a download of {:?}: {failure}", run.request.key);
                self.failed.extend(self.runs.remove(&id).map(|run| (run, failure)));
            }
            Effect::Ignore => {}
        }
    }

    fn await_slot(&mut self, id: RunId, context: &mut Context<Self>) {
        let Some(run) = self.runs.get_mut(&id) else { return };
        run.slot = None;
        let site = run.site.clone();
        let busy = || Failure::new(FailureKind::Overloaded, "too many downloads are waiting for this site's origins");
        let waiting = async move {
            let _place = site.download_queue.try_acquire().map_err(|_| busy())?;
            let slot = timeout(site.settings.origin_timeout.0, site.download_slots.clone().acquire_owned()).await;
            slot.ok().and_then(Result::ok).ok_or_else(busy)
        };
        self.spawn(context, waiting, move |download, slot, context| {
            let event = match (download.runs.get_mut(&id), slot) {
                (Some(run), Ok(slot)) if run.is_wanted() => {
                    run.slot = Some(slot);
                    Event::SlotGranted
                }
                (_, Ok(_)) => Event::NothingLeft,
                (_, Err(failure)) => Event::Failed(failure),
            };
            download.advance(id, event, context);
        });
    }

    /// Lets a stream that waits for a reader go on.
    pub(super) fn wake(&mut self, id: RunId, context: &mut Context<Self>) {
        if self.runs.get(&id).is_some_and(|run| run.feed.is_some()) {
            self.fill_next_chunk(id, context);
        }
    }

    fn fill_next_chunk(&mut self, id: RunId, context: &mut Context<Self>) {
        let Some(run) = self.runs.get_mut(&id) else { return };
        let Some(meta) = run.meta().cloned() else { return };
        let next = match &run.stream {
            None => run.chunks.keys().next().copied(),
            Some(stream) => Some(stream.next),
        };
        // Read-ahead that did not know the length may have claimed chunks beyond the end.
        let next = next.filter(|&next| run.size.len(next, meta.length) > 0);
        let Some(index) = next else { return self.advance(id, Event::NothingLeft, context) };

        if let Some(stream) = run.stream.as_ref().filter(|_| run.chunks.is_empty()) {
            // Without a reader it goes on to the end if that is near, or if a part would be useless.
            let is_near = meta.length.unwrap_or(run.size.start(index) + 1) <= self.shared.read_ahead;
            if stream.is_unstored || !(is_near || !meta.version.resumable && meta.length.is_some()) {
                run.slot = None;
                let idle = if meta.version.resumable { STREAM_IDLE } else { IRREPLACEABLE_STREAM_IDLE };
                return self.spawn(context, tokio::time::sleep(idle), move |download, (), context| {
                    let is_still_idle = |run: &Run| {
                        run.feed.is_some() && run.stream.as_ref().is_some_and(|stream| stream.next == index)
                    };
                    if download.runs.get(&id).is_some_and(is_still_idle) {
                        download.advance(id, Event::NothingLeft, context);
                    }
                });
            }
        }

        let Some(feed) = run.feed.take() else { return };
        let memory_timeout = if run.stream.is_some() && index > 0 { STREAM_IDLE } else { Budget::TIMEOUT };
        let fill =
            Fill { shared: self.shared.clone(), site: run.site.clone(), meta, chunk: run.claim(index), memory_timeout };
        self.spawn(context, fill.run(feed), move |download, filled, context| {
            if let Some(event) = download.note_filled(id, index, filled) {
                download.advance(id, event, context);
            }
        });
    }

    fn note_filled(&mut self, id: RunId, index: u32, filled: Result<FilledChunk, Setback>) -> Option<Event> {
        let run = self.runs.get_mut(&id)?;
        Some(match filled {
            Ok(FilledChunk { feed, meta, stored }) => {
                run.chunks.remove(&index);
                if let Some(stream) = &mut run.stream {
                    (stream.next, stream.is_unstored) = (index + 1, !stored);
                    // An endless reply must not pin the whole zone.
                    let is_bounded = meta.length.is_some() || run.size.start(index) < self.shared.read_ahead;
                    let chunk = self.shared.cluster.local.zone(&run.site).chunk(&meta, index);
                    chunk.filter(|_| !meta.version.resumable && is_bounded).inspect(|chunk| stream.pins.add(chunk));
                }
                (run.feed, run.known) = (Some(feed), crate::site::Known::Version(meta));
                Event::ChunkFilled
            }
            Err(Setback::Lost { gave_bytes, failure }) => {
                // The next source may have ranges, and then the claims say what to ask for.
                run.stream = None;
                if run
                    .site
                    .source
                    .catalogue()
                    .zip(run.meta())
                    .is_some_and(|(catalogue, meta)| catalogue.is_disputed(meta))
                {
                    run.chunks.get(&index).inspect(|chunk| chunk.restart());
                }
                Event::SourceLost { gave_bytes, resumable: run.meta()?.version.resumable, failure }
            }
            Err(Setback::Fatal(failure)) => Event::Failed(failure),
        })
    }
}
