//! Values that Joystream's chain gave their form: buckets and geographical areas.

use std::{fmt, str::FromStr};

use super::values::as_text;
use crate::text::decimal;

const CONTINENTS: [&str; 7] = ["AF", "AN", "AS", "EU", "NA", "OC", "SA"];

/// A distribution bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bucket {
    pub family: u64,
    pub index: u64,
}

as_text!(Bucket, "a bucket such as \"0:1\"");

impl FromStr for Bucket {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers = text.split_once(':').and_then(|(family, index)| decimal(family).zip(decimal(index)));
        let (family, index) =
            numbers.ok_or_else(|| format!("expected a bucket as \"family:index\", such as \"0:1\", found {text:?}"))?;
        Ok(Self { family, index })
    }
}

impl fmt::Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.family, self.index)
    }
}

/// A place that a family serves. Continents carry a prefix, since four of their codes are countries' too.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Area {
    Continent(String),
    /// ISO 3166-1 alpha-2.
    Country(String),
    /// ISO 3166-2.
    Subdivision(String),
}

as_text!(Area, "an area such as \"DE\"");

impl FromStr for Area {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let code = text.to_ascii_uppercase();
        let is_country = |code: &str| code.len() == 2 && code.bytes().all(|byte| byte.is_ascii_alphabetic());
        let is_part = |part: &str| (1..=3).contains(&part.len()) && part.bytes().all(|b| b.is_ascii_alphanumeric());
        match (code.strip_prefix("CONTINENT:"), code.split_once('-')) {
            (Some(continent), _) if CONTINENTS.contains(&continent) => Ok(Self::Continent(continent.into())),
            (None, None) if code == "EU" => Ok(Self::Continent(code)),
            (None, None) if is_country(&code) => Ok(Self::Country(code)),
            (None, Some((country, part))) if is_country(country) && is_part(part) => Ok(Self::Subdivision(code)),
            _ => Err(format!("expected an area such as \"continent:EU\", \"DE\" or \"US-CA\", found {text:?}")),
        }
    }
}

impl fmt::Display for Area {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Continent(code) => write!(f, "continent:{code}"),
            Self::Country(code) | Self::Subdivision(code) => f.write_str(code),
        }
    }
}
