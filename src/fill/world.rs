//! All that a coordinator may know beyond its own state. Looking changes nothing.

use std::{cell::OnceCell, ops::Range, sync::Arc, time::Duration};

use super::{MARKED_FOR, Place, Shared, route::Source};
use crate::{
    budget::Need,
    clock,
    object::{ChunkSize, ObjectKey, ObjectMeta, Request},
    store::{Tombstones, Zone},
};

/// A holder that has been silent for this long is not asked. One that has only just been passed over
/// still is: if it was merely slow, skipping it would cost a fetch from the origin.
const GIVEN_UP_AFTER: Duration = Duration::from_millis(350);

pub type Peers = smallvec::SmallVec<[Source; 4]>;

pub trait World {
    fn now_ms(&self) -> u64;

    fn chunk_size(&self) -> ChunkSize;

    fn read_ahead(&self) -> u64;

    /// The next member that fills the object before this node's own turn comes, and is not silent.
    /// Traffic between failure domains is billed, so an owner in this one comes first, for what it stores.
    fn next_owner(&self, tried: &[Source]) -> Option<Source>;

    /// The other members that may have the object, nearest on the ring first.
    fn holders(&self) -> Peers;

    /// Whether a holder may have what this node lacks: the ring has lately changed, a copy is overdue, or this node has
    /// evicted or lost a part of the object.
    fn may_be_elsewhere(&self, key: &ObjectKey) -> bool;

    /// Whether this node stores or is fetching anything under `key`.
    fn holds(&self, key: &ObjectKey) -> bool;

    /// The stored metadata that answers `request`, fresh or not.
    fn find(&self, request: &Request) -> Option<Arc<ObjectMeta>>;

    fn first_missing(&self, meta: &ObjectMeta, chunks: Range<u32>) -> Option<u32>;

    /// Whether the object is small enough for its zone.
    fn admits(&self, meta: &ObjectMeta) -> bool;

    fn is_disk_failing(&self) -> bool;

    /// Whether a chunk that comes from an owner should be stored here, when `wanted` bytes of it are asked for:
    /// this node owns it too or it is hot, and there is room.
    fn is_worth_keeping(&self, key: &ObjectKey, index: u32, wanted: u64) -> bool;

    /// What has been purged or replaced.
    fn tombstones(&self) -> &Tombstones;

    /// Whether this node has seen another version, which may be the later one.
    fn is_outdated(&self, meta: &ObjectMeta) -> bool;

    /// Whether a revalidation in the background has just failed.
    fn is_held_off(&self, key: &ObjectKey) -> bool;

    /// Whether this node could store what an owner sends of it. An unproved object is left to the owner that proves it.
    fn can_keep(&self, meta: &ObjectMeta) -> bool {
        meta.length.is_some() && meta.awaited_hash().is_none() && self.admits(meta)
    }
}

/// The running node, as one coordinator sees it.
#[derive(Clone)]
pub(super) struct NodeWorld {
    pub shared: Arc<Shared>,
    pub zone: Arc<Zone>,
    pub placement: ObjectKey,
    /// Each turn works on a clone, so these are found anew in each. Only a private relay keeps `is_owner`.
    pub is_owner: OnceCell<bool>,
    pub first_owner: OnceCell<Option<Source>>,
}

impl NodeWorld {
    pub fn is_owner(&self) -> bool {
        *self.is_owner.get_or_init(|| self.shared.parts.membership.owns(&self.placement))
    }
}

impl World for NodeWorld {
    fn chunk_size(&self) -> ChunkSize {
        self.zone.chunk_size()
    }

    fn read_ahead(&self) -> u64 {
        self.shared.parts.read_ahead
    }

    fn now_ms(&self) -> u64 {
        clock::unix_millis()
    }

    fn next_owner(&self, tried: &[Source]) -> Option<Source> {
        let (membership, placement) = (&self.shared.parts.membership, &self.placement);
        let find = || {
            let view = membership.view();
            let mut ahead = view.ahead_of(membership.key(), placement).map(|link| Source::Owner(link.peer)).peekable();
            let nearby = ahead.peek().and_then(|_| membership.owner_nearby(placement)).map(Source::Holder);
            nearby.into_iter().chain(ahead).find(|owner| !tried.contains(owner))
        };
        if tried.is_empty() { *self.first_owner.get_or_init(find) } else { find() }
    }

    fn holders(&self) -> Peers {
        let view = self.shared.parts.membership.view();
        let links = view.holders(&self.placement).filter_map(|peer| peer.open_link());
        links
            .filter(|link| link.silent_for().is_none_or(|silence| silence < GIVEN_UP_AFTER))
            .map(|link| Source::Holder(link.peer))
            .collect()
    }

    fn may_be_elsewhere(&self, key: &ObjectKey) -> bool {
        !self.shared.parts.membership.is_sure_primary(&self.placement) || self.zone.may_have_lost(key)
    }

    fn holds(&self, key: &ObjectKey) -> bool {
        let place = Place { placement: self.placement.clone(), zone: self.zone.name.clone() };
        self.shared.running.contains(&place) || self.zone.held(key).is_some_and(|object| object.contains(key))
    }

    fn find(&self, request: &Request) -> Option<Arc<ObjectMeta>> {
        self.zone.held(&request.key)?.find(request)
    }

    fn first_missing(&self, meta: &ObjectMeta, chunks: Range<u32>) -> Option<u32> {
        self.zone.held(&meta.key).map_or(chunks.clone().next(), |object| object.first_missing(meta, chunks))
    }

    fn admits(&self, meta: &ObjectMeta) -> bool {
        self.zone.admits(meta)
    }

    fn is_disk_failing(&self) -> bool {
        self.zone.is_failing()
    }

    fn is_worth_keeping(&self, key: &ObjectKey, index: u32, wanted: u64) -> bool {
        let Shared { parts, hot, .. } = &*self.shared;
        let is_wanted = self.is_owner() || hot.is_hot(key.digest(), index, wanted, self.zone.copy_window());
        let has_room = !self.zone.is_failing() && parts.budget.has_room(self.zone.chunk_size().bytes(), Need::Luxury);
        is_wanted && has_room && !parts.membership.is_leaving()
    }

    fn tombstones(&self) -> &Tombstones {
        &self.shared.parts.tombstones
    }

    fn is_outdated(&self, meta: &ObjectMeta) -> bool {
        self.zone.is_outdated(meta)
    }

    fn is_held_off(&self, key: &ObjectKey) -> bool {
        self.shared.held_off.get_within(&key.digest(), MARKED_FOR).is_some()
    }
}
