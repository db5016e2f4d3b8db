//! Decides which stored objects no member has to distribute any longer.
//!
//! Absence proves nothing, as a squid that is syncing lacks most objects. An object goes only if its
//! row names other buckets, or an event records its deletion.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use super::{Assignment, Joystream, asset, chain, id_of, squid::unavailable};
use crate::object::{Failure, ObjectMeta};

/// Ten minutes of blocks.
const MAX_LAG: u64 = 100;

#[derive(Default)]
pub struct Review {
    /// No member has to serve these any longer.
    pub dropped: Vec<Arc<ObjectMeta>>,
    /// Metadata that say something new.
    pub renewed: Vec<Arc<ObjectMeta>>,
}

/// Fails, with nothing to be dropped, unless the squid is known to be current.
pub async fn review(source: &Joystream, stored: &[Arc<ObjectMeta>], assignments: &[String]) -> Result<Review, Failure> {
    require_current(source, stored.iter().map(|meta| asset::height(meta)).max().unwrap_or(0)).await?;
    let assignments: Vec<_> = assignments.iter().map(|text| Assignment::from_text(text)).collect();
    let mut review = Review::default();
    for page in stored.chunks(super::squid::PAGE) {
        let ids: Vec<_> = page.iter().filter_map(|meta| id_of(meta)).collect();
        let assets: HashMap<_, _> =
            source.squid.assets(&ids).await?.into_iter().map(|asset| (asset.id, asset)).collect();
        // It may have been reset since the round began.
        if assets.values().any(|asset| asset.height < source.height.load(Relaxed)) {
            return Err(unavailable("has gone back"));
        }
        let absent: Vec<_> = ids.into_iter().filter(|id| !assets.contains_key(id)).collect();
        let deleted = if absent.is_empty() { Default::default() } else { source.squid.deleted(&absent).await? };

        for (id, meta) in page.iter().filter_map(|meta| Some((id_of(meta)?, meta))) {
            match assets.get(&id) {
                Some(asset) if assignments.iter().any(|assignment| assignment.covers(&asset.distributors)) => {
                    let Some(renewed) = asset.renew(meta) else { continue };
                    review.renewed.push(Arc::new(renewed));
                }
                None if !deleted.contains(&id) => continue,
                _ => review.dropped.push(meta.clone()),
            }
            source.assets.forget(&id);
        }
    }
    Ok(review)
}

/// `recorded` is the greatest height among the stored objects, which outlasts a restart.
async fn require_current(source: &Joystream, recorded: u64) -> Result<(), Failure> {
    let (state, chain_head) = tokio::join!(
        source.squid.sync_state(),
        chain::head(&source.common, &source.settings, source.settings.lookup_timeout.0)
    );
    if source.settings.chain.is_some() && chain_head.is_none() {
        tracing::warn!("the chain does not answer, so only the storage-squid's own past can show that it is behind");
    }
    // A height beyond the chain's came from another network's squid.
    let recorded = recorded.min(chain_head.unwrap_or(u64::MAX));
    let height = state?.0.ok_or_else(|| unavailable("does not say how far it has got"))?;
    let due =
        source.height.fetch_max(height, Relaxed).max(recorded).max(chain_head.unwrap_or(0).saturating_sub(MAX_LAG));
    if height < due { Err(unavailable(&format!("is behind: at block {height}, not yet {due}"))) } else { Ok(()) }
}
