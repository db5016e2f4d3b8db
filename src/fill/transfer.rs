//! What one fetch holds while it runs, and the tasks that do its waiting, one at a time.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{
    sync::OwnedSemaphorePermit,
    task::{self, AbortHandle, JoinHandle},
    time::Instant,
};

use super::{
    Shared,
    feed::{ChunkFill, Feed, FilledChunk, Setback},
    growing::GrowingChunk,
    route::Source,
    state::{Event, Fetch, FetchId},
};
use crate::{
    object::{Failure, FailureKind, Want},
    peer::{PeerKey, wire::Mode},
    store::Pins,
    telemetry::{Span, SpanKind},
    upstream::{Answer, PeerUpstream, Reply, Upstream, UpstreamRequest, origins::OriginId},
};

#[derive(Default)]
pub(super) struct Transfer {
    /// Claimed and not yet complete.
    pub chunks: BTreeMap<u32, Arc<GrowingChunk>>,
    /// What a stream that cannot be resumed has brought so far.
    pins: Option<Pins>,
    pub began: Option<Instant>,
    task: Option<AbortHandle>,
    /// Here between chunks, and while the fetch is paused.
    feed: Option<Feed>,
    slot: Option<OwnedSemaphorePermit>,
    last_origin: Option<OriginId>,
    trace: Option<Span>,
}

pub enum Done {
    Slot(Result<OwnedSemaphorePermit, Failure>),
    Answer(Result<Answer, Failure>),
    Chunk(u32, Result<FilledChunk, Setback>),
    Idle,
}

impl Transfer {
    pub fn claim(&mut self, index: u32) -> Arc<GrowingChunk> {
        self.chunks.entry(index).or_insert_with(|| GrowingChunk::new(index)).clone()
    }

    pub fn pins(&mut self) -> Pins {
        self.pins.get_or_insert_default().clone()
    }

    /// What the fetch has yet to bring, from the byte that it has reached.
    pub fn remaining(&self, fetch: &Fetch) -> Range<u64> {
        let size = fetch.asker.backend.zone().chunk_size();
        let filled = self.chunks.get(&fetch.chunks.start).and_then(|chunk| chunk.filled()).unwrap_or(0);
        let length = fetch.meta().and_then(|meta| meta.length).unwrap_or(u64::MAX);
        size.start(fetch.chunks.start) + filled..size.start(fetch.chunks.end).min(length)
    }

    pub fn run(&mut self, task: JoinHandle<()>) {
        self.began.get_or_insert_with(Instant::now);
        self.task.replace(task.abort_handle()).inspect(|last| last.abort());
    }

    pub fn await_slot(&mut self, fetch: &Fetch) -> impl Future<Output = Done> + use<> {
        self.slot = None;
        let backend = fetch.asker.backend.clone();
        async move { Done::Slot(backend.take_slot().await) }
    }

    pub fn ask(&mut self, shared: &Shared, fetch: &Fetch, source: Source) -> impl Future<Output = Done> + use<> {
        let bytes = Some(self.remaining(fetch)).filter(|bytes| !bytes.is_empty());
        let mut request = UpstreamRequest {
            request: fetch.asker.request.clone(),
            want: fetch.want.or(bytes.map(Want::from)).unwrap_or(Want::Head),
            known: fetch.known.clone(),
            purge_vector: fetch.purge_vector.clone(),
            avoid: self.last_origin,
            budget: shared.parts.budget.clone(),
        };
        let (step, upstream) = match source {
            Source::Owner(key) => ("ask owner", peer(shared, fetch, key, Mode::Fill)),
            Source::Holder(key) => ("ask peers", peer(shared, fetch, key, Mode::CachedOnly)),
            Source::Origin => ("fetch from origin", Some(fetch.asker.backend.origin())),
        };
        self.trace =
            shared.parts.tracer.as_ref().and_then(|tracer| tracer.step(step, SpanKind::Client, &mut request.request));
        if let Some(span) = &mut self.trace {
            let view = shared.parts.membership.view();
            match (source.peer().and_then(|key| view.peer(key)), request.span()) {
                (Some(peer), _) => span.set("network.peer.address", peer.member.address.to_string()),
                (None, Some(bytes)) => span.set("ringside.bytes", format!("{}-{}", bytes.start, bytes.end - 1)),
                (None, None) => {}
            }
        }
        async { upstream.ok_or_else(Failure::not_cached)?.fetch(request).await }.map(Done::Answer)
    }

    pub fn attach(&mut self, reply: Reply) {
        self.last_origin = reply.origin.or(self.last_origin);
        self.feed = Some(Feed::new(reply));
    }

    pub fn fill(&mut self, shared: &Arc<Shared>, fetch: &Fetch, index: u32) -> impl Future<Output = Done> + use<> {
        let (chunk, pins, backend) = (self.claim(index), self.pins(), fetch.asker.backend.clone());
        let (shared, source, is_stream) = (shared.clone(), fetch.source, fetch.is_stream);
        let fill =
            fetch.meta().cloned().map(|meta| ChunkFill { shared, backend, meta, chunk, source, is_stream, pins });
        let ready = fill.zip(self.feed.take()).ok_or_else(|| Setback::Fatal(Failure::not_cached()));
        async { ready.map(|(fill, feed)| fill.run(feed))?.await }.map(move |filled| Done::Chunk(index, filled))
    }

    /// A reply that waits for its readers keeps nobody else from the origin.
    pub fn pause(&mut self, idle: Duration) -> impl Future<Output = Done> + use<> {
        self.slot = None;
        tokio::time::sleep(idle).map(|()| Done::Idle)
    }

    /// Returns whether `task` was the present one, and not one that was cancelled too late.
    pub fn end_task(&mut self, task: task::Id) -> bool {
        self.task.take_if(|present| present.id() == task).is_some()
    }

    /// Takes what a task has left, and puts its outcome as the coordinator's next event.
    pub fn conclude(&mut self, id: FetchId, done: Done) -> Event {
        if let (Some(span), Done::Answer(Err(failure)) | Done::Chunk(_, Err(Setback::Lost { failure, .. }))) =
            (&mut self.trace, &done)
            && failure.kind != FailureKind::NotCached
        {
            span.fail(failure);
        }
        match done {
            Done::Slot(Ok(slot)) => {
                self.slot = Some(slot);
                Event::SlotGranted(id)
            }
            Done::Answer(Ok(answer)) => Event::Answered(id, answer),
            Done::Answer(Err(failure)) if failure.kind != FailureKind::Overloaded => Event::Refused(id, failure),
            Done::Chunk(index, Ok(FilledChunk { feed, meta, is_stored })) => {
                self.chunks.remove(&index);
                self.feed = Some(feed);
                Event::ChunkFilled { id, meta, is_stored }
            }
            Done::Chunk(_, Err(Setback::Lost { gave_bytes, failure })) => Event::SourceLost { id, gave_bytes, failure },
            Done::Slot(Err(failure)) | Done::Answer(Err(failure)) | Done::Chunk(_, Err(Setback::Fatal(failure))) => {
                Event::Failed(id, failure)
            }
            Done::Idle => Event::IdleTimeout(id),
        }
    }

    pub fn fail(&mut self, failure: &Failure) {
        std::mem::take(&mut self.chunks).values().for_each(|chunk| chunk.fail(failure));
    }
}

/// Even when the node stops, nobody is left waiting for a chunk.
impl Drop for Transfer {
    fn drop(&mut self) {
        self.task.iter().for_each(AbortHandle::abort);
        self.chunks.values().for_each(|chunk| chunk.fail(&Failure::stopping()));
    }
}

fn peer(shared: &Shared, fetch: &Fetch, key: PeerKey, mode: Mode) -> Option<Arc<dyn Upstream>> {
    let (parts, space) = (&shared.parts, &fetch.asker.backend.space);
    Some(Arc::new(PeerUpstream {
        link: parts.membership.nearest_link(parts.membership.view().peer(key)?)?,
        site: space.site.clone(),
        mode,
        hedge_after: parts.membership.hedge_after(),
        // Chunks that readers have claimed must come whole.
        may_shorten: fetch.is_relay() && !(fetch.keeps && fetch.meta().is_some()),
        is_relay: fetch.is_relay(),
        keeps: fetch.keeps,
        zone: space.zone.clone(),
        inflow: parts.membership.inflow_from(key),
    }))
}
