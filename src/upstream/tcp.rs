//! The transport of a real node: HTTP/1.1 over pooled TCP and TLS connections.

use std::{collections::BTreeMap, io, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, TryStreamExt, future::BoxFuture};
use http_body_util::{BodyExt, Either, Empty};
use hyper::body::Body as _;
use hyper_rustls::HttpsConnector;
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use parking_lot::RwLock;

use super::{
    MAX_BUFFER, Upload,
    guard::{self, Resolver},
    read_size,
    transport::{HttpBody, HttpRequest, HttpResponse, Transport, TransportError},
};
use crate::{
    config::{BaseUrl, CommonSettings},
    tls, worker,
};

/// How long an unused connection is kept.
const IDLE: Duration = Duration::from_secs(30);

const MIN_IDLE: usize = 16;

const MAX_HEAD: usize = 128 << 10;

type Connector = read_size::Connector<HttpsConnector<HttpConnector<Resolver>>>;
type Pool = legacy::Client<Connector, Either<Empty<Bytes>, Upload>>;

pub struct Tcp {
    builder: legacy::Builder,
    connector: Connector,
    /// By worker, since a connection is driven by the thread that opened it.
    pools: RwLock<BTreeMap<usize, Pool>>,
    public_only: bool,
}

impl Tcp {
    /// For `urls`, which the operator has named.
    pub fn new<'a>(settings: &CommonSettings, urls: impl IntoIterator<Item = &'a BaseUrl>) -> io::Result<Self> {
        let needs_tls = urls.into_iter().any(|url| url.0.scheme() == "https");
        Ok(Self::build(settings, tls::client_config(settings.origin_ca_file.as_deref(), needs_tls)?, false))
    }

    /// For URLs that anyone may have published.
    pub fn for_untrusted(settings: &CommonSettings, allow_private: bool) -> io::Result<Self> {
        let ca_file = settings.origin_ca_file.as_deref();
        let tls = tls::client_config(ca_file, true).or_else(|_| tls::client_config(ca_file, false))?;
        Ok(Self::build(settings, tls, !allow_private))
    }

    fn build(settings: &CommonSettings, tls: rustls::ClientConfig, public_only: bool) -> Self {
        let mut tcp = HttpConnector::new_with_resolver(Resolver { public_only });
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(settings.connect_timeout.0));

        let connector = hyper_rustls::HttpsConnectorBuilder::new()
            .with_tls_config(tls)
            .https_or_http()
            .enable_http1()
            .wrap_connector(tcp);
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        builder
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE)
            // Each worker has a pool, and an idle connection keeps its buffers.
            .pool_max_idle_per_host(settings.origin_connections.div_ceil(4).max(MIN_IDLE))
            .http1_max_buf_size(MAX_BUFFER);
        Self { builder, connector: read_size::Connector(connector), pools: RwLock::default(), public_only }
    }

    fn start(&self, request: HttpRequest) -> Result<legacy::ResponseFuture, TransportError> {
        let builder = http::Request::builder().method(&*request.method).uri(request.url);
        let builder = request.headers.iter().fold(builder, |builder, (name, value)| builder.header(name, value));
        let body = request.upload.map_or(Either::Left(Empty::new()), Either::Right);
        let request = builder.body(body).map_err(|error| TransportError::Invalid(error.to_string()))?;
        if self.public_only && guard::names_private_address(request.uri()) {
            return Err(TransportError::NotConnected(guard::REFUSAL, "its URL names that address".into()));
        }
        if let Some(pool) = self.pools.read().get(&worker::index()) {
            return Ok(pool.request(request));
        }
        let new = || self.builder.build(self.connector.clone());
        Ok(self.pools.write().entry(worker::index()).or_insert_with(new).request(request))
    }
}

impl Transport for Tcp {
    fn send(&self, request: HttpRequest) -> BoxFuture<'static, Result<HttpResponse, TransportError>> {
        let started = self.start(request);
        async move {
            let (head, body) = started?.await.map_err(classify)?.into_parts();
            if head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum::<usize>() > MAX_HEAD {
                return Err(TransportError::Broken);
            }
            let length = body.size_hint().exact();
            let pieces = body.into_data_stream().map_err(io::Error::other).boxed();
            Ok(HttpResponse {
                status: head.status.as_u16(),
                headers: head.headers.iter().collect(),
                body: HttpBody { length, pieces },
            })
        }
        .boxed()
    }
}

fn classify(error: legacy::Error) -> TransportError {
    let cause = crate::text::with_causes(&error);
    tracing::debug!("origin request failed: {cause}");
    let shown = match error.is_connect() {
        true if cause.contains(guard::REFUSAL) => guard::REFUSAL,
        true if cause.contains("certificate") => "the origin's certificate is not trusted",
        true => "the origin cannot be reached",
        false => return TransportError::Broken,
    };
    TransportError::NotConnected(shown, std::error::Error::source(&error).map_or(cause, crate::text::with_causes))
}
