//! The purges that this node has seen, as plain rules.

use std::collections::HashSet;

use crate::{
    format,
    object::{Issuer, Purge, PurgeVector, Target},
};

/// Beyond 100,000 purges of keys, or two million rectangles, the older half is compacted before its time.
const MAX_WEIGHT: usize = 100_000 * Target::KEY_WEIGHT;

pub struct History {
    issuer: Issuer,
    purges: Vec<Purge>,
    seen: PurgeVector,
    /// What the file lacks; absent if it must be written anew.
    unsaved: Option<Vec<Purge>>,
}

/// What brings the file up to date.
pub enum Save {
    Append(Vec<Purge>),
    Rewrite(Issuer, Vec<Purge>),
}

impl History {
    pub fn new(issuer: Issuer, purges: Vec<Purge>, is_saved: bool) -> Self {
        let mut history = Self { issuer, purges: Vec::new(), seen: PurgeVector::default(), unsaved: None };
        history.add_saved(&purges);
        history.unsaved = is_saved.then(Vec::new);
        history
    }

    pub fn purges(&self) -> &[Purge] {
        &self.purges
    }

    /// This node's next purges. They count only once they are saved and added.
    pub fn number(&self, targets: Vec<Target>, is_soft: bool, issued: u64) -> Vec<Purge> {
        let numbered = (self.seen.get(self.issuer) + 1..).zip(targets);
        numbered.map(|(number, target)| Purge { issuer: self.issuer, number, issued, target, is_soft }).collect()
    }

    pub fn add_saved(&mut self, purges: &[Purge]) {
        purges.iter().for_each(|purge| self.seen.advance(purge.issuer, purge.number));
        self.purges.extend_from_slice(purges);
    }

    /// Adds those of a peer's `purges` that continue what is known, and returns them.
    pub fn receive(&mut self, after: &PurgeVector, purges: Vec<Purge>) -> &[Purge] {
        let known = self.purges.len();
        for purge in purges {
            if (after.get(purge.issuer)..purge.number).contains(&self.seen.get(purge.issuer)) {
                self.seen.advance(purge.issuer, purge.number);
                self.purges.push(purge);
            }
        }
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.extend_from_slice(&self.purges[known..]));
        &self.purges[known..]
    }

    /// Counts everything as saved, until [`lose_file`](Self::lose_file) says otherwise.
    pub fn take_unsaved(&mut self) -> Save {
        self.unsaved.replace(Vec::new()).map_or_else(|| Save::Rewrite(self.issuer, self.purges.clone()), Save::Append)
    }

    pub fn lose_file(&mut self) {
        self.unsaved = None;
    }

    /// The first purges that follow `after`: as many as fit a frame.
    pub fn since(&self, after: &PurgeVector) -> Vec<Purge> {
        let mut encoded = 0;
        let fits = |purge: &&Purge| {
            let has_room = encoded < format::MAX_ENCODED / 2;
            encoded += format::encoded_len(*purge);
            has_room
        };
        self.purges.iter().filter(|purge| purge.number > after.get(purge.issuer)).take_while(fits).cloned().collect()
    }

    /// How many of the oldest purges to compact, if that would forget any detail.
    pub fn due_for_compaction(&self, issued_before: u64) -> Option<usize> {
        let expired = self.purges.iter().take_while(|purge| purge.issued < issued_before).count();
        let mut weight: usize = self.purges.iter().map(|purge| purge.target.weight()).sum();
        let allowed = if weight > MAX_WEIGHT { MAX_WEIGHT / 2 } else { weight };
        let in_excess = |purge: &&Purge| {
            let is_over = weight > allowed;
            weight -= purge.target.weight();
            is_over
        };
        let due = expired.max(self.purges.iter().take_while(in_excess).count());
        self.purges[..due].iter().any(|purge| !matches!(purge.target, Target::Space(_))).then_some(due)
    }

    /// Turns the oldest `count` purges into one for each issuer and key space, covering the whole
    /// space. Only a node that has not seen them loses content by that, provided that all stored
    /// metadata has been given the current purge vector first. Soft purges stay apart and soft, since no sweep
    /// records what they covered.
    pub fn compact(&mut self, count: usize) {
        let mut covered = HashSet::new();
        let newest_first = self.purges.drain(..count).rev();
        let newest =
            newest_first.filter(|purge| covered.insert((purge.issuer, purge.target.space().to_owned(), purge.is_soft)));
        let widened: Vec<_> =
            newest.map(|purge| Purge { target: Target::Space(purge.target.space().to_owned()), ..purge }).collect();
        self.purges.splice(..0, widened.into_iter().rev());
        self.lose_file();
    }
}
