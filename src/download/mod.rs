//! Gets the chunks that this node lacks, from peers that have them or else from the origin.
//!
//! An object has an actor for as long as it has work. Readers ask it for chunks and get handles to
//! follow; bytes never pass through a mailbox. No run sends a `GET{fill}`, so none can wait on one.

mod actor;
mod arrival;
mod dispatch;
mod feed;
mod growing;
mod ledger;
mod machine;
mod peers;
mod report;
mod run;

use std::{
    hash::BuildHasher,
    io,
    ops::Range,
    sync::{Arc, mpsc},
};

use actix::{Actor, Addr};
use actix_rt::{ArbiterHandle, System};
use actor::{Download, Waiter};
use dashmap::DashMap;
pub use growing::{GrowingChunk, Read};
use ledger::Ledgers;
pub use ledger::Progress;
pub use report::RunReport;
use tokio::sync::oneshot;

use crate::{
    cluster::Cluster,
    object::{CacheResult, Failure, FailureKind, ObjectKey, ObjectMeta, Request, Tier, Want},
    site::{Reply, Site},
    store::Pins,
};

/// An actor may stop just as it is asked; it is then started again, this many times at most.
const MAX_RESTARTS: usize = 8;

#[derive(Clone)]
pub struct Ask {
    pub site: Arc<Site>,
    pub request: Arc<Request>,
    pub subject: Subject,
    pub reach: Reach,
}

#[derive(Clone)]
pub enum Subject {
    /// Current metadata, and up to `window` chunks from the first that is wanted.
    Open {
        want: Want,
        window: u32,
    },
    Chunks {
        meta: Arc<ObjectMeta>,
        chunks: Range<u32>,
    },
    /// A reader has waited too long for a chunk that it has claimed.
    Overdue {
        meta: Arc<ObjectMeta>,
        index: u32,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    Origin,
    Peers,
    /// Start no run: take what is stored, and join only what is already at the origin.
    Joining,
}

pub enum Grant {
    Shared(Share),
    /// This request's alone. `lasting` if the next one's will be too.
    Uncacheable {
        reply: Reply,
        lasting: bool,
    },
    /// The request must go to the origin by itself.
    Pass {
        lasting: bool,
    },
}

pub struct Share {
    pub meta: Arc<ObjectMeta>,
    /// How the metadata was found.
    pub source: (Tier, CacheResult),
    /// In order. Chunks that are stored are left out.
    pub claims: Vec<Claim>,
    /// The chunks before this one are stored or claimed.
    pub until: u32,
    pub pins: Option<Pins>,
}

pub struct Claim {
    pub chunk: Arc<GrowingChunk>,
    /// Whether this ask started the chunk's run.
    pub began: bool,
    /// Whether its bytes were all here already, which makes it a hit.
    pub was_whole: bool,
}

/// The registry of running downloads, and the threads that they run on.
pub struct Downloads {
    shared: Arc<Shared>,
    threads: Vec<(System, ArbiterHandle)>,
}

/// A placement key and its zone. A reload can move a site to a zone with another chunk size, and
/// chunk numbers of two sizes must never meet in one actor.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Place(ObjectKey, String);

impl Place {
    fn of(site: &Site, key: &ObjectKey) -> Self {
        Self(site.naming.placement(key), site.settings.zone.clone())
    }
}

struct Shared {
    cluster: Arc<Cluster>,
    running: DashMap<Place, Addr<Download>>,
    read_ahead: u64,
    ledgers: Ledgers,
}

impl Downloads {
    pub fn start(cluster: Arc<Cluster>, threads: usize, read_ahead: u64) -> io::Result<Self> {
        let shared = Arc::new(Shared { cluster, running: DashMap::new(), read_ahead, ledgers: Ledgers::default() });
        Ok(Self { shared, threads: (0..threads).map(|_| start_thread()).collect::<io::Result<_>>()? })
    }

    pub async fn ask(&self, ask: Ask) -> Result<Grant, Failure> {
        let placement = Place::of(&ask.site, &ask.request.key);
        for _ in 0..MAX_RESTARTS {
            if ask.reach == Reach::Joining && !self.holds(&ask.site, &ask.request.key) {
                return Err(Failure::not_cached());
            }
            let actor = self.actor(&placement);
            let (reply, answer) = oneshot::channel();
            // `send` waits for room in the mailbox, which `do_send` would not.
            if actor.send(Waiter::new(ask.clone(), reply)).await.is_ok()
                && let Ok(answer) = answer.await
            {
                return answer;
            }
            self.shared.running.remove_if(&placement, |_, running| !running.connected());
        }
        Err(Failure::new(FailureKind::Overloaded, "the node is stopping"))
    }

    pub fn is_running(&self, site: &Site, key: &ObjectKey) -> bool {
        self.shared.running.contains_key(&Place::of(site, key))
    }

    /// Whether this node stores or is fetching anything under `key`.
    pub fn holds(&self, site: &Site, key: &ObjectKey) -> bool {
        // The store comes last, so that a download which ends between the two looks is not missed.
        self.is_running(site, key) || self.shared.cluster.local.zone(site).contains(key)
    }

    /// How many objects of a key space are being downloaded.
    pub fn count_in(&self, space: &str) -> usize {
        self.shared.running.iter().filter(|running| running.key().0.space() == space).count()
    }

    /// How far an object's verification has got. Judges it if the store has all that was lacking.
    pub async fn progress(&self, site: &Site, meta: &Arc<ObjectMeta>) -> Result<Progress, Failure> {
        self.shared.ledgers.advance(&self.shared.cluster, site, meta, None).await
    }

    fn actor(&self, placement: &Place) -> Addr<Download> {
        let start = || {
            let thread = self.shared.running.hasher().hash_one(placement) as usize % self.threads.len();
            let download = Download::new(self.shared.clone(), placement.clone());
            Download::start_in_arbiter(&self.threads[thread].1, |_| download)
        };
        self.shared.running.entry(placement.clone()).or_insert_with(start).clone()
    }

    /// Ends every download.
    pub fn stop(&self) {
        self.threads.iter().for_each(|(system, _)| system.stop());
    }
}

fn start_thread() -> io::Result<(System, ArbiterHandle)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()?;
    let (started, handles) = mpsc::channel();
    std::thread::Builder::new().name("download".into()).spawn(move || {
        let runner = System::with_tokio_rt(|| runtime);
        let _ = started.send((System::current(), System::current().arbiter().clone()));
        runner.run()
    })?;
    handles.recv().map_err(io::Error::other)
}
