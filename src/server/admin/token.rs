//! Bearer tokens: the admin secret itself, or Argus's JWT, which is signed with it for one request.

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, errors::ErrorKind};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use subtle::ConstantTimeEq;

use crate::config::Secret;

/// Seconds from `iat` until any token dies, and until one that is signed here does.
const MAX_AGE: f64 = 300.0;
const LIFETIME: u64 = 60;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claims {
    req_url: String,
    req_body: Value,
    iat: f64,
    exp: Option<f64>,
    nbf: Option<f64>,
}

/// What a valid token allows at the URL that it came to.
pub(super) enum Grant {
    AnyBody,
    Only(Value),
}

/// A token for one request. `url` is its path and query.
pub fn sign(secret: &Secret, url: &str, body: &impl Serialize) -> jsonwebtoken::errors::Result<String> {
    let now = jsonwebtoken::get_current_timestamp();
    let claims = json!({ "reqUrl": url, "reqBody": serde_json::to_value(body)?, "iat": now, "exp": now + LIFETIME });
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.expose().as_bytes()))
}

/// What a token says of a body that is not JSON. No body counts as `{}`.
pub fn digest_of(body: &[u8]) -> Value {
    if body.is_empty() { json!({}) } else { json!({ "blake3": blake3::hash(body).to_hex().as_str() }) }
}

/// `now` is in seconds since 1970. The error says what is wrong with the token.
pub(super) fn verify(secret: &Secret, token: &str, url: &str, now: u64) -> Result<Grant, String> {
    let secret = secret.expose().as_bytes();
    if token.as_bytes().ct_eq(secret).into() {
        return Ok(Grant::AnyBody);
    }
    // The library checks the signature alone: it would skip an `exp` that is no number, and allow the last second.
    let mut rules = Validation::default();
    rules.algorithms = vec![Algorithm::HS256, Algorithm::HS384, Algorithm::HS512];
    rules.required_spec_claims.clear();
    (rules.validate_exp, rules.validate_aud) = (false, false);
    let signed =
        jsonwebtoken::decode::<Value>(token, &DecodingKey::from_secret(secret), &rules).map_err(|error| match error
            .kind()
        {
            ErrorKind::InvalidSignature => "the token is signed with another secret",
            _ => "the token is neither the admin secret nor a JWT signed with it",
        })?;
    let claims = Claims::deserialize(signed.claims).map_err(|error| format!("bad claims in the token: {error}"))?;
    let now = now as f64;
    if now >= claims.iat + MAX_AGE || claims.exp.is_some_and(|exp| now >= exp) {
        Err("the token has expired by this node's clock".into())
    } else if claims.nbf.is_some_and(|nbf| now < nbf) {
        Err("the token is not valid yet by this node's clock".into())
    } else if claims.req_url != url {
        Err("the token was made for another URL".into())
    } else {
        Ok(Grant::Only(claims.req_body))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_lives_to_the_second_with_no_tolerance() {
        let is_valid = |mut claims: Value, now| {
            (claims["reqUrl"], claims["reqBody"]) = (json!("/"), json!({}));
            let token = jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(b"key")).unwrap();
            verify(&"key".parse().unwrap(), &token, "/", now).is_ok()
        };
        for (claims, valid, invalid) in [
            (json!({ "iat": 1000 }), 1299, 1300),
            (json!({ "iat": 1000, "exp": 9000 }), 1299, 1300),
            (json!({ "iat": 1000, "exp": 1060 }), 1059, 1060),
            (json!({ "iat": 1000, "nbf": 1010 }), 1010, 1009),
        ] {
            assert!(is_valid(claims.clone(), valid) && !is_valid(claims.clone(), invalid), "{claims}");
        }
    }
}
