//! Chooses among a site's origins.
//!
//! A choice reads an immutable snapshot that a background task rebuilds, so it waits for no probe.
//! Only bad news is read live: a suspension or removal acts at once.

mod health;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use health::Health;
pub use health::{Event, Standing};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::config::{BaseUrl, Selection, SiteSettings};

/// How often the snapshot should be rebuilt.
pub const REFRESH: Duration = Duration::from_millis(250);

/// One fetch in this many goes to a new origin while vetted ones exist.
const TRIAL_EVERY: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OriginId(u64);

pub struct Origin {
    pub id: OriginId,
    pub url: BaseUrl,
    /// Its own share of connections, so that when it hangs it holds no other origin's.
    pub connections: Arc<Semaphore>,
    weight: u32,
    probed: bool,
    health: Arc<Mutex<Health>>,
    gone: AtomicBool,
}

impl Origin {
    pub fn record(&self, event: Event) {
        self.health.lock().record(event, Instant::now());
    }

    pub fn standing(&self, now: Instant) -> Standing {
        self.health.lock().standing(self.probed, now)
    }
}

#[derive(Default)]
struct Snapshot {
    vetted: Pool,
    new: Pool,
    /// Every origin that is not disqualified, least bad first.
    all: Vec<Arc<Origin>>,
}

/// Origins in the order that the strategy walks them, each with the weights up to and including its own.
#[derive(Default)]
struct Pool {
    origins: Vec<(u64, Arc<Origin>)>,
}

impl Pool {
    fn push(&mut self, origin: Arc<Origin>) {
        self.origins.push((self.weight() + u64::from(origin.weight), origin));
    }

    fn weight(&self) -> u64 {
        self.origins.last().map_or(0, |(total, _)| *total)
    }

    /// Every origin once, beginning with the one whose share of the weight holds `ticket`.
    fn from(&self, ticket: u64) -> impl Iterator<Item = &Arc<Origin>> {
        let ticket = ticket.checked_rem(self.weight()).unwrap_or(0);
        let (before, after) = self.origins.split_at(self.origins.partition_point(|(total, _)| *total <= ticket));
        after.iter().chain(before).map(|(_, origin)| origin)
    }
}

pub struct Origins {
    members: Vec<Arc<Origin>>,
    selection: Selection,
    snapshot: ArcSwap<Snapshot>,
    choices: AtomicU64,
}

impl Origins {
    pub fn new(settings: &SiteSettings, previous: Option<&Self>) -> Self {
        let member = |(n, url): (usize, &BaseUrl)| {
            let earlier = previous.and_then(|previous| previous.members.iter().find(|origin| origin.url == *url));
            Arc::new(Origin {
                id: earlier.map_or_else(|| OriginId(fastrand::u64(..)), |origin| origin.id),
                url: url.clone(),
                connections: Arc::new(Semaphore::new(settings.origin_connections)),
                weight: settings.origin_weights.get(n).copied().unwrap_or(1),
                probed: settings.probe_path.is_some(),
                health: earlier.map(|origin| origin.health.clone()).unwrap_or_default(),
                gone: AtomicBool::new(false),
            })
        };
        let members = settings.origins.iter().enumerate().map(member).collect();
        let origins =
            Self { members, selection: settings.selection, snapshot: ArcSwap::default(), choices: AtomicU64::new(0) };
        origins.refresh();
        origins
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Origin>> {
        self.members.iter()
    }

    /// Stops fetches that are under way from turning to an origin that `successor` lacks.
    pub fn retire(&self, successor: Option<&Self>) {
        for origin in
            self.iter().filter(|origin| successor.is_none_or(|next| next.iter().all(|kept| kept.id != origin.id)))
        {
            origin.gone.store(true, Relaxed);
        }
    }

    pub fn refresh(&self) {
        let now = Instant::now();
        let rate =
            |origin: &Arc<Origin>| (origin.standing(now), origin.health.lock().mean_response_time(), origin.clone());
        let mut rated: Vec<_> = self.members.iter().map(rate).collect();
        if self.selection == Selection::Fastest {
            rated.sort_by_key(|&(standing, mean, _)| (standing, mean));
        } else {
            // The configured order is the same on every node, so a hash picks the same origin.
            rated.sort_by_key(|&(standing, ..)| standing);
        }
        let mut snapshot = Snapshot::default();
        for (standing, _, origin) in rated {
            match standing {
                Standing::Vetted => snapshot.vetted.push(origin.clone()),
                Standing::New => snapshot.new.push(origin.clone()),
                Standing::Absent | Standing::Suspended => {}
                Standing::Disqualified => continue,
            }
            snapshot.all.push(origin);
        }
        self.snapshot.store(Arc::new(snapshot));
    }

    /// The origin to ask for the object with this hash, leaving out those `tried`.
    pub fn choose(&self, object: u64, tried: &[OriginId]) -> Option<Arc<Origin>> {
        let snapshot = self.snapshot.load();
        let now = Instant::now();
        let turn = self.choices.fetch_add(1, Relaxed);
        let (trials, is_trial) = (turn / TRIAL_EVERY, turn % TRIAL_EVERY == TRIAL_EVERY - 1);
        let sharing = snapshot.new.weight() > 0 && snapshot.vetted.weight() > 0;
        let ticket = match self.selection {
            Selection::Fastest => 0,
            Selection::RoundRobin if sharing => turn - trials,
            Selection::RoundRobin => turn,
            Selection::Hash => object,
        };
        // New origins take trials in turn; the fastest of them would otherwise take them all.
        let trial = snapshot.new.from(trials).take(usize::from(is_trial && sharing));
        let mut eligible = trial.chain(snapshot.vetted.from(ticket)).chain(snapshot.new.from(ticket));

        let eligible_count = snapshot.vetted.origins.len() + snapshot.new.origins.len();
        let untried = |origin: &Origin| !tried.contains(&origin.id) && !origin.gone.load(Relaxed);
        let at_least = |standing, origin: &Origin| untried(origin) && origin.standing(now) <= standing;
        (eligible.find(|origin| origin.connections.available_permits() > 0 && at_least(Standing::New, origin)))
            .or_else(|| snapshot.all[..eligible_count].iter().find(|origin| at_least(Standing::New, origin)))
            .or_else(|| snapshot.all.iter().find(|origin| at_least(Standing::Suspended, origin)))
            .cloned()
    }
}

#[cfg(test)]
mod tests;
