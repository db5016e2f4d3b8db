//! The miss path: where every byte that this node lacks comes from, and whether it is kept.
//!
//! Read `route` and then `state`, which hold the decisions. The rest carries them out:
//!
//! ```text
//! a reader's Follower --FillRequest-->  Driver   --Event--> Coordinator (pure)
//!          ^                              |  ^                   |
//!          |                              |  +------Effect-------+
//!          |                           Transfer: asks a peer or the origin
//!          |                              |
//!          +------ GrowingChunk <------- Feed ------> the store, and the other owners
//! ```
//!
//! An actor runs the driver. Only requests and grants pass through its mailbox, never bytes, and a hit comes nowhere
//! near one. Nor does a relay that keeps nothing: its reader runs a driver of its own.

mod actor;
mod backend;
mod driver;
mod feed;
mod follower;
mod growing;
mod hot;
mod repair;
mod report;
mod request;
mod route;
mod state;
mod transfer;
mod window;
mod world;

use std::{sync::Arc, time::Duration};

use actix::Addr;
use actor::FillActor;
pub use actor::Mailbox;
pub use backend::{Backend, Integrity, Provenance};
use dashmap::DashSet;
use driver::Driver;
pub use follower::{Follower, Supply};
pub use growing::{GrowingChunk, Read};
use hot::HotChunks;
pub use report::FetchReport;
use request::FillRequest;
pub use request::{Direct, Grant, Permission, Query};
use route::Source;

use crate::{
    budget::Budget,
    cluster::{Membership, Purger, Replicator},
    object::{KeyDigest, ObjectKey},
    recent::Recent,
    store::Tombstones,
    telemetry::{Metrics, Tracer},
};

/// How long an object is passed after a reply that could not be shared, and how long a revalidation that
/// failed is not repeated. Of more objects than `MAX_MARKED`, some are forgotten sooner.
const MARKED_FOR: Duration = Duration::from_secs(10);
const MAX_MARKED: usize = 16_384;

/// What the miss path uses of its node.
pub struct FillParts {
    pub membership: Arc<Membership>,
    pub replicator: Arc<Replicator>,
    pub purger: Arc<Purger>,
    pub tombstones: Arc<Tombstones>,
    pub budget: Arc<Budget>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<Arc<Tracer>>,
    pub read_ahead: u64,
}

/// The way in to the actors. Each holds the coordinators of its share of the keys, and lives as long as the node.
pub struct Fills {
    shared: Arc<Shared>,
    actors: Vec<Addr<FillActor>>,
}

struct Shared {
    parts: FillParts,
    /// The objects that have a fetch.
    running: DashSet<Place, foldhash::fast::RandomState>,
    hit_for_pass: Recent<KeyDigest, ()>,
    held_off: Recent<KeyDigest, ()>,
    hot: HotChunks,
}

impl Shared {
    fn pass_over(&self, source: Source) {
        match source {
            Source::Owner(peer) => self.parts.membership.pass_over(peer),
            Source::Holder(peer) => self.parts.membership.recheck(peer),
            Source::Origin => {}
        }
    }
}

/// What has one coordinator. A reload can move a site to a zone with another chunk size, and chunk
/// numbers of two sizes must never meet.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Place {
    placement: ObjectKey,
    zone: Arc<str>,
}

impl Place {
    fn of(backend: &Backend, key: &ObjectKey) -> Self {
        Self { placement: backend.placement(key), zone: backend.zone().name.clone() }
    }
}

impl Fills {
    /// Each mailbox must be run, on any thread.
    pub fn new(parts: FillParts, actors: usize) -> (Arc<Self>, Vec<Mailbox>) {
        let (hit_for_pass, held_off) = (Recent::new(MAX_MARKED), Recent::new(MAX_MARKED));
        let shared =
            Arc::new(Shared { parts, running: DashSet::default(), hit_for_pass, held_off, hot: HotChunks::default() });
        let (actors, mailboxes) = (0..actors).map(|_| Mailbox::new(shared.clone())).unzip();
        (Arc::new(Self { shared, actors }), mailboxes)
    }

    pub fn is_running(&self, backend: &Backend, key: &ObjectKey) -> bool {
        self.shared.running.contains(&Place::of(backend, key))
    }

    pub fn is_busy(&self) -> bool {
        !self.shared.running.is_empty()
    }

    /// Whether this node stores or is fetching anything under `key`.
    pub async fn holds(&self, backend: &Backend, key: &ObjectKey) -> bool {
        let object = backend.zone().inspect(key).await;
        // The store comes last, so that a fetch which ends between the two looks is not missed.
        self.is_running(backend, key) || object.contains(key)
    }

    /// A reply that was passed could have been kept, so the next request need not be.
    pub fn end_hit_for_pass(&self, key: &ObjectKey) {
        self.shared.hit_for_pass.forget(&key.digest());
    }

    /// How many objects of a key space are being fetched.
    pub fn count_in(&self, space: &str) -> usize {
        self.shared.running.iter().filter(|place| place.placement.space() == space).count()
    }

    /// A reader has one request under way at most, so the limits on readers bound the mailboxes too.
    async fn send(&self, mut request: FillRequest) {
        let place = Place::of(&request.query.backend, &request.query.request.key);
        if request.query.permission == Permission::Client && self.shared.parts.membership.has_peers() {
            let mut driver = Driver::new(&self.shared, place.clone(), &request.query, None);
            let Some(referred) = driver.run_privately(request).await else { return };
            request = referred;
        }
        let share = place.placement.digest().short() as usize % self.actors.len();
        self.actors[share].do_send(actor::Mail::Request(place, request));
    }
}
