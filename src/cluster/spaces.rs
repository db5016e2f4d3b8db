//! What the cluster needs to know of this node's sites.

use std::sync::Arc;

use arc_swap::ArcSwap;

use crate::{object::Naming, peer::wire::SiteProfile, store::Zone};

/// One site's key space, and where it is stored.
pub struct Space {
    pub site: Arc<str>,
    /// Sites with the same `cache_key` share it.
    pub name: String,
    pub naming: Naming,
    pub zone: Arc<Zone>,
}

/// Replaced whole when the sites change. Each comes with its assignment, which only its kind of site reads.
#[derive(Default)]
pub struct Spaces(ArcSwap<Vec<(Arc<Space>, String)>>);

impl Spaces {
    pub fn replace(&self, spaces: Vec<(Arc<Space>, String)>) {
        self.0.store(Arc::new(spaces));
    }

    pub fn named(&self, name: &str) -> Option<Arc<Space>> {
        self.0.load().iter().map(|(space, _)| space).find(|space| space.name == name).cloned()
    }

    pub(super) fn profiles(&self) -> Vec<SiteProfile> {
        let describe = |(space, assignment): &(Arc<Space>, String)| SiteProfile {
            name: space.site.to_string(),
            space: space.name.clone(),
            naming: space.naming,
            chunk_size: space.zone.chunk_size().bytes(),
            storing: !space.zone.is_failing(),
            assignment: assignment.clone(),
        };
        self.0.load().iter().map(describe).collect()
    }
}
