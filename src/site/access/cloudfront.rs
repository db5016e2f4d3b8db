//! CloudFront's signed URLs and signed cookies, with canned and custom policies.

mod resource;

use std::{borrow::Cow, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD_NO_PAD};
use percent_encoding::percent_decode_str;
use prometheus::IntCounter;
use ring::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use serde::Deserialize;

use super::{Admitted, MAX_REMEMBERED, Refusal, Visit};
use crate::{
    clock,
    config::{AccessSettings, KeyType, Network, PublicKey},
    recent::Recent,
    text::decimal,
};

const PARAMETERS: [&str; 5] = ["Signature", "Key-Pair-Id", "Policy", "Expires", "Hash-Algorithm"];
const COOKIES: [&str; 5] = [
    "CloudFront-Signature",
    "CloudFront-Key-Pair-Id",
    "CloudFront-Policy",
    "CloudFront-Expires",
    "CloudFront-Hash-Algorithm",
];

const NOT_SIGNED: Refusal = Refusal::Forbidden("the link is not signed for this URL with a key of this site");

pub struct CloudFront {
    keys: Vec<(Option<String>, PublicKey)>,
    /// By a hash of all that the signature's check depends on.
    verified: Recent<[u8; 32], Arc<Statement>>,
    checks: IntCounter,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Policy {
    statement: [Statement; 1],
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Statement {
    resource: Option<String>,
    condition: Condition,
}

/// One that is not known here must not pass for none.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Condition {
    date_less_than: Date,
    date_greater_than: Option<Date>,
    ip_address: Option<Source>,
}

#[derive(Deserialize)]
struct Date {
    #[serde(rename = "AWS:EpochTime")]
    seconds: f64,
}

#[derive(Deserialize)]
struct Source {
    #[serde(rename = "AWS:SourceIp")]
    network: Network,
}

impl CloudFront {
    pub fn new(settings: &AccessSettings, checks: IntCounter) -> Self {
        Self { keys: settings.loaded_keys.clone(), verified: Recent::new(MAX_REMEMBERED), checks }
    }

    pub fn admit<'a>(&self, visit: &Visit<'a>) -> Result<Admitted<'a>, Refusal> {
        // A signed URL goes before cookies, as at CloudFront.
        let fields = match visit.parameter(PARAMETERS[0]) {
            Some(_) => PARAMETERS.map(|name| visit.parameter(name)),
            None => COOKIES.map(|name| visit.cookie(name)),
        };
        let target = visit.target_without(&PARAMETERS);
        let statement = self.statement(fields, visit.authority, &target)?;
        let (Statement { resource, condition }, now) = (&*statement, clock::unix_millis() as f64 / 1000.0);
        if now >= condition.date_less_than.seconds {
            Err(Refusal::Forbidden("the link has expired"))
        } else if condition.date_greater_than.as_ref().is_some_and(|start| now <= start.seconds) {
            Err(Refusal::Forbidden("the link is not valid yet"))
        } else if condition.ip_address.as_ref().is_some_and(|source| !source.network.0.contains(&visit.client)) {
            Err(Refusal::Forbidden("the link is for another address"))
        } else if resource.as_ref().is_some_and(|pattern| !resource::covers(pattern, visit.authority, &target)) {
            Err(Refusal::Forbidden("the link is for another URL"))
        } else {
            Ok(Admitted { target, headers: visit.headers_without(&COOKIES, false), link_token: None })
        }
    }

    /// What was signed. A canned policy is for its one URL, which takes no wildcards.
    fn statement(&self, fields: [Option<&str>; 5], authority: &str, target: &str) -> Result<Arc<Statement>, Refusal> {
        let [Some(signature), Some(key_id), policy, expires, hash_name] = fields else {
            return Err(Refusal::Forbidden("a signed link or cookie is required"));
        };
        let url = [authority, target].map(|part| policy.is_none().then_some(part));
        let mut hasher = blake3::Hasher::new();
        for field in fields.iter().chain(&url) {
            hasher.update(field.unwrap_or("\0").as_bytes()).update(b"\n");
        }
        let hash = *hasher.finalize().as_bytes();
        if let Some(statement) = self.verified.get(&hash) {
            return Ok(statement);
        }

        let signature = decode(signature).ok_or(NOT_SIGNED)?;
        let is_signed = |text: &[u8]| {
            let mut keys = self.keys.iter().filter(|(id, _)| id.as_deref() == Some(key_id));
            keys.any(|(_, key)| self.verify(key, hash_name, text, &signature))
        };
        let statement = match (policy, expires.and_then(decimal::<u64>)) {
            (Some(policy), _) => {
                let policy = decode(policy).filter(|policy| is_signed(policy)).ok_or(NOT_SIGNED)?;
                read_policy(&policy).ok_or(Refusal::Forbidden("the link's policy cannot be read"))?
            }
            // Otherwise a client could move the start of the path into the host.
            (None, Some(seconds)) if !authority.contains(['/', '?']) => {
                // A load balancer in front may have ended the TLS.
                let canned = |scheme| {
                    let condition = format!(r#"{{"DateLessThan":{{"AWS:EpochTime":{seconds}}}}}"#);
                    format!(
                        r#"{{"Statement":[{{"Resource":"{scheme}://{authority}{target}","Condition":{condition}}}]}}"#
                    )
                };
                let is_plain = !authority.contains('"') && !target.contains('"');
                (is_plain && ["https", "http"].iter().any(|scheme| is_signed(canned(scheme).as_bytes())))
                    .then_some(())
                    .ok_or(NOT_SIGNED)?;
                let date_less_than = Date { seconds: seconds as f64 };
                Statement {
                    resource: None,
                    condition: Condition { date_less_than, date_greater_than: None, ip_address: None },
                }
            }
            (None, _) => return Err(NOT_SIGNED),
        };
        let statement = Arc::new(statement);
        self.verified.set(hash, statement.clone());
        Ok(statement)
    }

    fn verify(&self, key: &PublicKey, hash_name: Option<&str>, text: &[u8], signature: &[u8]) -> bool {
        let algorithm: &dyn VerificationAlgorithm = match (key.key_type, hash_name) {
            (KeyType::Rsa, None | Some("SHA1")) => &signature::RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
            (KeyType::Rsa, Some("SHA256")) => &signature::RSA_PKCS1_2048_8192_SHA256,
            (KeyType::P256, None | Some("SHA256")) => &signature::ECDSA_P256_SHA256_ASN1,
            _ => return false,
        };
        self.checks.inc();
        UnparsedPublicKey::new(algorithm, &key.bytes).verify(text, signature).is_ok()
    }
}

fn read_policy(text: &[u8]) -> Option<Statement> {
    // AWS's examples have a `\?` that is not valid JSON.
    let mended = || String::from_utf8_lossy(text).replace(r"\?", r"\\?");
    let Policy { statement: [statement] } =
        serde_json::from_slice(text).or_else(|_| serde_json::from_str(&mended())).ok()?;
    Some(statement)
}

/// Base64, with `-`, `~` and `_` for `+`, `/` and `=`.
fn decode(text: &str) -> Option<Vec<u8>> {
    let text: Cow<'_, str> = percent_decode_str(text).decode_utf8().ok()?;
    BASE64_STANDARD_NO_PAD.decode(text.trim_end_matches(['_', '=']).replace('-', "+").replace('~', "/")).ok()
}
