//! Object keys, and the rule by which a site turns a URL into one.

use std::{
    borrow::Cow,
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use crate::{text::decimal, text::path_of};

const DIGEST_LEN: usize = 16;

const PATH: u8 = 0;
const ID: u8 = 1;
const TILE: u8 = 2;

/// An object's name within its key space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name<'a> {
    /// The path and query exactly as the client spelt them.
    Path(&'a str),
    Id(u64),
    Tile {
        level: u8,
        row: u32,
        column: u32,
    },
}

/// A key space (a site's `cache_key`) and a [`Name`], packed into the bytes that the ring hashes.
///
/// Its digest is kept before those, since one request finds it in many tables.
#[derive(Clone, PartialEq, Eq)]
pub struct ObjectKey(Arc<[u8]>);

impl Hash for ObjectKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(self.digest().short());
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyDigest([u8; DIGEST_LEN]);

impl KeyDigest {
    pub fn of_variant(self, variant: Option<[u8; DIGEST_LEN]>) -> Self {
        variant.map_or(self, |variant| Self(std::array::from_fn(|at| self.0[at] ^ variant[at])))
    }

    pub fn short(self) -> u64 {
        u64::from_le_bytes(self.0.as_chunks().0[0])
    }
}

impl ObjectKey {
    /// `space` must hold no NUL, which the config guarantees.
    pub fn new(space: &str, name: Name<'_>) -> Self {
        let mut packed = smallvec::SmallVec::<[u8; 192]>::from_slice(space.as_bytes());
        match name {
            Name::Path(path) => {
                packed.extend_from_slice(&[0, PATH]);
                packed.extend_from_slice(path.as_bytes());
            }
            Name::Id(id) => {
                packed.extend_from_slice(&[0, ID]);
                packed.extend_from_slice(&id.to_be_bytes());
            }
            Name::Tile { level, row, column } => {
                packed.extend_from_slice(&[0, TILE, level]);
                packed.extend_from_slice(&row.to_be_bytes());
                packed.extend_from_slice(&column.to_be_bytes());
            }
        }
        Self::of(&packed)
    }

    fn of(packed: &[u8]) -> Self {
        let mut bytes = smallvec::SmallVec::<[u8; 256]>::from_slice(&blake3::hash(packed).as_bytes()[..DIGEST_LEN]);
        bytes.extend_from_slice(packed);
        Self(Arc::from(&bytes[..]))
    }

    pub fn space(&self) -> &str {
        let space = self.as_bytes().split(|&byte| byte == 0).next().unwrap_or_default();
        str::from_utf8(space).expect("keys are checked when they are made")
    }

    pub fn name(&self) -> Name<'_> {
        self.parts().1
    }

    /// For an operator. The query is left out, since it often holds a token.
    pub fn shown(&self) -> String {
        match self.name() {
            Name::Path(target) => format!("{:.200}", path_of(target)),
            Name::Id(id) => id.to_string(),
            Name::Tile { level, row, column } => format!("{level}/{column}/{row}"),
        }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0[DIGEST_LEN..]
    }

    /// Stands for the key in a table that long URLs must not make large.
    pub fn digest(&self) -> KeyDigest {
        KeyDigest(self.0.as_chunks().0[0])
    }

    /// The packed key with a path's escapes decoded, which is the same however a client spells the URL.
    pub fn unescaped(&self) -> Cow<'_, [u8]> {
        let packed = self.as_bytes();
        let is_escaped = memchr::memchr(b'%', packed).is_some() && matches!(self.name(), Name::Path(_));
        if is_escaped { percent_encoding::percent_decode(packed).into() } else { packed.into() }
    }

    pub fn unescaped_digest(&self) -> KeyDigest {
        match self.unescaped() {
            Cow::Borrowed(_) => self.digest(),
            Cow::Owned(plain) => KeyDigest(blake3::hash(&plain).as_bytes().as_chunks().0[0]),
        }
    }

    fn parts(&self) -> (&str, Name<'_>) {
        unpack(self.as_bytes()).expect("keys are checked when they are made")
    }
}

fn unpack(packed: &[u8]) -> Option<(&str, Name<'_>)> {
    let (space, rest) = packed.split_at(packed.iter().position(|&byte| byte == 0)?);
    let name = match *rest {
        [0, PATH, ref path @ ..] => Name::Path(str::from_utf8(path).ok()?),
        [0, ID, ref id @ ..] => Name::Id(u64::from_be_bytes(id.try_into().ok()?)),
        [0, TILE, level, ref cell @ ..] => {
            let (row, column) = cell.split_first_chunk()?;
            Name::Tile { level, row: u32::from_be_bytes(*row), column: u32::from_be_bytes(column.try_into().ok()?) }
        }
        _ => return None,
    };
    Some((str::from_utf8(space).ok()?, name))
}

impl TryFrom<&[u8]> for ObjectKey {
    type Error = &'static str;

    fn try_from(packed: &[u8]) -> Result<Self, Self::Error> {
        unpack(packed).ok_or("malformed object key")?;
        Ok(Self::of(packed))
    }
}

impl fmt::Debug for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.parts() {
            // A query often holds a token, and this goes to the log.
            (space, Name::Path(target)) => {
                let (path, query) = target.split_once('?').map_or((target, ""), |(path, _)| (path, "?..."));
                write!(f, "{}:{}{query}", space.escape_debug(), path.escape_debug())
            }
            (space, Name::Id(id)) => write!(f, "{}:{id}", space.escape_debug()),
            (space, Name::Tile { level, row, column }) => {
                write!(f, "{}:{level}/{column}/{row}", space.escape_debug())
            }
        }
    }
}

/// How a site names its objects. Peers advertise it, so that a client can compute owners.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Naming {
    Path {
        keep_query: bool,
    },
    /// The path's last segment is a decimal id.
    Id,
    /// The path ends in `z/x/y`; squares of `block` tiles a side are placed together.
    Tile {
        block: u32,
    },
}

impl Naming {
    /// The key for a path and query, or `None` if they name no object of this kind.
    pub fn key(self, space: &str, target: &str) -> Option<ObjectKey> {
        let path = || path_of(target);
        let name = match self {
            Self::Path { .. } if !target.starts_with('/') => return None,
            Self::Path { keep_query: true } => Name::Path(target),
            Self::Path { keep_query: false } => Name::Path(path()),
            Self::Id => Name::Id(decimal(path().trim_end_matches('/').rsplit('/').next()?)?),
            Self::Tile { .. } => {
                let mut segments = path().rsplit('/');
                let row = decimal(segments.next()?.split('.').next()?)?;
                let column = decimal(segments.next()?)?;
                Name::Tile { level: decimal(segments.next()?)?, row, column }
            }
        };
        Some(ObjectKey::new(space, name))
    }

    /// Whether one fetch brings every byte of every object that is placed together.
    pub fn is_fetched_whole(self) -> bool {
        matches!(self, Self::Tile { .. })
    }

    /// The key by which the ring places `key` and its download is found.
    pub fn placement(self, key: &ObjectKey) -> ObjectKey {
        let Self::Tile { block: block @ 2.. } = self else { return key.clone() };
        let Name::Tile { level, row, column } = key.name() else { return key.clone() };
        let corner = Name::Tile { level, row: row - row % block, column: column - column % block };
        ObjectKey::new(key.space(), corner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_gives_back_its_parts() {
        let tile = Name::Tile { level: 3, row: 70_000, column: 5 };
        for name in [Name::Path("/a\0b?c"), Name::Id(u64::MAX), tile] {
            let key = ObjectKey::new("media", name);
            assert_eq!((key.space(), key.name()), ("media", name));
        }
    }

    #[test]
    fn malformed_keys_are_refused() {
        for packed in [&b"media"[..], b"media\0", b"media\0\x01short", b"media\0\x09", b"\xff\0\0/"] {
            assert!(ObjectKey::try_from(packed).is_err());
        }
    }

    #[test]
    fn the_tiles_of_a_block_are_placed_together() {
        let naming = Naming::Tile { block: 4 };
        let place = |path| naming.placement(&naming.key("world", path).unwrap());
        assert_eq!(place("/tiles/world/5/4/8.png"), place("5/7/11"));
        assert_ne!(place("5/4/8"), place("5/8/8"));
    }

    #[test]
    fn an_id_is_digits_only() {
        assert_eq!(Naming::Id.key("a", "/assets/12/").unwrap().name(), Name::Id(12));
        assert!(Naming::Id.key("a", "/assets/+12").is_none());
    }
}
