//! The `http` kind of site: any HTTP origin, cached by RFC 9111.

mod fetch;
mod forward;

use std::sync::Arc;

use forward::{Forwarder, Received};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use tokio::time::Instant;

use super::{Passed, PassedReply, Source};
use crate::{
    config::{CommonSettings, ConfigError, HttpSiteSettings},
    object::{Failure, FailureKind, Headers},
    telemetry::Metrics,
    upstream::{
        Answer, Client, Tcp, Upstream, UpstreamRequest, freshness,
        origins::{Event, Origin, Origins},
        transport::Transport,
    },
};

const PROBES_AT_ONCE: usize = 10;

pub struct HttpSource {
    common: CommonSettings,
    pub settings: HttpSiteSettings,
    origins: Origins,
    client: Client,
    metrics: Arc<Metrics>,
}

impl HttpSource {
    pub fn new(
        name: &str,
        common: &CommonSettings,
        settings: &HttpSiteSettings,
        previous: Option<&Origins>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, ConfigError> {
        let tcp = Tcp::new(common, settings.pool.origins.iter().chain(&settings.redirect_origins))
            .map_err(|error| ConfigError::at(&format!("sites.{name}.origin_ca_file"), error))?;
        Ok(Self::over(Arc::new(tcp), common, settings, previous, metrics))
    }

    /// Reaches its origins through `transport` alone, so it opens no socket and reads no certificate.
    pub fn over(
        transport: Arc<dyn Transport>,
        common: &CommonSettings,
        settings: &HttpSiteSettings,
        previous: Option<&Origins>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            common: common.clone(),
            settings: settings.clone(),
            origins: Origins::new(common, &settings.pool, settings.probe_path.is_some(), previous),
            client: Client::over(transport, common),
            metrics,
        }
    }

    /// Forwards a request that the cache has no part in.
    pub async fn pass(&self, Passed { method, target, request, upload }: Passed) -> Result<PassedReply, Failure> {
        let mut forwarder = Forwarder::new(self, &request, &target, None)?;
        let mut failure = Failure::new(FailureKind::Unreachable, "no origin is eligible");
        while let Some(origin) = forwarder.next_origin() {
            match forwarder.send(&origin, &method, &Headers::default(), upload.clone()).await {
                Ok(Received { response, .. }) => {
                    let status = if response.status == 206 { 200 } else { response.status };
                    let exchange = freshness::Exchange {
                        request: &request.headers,
                        status,
                        reply: &response.headers,
                        timing: response.timing,
                    };
                    return Ok(PassedReply {
                        shareable: exchange.freshness(&self.settings.lifetimes).is_ok(),
                        status: response.status,
                        headers: response.headers.end_to_end(&["content-length"]),
                        length: response.length,
                        body: self.client.stream(response.body, origin, forwarder.object(), None, &self.metrics),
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

impl Upstream for HttpSource {
    fn fetch(self: Arc<Self>, request: UpstreamRequest) -> BoxFuture<'static, Result<Answer, Failure>> {
        fetch::fetch(self, request).boxed()
    }
}

impl Source for HttpSource {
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

#[cfg(test)]
mod tests;
