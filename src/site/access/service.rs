//! Asks the operator's own service about each request, as nginx's `auth_request` does.

use std::time::Duration;

use tokio::sync::Semaphore;

use super::{Admitted, MAX_REMEMBERED, Refusal, Trouble, Visit};
use crate::{
    config::{AccessSettings, BaseUrl, CommonSettings},
    object::Headers,
    recent::Recent,
    site::UNTRUSTED,
    upstream::Client,
};

/// These are about the object, and the service would take them for its own reply.
const OF_THE_OBJECT: [&str; 6] =
    ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];

/// Any other field may be what the service went by, so it goes no further.
const HARMLESS: [&str; 12] = [
    "accept",
    "accept-encoding",
    "accept-language",
    "content-encoding",
    "content-length",
    "content-type",
    "host",
    "origin",
    "traceparent",
    "user-agent",
    "via",
    "x-forwarded-proto",
];

const MAX_REPLY: usize = 1 << 20;

const UNAVAILABLE: Refusal = Refusal::Forbidden("access cannot be checked at present");

pub struct Service {
    client: Client,
    url: String,
    timeout: Duration,
    connections: Semaphore,
    reuse_for: Option<Duration>,
    /// By a hash of all that the service was told.
    admitted: Recent<[u8; 32], ()>,
    pub(super) failure: Trouble,
}

impl Service {
    pub fn new(site: &str, client: Client, url: &BaseUrl, settings: &AccessSettings, common: &CommonSettings) -> Self {
        Self {
            client,
            url: url.0.to_string(),
            timeout: common.origin_timeout.0,
            connections: Semaphore::new(common.origin_connections),
            reuse_for: settings.reuse_for.map(|period| period.0),
            admitted: Recent::new(MAX_REMEMBERED),
            failure: Trouble::new(site, "access service", url),
        }
    }

    pub async fn admit<'a>(&self, visit: &Visit<'a>) -> Result<Admitted<'a>, Refusal> {
        let own = [
            ("x-original-uri", visit.target),
            ("x-original-method", visit.method),
            ("x-forwarded-host", visit.authority),
            ("x-forwarded-for", &visit.client.to_string()),
        ];
        let told =
            visit.headers.end_to_end(&[&UNTRUSTED[..], &OF_THE_OBJECT].concat()).updated_by(&own.into_iter().collect());
        let hash = *blake3::hash(told.end_to_end(&["traceparent", "x-request-id"]).as_bytes()).as_bytes();
        if self.reuse_for.is_none_or(|time| self.admitted.get_within(&hash, time).is_none()) {
            self.ask(&told).await?;
            self.reuse_for.inspect(|_| self.admitted.set(hash, ()));
        }
        let is_kept = |name: &[u8]| {
            HARMLESS.iter().chain(&OF_THE_OBJECT).any(|kept| kept.as_bytes() == name)
                || name.starts_with(b"access-control-")
        };
        let headers = visit.headers.iter().filter(|(name, _)| is_kept(name)).collect();
        Ok(Admitted { target: visit.target_without(&["token"]), headers, link_token: None })
    }

    async fn ask(&self, told: &Headers) -> Result<(), Refusal> {
        let _connection =
            tokio::time::timeout(self.timeout, self.connections.acquire()).await.map_err(|_| UNAVAILABLE)?;
        let call = || self.client.call("GET", &self.url, told, None, MAX_REPLY, self.timeout);
        let began = tokio::time::Instant::now();
        let answer = match call().await {
            // The service may close an idle connection just as it is used again.
            Err(_) if began.elapsed() < self.timeout / 10 => call().await,
            answer => answer,
        };
        let (verdict, failure) = match answer {
            Ok((200..300, ..)) => (Ok(()), None),
            Ok((401, headers, _)) => {
                let challenge = headers.get("www-authenticate").unwrap_or("Bearer").to_owned();
                (Err(Refusal::Unauthorized("access is denied", challenge.into())), None)
            }
            Ok((403, ..)) => (Err(Refusal::Forbidden("access is denied")), None),
            Ok((status, ..)) => {
                (Err(UNAVAILABLE), Some(format!("it answered {status}, where 2xx, 401 or 403 is expected")))
            }
            Err(cause) => (Err(UNAVAILABLE), Some(cause)),
        };
        self.failure.set(failure);
        verdict
    }
}
