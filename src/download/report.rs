//! What the running downloads are doing, for an operator.

use std::time::Duration;

use actix::{Context, Handler, Message, MessageResult};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::{Downloads, actor::Download, run::Run};
use crate::object::Name;

const MAX_REPORTED: usize = 100;
/// A download thread that is too busy to answer by then is left out.
const TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct RunReport {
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
    type Result = Vec<RunReport>;
}

impl Handler<Describe> for Download {
    type Result = MessageResult<Describe>;

    fn handle(&mut self, _: Describe, _: &mut Context<Self>) -> Self::Result {
        MessageResult(self.runs.values().take(MAX_REPORTED).map(describe).collect())
    }
}

fn describe(run: &Run) -> RunReport {
    RunReport {
        site: run.site.name.clone(),
        object: match run.request.key.name() {
            Name::Path(target) => format!("{:.200}", target.split('?').next().unwrap_or(target)),
            Name::Id(id) => id.to_string(),
            Name::Tile { level, row, column } => format!("{level}/{column}/{row}"),
        },
        state: run.machine.state.name().into(),
        from: if run.machine.state.is_at_peers() { "peers" } else { "origin" }.into(),
        length: run.meta().and_then(|meta| meta.length),
        bytes: run.remaining().map(|bytes| [bytes.start, bytes.end]),
        waiting: run.waiters.len(),
        age_ms: run.began.elapsed().as_millis() as u64,
    }
}

impl Downloads {
    /// How many objects are being downloaded, and the runs of some of them, oldest first.
    pub async fn report(&self) -> (usize, Vec<RunReport>) {
        let actors: Vec<_> = self.shared.running.iter().take(MAX_REPORTED).map(|actor| actor.clone()).collect();
        let answers = join_all(actors.iter().map(|actor| tokio::time::timeout(TIMEOUT, actor.send(Describe)))).await;
        let mut runs: Vec<_> = answers.into_iter().flatten().flatten().flatten().collect();
        runs.sort_by_key(|run| std::cmp::Reverse(run.age_ms));
        runs.truncate(MAX_REPORTED);
        (self.shared.running.len(), runs)
    }
}
