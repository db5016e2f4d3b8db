//! Purges, and the vectors that order them against fills without a clock.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;

use super::{ObjectKey, Tiles};

/// One incarnation of one node's purge log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Issuer(pub [u8; 8]);

impl Issuer {
    pub fn random() -> Self {
        Self(fastrand::u64(..).to_be_bytes())
    }
}

/// The highest purge number seen from each issuer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PurgeVector(Arc<BTreeMap<Issuer, u64>>);

impl PurgeVector {
    pub fn get(&self, issuer: Issuer) -> u64 {
        self.0.get(&issuer).copied().unwrap_or(0)
    }

    /// In the order of the issuers.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Issuer, u64)> {
        self.0.iter().map(|(&issuer, &number)| (issuer, number))
    }

    pub fn advance(&mut self, issuer: Issuer, number: u64) {
        if number > self.get(issuer) {
            Arc::make_mut(&mut self.0).insert(issuer, number);
        }
    }

    /// Whether every purge that `other` has seen is seen here too.
    pub fn includes(&self, other: &Self) -> bool {
        other.0.iter().all(|(&issuer, &number)| self.get(issuer) >= number)
    }

    /// The purges that either has seen.
    pub fn merged(&self, other: &Self) -> Self {
        let mut merged = self.clone();
        for (&issuer, &number) in other.0.iter() {
            merged.advance(issuer, number);
        }
        merged
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Purge {
    pub issuer: Issuer,
    pub number: u64,
    /// Unix seconds at the issuer. Decides only when the log may forget the details.
    pub issued: u64,
    pub target: Target,
    /// It makes what it covers stale, and leaves the bytes for a 304 to renew.
    pub is_soft: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// One object, in all its variants.
    Object(ObjectKey),
    /// Every object whose packed key begins with this one's.
    Prefix(ObjectKey),
    /// A whole key space.
    Space(String),
    /// Every block of `block` tiles a side that touches one of the areas.
    Tiles { space: String, block: u32, areas: Arc<[TileArea]> },
    /// Every object whose origin gave it this tag.
    Tag { space: String, tag: String },
    /// A kind that only a later version knows. Here it covers the whole space, and it is passed on as it came.
    Unknown { space: String, extensions: Arc<[(u32, Bytes)]> },
}

/// The ground that some tiles cover, at each level from the first of `levels` to the last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TileArea {
    pub tiles: Tiles,
    pub levels: [u8; 2],
}

impl Target {
    pub const KEY_WEIGHT: usize = 20;

    const MAX_TAGS: usize = 1000;
    const MAX_TAG_LEN: usize = 1024;

    /// One purge for each tag. The error says what is wrong with the list.
    pub fn of_tags(space: &str, tags: &[impl AsRef<str>]) -> Result<Vec<Self>, String> {
        if !(1..=Self::MAX_TAGS).contains(&tags.len()) {
            return Err(format!("expected 1 to {} tags, found {}", Self::MAX_TAGS, tags.len()));
        }
        let target = |tag: &str| match tag.trim_ascii() {
            tag if (1..=Self::MAX_TAG_LEN).contains(&tag.len()) && !tag.contains(char::is_control) => {
                Ok(Self::Tag { space: space.into(), tag: tag.into() })
            }
            _ => Err(format!(
                "expected a tag of 1 to {} bytes on one line, found {:?}",
                Self::MAX_TAG_LEN,
                format!("{tag:.50}")
            )),
        };
        tags.iter().map(|tag| target(tag.as_ref())).collect()
    }

    pub fn space(&self) -> &str {
        match self {
            Self::Object(key) | Self::Prefix(key) => key.space(),
            Self::Space(space) | Self::Tiles { space, .. } | Self::Tag { space, .. } | Self::Unknown { space, .. } => {
                space
            }
        }
    }

    /// What it takes to keep, in rectangles of tiles, which cost about a twentieth of a key each.
    pub fn weight(&self) -> usize {
        match self {
            Self::Tiles { areas, .. } => areas.len() + Self::KEY_WEIGHT,
            Self::Unknown { extensions, .. } => {
                extensions.iter().map(|(_, value)| Self::KEY_WEIGHT + value.len() / size_of::<TileArea>()).sum()
            }
            _ => Self::KEY_WEIGHT,
        }
    }
}
