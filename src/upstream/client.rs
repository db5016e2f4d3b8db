//! One HTTP request to one origin: deadlines, dates and health.

use std::{fmt, io, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{self, Instant},
};

use super::{
    Body, Tcp, Timing, Upload,
    judge::{Hop, ResponseHead},
    origins::{Event, Origin},
    transport::{HttpBody, HttpRequest, HttpResponse, Transport, TransportError},
};
use crate::{
    clock,
    config::{BaseUrl, CommonSettings},
    object::{Failure, FailureKind, Headers},
    telemetry::Metrics,
};

pub struct Client {
    transport: Arc<dyn Transport>,
    timeout: Duration,
}

/// Why no reply came.
pub struct NoReply {
    pub failure: Failure,
    pub event: Option<Event>,
    /// What only the operator is told.
    pub cause: Option<String>,
    /// Whether the origin may have seen the request.
    pub sent: bool,
}

impl NoReply {
    /// For a failure that says nothing of the origin's health.
    pub fn new(failure: Failure, sent: bool) -> Self {
        Self { failure, event: None, cause: None, sent }
    }

    pub fn record(&self, origin: &Origin) {
        self.event.into_iter().for_each(|event| origin.record_failure(event, self));
    }
}

impl fmt::Display for NoReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.failure.fmt(f)?;
        self.cause.iter().try_for_each(|cause| write!(f, ": {cause}"))
    }
}

/// A reply whose body has not been read.
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    /// The length of this body, or for a HEAD the length that a GET would have.
    pub length: Option<u64>,
    pub timing: Timing,
    pub body: HttpBody,
    pub hops: Vec<Hop>,
}

impl Response {
    pub fn head(&self) -> ResponseHead<'_> {
        ResponseHead {
            status: self.status,
            headers: &self.headers,
            length: self.length,
            timing: self.timing,
            hops: &self.hops,
        }
    }

    pub fn redirect(&self) -> Option<&str> {
        self.headers.get("location").filter(|_| matches!(self.status, 301 | 302 | 303 | 307 | 308))
    }
}

impl HttpBody {
    /// All of it, if that is at most `limit` bytes. The caller bounds the wait.
    pub async fn collect(mut self, limit: usize) -> io::Result<Bytes> {
        let mut bytes = BytesMut::new();
        while let Some(piece) = self.pieces.try_next().await? {
            if bytes.len() + piece.len() > limit {
                return Err(io::Error::other("the reply is too long"));
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes.freeze())
    }
}

impl Client {
    /// For one server that the operator has named.
    pub fn new(settings: &CommonSettings, url: &BaseUrl) -> io::Result<Self> {
        Ok(Self::over(Arc::new(Tcp::new(settings, [url])?), settings))
    }

    pub fn over(transport: Arc<dyn Transport>, settings: &CommonSettings) -> Self {
        Self { transport, timeout: settings.origin_timeout.0 }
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
                Err(no_reply) => {
                    no_reply.record(origin);
                    if no_reply.failure.kind == FailureKind::Timeout {
                        origin.record(Event::TimedOut(began.elapsed()));
                    }
                    return Err(no_reply.failure);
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
            HttpRequest { method: method.into(), url: url.into(), headers: headers.clone(), upload: upload.clone() };
        let requested_ms = clock::unix_millis();
        let mut pending = self.transport.send(request);
        let failed = Some(Event::Failed { object });
        let answer = loop {
            match time::timeout(self.timeout, &mut pending).await {
                Ok(answer) => break answer,
                Err(_) if upload.as_ref().is_some_and(Upload::has_moved) => {}
                Err(_) => return Err(NoReply { event: failed, ..NoReply::new(stalled(), true) }),
            }
        };
        let HttpResponse { status, headers, body } = answer.map_err(|error| match error {
            TransportError::Invalid(why) => NoReply::new(
                Failure::new(FailureKind::Status(400), format!("the request cannot be forwarded: {why}")),
                false,
            ),
            TransportError::NotConnected(why, cause) => {
                NoReply { event: Some(Event::Unreachable), cause: Some(cause), ..NoReply::new(unreachable(why), false) }
            }
            TransportError::Refused(status, cause) => {
                let failure = Failure::new(FailureKind::Status(status), "the origin refuses this cache the object");
                NoReply { event: failed, cause: Some(cause), ..NoReply::new(failure, true) }
            }
            // A client that breaks off its upload says nothing about the origin.
            TransportError::Broken => NoReply {
                event: failed.filter(|_| upload.is_none()),
                ..NoReply::new(unreachable("the origin closed the connection or sent no valid reply"), true)
            },
        })?;

        let length = match method {
            "HEAD" => headers.get("content-length").and_then(|length| length.parse().ok()),
            _ => body.length,
        };
        Ok(Response { status, headers, length, timing: Timing::since(requested_ms), body, hops: Vec::new() })
    }

    /// A small exchange with a service, all of it within `timeout`. The error is for the operator.
    pub async fn call(
        &self,
        method: &str,
        url: &str,
        headers: &Headers,
        upload: Option<Upload>,
        limit: usize,
        timeout: Duration,
    ) -> Result<(u16, Headers, Bytes), String> {
        let exchange = async {
            let response = self.send(method, url, headers, upload, 0).await;
            let response = response.map_err(|none| none.cause.unwrap_or_else(|| "no valid reply came".into()))?;
            let body = response.body.collect(limit).await.map_err(|error| error.to_string())?;
            Ok((response.status, response.headers, body))
        };
        time::timeout(timeout, exchange).await.unwrap_or_else(|_| Err("no reply came in time".into()))
    }

    pub async fn maintain(&self) {
        self.transport.maintain().await;
    }

    /// Records whether `origin` answers `url` with a status below `least_error`.
    pub async fn probe(&self, origin: &Origin, url: &str, headers: &Headers, least_error: u16) {
        let began = Instant::now();
        match self.send("GET", url, headers, None, 0).await {
            Ok(response) if response.status < least_error => origin.record(Event::Checked(began.elapsed())),
            Ok(response) => {
                origin.record_failure(Event::Unreachable, format!("it answered a probe with {}", response.status))
            }
            Err(no_reply) => origin.record_failure(Event::Unreachable, no_reply),
        }
    }

    /// Streams a body, and records against the origin how that ends.
    pub fn stream(
        &self,
        body: HttpBody,
        origin: Arc<Origin>,
        object: u64,
        connection: Option<OwnedSemaphorePermit>,
        metrics: &Metrics,
    ) -> Body {
        if body.length == Some(0) {
            origin.record(Event::Transferred);
            return stream::empty().boxed();
        }
        Reading { is_judged: true, _connection: connection, ..self.reading(body, origin, object, metrics) }
            .into_stream()
    }

    /// Records only a failure, for an error page, or a caller that must see the bytes to know whether they are any good.
    pub fn stream_unjudged(&self, body: HttpBody, origin: Arc<Origin>, object: u64, metrics: &Metrics) -> Body {
        self.reading(body, origin, object, metrics).into_stream()
    }

    fn reading(&self, body: HttpBody, origin: Arc<Origin>, object: u64, metrics: &Metrics) -> Reading {
        let received = metrics.origin_bytes.clone();
        Reading {
            left: body.length,
            body,
            origin,
            object,
            timeout: self.timeout,
            received,
            is_judged: false,
            _connection: None,
        }
    }
}

struct Reading {
    body: HttpBody,
    /// What the framing still promises.
    left: Option<u64>,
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
            let piece = time::timeout(self.timeout.saturating_sub(began.elapsed()), self.body.pieces.next()).await;
            match (piece, self.left) {
                (Ok(Some(Ok(bytes))), _) if bytes.is_empty() => {}
                (Ok(Some(Ok(bytes))), left) if left.is_none_or(|left| bytes.len() as u64 <= left) => {
                    self.received.inc_by(bytes.len() as u64);
                    self.left = left.map(|left| left - bytes.len() as u64);
                    // A reader that knows the length does not ask again to see the end.
                    if self.is_judged && self.left == Some(0) {
                        self.origin.record(Event::Transferred);
                    }
                    return Ok(Some(bytes));
                }
                (Ok(None), None | Some(0)) => {
                    if self.is_judged && self.left.is_none() {
                        self.origin.record(Event::Transferred);
                    }
                    return Ok(None);
                }
                (Ok(_), _) => break unreachable("the origin broke off its reply"),
                (Err(_), _) => break stalled(),
            }
        };
        self.origin.record_failure(Event::Failed { object: self.object }, &failure);
        Err(failure)
    }
}

fn stalled() -> Failure {
    Failure::new(FailureKind::Timeout, "the origin stopped answering")
}

fn unreachable(detail: &str) -> Failure {
    Failure::new(FailureKind::Unreachable, detail.to_owned())
}
