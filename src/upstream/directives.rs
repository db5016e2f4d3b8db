//! `Cache-Control` (RFC 9111) and `CDN-Cache-Control` (RFC 9213) as a shared cache reads them.

use crate::object::Headers;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Directives {
    /// Whether they came from `CDN-Cache-Control`, which also overrides `Expires`.
    pub targeted: bool,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub no_transform: bool,
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
}

impl Directives {
    pub fn of(headers: &Headers) -> Self {
        Self::targeted(headers).unwrap_or_else(|| Self::general(headers))
    }

    /// Whether the reply may be shared although its request had `Authorization`.
    pub fn is_public(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }

    /// From `Cache-Control` alone.
    pub fn general(headers: &Headers) -> Self {
        let mut directives = Self::default();
        for line in headers.all("cache-control") {
            let mut quoted = false;
            let mut escaped = false;
            let is_separator = |&byte: &u8| {
                quoted ^= byte == b'"' && !escaped;
                escaped = quoted && byte == b'\\' && !escaped;
                byte == b',' && !quoted
            };
            for directive in line.split(is_separator) {
                let directive = String::from_utf8_lossy(directive.trim_ascii()).to_ascii_lowercase();
                let (name, argument) = directive.split_once('=').unwrap_or((&directive, ""));
                // An unreadable period makes the reply stale, as the RFC advises.
                directives.set(name, delta_seconds(argument.trim_matches('"')).unwrap_or(0));
            }
        }
        directives
    }

    /// `None` if the field is absent, empty or invalid, when it must be ignored.
    fn targeted(headers: &Headers) -> Option<Self> {
        let field = headers.all("cdn-cache-control").collect::<Vec<_>>().join(&b',');
        let members: sfv::Dictionary = sfv::Parser::new(&field).parse().ok()?;
        let mut directives = Self { targeted: true, ..Self::default() };
        for (name, member) in &members {
            let sfv::ListEntry::Item(sfv::Item { bare_item: value, .. }) = member else { continue };
            let seconds = value.as_integer().map(|seconds| i64::from(seconds).clamp(0, u32::MAX.into()) as u32);
            match name.as_str() {
                "max-age" | "s-maxage" | "stale-while-revalidate" | "stale-if-error" => {
                    directives.set(name.as_str(), seconds?)
                }
                _ if value.as_boolean() == Some(false) => {}
                flag => directives.set(flag, 0),
            }
        }
        (!members.is_empty()).then_some(directives)
    }

    /// The first of a repeated period counts. A list of fields after `private` or `no-cache` is
    /// ignored, which applies the directive to the whole reply.
    fn set(&mut self, name: &str, seconds: u32) {
        match name {
            "no-store" => self.no_store = true,
            "no-cache" => self.no_cache = true,
            "private" => self.private = true,
            "public" => self.public = true,
            "must-revalidate" => self.must_revalidate = true,
            "proxy-revalidate" => self.proxy_revalidate = true,
            "must-understand" => self.must_understand = true,
            "no-transform" => self.no_transform = true,
            "max-age" => self.max_age = self.max_age.or(Some(seconds)),
            "s-maxage" => self.s_maxage = self.s_maxage.or(Some(seconds)),
            "stale-while-revalidate" => self.stale_while_revalidate = self.stale_while_revalidate.or(Some(seconds)),
            "stale-if-error" => self.stale_if_error = self.stale_if_error.or(Some(seconds)),
            _ => {}
        }
    }
}

/// Digits only; a number too large is the largest there is.
pub fn delta_seconds(text: &str) -> Option<u32> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().unwrap_or(u32::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(fields: &[(&str, &str)]) -> Directives {
        Directives::of(&fields.iter().copied().collect())
    }

    #[test]
    fn periods_are_read_strictly() {
        for (field, max_age) in [
            ("MaX-AgE=0060", Some(60)),
            ("max-age=\"60\"", Some(60)),
            ("max-age=99999999999", Some(u32::MAX)),
            ("max-age=-1", Some(0)),
            ("max-age='60'", Some(0)),
            ("max-age=1, max-age=2", Some(1)),
            (r#"ext="a\", max-age=9", max-age=1"#, Some(1)),
            ("public", None),
        ] {
            assert_eq!(read(&[("cache-control", field)]).max_age, max_age, "{field}");
        }
    }

    #[test]
    fn a_valid_targeted_field_overrides_and_an_invalid_one_is_ignored() {
        let with = |targeted| read(&[("cache-control", "no-store"), ("cdn-cache-control", targeted)]);
        assert_eq!(with("max-age=5"), Directives { targeted: true, max_age: Some(5), ..Directives::default() });
        for invalid in ["", "max-age=\"5\"", "max-age=5, &&&"] {
            assert!(with(invalid).no_store, "{invalid}");
        }
    }
}
