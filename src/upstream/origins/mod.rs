//! Chooses among a site's origins.
//!
//! A choice reads an immutable snapshot that a background task rebuilds, so it waits for no probe.
//! Only bad news is read live: a suspension or removal acts at once.

mod health;

use std::{
    fmt::Display,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwap;
use health::Health;
pub use health::{Event, Standing};
use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::Instant,
};

use crate::{
    config::{BaseUrl, CommonSettings, PoolSettings, Selection},
    object::{Failure, FailureKind},
};

/// How often the snapshot should be rebuilt.
const REFRESH: Duration = Duration::from_millis(250);

/// Origins from a catalogue whose health is kept. Further ones are used, and forgotten.
pub const MAX_ORIGINS: usize = 4000;
/// Origins that one request is put to before it fails.
pub const MAX_ORIGINS_TRIED: usize = 3;
/// One fetch in this many goes to a new origin while vetted ones exist.
const TRIAL_EVERY: u64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct OriginId(u64);

pub struct Origin {
    pub id: OriginId,
    pub url: BaseUrl,
    /// Its own share of connections, so that when it hangs it holds no other origin's.
    connections: Arc<Semaphore>,
    weight: u32,
    probed: bool,
    health: Arc<Mutex<Health>>,
    gone: AtomicBool,
}

impl Origin {
    pub async fn connection(&self, timeout: Duration) -> Result<OwnedSemaphorePermit, Failure> {
        let acquired = tokio::time::timeout(timeout, self.connections.clone().acquire_owned()).await;
        let busy = || Failure::new(FailureKind::Overloaded, "the origin's connections are all in use");
        acquired.ok().and_then(Result::ok).ok_or_else(busy)
    }

    pub fn record(&self, event: Event) {
        self.note(event, None);
    }

    /// `cause` is for the operator, and may name what a client must not see.
    pub fn record_failure(&self, event: Event, cause: impl Display) {
        self.note(event, Some(cause.to_string()));
    }

    /// Logs once that it fails, and once that it is back.
    fn note(&self, event: Event, cause: Option<String>) {
        let mut health = self.health.lock();
        let was_failing = health.is_failing;
        health.record(event, Instant::now());
        health.cause = cause.or(health.cause.take());
        match (was_failing, health.is_failing, &health.cause) {
            (false, true, Some(cause)) => tracing::warn!("origin {} is failing: {}", self.url, cause.escape_debug()),
            (true, false, _) => tracing::info!("origin {} answers again", self.url),
            _ => {}
        }
    }

    pub fn last_failure(&self) -> Option<String> {
        self.health.lock().cause.clone()
    }

    /// As an operator should see it: an origin that is down does not look new between two suspensions.
    pub fn shown_standing(&self, now: Instant) -> Standing {
        let health = self.health.lock();
        health.standing(self.probed, now).max(if health.is_failing { Standing::Suspended } else { Standing::Vetted })
    }

    pub fn mean_response_time(&self) -> Duration {
        self.health.lock().mean_response_time()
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

impl Snapshot {
    fn of(members: Vec<Arc<Origin>>, selection: Selection) -> Self {
        let now = Instant::now();
        let rate = |origin: Arc<Origin>| (origin.standing(now), origin.mean_response_time(), origin);
        let mut rated: Vec<_> = members.into_iter().map(rate).collect();
        if selection == Selection::Fastest {
            rated.sort_by_key(|&(standing, mean, _)| (standing, mean));
        } else {
            // The configured order is the same on every node, so a hash picks the same origin.
            rated.sort_by_key(|&(standing, ..)| standing);
        }
        let mut snapshot = Self::default();
        for (standing, _, origin) in rated {
            match standing {
                Standing::Vetted => snapshot.vetted.push(origin.clone()),
                Standing::New => snapshot.new.push(origin.clone()),
                Standing::Absent | Standing::Suspended => {}
                Standing::Disqualified => continue,
            }
            snapshot.all.push(origin);
        }
        snapshot
    }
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
    members: RwLock<Vec<Arc<Origin>>>,
    connections: usize,
    probed: bool,
    selection: Selection,
    snapshot: ArcSwap<Snapshot>,
    choices: AtomicU64,
}

impl Origins {
    /// The origins that the config names. Those that `previous` has too keep their health.
    pub fn new(common: &CommonSettings, pool: &PoolSettings, probed: bool, previous: Option<&Self>) -> Self {
        let origins = Self {
            members: RwLock::default(),
            connections: common.origin_connections,
            probed,
            selection: pool.selection,
            snapshot: ArcSwap::default(),
            choices: AtomicU64::new(0),
        };
        let earlier = previous.map(Self::all).unwrap_or_default();
        let member = |(n, url): (usize, &BaseUrl)| {
            let mut origin = origins.make(url, pool.origin_weights.get(n).copied().unwrap_or(1));
            if let Some(earlier) = earlier.iter().find(|origin| origin.url == *url) {
                (origin.id, origin.health) = (earlier.id, earlier.health.clone());
            }
            Arc::new(origin)
        };
        *origins.members.write() = pool.origins.iter().enumerate().map(member).collect();
        origins.refresh();
        origins
    }

    /// The origins that a catalogue lists. Those of `previous` stay until it lists others.
    pub fn listed(common: &CommonSettings, previous: Option<&Self>) -> Self {
        let origins = previous.iter().flat_map(|previous| previous.all()).map(|origin| origin.url.clone()).collect();
        Self::new(common, &PoolSettings { origins, ..PoolSettings::default() }, true, previous)
    }

    fn make(&self, url: &BaseUrl, weight: u32) -> Origin {
        Origin {
            id: OriginId(fastrand::u64(..)),
            url: url.clone(),
            connections: Arc::new(Semaphore::new(self.connections)),
            weight,
            probed: self.probed,
            health: Arc::default(),
            gone: AtomicBool::new(false),
        }
    }

    pub fn all(&self) -> Vec<Arc<Origin>> {
        self.members.read().clone()
    }

    pub fn find(&self, id: OriginId) -> Option<Arc<Origin>> {
        self.members.read().iter().find(|origin| origin.id == id).cloned()
    }

    /// Stops fetches that are under way from turning to an origin that `successor` lacks.
    pub fn retire(&self, successor: Option<&Self>) {
        for origin in self.all().iter().filter(|origin| successor.is_none_or(|next| next.find(origin.id).is_none())) {
            origin.gone.store(true, Relaxed);
        }
    }

    /// Takes a catalogue's list in place of the present one. Origins in both keep their health.
    pub fn relist(&self, urls: &[BaseUrl]) {
        self.members.write().retain(|origin| urls.contains(&origin.url));
        urls.iter().for_each(|url| drop(self.admit(url)));
    }

    fn admit(&self, url: &BaseUrl) -> Arc<Origin> {
        let mut members = self.members.write();
        members.iter().find(|origin| origin.url == *url).cloned().unwrap_or_else(|| {
            let origin = Arc::new(self.make(url, 1));
            if members.len() < MAX_ORIGINS {
                members.push(origin.clone());
            }
            origin
        })
    }

    pub async fn keep_refreshed(&self) {
        loop {
            tokio::time::sleep(REFRESH).await;
            self.refresh();
        }
    }

    pub fn refresh(&self) {
        self.snapshot.store(Arc::new(Snapshot::of(self.all(), self.selection)));
    }

    /// The few origins that hold one object, in the order in which to ask them.
    pub fn rank(&self, urls: &[BaseUrl], object: u64) -> Vec<Arc<Origin>> {
        let snapshot = Snapshot::of(urls.iter().map(|url| self.admit(url)).collect(), self.selection);
        let (turn, mut tried) = (self.choices.fetch_add(1, Relaxed), Vec::new());
        std::iter::from_fn(|| self.pick(&snapshot, turn, object, &tried).inspect(|origin| tried.push(origin.id)))
            .collect()
    }

    /// The origin to ask for the object with this hash, leaving out those `tried`.
    pub fn choose(&self, object: u64, tried: &[OriginId]) -> Option<Arc<Origin>> {
        self.pick(&self.snapshot.load(), self.choices.fetch_add(1, Relaxed), object, tried)
    }

    fn pick(&self, snapshot: &Snapshot, turn: u64, object: u64, tried: &[OriginId]) -> Option<Arc<Origin>> {
        let now = Instant::now();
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
