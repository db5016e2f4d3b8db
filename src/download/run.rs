//! One run: neighbouring chunks that come from one request to a peer or an origin.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Instant};

use prometheus::IntGauge;
use tokio::sync::OwnedSemaphorePermit;

use super::{Ask, GrowingChunk, actor::Waiter, feed::Feed, machine::Machine};
use crate::{
    budget::Budget,
    object::{ChunkSize, Failure, FailureKind, ObjectMeta, PurgeVector, Request},
    site::{Fetch, Known, Site},
    store::Pins,
    telemetry::Span,
    upstream::origins::OriginId,
};

pub struct Run {
    pub machine: Machine,
    pub site: Arc<Site>,
    pub request: Arc<Request>,
    pub size: ChunkSize,
    pub purge_vector: PurgeVector,
    /// [`Known::Version`] from the moment that the metadata is known.
    pub known: Known,
    /// The chunks to ask for while the metadata is unknown; none to ask for the metadata alone.
    pub span: Range<u32>,
    /// Those who wait for the metadata. The first one caused the run.
    pub waiters: Vec<Waiter>,
    /// Whether others may wait on it.
    pub joinable: bool,
    /// Claimed and not yet complete.
    pub chunks: BTreeMap<u32, Arc<GrowingChunk>>,
    pub stream: Option<Stream>,
    /// Here between chunks, and while a stream waits for a reader.
    pub feed: Option<Feed>,
    pub slot: Option<OwnedSemaphorePermit>,
    pub last_origin: Option<OriginId>,
    /// Counts this run under its state.
    pub gauge: Option<IntGauge>,
    pub began: Instant,
    /// The present request to the origin or the peers, if it is traced.
    pub trace: Option<Span>,
}

/// A reply that holds the whole object, because the origin has no ranges or no validator. Later
/// chunks join it, and it moves at the pace of its fastest reader.
#[derive(Default)]
pub struct Stream {
    pub next: u32,
    /// Set when a chunk could not be stored; reading on without a reader is then pointless.
    pub is_unstored: bool,
    pub pins: Pins,
}

impl Run {
    pub fn new(machine: Machine, ask: &Ask, size: ChunkSize, known: Known, purge_vector: PurgeVector) -> Self {
        Self {
            machine,
            site: ask.site.clone(),
            request: ask.request.clone(),
            size,
            purge_vector,
            known,
            span: 0..0,
            waiters: Vec::new(),
            joinable: true,
            chunks: BTreeMap::new(),
            stream: None,
            feed: None,
            slot: None,
            last_origin: None,
            gauge: None,
            began: Instant::now(),
            trace: None,
        }
    }

    pub fn meta(&self) -> Option<&Arc<ObjectMeta>> {
        match &self.known {
            Known::Version(meta) => Some(meta),
            _ => None,
        }
    }

    pub fn claim(&mut self, index: u32) -> Arc<GrowingChunk> {
        self.chunks.entry(index).or_insert_with(|| GrowingChunk::new(index)).clone()
    }

    /// What is left, from the byte that has been reached.
    pub fn remaining(&self) -> Option<Range<u64>> {
        let span = match (self.meta(), self.chunks.first_key_value(), self.chunks.last_key_value()) {
            (Some(meta), Some((&first, chunk)), Some((&last, _))) => {
                let end = self.size.start(last) + self.size.len(last, meta.length);
                self.size.start(first) + chunk.filled().unwrap_or(0)..end
            }
            _ => self.size.start(self.span.start)..self.size.start(self.span.end),
        };
        Some(span).filter(|span| !span.is_empty())
    }

    pub fn fetch(&self, budget: &Arc<Budget>) -> Fetch {
        Fetch {
            request: self.request.clone(),
            span: self.remaining(),
            known: self.known.clone(),
            purge_vector: self.purge_vector.clone(),
            avoid: self.last_origin,
            budget: budget.clone(),
        }
    }

    pub fn is_wanted(&self) -> bool {
        self.waiters.iter().any(|waiter| !waiter.has_left())
            || self.chunks.values().any(|chunk| Arc::strong_count(chunk) > 1)
    }

    pub fn fail(&mut self, failure: &Failure) {
        self.trace.iter_mut().for_each(|span| span.fail(failure));
        std::mem::take(&mut self.chunks).values().for_each(|chunk| chunk.fail(failure));
        self.waiters.drain(..).for_each(|waiter| waiter.answer(Err(failure.clone())));
    }
}

/// However a run ends, nobody is left waiting on it.
impl Drop for Run {
    fn drop(&mut self) {
        self.gauge.iter().for_each(IntGauge::dec);
        if !self.chunks.is_empty() {
            self.fail(&Failure::new(FailureKind::Overloaded, "the download was given up"));
        }
    }
}
