//! Drops, on an interval, what a site's catalogue says that no member has to serve any longer.

use std::{collections::HashMap, sync::Arc, time::Duration};

use tokio::time::{Instant, sleep};

use super::Cluster;
use crate::{
    object::Failure,
    source::{Catalogue, Site},
};

/// The first round comes no later than this, or a node that restarts often would never have one.
const FIRST_ROUND: Duration = Duration::from_secs(600);
/// How often a reload's new sites are looked for.
const GLANCE: Duration = Duration::from_secs(5);

impl Cluster {
    pub(super) async fn clean_up(self: Arc<Self>) {
        let mut due = HashMap::new();
        loop {
            self.catch_up.wait().await;
            let sites = self.local.sites.load_full();
            due.retain(|name: &String, _| sites.named(name).is_some_and(|site| site.source.catalogue().is_some()));
            for (site, catalogue) in sites.iter().filter_map(|site| Some((site, site.source.catalogue()?))) {
                let interval = site.settings.cleanup_interval.0;
                let due = due.entry(site.name.clone()).or_insert_with(|| Instant::now() + interval.min(FIRST_ROUND));
                if *due <= Instant::now() {
                    let round = self.clean(site, catalogue).await;
                    let round =
                        round.inspect_err(|failure| tracing::warn!("site {}: no cleanup: {failure}", site.name));
                    self.local.metrics.cleanup_rounds(round.is_ok()).inc();
                    *due = Instant::now() + interval;
                }
            }
            let next = due.values().map(|due| due.saturating_duration_since(Instant::now()));
            sleep(next.fold(GLANCE, Duration::min)).await;
        }
    }

    async fn clean(&self, site: &Site, catalogue: &dyn Catalogue) -> Result<(), Failure> {
        // A member that is down counts until it is forgotten, since it will want its objects back.
        let duties = || -> Vec<_> {
            let view = self.view();
            let sites = view.peers.iter().flat_map(|peer| &peer.member.profile.sites);
            sites.filter(|theirs| theirs.space == site.space).map(|theirs| theirs.duty.clone()).collect()
        };
        let (zone, asked_for) = (self.local.zone(site), duties());
        let (walked, space) = (zone.clone(), site.space.clone());
        let stored = tokio::task::spawn_blocking(move || walked.heads_in(&space)).await.unwrap_or_default();
        let review = catalogue.review(&stored, &asked_for).await?;
        if duties().iter().any(|duty| !asked_for.contains(duty)) {
            return Err(Failure::new(crate::object::FailureKind::Changed, "a member took on more meanwhile"));
        }
        review.renewed.iter().for_each(|head| zone.update_head(head));
        review.dropped.iter().for_each(|head| self.drop_version(&head.key, head.version));
        if !review.dropped.is_empty() {
            tracing::info!("site {}: dropped {} objects that no member distributes", site.name, review.dropped.len());
            self.local.metrics.cleaned_objects.inc_by(review.dropped.len() as u64);
        }
        Ok(())
    }
}
