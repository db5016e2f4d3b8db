//! What the running fetches are doing, for an operator.

use std::time::Duration;

use actix::{Context, Handler, Message, MessageResult};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::{Fills, actor::FillActor, route::Source, state::Fetch, transfer::Transfer};

const MAX_REPORTED: usize = 100;
/// An actor that is too busy to answer by then is left out.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct FetchReport {
    pub site: String,
    /// Without the query, which often holds a token.
    pub object: String,
    pub state: String,
    /// `peers` or `origin`.
    pub from: String,
    pub length: Option<u64>,
    /// The byte that it has reached, and where it ends; absent if only the metadata is wanted.
    pub bytes: Option<[u64; 2]>,
    pub waiting: usize,
    pub age_ms: u64,
}

struct Describe;

impl Message for Describe {
    type Result = Vec<FetchReport>;
}

impl Handler<Describe> for FillActor {
    type Result = MessageResult<Describe>;

    fn handle(&mut self, _: Describe, _: &mut Context<Self>) -> Self::Result {
        let reports = self.objects.values().flat_map(|object| {
            object.coordinator.fetches.iter().filter_map(|(id, fetch)| Some(describe(fetch, object.transfers.get(id)?)))
        });
        MessageResult(reports.take(MAX_REPORTED).collect())
    }
}

fn describe(fetch: &Fetch, transfer: &Transfer) -> FetchReport {
    FetchReport {
        site: fetch.asker.backend.space.site.to_string(),
        object: fetch.asker.request.key.shown(),
        state: fetch.state.name().into(),
        from: if fetch.source == Source::Origin { "origin" } else { "peers" }.into(),
        length: fetch.meta().and_then(|meta| meta.length),
        bytes: Some(transfer.remaining(fetch)).filter(|bytes| !bytes.is_empty()).map(|bytes| [bytes.start, bytes.end]),
        waiting: fetch.waiters.len(),
        age_ms: transfer.began.map_or(0, |began| began.elapsed().as_millis() as u64),
    }
}

impl Fills {
    /// How many objects are being fetched, and some of their fetches, oldest first.
    pub async fn report(&self) -> (usize, Vec<FetchReport>) {
        let answers =
            join_all(self.actors.iter().map(|actor| tokio::time::timeout(TIMEOUT, actor.send(Describe)))).await;
        let mut fetches: Vec<_> = answers.into_iter().flatten().flatten().flatten().collect();
        fetches.sort_by_key(|fetch| std::cmp::Reverse(fetch.age_ms));
        fetches.truncate(MAX_REPORTED);
        (self.shared.running.len(), fetches)
    }
}
