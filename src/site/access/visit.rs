//! A request as a check of access sees it, and the places in it that may carry a token.

use std::{borrow::Cow, net::IpAddr};

use percent_encoding::percent_decode_str;

use crate::{object::Headers, text::path_of};

#[derive(Clone, Copy)]
pub struct Visit<'a> {
    pub method: &'a str,
    /// The host with its port.
    pub authority: &'a str,
    pub client: IpAddr,
    /// From a first segment `/token=...`, which `target` then lacks.
    pub path_token: Option<&'a str>,
    pub target: &'a str,
    pub headers: &'a Headers,
}

/// The token and the rest, if the path's first segment is `token=...`.
pub fn split_token(target: &str) -> Option<(&str, &str)> {
    let rest = target.strip_prefix("/token")?;
    // Some players escape the sign when they resolve a relative link.
    let rest = ["=", "%3D", "%3d"].iter().find_map(|sign| rest.strip_prefix(sign))?;
    let (token, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Some((token, if rest.starts_with('/') { rest } else { "/" }))
}

impl<'a> Visit<'a> {
    pub(super) fn path(&self) -> &'a str {
        path_of(self.target)
    }

    pub(super) fn decoded_path(&self) -> Cow<'a, [u8]> {
        percent_decode_str(self.path()).into()
    }

    /// The first value, as it is spelt.
    pub(super) fn parameter(&self, name: &str) -> Option<&'a str> {
        self.parameters().find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='))
    }

    /// The name of a parameter as it is spelt here, in whatever case.
    pub(super) fn spelling_of(&self, name: &'a str) -> &'a str {
        self.parameters()
            .filter_map(|pair| pair.split('=').next())
            .find(|spelt| spelt.eq_ignore_ascii_case(name))
            .unwrap_or(name)
    }

    pub(super) fn cookie(&self, name: &str) -> Option<&'a str> {
        let value = |cookie: &'a [u8]| cookie.strip_prefix(name.as_bytes())?.strip_prefix(b"=");
        Some(str::from_utf8(self.headers.all("cookie").flat_map(cookies).find_map(value)?).ok()?.trim_matches('"'))
    }

    pub(super) fn bearer(&self) -> Option<&'a str> {
        str::from_utf8(self.headers.all("authorization").find_map(bearer)?).ok()
    }

    pub(super) fn target_without(&self, names: &[&str]) -> Cow<'a, str> {
        let is_kept = |pair: &&str| !names.contains(&pair.split('=').next().unwrap_or(pair));
        match self.parameters().filter(is_kept).count() {
            kept if kept == self.parameters().count() => self.target.into(),
            0 => self.path().into(),
            _ => format!("{}?{}", self.path(), self.parameters().filter(is_kept).collect::<Vec<_>>().join("&")).into(),
        }
    }

    /// Also without `Referer`, which repeats the token of the page or playlist that led here.
    pub(super) fn headers_without(&self, cookie_names: &[&str], is_bearer_a_token: bool) -> Headers {
        let is_token = |cookie: &&[u8]| {
            let name = cookie.split(|&byte| byte == b'=').next();
            cookie_names.iter().any(|token| Some(token.as_bytes()) == name)
        };
        let kept = |(name, value): (&'a [u8], &'a [u8])| match name {
            b"referer" => None,
            b"authorization" if is_bearer_a_token && bearer(value).is_some() => None,
            b"cookie" if cookies(value).any(|cookie| is_token(&cookie)) => {
                let others: Vec<_> = cookies(value).filter(|cookie| !is_token(cookie)).collect();
                (!others.is_empty()).then(|| (name, Cow::Owned(others.join(&b"; "[..]))))
            }
            _ => Some((name, Cow::Borrowed(value))),
        };
        self.headers.iter().filter_map(kept).collect()
    }

    fn parameters(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.target.split_once('?').into_iter().flat_map(|(_, query)| query.split('&'))
    }
}

fn cookies(field: &[u8]) -> impl Iterator<Item = &[u8]> {
    field.split(|&byte| byte == b';').map(<[u8]>::trim_ascii).filter(|cookie| !cookie.is_empty())
}

fn bearer(field: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = field.split_at_checked("bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| token.trim_ascii())
}
