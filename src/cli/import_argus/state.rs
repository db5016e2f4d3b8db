//! Argus's `cache.json`: how often and how lately each object was used.
//!
//! Argus overwrites it in place, so it may end anywhere. It is read as a stream, and the entries
//! before a fault are kept.

use std::{collections::HashMap, fmt, io};

use serde::{
    Deserialize,
    de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor},
};

use crate::text::decimal;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Uses {
    pub popularity: u64,
    /// Unix milliseconds.
    pub last_access_time: u64,
}

impl Uses {
    /// LRU-SP's measure. The object with the highest is the first to go.
    pub fn cost(&self, size: u64, now_ms: u64) -> f64 {
        let minutes = now_ms.saturating_sub(self.last_access_time).div_ceil(60_000).max(1);
        minutes as f64 * size.div_ceil(1024) as f64 / self.popularity.max(1) as f64
    }
}

pub fn read(source: impl io::Read, found: &mut HashMap<u64, Uses>) -> serde_json::Result<()> {
    Level::Root(found).deserialize(&mut serde_json::Deserializer::from_reader(io::BufReader::new(source)))
}

enum Level<'a> {
    Root(&'a mut HashMap<u64, Uses>),
    Groups(&'a mut HashMap<u64, Uses>),
    Group(&'a mut HashMap<u64, Uses>),
}

impl<'de> DeserializeSeed<'de> for Level<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        match self {
            Self::Root(_) => deserializer.deserialize_map(self),
            _ => deserializer.deserialize_seq(self),
        }
    }
}

impl<'de> Visitor<'de> for Level<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Argus's cache state")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let (Self::Root(found) | Self::Groups(found) | Self::Group(found)) = self;
        while let Some(key) = members.next_key::<String>()? {
            match &*key {
                "lruCacheGroups" => members.next_value_seed(Level::Groups(found))?,
                _ => members.next_value().map(|IgnoredAny| ())?,
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        match self {
            Self::Root(found) | Self::Groups(found) => while items.next_element_seed(Level::Group(found))?.is_some() {},
            Self::Group(found) => {
                while let Some(entry) = items.next_element::<serde_json::Value>()? {
                    let entry = <(String, Uses)>::deserialize(entry).ok();
                    if let Some((id, uses)) = entry.and_then(|(id, uses)| Some((decimal(&id)?, uses))) {
                        // As in Argus, an id that is in two groups keeps the lower.
                        found.entry(id).or_insert(uses);
                    }
                }
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STATE: &str = r#"{"lruCacheGroups": [
        [["1", {"popularity": 13, "lastAccessTime": 1000, "sizeKB": 1}], ["x", 5]], [],
        [["1", {"popularity": 2, "lastAccessTime": 9}], ["2", {"popularity": 1, "lastAccessTime": 2000}]]
    ], "mimeTypeByObjectId": [["1", "video/mp4"]]}"#;

    #[test]
    fn a_state_that_is_cut_short_keeps_the_entries_before_the_cut() {
        let first = (1, Uses { popularity: 13, last_access_time: 1000 });
        let mut found = HashMap::new();
        read(STATE.as_bytes(), &mut found).unwrap();
        assert_eq!(found, [first, (2, Uses { popularity: 1, last_access_time: 2000 })].into());

        found.clear();
        read(&STATE.as_bytes()[..STATE.find("2000").unwrap()], &mut found).unwrap_err();
        assert_eq!(found, [first].into());
    }
}
