//! The `joystream` kind of site: objects that a storage-squid lists and third parties' storage nodes hold.

mod asset;
mod assignment;
mod chain;
mod dispute;
pub mod family;
mod fetch;
mod holders;
mod partial_hash;
pub mod review;
mod squid;
mod verifier;

use std::{
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use arc_swap::ArcSwap;
pub use asset::{Asset, SNIFF_LEN, distributors};
pub use assignment::Assignment;
use futures_util::{FutureExt, future::BoxFuture};
pub use squid::Squid;
pub use verifier::{VerifierParts, Verifiers};

use super::{
    Source,
    flights::{Census, Flights},
};
use crate::{
    config::{CommonSettings, ConfigError, JoystreamSettings},
    fill::Provenance,
    object::{Failure, Name, ObjectMeta},
    recent::Recent,
    telemetry::Metrics,
    upstream::{
        Answer, Client, Tcp, Upstream, UpstreamRequest,
        origins::{Event, OriginId, Origins},
    },
};

/// Objects whose details and source are remembered.
const REMEMBERED: usize = 16_384;
/// `/status` is for monitors, which give up early.
const STATUS_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Joystream {
    pub squid: Squid,
    pub verified_objects: Census,
    pub settings: JoystreamSettings,
    common: CommonSettings,
    assignment: ArcSwap<Assignment>,
    assets: Recent<u64, Arc<Asset>>,
    lookups: Flights<u64, Option<Arc<Asset>>>,
    sync_checks: Flights<(), SyncState>,
    /// The highest block that the squid has been seen to reach.
    height: AtomicU64,
    origins: Origins,
    client: Client,
    /// The storage node that each object last came from.
    sources: Recent<u64, OriginId>,
    disputes: dispute::Disputes,
    families: family::FamilyCache,
    metrics: Arc<Metrics>,
}

/// How far the squid and the chain have got; `None` for what does not answer.
#[derive(Clone)]
pub struct SyncState {
    pub height: Option<u64>,
    pub version: Option<String>,
    pub chain_head: Option<u64>,
}

impl Joystream {
    pub fn new(
        name: &str,
        common: &CommonSettings,
        settings: &JoystreamSettings,
        previous: Option<&Origins>,
        metrics: Arc<Metrics>,
    ) -> Result<Self, ConfigError> {
        let unusable = |error| ConfigError::at(&format!("sites.{name}.origin_ca_file"), error);
        let tcp = Tcp::for_untrusted(common, settings.allow_private_origins).map_err(unusable)?;
        Ok(Self {
            squid: Squid::new(common, settings).map_err(unusable)?,
            verified_objects: Census::default(),
            settings: settings.clone(),
            common: common.clone(),
            assignment: ArcSwap::from_pointee(Assignment {
                buckets: settings.buckets.clone(),
                worker: settings.worker_id,
            }),
            assets: Recent::new(REMEMBERED),
            lookups: Flights::default(),
            sync_checks: Flights::default(),
            height: AtomicU64::new(0),
            origins: Origins::listed(common, previous),
            client: Client::over(Arc::new(tcp), common),
            sources: Recent::new(REMEMBERED),
            disputes: dispute::Disputes::default(),
            families: family::FamilyCache::default(),
            metrics,
        })
    }

    pub fn assignment(&self) -> Arc<Assignment> {
        self.assignment.load_full()
    }

    pub fn assign(&self, assignment: Assignment) {
        self.assignment.store(Arc::new(assignment));
    }

    /// What the squid says of an object. A recent answer will do if it is `good_enough`.
    pub async fn asset(
        self: &Arc<Self>,
        id: u64,
        good_enough: impl FnOnce(&Asset) -> bool,
    ) -> Result<Option<Arc<Asset>>, Failure> {
        if let Some(asset) = self.assets.get_within(&id, self.settings.lookup_ttl.0).filter(|asset| good_enough(asset))
        {
            return Ok(Some(asset));
        }
        let source = self.clone();
        let lookup = async move {
            let asset = source.squid.assets(&[id]).await?.pop().map(Arc::new);
            match &asset {
                Some(asset) => source.assets.set(id, asset.clone()),
                None => source.assets.forget(&id),
            }
            Ok(asset)
        };
        self.lookups.join(id, lookup).await
    }

    /// Never fails for want of the squid or the chain.
    pub async fn sync_state(self: &Arc<Self>) -> Result<SyncState, Failure> {
        let source = self.clone();
        let check = async move {
            let squid = tokio::time::timeout(STATUS_TIMEOUT, source.squid.sync_state());
            let (squid, chain_head) =
                tokio::join!(squid, chain::head(&source.common, &source.settings, STATUS_TIMEOUT));
            let (height, version) = squid.ok().and_then(Result::ok).unwrap_or_default();
            Ok(SyncState { height, version, chain_head })
        };
        self.sync_checks.join((), check).await
    }
}

impl Upstream for Joystream {
    fn fetch(self: Arc<Self>, request: UpstreamRequest) -> BoxFuture<'static, Result<Answer, Failure>> {
        fetch::fetch(self, request).boxed()
    }
}

impl Source for Joystream {
    fn maintain(self: Arc<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            loop {
                self.probe_storage_nodes().await;
                tokio::time::sleep(self.settings.probe_interval().0).await;
            }
        })
    }

    fn origins(&self) -> &Origins {
        &self.origins
    }
}

impl Joystream {
    /// Hears that an attempt matched its hash, or else which hash it had.
    fn judged(&self, meta: &ObjectMeta, found: Option<[u8; 32]>, chunks: &[Provenance]) {
        self.metrics.verifications(found.is_none()).inc();
        let Some(id) = id_of(meta) else { return };
        match meta.awaited_hash().zip(found) {
            Some((expected, found)) => {
                self.sources.forget(&id);
                self.disputes.refute(id, Failure::mismatch(expected, &found), chunks);
            }
            None => self.disputes.settle(id, chunks).into_iter().for_each(|liar| self.caught(meta, liar)),
        }
    }

    /// Whether an attempt has failed, so that each chunk must come from one origin to show who lies.
    fn is_disputed(&self, meta: &ObjectMeta) -> bool {
        id_of(meta).is_some_and(|id| self.disputes.record(id).is_ok_and(|record| record.attempts > 0))
    }

    /// Hears that `origin` alone sent a chunk that is not the verified object's.
    fn caught(&self, meta: &ObjectMeta, origin: OriginId) {
        let Some((object, origin)) = id_of(meta).zip(self.origins.find(origin)) else { return };
        tracing::warn!("storage node {} sent wrong bytes for object {object}", origin.url);
        self.sources.forget(&object);
        origin.record_failure(Event::Lied { object }, format!("it sent wrong bytes for object {object}"));
        self.metrics.origin_lies.inc();
    }
}

fn id_of(meta: &ObjectMeta) -> Option<u64> {
    if let Name::Id(id) = meta.key.name() { Some(id) } else { None }
}
