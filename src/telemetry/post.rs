//! A blocking HTTP POST, for a sink's own thread.

use std::{io, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::TokioExecutor,
};
use tokio::runtime::Runtime;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REPLY: usize = 4 << 20;

pub struct Poster {
    url: String,
    headers: Vec<(String, String)>,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    /// Made on the sink's thread: one may not be dropped inside another.
    runtime: Option<Runtime>,
    is_failing: bool,
}

impl Poster {
    pub fn new(url: String, ca_file: Option<&std::path::Path>, headers: Vec<(String, String)>) -> io::Result<Self> {
        let tls = crate::tls::client_config(ca_file, url.starts_with("https:"))?;
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().build();
        // The runtime runs only during a post, so it would not see an idle connection close.
        let client = Client::builder(TokioExecutor::new()).pool_max_idle_per_host(0).build(connector);
        Ok(Self { url, headers, client, runtime: None, is_failing: false })
    }

    /// The reply's body if it is a success. The first failure in a row is logged.
    pub fn post(&mut self, body: Vec<u8>) -> Option<Bytes> {
        let result = self.try_post(body);
        if let (Err(error), false) = (&result, self.is_failing) {
            tracing::warn!(
                "cannot deliver to {}: {}; dropping until it answers",
                self.url,
                crate::text::with_causes(&**error)
            );
        }
        self.is_failing = result.is_err();
        result.ok()
    }

    fn try_post(&mut self, body: Vec<u8>) -> Result<Bytes, Box<dyn std::error::Error + Send + Sync>> {
        let request = self
            .headers
            .iter()
            .fold(http::Request::post(&self.url), |request, (name, value)| request.header(name, value));
        let exchange = async {
            let (head, reply) = self.client.request(request.body(body.into())?).await?.into_parts();
            match head.status.is_success() {
                true => Ok(Limited::new(reply, MAX_REPLY).collect().await?.to_bytes()),
                false => Err(format!("it answered {}", head.status).into()),
            }
        };
        let runtime = match &mut self.runtime {
            Some(runtime) => runtime,
            none => none.insert(tokio::runtime::Builder::new_current_thread().enable_all().build()?),
        };
        runtime.block_on(async { tokio::time::timeout(TIMEOUT, exchange).await? })
    }
}
