//! The kinds of value a setting can have, each with an error that says what was wanted.

use std::{fmt, net::SocketAddr, path::PathBuf, str::FromStr, time::Duration};

use serde::de;

use crate::text::path_of;

/// Reads any string or whole number through `FromStr`, and writes through `Display`.
macro_rules! as_text {
    ($type:ty, $wanted:literal) => {
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let text = deserializer.deserialize_any($crate::config::values::Text($wanted))?;
                text.trim().parse().map_err(serde::de::Error::custom)
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

pub(super) use as_text;

pub(super) struct Text(pub &'static str);

impl de::Visitor<'_> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }

    fn visit_i64<E>(self, number: i64) -> Result<String, E> {
        Ok(number.to_string())
    }
}

/// One path, or a list of them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Paths(pub Vec<PathBuf>);

impl<'de> serde::Deserialize<'de> for Paths {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        #[serde(untagged, expecting = "expected a path, or a list of paths")]
        enum Given {
            One(PathBuf),
            Many(Vec<PathBuf>),
        }
        Ok(match Given::deserialize(deserializer)? {
            Given::One(path) => Self(vec![path]),
            Given::Many(paths) => Self(paths),
        })
    }
}

impl serde::Serialize for Paths {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            [only] => only.serialize(serializer),
            paths => paths.serialize(serializer),
        }
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);
as_text!(Size, "a size such as \"10GiB\"");

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A bare K, M, G or T is binary, as it is in nginx, Varnish and Argus.
        let bare = text.ends_with(['k', 'K', 'm', 'M', 'g', 'G', 't', 'T']);
        let spelt = if bare { format!("{text}iB") } else { text.to_owned() };
        match spelt.parse::<bytesize::ByteSize>() {
            Ok(size) if size.0 < 1 << 60 => Ok(Self(size.0)),
            _ if text.contains('/') => {
                Err(format!("expected a size; a rate is per second without saying so, found {text:?}"))
            }
            _ => Err(format!("expected a size such as \"512KiB\" or \"10GiB\", found {text:?}")),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 > 0 && self.0.is_multiple_of(1_000_000) && !self.0.is_multiple_of(1 << 20) {
            return write!(f, "{}MB", self.0 / 1_000_000);
        }
        let power = if self.0 == 0 { 0 } else { (self.0.trailing_zeros() / 10).min(4) };
        write!(f, "{}{}", self.0 >> (10 * power), ["B", "KiB", "MiB", "GiB", "TiB"][power as usize])
    }
}

/// A length of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(pub Duration);
as_text!(Period, "a time such as \"30s\"");

impl Period {
    /// Longer ones would overflow when added to the present.
    const MAX: Duration = Duration::from_secs(100 * 366 * 86_400);

    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn whole_seconds(self) -> u32 {
        u32::try_from(self.0.as_secs()).unwrap_or(u32::MAX)
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.split(|letter: char| !letter.is_alphabetic()).any(|unit| unit == "M") {
            return Err(format!("\"M\" could be minutes or months, so write \"m\" or \"months\"; found {text:?}"));
        }
        match humantime::parse_duration(text) {
            Ok(period) if period <= Self::MAX => Ok(Self(period)),
            _ => Err(format!("expected a time with its unit, such as \"500ms\", \"30s\" or \"1h\", found {text:?}")),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// An IP address and port to listen on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listen(pub SocketAddr);
as_text!(Listen, "an address such as \"127.0.0.1:3334\"");

impl Listen {
    pub fn loopback(port: u16) -> Self {
        Self(SocketAddr::from(([127, 0, 0, 1], port)))
    }
}

impl FromStr for Listen {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.replace("localhost:", "127.0.0.1:").parse().map(Self).map_err(|_| {
            format!("expected an IP address and port, such as \"0.0.0.0:3334\" or \"[::1]:3334\", found {text:?}")
        })
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A host name or IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort(pub String);
as_text!(HostPort, "a host and port such as \"ringside-peers:3336\"");

impl FromStr for HostPort {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.rsplit_once(':') {
            Some((host, port)) if port.parse::<u16>().is_ok() && url::Host::parse(host).is_ok() => {
                Ok(Self(text.to_owned()))
            }
            _ => Err(format!("expected a host and port, such as \"ringside-peers:3336\", found {text:?}")),
        }
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An `http` or `https` URL that paths are appended to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BaseUrl(pub url::Url);
as_text!(BaseUrl, "a URL such as \"http://127.0.0.1:8080\"");

impl FromStr for BaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Some(Self::with_query(text)?)
            .filter(|url| url.0.query().is_none())
            .ok_or_else(|| "expected a URL without a query".into())
    }
}

impl BaseUrl {
    /// For a tile source, whose URL is complete but for some parameters or fields.
    pub(super) fn list_with_queries<'de, D: de::Deserializer<'de>>(deserializer: D) -> Result<Vec<Self>, D::Error> {
        let texts: Vec<String> = serde::Deserialize::deserialize(deserializer)?;
        texts.iter().map(|text| Self::with_query(text.trim()).map_err(de::Error::custom)).collect()
    }

    pub(super) fn one_with_query<'de, D: de::Deserializer<'de>>(deserializer: D) -> Result<Option<Self>, D::Error> {
        let text: String = serde::Deserialize::deserialize(deserializer)?;
        Self::with_query(text.trim()).map(Some).map_err(de::Error::custom)
    }

    pub fn with_query(text: &str) -> Result<Self, String> {
        match url::Url::parse(text) {
            // Not echoed: the text holds a secret.
            Ok(url) if !url.username().is_empty() || url.password().is_some() => {
                Err("expected a URL without a user name or password".into())
            }
            Ok(url) if url.fragment().is_some() => Err("expected a URL without a fragment".into()),
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            _ => Err(format!("expected a URL that begins with http:// or https://, found {:?}", path_of(text))),
        }
    }
}

impl BaseUrl {
    /// The values of the parameters that may be keys, as they are spelt and decoded.
    pub fn secrets(&self) -> impl Iterator<Item = String> {
        let spelt = self.0.query().unwrap_or("").split('&').filter_map(|pair| pair.split_once('='));
        let all = spelt.map(|(name, value)| (name.into(), value.into())).chain(self.0.query_pairs());
        all.filter(|(name, value)| value.len() > 3 && !is_harmless(name, value)).map(|(_, value)| value.into_owned())
    }
}

fn is_harmless(name: &str, value: &str) -> bool {
    const HARMLESS: [&str; 7] = ["map", "layers", "styles", "service", "version", "format", "transparent"];
    HARMLESS.contains(&&*name.to_lowercase()) || value.starts_with('{')
}

/// A URL that may be shown: a provider's key may be its password or any parameter.
pub fn without_credentials(text: &str) -> String {
    let Ok(url) = url::Url::parse(text) else { return "<hidden>".into() };
    let shown = |pair: &str| match pair.split_once('=') {
        Some((name, value)) if is_harmless(name, value) => pair.to_owned(),
        Some((name, _)) => format!("{name}=<hidden>"),
        None => "<hidden>".into(),
    };
    let user = if url.password().is_some() || !url.username().is_empty() { "<hidden>@" } else { "" };
    let place = url[url::Position::BeforeHost..url::Position::AfterPath].replace("%7B", "{").replace("%7D", "}");
    let pairs: Vec<_> = url.query().unwrap_or("").split('&').filter(|pair| !pair.is_empty()).map(shown).collect();
    format!("{}://{user}{place}{}{}", url.scheme(), if pairs.is_empty() { "" } else { "?" }, pairs.join("&"))
}

/// Never ends in a slash, and shows no key.
impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.as_str() {
            url if url.contains('?') || url.contains("%7B") => without_credentials(url).fmt(f),
            url => url.trim_end_matches('/').fmt(f),
        }
    }
}

/// An IP address or a CIDR block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub ipnet::IpNet);
as_text!(Network, "an address or block such as \"10.0.0.0/8\"");

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        (text.parse().or_else(|_| text.parse::<std::net::IpAddr>().map(Into::into)))
            .map(Self)
            .map_err(|_| format!("expected an IP address or a block such as \"10.0.0.0/8\", found {text:?}"))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Text that is never printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);
as_text!(Secret, "a string");

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl FromStr for Secret {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "" => Err("expected a secret, found nothing".into()),
            secret => Ok(Self(secret.to_owned())),
        }
    }
}

impl fmt::Display for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<hidden>")
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in
            [("10G", 10 << 30), ("10 GB", 10_000_000_000), ("10gib", 10 << 30), ("1.5Mi", 3 << 19), ("77", 77)]
        {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for text in ["", "ten", "-1", "1,5G", "99999999999999999999T"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_printed_size_reads_back_exactly() {
        for size in [0, 1, 1536, 1 << 20, 10_000_000_000, 3 << 50].map(Size) {
            assert_eq!(size.to_string().parse(), Ok(size));
        }
    }
}
