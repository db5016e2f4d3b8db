//! JSON Web Tokens, under the config's secrets and keys or a published set of keys.

use std::sync::Arc;

use arc_swap::ArcSwap;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use prometheus::IntCounter;
use serde::Deserialize;
use serde_json::json;

use super::{Admitted, MAX_REMEMBERED, Refusal, Visit, jwks::Published};
use crate::{
    clock,
    config::{AccessSettings, KeyType, PublicKey, Secret},
    recent::Recent,
};

const TOKEN: &str = "token";

/// An issuer's clock may be this far ahead, in seconds. Nothing lengthens a token's life.
const EARLY: f64 = 60.0;

/// A key has one algorithm, and a token cannot choose another.
#[derive(Clone)]
pub struct Key {
    pub id: Option<String>,
    pub algorithm: Algorithm,
    pub key: DecodingKey,
}

/// What a good token allows.
#[derive(Deserialize)]
struct Grant {
    exp: f64,
    #[serde(default)]
    nbf: f64,
    /// Absent is not null: an issuer whose path came out empty has not meant the whole site.
    #[serde(default = "whole_site")]
    path: Box<str>,
}

fn whole_site() -> Box<str> {
    "/".into()
}

/// Replaced whole when the keys change, so that no token outlives its key.
struct Keys {
    all: Vec<Key>,
    /// By the token's hash, so the time of a look-up tells nothing of a token.
    verified: Recent<[u8; 32], Arc<Grant>>,
}

pub struct Jwt {
    configured: Vec<Key>,
    published: Option<Published>,
    keys: ArcSwap<Keys>,
    rules: Validation,
    checks: IntCounter,
}

/// An HS256 token for all that lies under `path`, until `expires` in seconds since 1970.
pub fn sign(
    settings: &AccessSettings,
    secret: &Secret,
    path: &str,
    expires: u64,
) -> jsonwebtoken::errors::Result<String> {
    let mut claims = json!({ "exp": expires, "path": path });
    for (name, value) in [("iss", &settings.issuer), ("aud", &settings.audience)] {
        value.iter().for_each(|value| claims[name] = json!(value));
    }
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.expose().as_bytes()))
}

impl Jwt {
    pub fn new(settings: &AccessSettings, published: Option<Published>, checks: IntCounter) -> Self {
        let secrets = settings.secrets.iter().map(|secret| Key {
            id: None,
            algorithm: Algorithm::HS256,
            key: DecodingKey::from_secret(secret.expose().as_bytes()),
        });
        let configured: Vec<_> = secrets.chain(settings.loaded_keys.iter().map(|(id, key)| Key::of(id, key))).collect();
        // The dates are checked at every use, and not only when the signature is.
        let mut rules = Validation::default();
        (rules.validate_exp, rules.validate_aud) = (false, settings.audience.is_some());
        rules.iss = settings.issuer.clone().map(|issuer| [issuer].into());
        rules.aud = settings.audience.clone().map(|audience| [audience].into());
        let named = [("iss", &settings.issuer), ("aud", &settings.audience)];
        rules.required_spec_claims =
            named.iter().filter(|(_, value)| value.is_some()).map(|(name, _)| name.to_string()).collect();
        Self { keys: ArcSwap::new(Keys::of(configured.clone())), configured, published, rules, checks }
    }

    /// Any one good token will do, so a cookie that has expired does not spoil a fresh link.
    pub async fn admit<'a>(&self, visit: &Visit<'a>) -> Result<Admitted<'a>, Refusal> {
        let mut refusal = None;
        let carriers: [(bool, &(dyn Fn() -> Option<&'a str> + Sync)); 4] = [
            (true, &|| visit.path_token),
            (true, &|| visit.parameter(TOKEN)),
            (false, &|| visit.bearer()),
            (false, &|| visit.cookie(TOKEN)),
        ];
        for (is_in_link, carrier) in carriers {
            let Some(token) = carrier() else { continue };
            match self.grant(token).await.and_then(|grant| grant.allows(visit)) {
                Ok(()) => {
                    let (target, headers) = (visit.target_without(&[TOKEN]), visit.headers_without(&[TOKEN], true));
                    return Ok(Admitted { target, headers, link_token: is_in_link.then_some(token) });
                }
                Err(latest) => refusal = refusal.or(Some(latest)),
            }
        }
        Err(refusal.unwrap_or(Refusal::Unauthorized("a token is required", "Bearer".into())))
    }

    pub async fn keep_keys(&self) {
        if let Some(published) = &self.published {
            published.follow(|keys| self.keys.store(Keys::of([self.configured.clone(), keys].concat()))).await;
        }
    }

    pub fn failure(&self) -> Option<String> {
        self.published.as_ref()?.failure.get()
    }

    async fn grant(&self, token: &str) -> Result<Arc<Grant>, Refusal> {
        let hash = *blake3::hash(token.as_bytes()).as_bytes();
        if let Some(grant) = self.keys.load().verified.get(&hash) {
            return Ok(grant);
        }
        let header = jsonwebtoken::decode_header(token).map_err(|_| invalid("the token is not a JWT"))?;
        if let Some(published) = &self.published
            && !self.keys.load().all.iter().any(|key| key.fits(&header))
        {
            Box::pin(published.refresh()).await;
        }
        let keys = self.keys.load();
        let grant = Arc::new(self.verify(token, &header, &keys)?);
        keys.verified.set(hash, grant.clone());
        Ok(grant)
    }

    fn verify(&self, token: &str, header: &Header, keys: &Keys) -> Result<Grant, Refusal> {
        use jsonwebtoken::errors::ErrorKind::*;
        let mut rules = self.rules.clone();
        for key in keys.all.iter().filter(|key| key.fits(header)) {
            self.checks.inc();
            rules.algorithms = vec![key.algorithm];
            match jsonwebtoken::decode(token, &key.key, &rules).map_err(jsonwebtoken::errors::Error::into_kind) {
                Ok(signed) => return Ok(signed.claims),
                Err(Json(_)) => return Err(invalid("the token's exp must be a number, and its path a string")),
                Err(InvalidIssuer | InvalidAudience | MissingRequiredClaim(_)) => {
                    return Err(invalid("the token has another issuer or audience"));
                }
                Err(_) => {}
            }
        }
        Err(invalid("the token is not signed with a key of this site"))
    }
}

impl Keys {
    fn of(all: Vec<Key>) -> Arc<Self> {
        Arc::new(Self { all, verified: Recent::new(MAX_REMEMBERED) })
    }
}

impl Key {
    fn of(id: &Option<String>, PublicKey { key_type, bytes }: &PublicKey) -> Self {
        let (algorithm, key) = match key_type {
            KeyType::Rsa => (Algorithm::RS256, DecodingKey::from_rsa_der(bytes)),
            KeyType::P256 => (Algorithm::ES256, DecodingKey::from_ec_der(bytes)),
            KeyType::P384 => (Algorithm::ES384, DecodingKey::from_ec_der(bytes)),
            KeyType::Ed25519 => (Algorithm::EdDSA, DecodingKey::from_ed_der(bytes)),
        };
        Self { id: id.clone(), algorithm, key }
    }

    fn fits(&self, header: &Header) -> bool {
        self.algorithm == header.alg && (self.id.is_none() || header.kid.is_none() || self.id == header.kid)
    }
}

impl Grant {
    fn allows(&self, visit: &Visit<'_>) -> Result<(), Refusal> {
        let now = clock::unix_millis() as f64 / 1000.0;
        if now >= self.exp {
            return Err(invalid("the token has expired"));
        } else if now + EARLY < self.nbf {
            return Err(invalid("the token is not valid yet"));
        }
        let (path, scope) = (visit.decoded_path(), self.path.strip_suffix('/').unwrap_or(&self.path));
        match path.strip_prefix(scope.as_bytes()) {
            Some([] | [b'/', ..]) if self.path.starts_with('/') => Ok(()),
            _ => Err(Refusal::Forbidden("the token is for another path")),
        }
    }
}

fn invalid(why: &'static str) -> Refusal {
    Refusal::Unauthorized(why, "Bearer error=\"invalid_token\"".into())
}
