//! Drops, on an interval, what a Joystream site's squid says that no member has to serve any longer.

use std::{
    collections::{BTreeMap, HashMap},
    io::Write,
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use tokio::time::{Instant, sleep};

use super::{
    joystream::{Joystream, review::review},
    registry::Registry,
    table::{Kind, Site},
};
use crate::{
    cluster::Membership,
    object::{Failure, FailureKind},
    store::data_dir,
    telemetry::Metrics,
};

/// The first round comes no later than this, or a node that restarts often would never have one.
const FIRST_ROUND: Duration = Duration::from_secs(600);
/// How often new sites and assignments are looked for.
const GLANCE: Duration = Duration::from_secs(1);

pub struct Cleanup {
    pub sites: Arc<Registry>,
    pub membership: Arc<Membership>,
    pub metrics: Arc<Metrics>,
    /// Holds the members' assignments.
    pub remembered: PathBuf,
    pub forget_after: Duration,
}

impl Cleanup {
    pub async fn run(self) {
        let (mut due, mut assignments) = (HashMap::new(), Assignments::load(&self));
        loop {
            self.membership.catch_up().wait().await;
            assignments.refresh(&self);
            let sites = self.sites.load().clone();
            due.retain(|name: &String, _| {
                sites.named(name).is_some_and(|site| matches!(site.kind, Kind::Joystream(_)))
            });
            for site in sites.iter() {
                let Kind::Joystream(source) = &site.kind else { continue };
                let interval = source.settings.cleanup_interval.0;
                let due = due.entry(site.name.clone()).or_insert_with(|| Instant::now() + interval.min(FIRST_ROUND));
                if *due <= Instant::now() {
                    let round = self.clean(site, source, &mut assignments).await;
                    let round =
                        round.inspect_err(|failure| tracing::warn!("site {}: no cleanup: {failure}", site.name));
                    self.metrics.cleanup_rounds(round.is_ok()).inc();
                    *due = Instant::now() + interval;
                }
            }
            let next = due.values().map(|due| due.saturating_duration_since(Instant::now()));
            sleep(next.fold(GLANCE, Duration::min)).await;
        }
    }

    async fn clean(&self, site: &Site, source: &Joystream, assignments: &mut Assignments) -> Result<(), Failure> {
        let (zone, asked_for) = (site.backend.zone(), assignments.current(self, &site.space));
        if asked_for.is_empty() {
            return Err(Failure::new(FailureKind::Changed, "no member has buckets or a worker id"));
        }
        let (walked, space) = (zone.clone(), site.space.clone());
        let stored = tokio::task::spawn_blocking(move || walked.metas_in(&space)).await.unwrap_or_default();
        let review = review(source, &stored, &asked_for).await?;
        if assignments.current(self, &site.space).iter().any(|assignment| !asked_for.contains(assignment)) {
            return Err(Failure::new(FailureKind::Changed, "a member took on more meanwhile"));
        }
        for meta in &review.renewed {
            let _held = zone.inspect(&meta.key).await;
            zone.update_meta(meta);
        }
        for meta in &review.dropped {
            let _held = zone.inspect(&meta.key).await;
            zone.drop_version(&meta.key, meta.version);
        }
        if !review.dropped.is_empty() {
            tracing::info!("site {}: dropped {} objects that no member distributes", site.name, review.dropped.len());
            self.metrics.cleaned_objects.inc_by(review.dropped.len() as u64);
        }
        Ok(())
    }
}

/// Each member's assignment in each key space, by its key and that space, and when it was last listed.
///
/// A member that is down counts until it is forgotten, since it will want its objects back. The member
/// list is lost at a restart, so this is kept on disk.
struct Assignments(BTreeMap<String, (String, Instant)>);

impl Assignments {
    fn load(cleanup: &Cleanup) -> Self {
        let text = crate::text::read(&cleanup.remembered).unwrap_or_default();
        let entries = text.lines().filter_map(|line| line.split_once('\t'));
        Self(entries.map(|(whose, assignment)| (whose.to_owned(), (assignment.to_owned(), Instant::now()))).collect())
    }

    fn refresh(&mut self, cleanup: &Cleanup) {
        let (before, view) = (self.to_text(), cleanup.membership.view());
        for peer in view.peers.iter().filter(|peer| peer.member.is_responsive()) {
            self.0.retain(|whose, _| !whose.starts_with(&peer.key.to_string()));
            for site in peer.member.profile.sites.iter().filter(|site| !site.assignment.is_empty()) {
                self.0.insert(format!("{} {}", peer.key, site.space), (site.assignment.clone(), Instant::now()));
            }
        }
        self.0.retain(|_, (_, listed)| listed.elapsed() < cleanup.forget_after);
        let (text, file) = (self.to_text(), cleanup.remembered.clone());
        if text != before {
            tokio::task::spawn_blocking(move || data_dir::replace(&file, |file| file.write_all(text.as_bytes())));
        }
    }

    fn current(&mut self, cleanup: &Cleanup, space: &str) -> Vec<String> {
        self.refresh(cleanup);
        let in_space =
            self.0.iter().filter(|(whose, _)| whose.split_once(' ').is_some_and(|(_, theirs)| theirs == space));
        in_space.map(|(_, (assignment, _))| assignment.clone()).collect()
    }

    fn to_text(&self) -> String {
        self.0.iter().map(|(whose, (assignment, _))| format!("{whose}\t{assignment}\n")).collect()
    }
}
