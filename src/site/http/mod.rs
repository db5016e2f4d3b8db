//! The `http` kind of site: any HTTP origin, cached by RFC 9111.

mod fetch;
mod forward;
mod interpret;

use std::{sync::Arc, time::Instant};

pub use fetch::exactly;
use forward::{Forwarder, Received};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
pub use interpret::content_range;

use super::{Answer, Fetch, Passed, PassedReply, Source};
use crate::{
    clock,
    config::{ConfigError, SiteSettings},
    object::{Failure, FailureKind, Headers},
    telemetry::Metrics,
    upstream::{
        Client, freshness,
        origins::{Event, Origin, Origins},
    },
};

const PROBES_AT_ONCE: usize = 10;

pub struct HttpSource {
    settings: SiteSettings,
    origins: Origins,
    client: Client,
    metrics: Arc<Metrics>,
}

impl HttpSource {
    pub fn new(
        name: &str,
        settings: &SiteSettings,
        previous: Option<&Origins>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, ConfigError> {
        let client =
            Client::new(settings).map_err(|error| ConfigError::at(&format!("sites.{name}.origin_ca_file"), error))?;
        Ok(Self { settings: settings.clone(), origins: Origins::new(settings, previous), client, metrics })
    }

    /// Forwards a request that the cache has no part in.
    pub async fn pass(&self, Passed { method, target, request, upload }: Passed) -> Result<PassedReply, Failure> {
        let mut upstream = Forwarder::new(self, &request, &target, None)?;
        let mut failure = Failure::new(FailureKind::Unreachable, "no origin is eligible");
        while let Some(origin) = upstream.next_origin() {
            match upstream.send(&origin, &method, &Headers::default(), upload.clone()).await {
                Ok(Received { response, sent_ms, .. }) => {
                    let status = if response.status == 206 { 200 } else { response.status };
                    let exchange = freshness::Exchange {
                        request: &request.headers,
                        status,
                        reply: &response.headers,
                        sent_ms,
                        received_ms: clock::unix_millis(),
                    };
                    return Ok(PassedReply {
                        shareable: exchange.freshness(&self.settings).is_ok(),
                        status: response.status,
                        headers: response.headers.end_to_end(&["content-length"]),
                        length: response.length,
                        body: self.client.stream(response.body, origin, upstream.object(), None, &self.metrics),
                    });
                }
                // Only a request that changes nothing may be seen by two origins.
                Err(no_reply) if no_reply.sent && !(matches!(&*method, "GET" | "HEAD") && upload.is_none()) => {
                    return Err(no_reply.failure);
                }
                Err(no_reply) => failure = no_reply.failure,
            }
        }
        Err(failure)
    }

    async fn probe(&self, origin: Arc<Origin>, path: &str) {
        let headers = self.settings.origin_host.iter().map(|host| ("host", host)).collect();
        let began = Instant::now();
        origin.record(match self.client.send("GET", &format!("{}{path}", origin.url), &headers, None, 0).await {
            Ok(response) if response.status < 400 => Event::Checked(began.elapsed()),
            _ => Event::Unreachable,
        });
    }
}

impl Source for HttpSource {
    fn fetch(self: Arc<Self>, request: Fetch) -> BoxFuture<'static, Result<Answer, Failure>> {
        fetch::fetch(self, request).boxed()
    }

    fn maintain(self: Arc<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            let probing = async {
                while let Some(path) = &self.settings.probe_path {
                    stream::iter(self.origins.all())
                        .for_each_concurrent(PROBES_AT_ONCE, |origin| self.probe(origin, path))
                        .await;
                    tokio::time::sleep(self.settings.probe_interval().0).await;
                }
            };
            tokio::join!(self.origins.keep_refreshed(), probing);
        })
    }

    fn origins(&self) -> &Origins {
        &self.origins
    }
}
