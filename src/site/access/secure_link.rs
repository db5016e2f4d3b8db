//! Links with `md5` and `expires`, as nginx's `secure_link` takes them.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use md5::{Digest, Md5};
use percent_encoding::percent_decode_str;
use subtle::ConstantTimeEq;

use super::{Admitted, Refusal, Visit};
use crate::{
    clock,
    config::{AccessSettings, Secret, TemplatePart},
    text::{decimal, host_of},
};

const HASH: &str = "md5";
const EXPIRES: &str = "expires";

pub struct SecureLink {
    secrets: Vec<Secret>,
    template: Vec<TemplatePart>,
}

impl SecureLink {
    pub fn new(settings: &AccessSettings) -> Self {
        Self { secrets: settings.secrets.clone(), template: settings.template().unwrap_or_default() }
    }

    /// The parameters that let `visit` in until `expires`, in seconds since 1970.
    pub fn sign(&self, visit: &Visit<'_>, secret: &Secret, expires: u64) -> String {
        let target = normalised(visit.target.into());
        format!(
            "{HASH}={}&{EXPIRES}={expires}",
            self.hash(&Visit { target: &target, ..*visit }, secret, &expires.to_string())
        )
    }

    pub(super) fn admit<'a>(&self, visit: &Visit<'a>) -> Result<Admitted<'a>, Refusal> {
        let names @ [hash, expires] = [HASH, EXPIRES].map(|name| visit.spelling_of(name));
        let given = visit.parameter(hash).ok_or(Refusal::Forbidden("a signed link is required"))?;
        let given = percent_decode_str(given).decode_utf8_lossy();
        let expires = visit.parameter(expires);
        let end = match expires.map(decimal) {
            Some(Some(end)) => end,
            None if !self.template.contains(&TemplatePart::Expires) => u64::MAX,
            _ => return Err(Refusal::Forbidden("the link's expires must be a number")),
        };
        let target = normalised(visit.target_without(&names));
        let served = Visit { target: &target, ..*visit };
        let is_signer = |secret| {
            let hash = self.hash(&served, secret, expires.unwrap_or(""));
            hash.as_bytes().ct_eq(given.trim_end_matches('=').as_bytes()).into()
        };
        if !self.secrets.iter().any(is_signer) {
            Err(Refusal::Forbidden("the link is not signed for this path"))
        } else if end < clock::unix_seconds() {
            Err(Refusal::Forbidden("the link has expired"))
        } else {
            Ok(Admitted { target, headers: visit.headers_without(&[], false), link_token: None })
        }
    }

    fn hash(&self, visit: &Visit<'_>, secret: &Secret, expires: &str) -> String {
        let mut hash = Md5::new();
        for part in &self.template {
            match part {
                TemplatePart::Text(text) => hash.update(text),
                TemplatePart::Expires => hash.update(expires),
                TemplatePart::Path => hash.update(visit.decoded_path()),
                TemplatePart::Secret => hash.update(secret.expose()),
                TemplatePart::Address => hash.update(visit.client.to_string()),
                TemplatePart::Host => hash.update(host_of(visit.authority).to_ascii_lowercase()),
                TemplatePart::Method => hash.update(visit.method),
            }
        }
        BASE64_URL_SAFE_NO_PAD.encode(hash.finalize())
    }
}

/// nginx checks the path without empty and `.` segments, so that is the one to serve.
fn normalised(target: Cow<'_, str>) -> Cow<'_, str> {
    let (path, query) = target.split_at(target.find('?').unwrap_or(target.len()));
    if !path.contains("//") && !path.contains("/./") {
        return target;
    }
    let (folders, name) = path.rsplit_once('/').unwrap_or(("", path));
    let folders = folders.split('/').filter(|folder| !matches!(*folder, "" | "."));
    folders.chain([name]).flat_map(|segment| ["/", segment]).chain([query]).collect()
}
