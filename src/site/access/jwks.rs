//! A published set of keys (RFC 7517), fetched at intervals and when a token names a key that is not in it.

use std::time::Duration;

use jsonwebtoken::{
    Algorithm, DecodingKey,
    jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse},
};
use serde::Deserialize;
use tokio::sync::{Notify, watch};

use super::{Trouble, jwt::Key};
use crate::{
    config::{AccessSettings, BaseUrl},
    upstream::Client,
};

/// However many tokens name unknown keys, the set is fetched no more often than this.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_secs(5);

const MAX_DOCUMENT: usize = 1 << 20;
const MAX_KEYS: usize = 100;

pub struct Published {
    client: Client,
    url: String,
    interval: Duration,
    timeout: Duration,
    is_wanted: Notify,
    /// Changes at the end of each fetch.
    fetches: watch::Sender<()>,
    pub(super) failure: Trouble,
}

impl Published {
    pub fn new(site: &str, client: Client, url: &BaseUrl, settings: &AccessSettings, timeout: Duration) -> Self {
        Self {
            client,
            url: url.0.to_string(),
            interval: settings.jwks_interval().0,
            timeout,
            is_wanted: Notify::new(),
            fetches: watch::Sender::new(()),
            failure: Trouble::new(site, "key set", url),
        }
    }

    /// Gives `install` each new set. While none can be had, the last one stays.
    pub async fn follow(&self, install: impl Fn(Vec<Key>)) {
        let mut installed = Vec::new();
        loop {
            let fetched = self.fetch().await;
            let pause = if fetched.is_ok() { self.interval } else { self.interval.min(RETRY_PAUSE) };
            self.failure.set(fetched.as_ref().err().cloned());
            if let Some(set) = fetched.ok().filter(|set| *set != installed) {
                install(set.iter().filter_map(signing_key).collect());
                installed = set;
            }
            self.fetches.send_replace(());
            tokio::time::sleep(pause.min(SHORTEST_PAUSE)).await;
            let _ = tokio::time::timeout(pause.saturating_sub(SHORTEST_PAUSE), self.is_wanted.notified()).await;
        }
    }

    /// Waits for the next fetch, unless the last one has failed.
    pub async fn refresh(&self) {
        let mut fetches = self.fetches.subscribe();
        self.is_wanted.notify_one();
        if self.failure.get().is_none() {
            let _ = tokio::time::timeout(self.timeout + SHORTEST_PAUSE, fetches.changed()).await;
        }
    }

    async fn fetch(&self) -> Result<Vec<Jwk>, String> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<serde_json::Value>,
        }
        let headers = [("accept", "application/json"), ("user-agent", "ringside")].into_iter().collect();
        let (status, _, body) = self.client.call("GET", &self.url, &headers, None, MAX_DOCUMENT, self.timeout).await?;
        if status != 200 {
            return Err(format!("it answered {status}"));
        }
        let Set { keys } = serde_json::from_slice(&body).map_err(|_| "its reply is not a JSON Web Key Set")?;
        if keys.len() > MAX_KEYS {
            return Err(format!("it lists more than {MAX_KEYS} keys"));
        }
        // A key of a kind that is not known here must not spoil the others.
        Ok(keys.iter().filter_map(|key| Jwk::deserialize(key).ok()).collect())
    }
}

/// A secret that has been published is none.
fn signing_key(jwk: &Jwk) -> Option<Key> {
    let usual = match &jwk.algorithm {
        _ if jwk.common.public_key_use == Some(PublicKeyUse::Encryption) => return None,
        AlgorithmParameters::RSA(_) => Algorithm::RS256,
        AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => Algorithm::ES256,
        AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P384 => Algorithm::ES384,
        AlgorithmParameters::OctetKeyPair(_) => Algorithm::EdDSA,
        _ => return None,
    };
    let algorithm = jwk.common.key_algorithm.map_or(Some(usual), |stated| stated.to_string().parse().ok())?;
    Some(Key { id: jwk.common.key_id.clone(), algorithm, key: DecodingKey::from_jwk(jwk).ok()? })
}
