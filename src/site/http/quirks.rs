//! What an origin has shown that it cannot do, so that it is not asked for that again and again.
//!
//! A quirk is held against one object at first. One odd URL must not slow down all the others.

use std::time::Duration;

use crate::{recent::Recent, upstream::origins::OriginId};

const REMEMBERED_FOR: Duration = Duration::from_secs(600);
const MAX_REMEMBERED: usize = 4096;

/// Each has the objects fetched whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Quirk {
    BreaksRanges,
    /// Every reply has a new validator, so no two can be taken for one version.
    ChangesValidators,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    Object(u64),
    Origin,
    /// The object that showed a quirk last, unless another has been served in ranges since.
    Latest,
}

pub struct Quirks {
    shown: Recent<(OriginId, Scope), (Quirk, u64)>,
    ignoring_ranges: Recent<OriginId, ()>,
}

impl Default for Quirks {
    fn default() -> Self {
        Self { shown: Recent::new(MAX_REMEMBERED), ignoring_ranges: Recent::new(MAX_REMEMBERED) }
    }
}

impl Quirks {
    /// `object` is a hash of what is asked for.
    pub fn of(&self, origin: OriginId, object: u64) -> Option<Quirk> {
        [Scope::Object(object), Scope::Origin].into_iter().filter_map(|scope| Some(self.get(origin, scope)?.0)).max()
    }

    /// Two objects in a row make it the origin's.
    pub fn note(&self, origin: OriginId, object: u64, quirk: Quirk) {
        let is_repeated = self.get(origin, Scope::Latest).is_some_and(|latest| latest.0 == quirk && latest.1 != object);
        let scopes = [Scope::Object(object), Scope::Latest].into_iter().chain(is_repeated.then_some(Scope::Origin));
        scopes.for_each(|scope| self.shown.set((origin, scope), (quirk, object)));
    }

    /// An object has shown that the origin does not always have `quirk`.
    pub fn refute(&self, origin: OriginId, quirk: Quirk) {
        if self.get(origin, Scope::Latest).is_some_and(|latest| latest.0 == quirk) {
            self.shown.forget(&(origin, Scope::Latest));
        }
    }

    pub fn note_ignored_range(&self, origin: OriginId) {
        self.ignoring_ranges.set(origin, ());
    }

    pub fn ignores_ranges(&self, origin: OriginId) -> bool {
        self.ignoring_ranges.get_within(&origin, REMEMBERED_FOR).is_some()
    }

    fn get(&self, origin: OriginId, scope: Scope) -> Option<(Quirk, u64)> {
        self.shown.get_within(&(origin, scope), REMEMBERED_FOR)
    }
}
