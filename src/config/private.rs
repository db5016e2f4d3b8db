//! The settings of private content: a bucket's keys, and who may ask.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Serialize};

use super::{
    BaseUrl, Period, PublicKey, Secret,
    sections::section,
    validate::{Checked, Keys},
};

section!(S3Settings {
    region: String = "us-east-1".into(),
    access_key_id: Option<Secret> = None,
    secret_access_key: Option<Secret> = None,
    secret_access_key_file: Option<PathBuf> = None,
});

section!(AccessSettings {
    kind: Option<AccessKind> = None,
    secrets: Vec<Secret> = Vec::new(),
    secret_files: Vec<PathBuf> = Vec::new(),
    public_keys: Option<KeyFiles> = None,
    #[serde(deserialize_with = "BaseUrl::one_with_query")]
    jwks_url: Option<BaseUrl> = None,
    jwks_interval: Option<Period> = None,
    issuer: Option<String> = None,
    audience: Option<String> = None,
    template: Option<String> = None,
    #[serde(deserialize_with = "BaseUrl::one_with_query")]
    url: Option<BaseUrl> = None,
    reuse_for: Option<Period> = None,
    ca_file: Option<PathBuf> = None,
    // What the files of `public_keys` hold, so that a reload notices a new key under an old name.
    #[serde(skip)]
    loaded_keys: Vec<(Option<String>, PublicKey)> = Vec::new(),
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum AccessKind {
    Jwt,
    SecureLink,
    Cloudfront,
    Request,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a list of files, or a table such as { KEYID = \"key.pem\" }")]
pub enum KeyFiles {
    List(Vec<PathBuf>),
    ById(BTreeMap<String, PathBuf>),
}

impl KeyFiles {
    pub(super) fn iter_mut(&mut self) -> Vec<(Option<&String>, &mut PathBuf)> {
        match self {
            Self::List(files) => files.iter_mut().map(|file| (None, file)).collect(),
            Self::ById(files) => files.iter_mut().map(|(id, file)| (Some(id), file)).collect(),
        }
    }
}

impl AccessKind {
    pub fn name(self) -> &'static str {
        ["jwt", "secure-link", "cloudfront", "request"][self as usize]
    }

    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Jwt => &[
                "secrets",
                "secret_files",
                "public_keys",
                "jwks_url",
                "jwks_interval",
                "issuer",
                "audience",
                "ca_file",
            ],
            Self::SecureLink => &["secrets", "secret_files", "template"],
            Self::Cloudfront => &["public_keys"],
            Self::Request => &["url", "reuse_for", "ca_file"],
        }
    }
}

/// One piece of the text that a `secure-link` hashes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TemplatePart {
    Text(String),
    Expires,
    Path,
    Secret,
    Address,
    Host,
    Method,
}

impl AccessSettings {
    pub fn jwks_interval(&self) -> Period {
        self.jwks_interval.unwrap_or(Period::seconds(300))
    }

    /// `None` if it has a field that does not exist.
    pub fn template(&self) -> Option<Vec<TemplatePart>> {
        let mut pieces = self.template.as_deref().unwrap_or("{expires}{path} {secret}").split('{');
        let mut parts = vec![TemplatePart::Text(pieces.next()?.into())];
        for piece in pieces {
            let (field, text) = piece.split_once('}')?;
            parts.push(match field {
                "expires" => TemplatePart::Expires,
                "path" => TemplatePart::Path,
                "secret" => TemplatePart::Secret,
                "address" => TemplatePart::Address,
                "host" => TemplatePart::Host,
                "method" => TemplatePart::Method,
                _ => return None,
            });
            parts.push(TemplatePart::Text(text.into()));
        }
        Some(parts)
    }

    pub(super) fn check(&self, keys: &Keys) -> Checked {
        let kinds = "\"jwt\", \"secure-link\", \"cloudfront\" or \"request\"";
        let kind = self.kind.ok_or_else(|| keys.problem("kind", format!("missing; expected {kinds}")))?;
        let is_set = |value: &toml::Value| value.as_array().is_none_or(|list| !list.is_empty());
        for (key, value) in toml::Table::try_from(self).unwrap_or_default() {
            let fits = key == "kind" || kind.keys().contains(&&*key) || !is_set(&value);
            keys.require(fits, &key, &format!("access of kind {:?} has no such key", kind.name()))?;
        }
        let has_keys = !self.secrets.is_empty() || !self.loaded_keys.is_empty() || self.jwks_url.is_some();
        match kind {
            AccessKind::Jwt => {
                keys.require(has_keys, "secrets", "expected secrets, secret_files, public_keys or jwks_url")?;
                for (key, is_set) in [("jwks_interval", self.jwks_interval.is_some()), ("ca_file", self.ca_file.is_some())] {
                    keys.require(!is_set || self.jwks_url.is_some(), key, "needs jwks_url")?;
                }
                // Whoever has the public key could then sign tokens.
                let is_key = |secret: &Secret| secret.expose().contains("-----BEGIN");
                keys.require(!self.secrets.iter().any(is_key), "secrets", "a key in PEM belongs in public_keys")?;
                keys.positive([("jwks_interval", self.jwks_interval())])
            }
            AccessKind::SecureLink => {
                keys.require(has_keys, "secrets", "expected secrets or secret_files")?;
                // Not echoed: it may have been pasted with its secret.
                let is_from_nginx = self.template.as_ref().is_some_and(|text| text.contains("$uri") || text.contains("$secure_link"));
                keys.require(
                    !is_from_nginx && self.template().is_some_and(|parts| parts.contains(&TemplatePart::Secret)),
                    "template",
                    "expected text with {secret}, and any of {expires}, {path}, {address}, {host} and {method}, \
                     such as \"{expires}{path}{address} {secret}\"",
                )
            }
            AccessKind::Cloudfront => keys.require(
                has_keys && self.loaded_keys.iter().all(|(id, key)| id.is_some() && key.is_for_cloudfront()),
                "public_keys",
                "expected a table of key ids and files with RSA or P-256 keys, such as { K2JCJMDEHXQW5F = \"key.pem\" }",
            ),
            AccessKind::Request => {
                keys.require(self.url.is_some(), "url", "expected a URL such as \"http://127.0.0.1:8081/auth\"")
            }
        }
    }
}

impl S3Settings {
    pub(super) fn check(&self, keys: &Keys, origins: &[BaseUrl]) -> Checked {
        keys.name("region", &self.region)?;
        let pair = "set both access_key_id and secret_access_key, or neither for the usual AWS chain";
        let missing = if self.access_key_id.is_some() { "secret_access_key" } else { "access_key_id" };
        keys.require(self.access_key_id.is_some() == self.secret_access_key.is_some(), missing, pair)?;
        let is_plain = |id: &Secret| id.expose().bytes().all(|byte| byte.is_ascii_graphic());
        keys.require(
            self.access_key_id.as_ref().is_none_or(is_plain),
            "access_key_id",
            "expected ASCII without spaces",
        )?;
        let is_whole_service = |url: &BaseUrl| {
            let labels: Vec<_> = url.0.host_str().unwrap_or("").split('.').collect();
            url.0.path() == "/" && matches!(labels[..], ["s3", "amazonaws", "com"] | ["s3", _, "amazonaws", "com"])
        };
        let site = Keys(keys.0.trim_end_matches(".s3").into());
        site.require(
            !origins.iter().any(is_whole_service),
            "origins",
            "expected the bucket in each URL, such as \"https://s3.eu-west-1.amazonaws.com/my-bucket\"",
        )?;
        site.require(
            origins.iter().all(|url| url.0.query().is_none()),
            "origins",
            "a bucket's URL has no query, and a WMS cannot be a bucket",
        )
    }
}
