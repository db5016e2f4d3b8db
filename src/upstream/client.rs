//! One HTTP request to one origin: connections, deadlines and health.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Either, Empty};
use hyper::body::{Body as _, Incoming};
use hyper_rustls::HttpsConnector;
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use tokio::{sync::OwnedSemaphorePermit, time};

use super::{
    Upload,
    guard::{self, Resolver},
    origins::{Event, Origin},
};
use crate::{
    config::SiteSettings,
    object::{Failure, FailureKind, Headers},
    site::Body,
    telemetry::Metrics,
    tls,
};

/// How long an unused connection is kept.
const IDLE: Duration = Duration::from_secs(30);

/// Bounds a reply's head, and what one connection buffers outside the memory budget.
const READ_BUFFER: usize = 128 << 10;

type Hyper = legacy::Client<HttpsConnector<HttpConnector<Resolver>>, Either<Empty<Bytes>, Upload>>;

pub struct Client {
    hyper: Hyper,
    timeout: Duration,
    public_only: bool,
}

/// Why no reply came.
pub struct NoReply {
    pub failure: Failure,
    pub event: Option<Event>,
    /// Whether the origin may have seen the request.
    pub sent: bool,
}

/// A reply whose body has not been read.
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    /// The length of this body, or for a HEAD the length that a GET would have.
    pub length: Option<u64>,
    pub body: Incoming,
}

impl Response {
    pub fn redirect(&self) -> Option<&str> {
        self.headers.get("location").filter(|_| matches!(self.status, 301 | 302 | 303 | 307 | 308))
    }
}

impl Client {
    /// For the origins that `settings` names.
    pub fn new(settings: &SiteSettings) -> io::Result<Self> {
        let needs_tls = settings.origins.iter().chain(&settings.redirect_origins).any(|url| url.0.scheme() == "https");
        Ok(Self::build(settings, tls::client_config(settings.origin_ca_file.as_deref(), needs_tls)?, false))
    }

    /// For URLs that anyone may have published.
    pub fn for_strangers(settings: &SiteSettings) -> io::Result<Self> {
        let ca_file = settings.origin_ca_file.as_deref();
        let tls = tls::client_config(ca_file, true).or_else(|_| tls::client_config(ca_file, false))?;
        Ok(Self::build(settings, tls, !settings.allow_private_origins))
    }

    fn build(settings: &SiteSettings, tls: rustls::ClientConfig, public_only: bool) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(Resolver { public_only });
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(settings.connect_timeout.0));

        let connector = hyper_rustls::HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let hyper = legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE)
            .pool_max_idle_per_host(settings.origin_connections)
            .http1_max_buf_size(READ_BUFFER)
            .build(connector);
        Self { hyper, timeout: settings.origin_timeout.0, public_only }
    }

    /// Sends a request that changes nothing, and records against `origin` how that went.
    pub async fn read(
        &self,
        origin: &Origin,
        method: &str,
        url: &str,
        headers: &Headers,
        object: u64,
    ) -> Result<Response, Failure> {
        let mut retried = false;
        loop {
            let began = Instant::now();
            match self.send(method, url, headers, None, object).await {
                Ok(response) => {
                    origin.record(Event::Answered(began.elapsed()));
                    return Ok(response);
                }
                // An origin may close an idle connection just as it is used again.
                Err(error) if error.sent && error.failure.kind == FailureKind::Unreachable && !retried => {
                    retried = true
                }
                Err(NoReply { failure, event, .. }) => {
                    event.into_iter().for_each(|event| origin.record(event));
                    if failure.kind == FailureKind::Timeout {
                        origin.record(Event::TimedOut(began.elapsed()));
                    }
                    return Err(failure);
                }
            }
        }
    }

    /// `object` is a hash of what is asked for, which a failure is counted against.
    pub async fn send(
        &self,
        method: &str,
        url: &str,
        headers: &Headers,
        upload: Option<Upload>,
        object: u64,
    ) -> Result<Response, NoReply> {
        let request =
            headers.iter().fold(http::Request::builder().method(method).uri(url), |request, (name, value)| {
                request.header(name, value)
            });
        let body = upload.clone().map_or(Either::Left(Empty::new()), Either::Right);
        let request = request.body(body).map_err(|error| NoReply {
            failure: Failure::new(FailureKind::Status(400), format!("the request cannot be forwarded: {error}")),
            event: None,
            sent: false,
        })?;

        if self.public_only && guard::names_private_address(request.uri()) {
            return Err(unreachable(guard::REFUSAL, Some(Event::Unreachable), false));
        }
        let mut pending = self.hyper.request(request);
        let failed = Some(Event::Failed { object });
        let answer = loop {
            match time::timeout(self.timeout, &mut pending).await {
                Ok(answer) => break answer,
                Err(_) if upload.as_ref().is_some_and(Upload::has_moved) => {}
                Err(_) => return Err(NoReply { failure: stalled(), event: failed, sent: true }),
            }
        };
        let (head, body) = answer.map(http::Response::into_parts).map_err(|error| {
            let cause = crate::text::with_causes(&error);
            tracing::debug!("origin request failed: {cause}");
            match error.is_connect() {
                true if cause.contains(guard::REFUSAL) => unreachable(guard::REFUSAL, Some(Event::Unreachable), false),
                true if cause.contains("certificate") => {
                    unreachable("the origin's certificate is not trusted", Some(Event::Unreachable), false)
                }
                true => unreachable("the origin cannot be reached", Some(Event::Unreachable), false),
                // A client that breaks off its upload says nothing about the origin.
                false => unreachable(
                    "the origin closed the connection or sent no valid reply",
                    failed.filter(|_| upload.is_none()),
                    true,
                ),
            }
        })?;

        let headers: Headers = head.headers.iter().collect();
        let length = match method {
            "HEAD" => headers.get("content-length").and_then(|length| length.parse().ok()),
            _ => body.size_hint().exact(),
        };
        Ok(Response { status: head.status.as_u16(), headers, length, body })
    }

    /// Streams a body, and records against the origin how that ends.
    pub fn stream(
        &self,
        body: Incoming,
        origin: Arc<Origin>,
        object: u64,
        connection: Option<OwnedSemaphorePermit>,
        metrics: &Metrics,
    ) -> Body {
        if body.is_end_stream() {
            origin.record(Event::Transferred);
            return stream::empty().boxed();
        }
        Reading { is_judged: true, _connection: connection, ..self.reading(body, origin, object, metrics) }
            .into_stream()
    }

    /// Records only a failure, for a caller that must see the bytes to know whether they are any good.
    pub fn stream_unjudged(&self, body: Incoming, origin: Arc<Origin>, object: u64, metrics: &Metrics) -> Body {
        self.reading(body, origin, object, metrics).into_stream()
    }

    fn reading(&self, body: Incoming, origin: Arc<Origin>, object: u64, metrics: &Metrics) -> Reading {
        let received = metrics.origin_bytes.clone();
        Reading { body, origin, object, timeout: self.timeout, received, is_judged: false, _connection: None }
    }
}

struct Reading {
    body: Incoming,
    origin: Arc<Origin>,
    object: u64,
    timeout: Duration,
    received: prometheus::IntCounter,
    is_judged: bool,
    _connection: Option<OwnedSemaphorePermit>,
}

impl Reading {
    fn into_stream(self) -> Body {
        stream::try_unfold(self, |mut reading| async { Ok(reading.next().await?.map(|bytes| (bytes, reading))) })
            .boxed()
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        let began = Instant::now();
        let failure = loop {
            match time::timeout(self.timeout.saturating_sub(began.elapsed()), self.body.frame()).await {
                Ok(Some(Ok(frame))) => {
                    let Some(bytes) = frame.into_data().ok().filter(|bytes| !bytes.is_empty()) else { continue };
                    self.received.inc_by(bytes.len() as u64);
                    // A reader that knows the length does not ask again to see the end.
                    if self.is_judged && self.body.is_end_stream() {
                        self.origin.record(Event::Transferred);
                    }
                    return Ok(Some(bytes));
                }
                Ok(None) => {
                    if self.is_judged && self.body.size_hint().exact().is_none() {
                        self.origin.record(Event::Transferred);
                    }
                    return Ok(None);
                }
                Ok(Some(Err(_))) => break Failure::new(FailureKind::Unreachable, "the origin broke off its reply"),
                Err(_) => break stalled(),
            }
        };
        self.origin.record(Event::Failed { object: self.object });
        Err(failure)
    }
}

fn stalled() -> Failure {
    Failure::new(FailureKind::Timeout, "the origin stopped answering")
}

fn unreachable(detail: &str, event: Option<Event>, sent: bool) -> NoReply {
    NoReply { failure: Failure::new(FailureKind::Unreachable, detail), event, sent }
}
