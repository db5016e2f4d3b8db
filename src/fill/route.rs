//! The order in which sources are asked: the owners, else the peers that may hold a copy, then the origin.
//!
//! Two rules keep nodes whose rings disagree from looping or waiting for each other in a circle. Only a
//! client's request is passed to an owner. And a route never turns back from the origin to the peers, so a
//! peer may safely wait for any fetch that has got that far.

use super::{
    request::{Permission, Query},
    world::World,
};
use crate::peer::PeerKey;

/// Times that sources may break off within one chunk: in all, and without having given a byte.
const MAX_LOSSES: u8 = 64;
const MAX_FRUITLESS_LOSSES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// An owner, or a node that stands in for one. It goes on to its own holders and origin if need be.
    Owner(PeerKey),
    /// Asked only for what it has. An owner in this node's own failure domain is first asked so.
    Holder(PeerKey),
    Origin,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Owners,
    Holders,
    Origin,
}

#[derive(Clone, Debug)]
pub struct Route {
    stage: Stage,
    /// The peers of this stage that have failed.
    tried: Vec<Source>,
    losses: u8,
    fruitless_losses: u8,
}

impl Route {
    /// Begins at the owners if one is left to ask. Otherwise it is this node's turn to fill.
    pub fn new(permission: Permission, passed_over: &[Source], world: &dyn World) -> Self {
        if permission == Permission::Client && world.next_owner(passed_over).is_some() {
            Self { tried: passed_over.to_vec(), ..Self::at(Stage::Owners) }
        } else {
            Self::at(Stage::Holders)
        }
    }

    pub fn at(stage: Stage) -> Self {
        Self { stage, tried: Vec::new(), losses: 0, fruitless_losses: 0 }
    }

    /// The source to ask now. When the owners run out, the request starts again as this node's own fill.
    ///
    /// `origin_has_it` is false for a version that nothing identifies: the origin could only send another.
    pub fn next(&mut self, asker: &Query, origin_has_it: bool, world: &dyn World) -> Option<Source> {
        let is_untried = |source: &Source| !self.tried.contains(source);
        let may_use_origin = asker.permission >= Permission::Fill && origin_has_it;
        match self.stage {
            Stage::Owners => return world.next_owner(&self.tried),
            Stage::Holders if may_use_origin && !world.may_be_elsewhere(&asker.request.key) => {
                *self = Self::at(Stage::Origin);
            }
            Stage::Holders => match world.holders().into_iter().find(is_untried) {
                Some(holder) => return Some(holder),
                None if may_use_origin => *self = Self::at(Stage::Origin),
                None => return None,
            },
            Stage::Origin => {}
        }
        (origin_has_it && !self.is_worn_out()).then_some(Source::Origin)
    }

    /// The source had nothing usable.
    pub fn strike(&mut self, source: Source) {
        self.tried.extend(source.peer().map(|_| source));
    }

    /// The source broke off. The origin is asked again, and so is a holder that was making progress.
    pub fn lose(&mut self, source: Source, gave_bytes: bool) {
        self.losses = self.losses.saturating_add(1);
        self.fruitless_losses = self.fruitless_losses.saturating_add(u8::from(!gave_bytes));
        if self.stage == Stage::Owners || !gave_bytes || self.is_worn_out() {
            self.strike(source);
        }
    }

    /// A chunk is complete. A holder that lacked it may have the next.
    pub fn advance(&mut self) {
        if self.stage != Stage::Owners {
            *self = Self::at(self.stage);
        }
    }

    pub fn stage(&self) -> Stage {
        self.stage
    }

    pub fn tried(&self) -> &[Source] {
        &self.tried
    }

    fn is_worn_out(&self) -> bool {
        self.losses >= MAX_LOSSES || self.fruitless_losses >= MAX_FRUITLESS_LOSSES
    }
}

impl Source {
    pub fn peer(self) -> Option<PeerKey> {
        match self {
            Self::Owner(peer) | Self::Holder(peer) => Some(peer),
            Self::Origin => None,
        }
    }
}
