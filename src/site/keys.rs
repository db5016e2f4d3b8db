//! Which object a path names on a site, and what a purge of it covers.

use super::{Kind, Site};
use crate::{
    config::TileFormat,
    object::{Name, ObjectKey, Target},
    text::{as_browsers_spell, path_of},
};

impl Site {
    /// The object that a path and query name, if they name one that can exist.
    pub fn key(&self, target: &str) -> Option<ObjectKey> {
        if let Kind::Http(source) = &self.kind {
            return target
                .starts_with('/')
                .then(|| ObjectKey::new(&self.space, Name::Path(&source.rules.shaped(target))));
        }
        let key = self.naming.key(&self.space, target)?;
        let (Kind::Tiles(layer), Name::Tile { level, row, column }) = (&self.kind, key.name()) else {
            return Some(key);
        };
        let path = path_of(target);
        let (route, file) = (path.rsplitn(4, '/').nth(3).unwrap_or(""), path.rsplit('/').next()?);
        let is_possible = |format| layer.is_archive() || format == layer.format;
        if file
            .split_once('.')
            .is_some_and(|(_, extension)| !TileFormat::of_extension(extension).is_some_and(is_possible))
        {
            return None;
        }
        // An operator may give a bare z/x/y.
        let row = match route.strip_prefix(self.prefix()).and_then(|route| route.strip_suffix(&*self.name)) {
            Some("/tiles/") => row,
            Some("/tms/1.0.0/") => layer.grid.flip(level, row)?,
            _ if route.is_empty() => row,
            _ => return None,
        };
        layer.grid.block(level, row, column).map(|_| ObjectKey::new(&self.space, Name::Tile { level, row, column }))
    }

    /// What a purge of `path`, or of all that begins so, must cover. The error says what is wrong with it.
    pub fn purge_targets(&self, path: &str, is_prefix: bool) -> Result<Vec<Target>, String> {
        // A member of protocol 1 purges only the spellings that it is given.
        let spellings = (!path.is_ascii()).then(|| path.to_owned()).into_iter().chain([as_browsers_spell(path)]);
        let prefix = |path: String| {
            self.named_key(&path)?;
            Ok(Target::Prefix(self.naming.key(&self.space, &path).ok_or("expected a path")?))
        };
        match &self.kind {
            _ if !is_prefix => spellings.map(|path| self.named_key(&path).map(Target::Object)).collect(),
            // Without its fragment it would cover more than was meant.
            _ if path.contains('#') => Err("a prefix cannot have a fragment (#)".into()),
            Kind::Http(_) => spellings.map(prefix).collect(),
            _ if path == "/" => Ok(vec![Target::Space(self.space.clone())]),
            _ => Err("this kind of site has only the prefix \"/\", for everything".into()),
        }
    }

    /// A Joystream object has no validator to be renewed by, so its soft purge is a hard one.
    pub fn can_revalidate(&self) -> bool {
        !matches!(self.kind, Kind::Joystream(_))
    }

    /// As [`key`](Self::key), for what an operator has written.
    pub fn named_key(&self, path: &str) -> Result<ObjectKey, String> {
        let wanted = match self.kind {
            Kind::Http(_) => "a path that begins with \"/\", with spaces written as %20",
            Kind::Joystream(_) => "an object's id, or its path",
            Kind::Tiles(_) => "the path or z/x/y of a tile that the layer has",
        };
        let key = self.key(path).filter(|_| !path.contains(|letter: char| letter == ' ' || letter.is_control()));
        key.ok_or_else(|| format!("expected {wanted}; found {path:?}"))
    }
}
