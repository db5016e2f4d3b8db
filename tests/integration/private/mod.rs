//! Private content: buckets behind the cache, and signed links in front of it.

mod bucket;
mod credentials;
mod links;
mod secrecy;
mod service;
mod tokens;

use jsonwebtoken::{EncodingKey, Header, get_current_timestamp};
use serde_json::{Value, json};

use crate::support::*;

const SECRET: &str = "hunter2-for-the-links";
const JWT: &str = "sites.media.access = { kind = 'jwt', secrets = ['hunter2-for-the-links'] }";
const S3: &str =
    "sites.media.s3 = { region = 'eu-west-1', access_key_id = 'AKID', secret_access_key = 'hunter2-for-s3' }";

fn signed(secret: &str, claims: Value) -> String {
    jsonwebtoken::encode(&Header::default(), &claims, &EncodingKey::from_secret(secret.as_bytes())).unwrap()
}

fn in_an_hour() -> u64 {
    get_current_timestamp() + 3600
}

fn token_for(path: &str) -> String {
    signed(SECRET, json!({ "exp": in_an_hour(), "path": path }))
}

fn status_with(node: &Node, path: &str, token: &str) -> u16 {
    node.request("GET", path, &[("authorization", &format!("Bearer {token}"))]).status
}

/// What `ringside status` prints, and its exit code.
fn status_of(node: &Node) -> (String, i32) {
    let output = ringside(&["status", "--config", &node.config()]);
    (String::from_utf8(output.stdout).unwrap(), output.status.code().unwrap())
}

/// The link that `ringside sign` prints, without the node's address.
fn sign(node: &Node, arguments: &[&str]) -> String {
    let output = ringside(&[&["sign", "--config", &node.config()], arguments].concat());
    let link = String::from_utf8(output.stdout).unwrap();
    let target = link.trim_end().strip_prefix(&format!("http://{}", node.http));
    target.unwrap_or_else(|| panic!("{link}{}", String::from_utf8_lossy(&output.stderr))).into()
}
