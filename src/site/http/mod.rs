//! The `http` kind of site: any HTTP origin, cached by RFC 9111.

mod continuation;
mod fetch;
mod forward;
pub mod live;
pub mod playlist;
mod quirks;
mod rules;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use forward::{Forwarder, Received};
use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use quirks::Quirks;
use rules::Rules;

use super::{Passed, PassedReply, Source};
use crate::{
    cluster::Purger,
    config::{CommonSettings, ConfigError, HttpSiteSettings},
    object::{Failure, FailureKind, Headers},
    recent::Recent,
    telemetry::Metrics,
    upstream::{
        Answer, Client, Entrance, ReadRules, Response, Tcp, Upstream, UpstreamRequest, freshness,
        judge::{Conduct, restricted},
        origins::{Origin, Origins},
        transport::Transport,
    },
};

const PROBES_AT_ONCE: usize = 10;

pub struct HttpSource {
    common: CommonSettings,
    pub settings: HttpSiteSettings,
    origins: Origins,
    client: Client,
    pub rules: Rules,
    reading: ReadRules,
    quirks: Quirks,
    /// Tells the members what a playlist lists. Absent while a config is only checked.
    purger: Option<Arc<Purger>>,
    /// The playlists that the log has named lately.
    complaints: Recent<u32, ()>,
    has_playlists: AtomicBool,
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
        let transport = Tcp::new(common, settings.pool.origins.iter().chain(&settings.replies.redirect_origins))
            .and_then(|tcp| Entrance::over(Arc::new(tcp), common, &settings.pool, &settings.replies))
            .map_err(|error| ConfigError::at(&format!("sites.{name}.origin_ca_file"), error))?;
        Ok(Self::over(transport, common, settings, previous, metrics))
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
            rules: Rules::new(settings),
            purger: None,
            has_playlists: AtomicBool::new(false),
            complaints: Recent::new(1024),
            reading: ReadRules::new(&settings.replies, settings.pool.origins.iter().map(|url| url.0.clone())),
            quirks: Quirks::default(),
            metrics,
        }
    }

    pub fn with_purger(self, purger: Option<Arc<Purger>>) -> Self {
        Self { purger, ..self }
    }

    /// Sees each reply that came from elsewhere than this node's store.
    pub fn note_fetched(&self, target: &str) {
        if playlist::is_named_so(target) {
            self.has_playlists.store(true, Relaxed);
        }
    }

    /// Whether a member of the first release would give its objects other lifetimes.
    pub fn needs_version_2(&self) -> bool {
        !self.settings.rules.is_empty() || self.has_playlists.load(Relaxed)
    }

    /// Forwards a request that the cache has no part in.
    pub async fn pass(&self, Passed { method, target, request, upload }: Passed) -> Result<PassedReply, Failure> {
        let mut forwarder = Forwarder::new(self, &request, &target, None)?;
        let mut best = Err(Failure::new(FailureKind::Unreachable, "no origin is eligible"));
        // Only a request that changes nothing may be seen by two origins.
        let may_repeat = matches!(&*method, "GET" | "HEAD") && upload.is_none();
        while let Some(origin) = forwarder.next_origin() {
            match forwarder.send(&origin, &method, &Headers::default(), upload.clone()).await {
                Ok(Received { response, .. }) => {
                    let reply = self.passed(response, &target, &request.headers, origin, forwarder.object());
                    if !may_repeat || !Failure::is_passing_status(reply.status) && reply.status != 404 {
                        return Ok(reply);
                    }
                    // A mirror that is busy may have what another lacks.
                    if reply.status != 404 || best.is_err() {
                        best = Ok(reply);
                    }
                }
                Err(no_reply) if no_reply.sent && !may_repeat => return Err(no_reply.failure),
                Err(no_reply) => best = best.or(Err(no_reply.failure)),
            }
        }
        best
    }

    fn passed(
        &self,
        response: Response,
        target: &str,
        request: &Headers,
        origin: Arc<Origin>,
        object: u64,
    ) -> PassedReply {
        let Response { status, length, timing, .. } = response;
        // These answer the client's range or condition, and say what the object's own reply would.
        let (whole, lifetimes) =
            (if matches!(status, 206 | 304) { 200 } else { status }, &self.rules.lifetimes(target));
        let headers = restricted(response.headers.clone(), whole, response.head(), request, lifetimes);
        let refusal =
            freshness::Exchange { request, status: whole, reply: &headers, timing }.freshness(lifetimes).err();
        let refusal = (!self.rules.may_cache(target))
            .then_some(freshness::Uncacheable { reason: "rule", is_lasting: true })
            .or(refusal);
        let body = if Failure::is_passing_status(status) {
            Conduct::Failed.record(&origin, object, format_args!("it answered {status}"));
            self.client.stream_unjudged(response.body, origin, object, &self.metrics)
        } else {
            self.client.stream(response.body, origin, object, None, &self.metrics)
        };
        PassedReply { status, headers: headers.end_to_end(&["content-length"]), length, body, refusal }
    }

    async fn probe(&self, origin: Arc<Origin>, path: &str) {
        let headers = self.settings.origin_host.iter().map(|host| ("host", host)).collect();
        self.client.probe(&origin, &format!("{}{path}", origin.url), &headers, 400).await;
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
            tokio::join!(self.origins.keep_refreshed(), self.client.maintain(), probing);
        })
    }

    fn origins(&self) -> &Origins {
        &self.origins
    }
}

#[cfg(test)]
mod tests;
