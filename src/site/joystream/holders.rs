//! Finds the storage nodes that hold an object, and keeps track of how fast they all answer.

use std::{sync::Arc, time::Duration};

use futures_util::{Stream, StreamExt, stream};
use tokio::time::Instant;
use url::Url;

use super::{Asset, Joystream, dispute::Record};
use crate::{
    object::{Failure, FailureKind, Headers},
    upstream::{
        Response,
        judge::{Conduct, Form, Unfit, judge_sized},
        origins::{Origin, OriginId},
    },
};

const AT_ONCE: usize = 10;
/// How long the nodes that are as good as the best have the race to themselves.
const HEAD_START: Duration = Duration::from_millis(200);
const MAX_REDIRECTS: usize = 5;

impl Joystream {
    /// The nodes that confirm that they hold the object, first to answer first, or why one did not.
    ///
    /// The node that it last came from is taken at its word, and the race begins only if that fails.
    /// Suspects, and the node that has just failed, are asked only when the others have been.
    pub(super) fn holders<'a>(
        &'a self,
        asset: &'a Asset,
        size: u64,
        dispute: &Record,
        avoid: Option<OriginId>,
    ) -> impl Stream<Item = Result<Arc<Origin>, Failure>> + use<'a> {
        let mut ranked = self.origins.rank(&asset.endpoints, asset.id);
        ranked.retain(|origin| !dispute.refuted.contains(&origin.id));
        let last = self.sources.get_within(&asset.id, self.settings.lookup_ttl.0).filter(|&last| Some(last) != avoid);
        let last = ranked.extract_if(.., |origin| Some(origin.id) == last).next();
        let avoided = ranked.extract_if(.., |origin| Some(origin.id) == avoid).collect();
        let suspects = ranked.extract_if(.., |origin| dispute.suspects.contains(&origin.id)).collect();

        let race = |origins: Vec<Arc<Origin>>| {
            let now = Instant::now();
            let best = origins.first().map(|origin| origin.standing(now));
            let racer = |origin: Arc<Origin>| self.confirm(Some(origin.standing(now)) > best, origin, asset.id, size);
            stream::iter(origins.into_iter().map(racer).collect::<Vec<_>>()).buffer_unordered(AT_ONCE)
        };
        stream::iter(last.map(Ok)).chain(race(ranked)).chain(race(suspects)).chain(race(avoided))
    }

    async fn confirm(
        &self,
        is_handicapped: bool,
        origin: Arc<Origin>,
        id: u64,
        size: u64,
    ) -> Result<Arc<Origin>, Failure> {
        if is_handicapped {
            tokio::time::sleep(HEAD_START).await;
        }
        let response = self.ask_for_file(&origin, "HEAD", id, &Headers::default()).await?;
        let wrong_size = "a storage node's file is not of the object's size";
        judge_sized(&Form::Head, size, response.head()).map_err(|unfit| rejected(&origin, id, unfit, wrong_size))?;
        Ok(origin)
    }

    /// Follows redirects. The client checks the address of each.
    pub(super) async fn ask_for_file(
        &self,
        origin: &Origin,
        method: &str,
        id: u64,
        headers: &Headers,
    ) -> Result<Response, Failure> {
        let mut url = format!("{}/api/v1/files/{id}", origin.url);
        for _ in 0..=MAX_REDIRECTS {
            self.metrics.origin_requests.inc();
            let response = self.client.read(origin, method, &url, headers, id).await?;
            let next = response.redirect().and_then(|location| Url::parse(&url).ok()?.join(location).ok());
            match next.filter(|next| matches!(next.scheme(), "http" | "https")) {
                Some(next) => url = next.into(),
                None => return Ok(response),
            }
        }
        Err(Failure::new(FailureKind::BadReply, "a storage node redirects too many times"))
    }

    /// If the squid cannot list them, the nodes that are known already are probed.
    pub(super) async fn probe_storage_nodes(&self) {
        match self.squid.storage_nodes().await {
            Ok(listed) if !listed.is_empty() => self.origins.relist(&listed),
            Ok(_) => {}
            Err(failure) => tracing::warn!("cannot list the storage nodes: {failure}"),
        }
        stream::iter(self.origins.all()).for_each_concurrent(AT_ONCE, |origin| self.probe(origin)).await;
    }

    async fn probe(&self, origin: Arc<Origin>) {
        self.client.probe(&origin, &format!("{}/api/v1/version", origin.url), &Headers::default(), 500).await;
    }
}

/// Records the judge's finding against `origin`, and puts it in words.
pub fn rejected(
    origin: &Origin,
    object: u64,
    (unfit, conduct): (Unfit, Conduct),
    wrong_extent: &'static str,
) -> Failure {
    let failure = match unfit {
        Unfit::Status(status) => Failure::new(FailureKind::BadReply, format!("a storage node answered {status}")),
        Unfit::Extent => Failure::new(FailureKind::BadReply, wrong_extent),
    };
    conduct.record(origin, object, &failure);
    failure
}
