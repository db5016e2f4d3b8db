//! Holds each object to the hash that the chain gives it, and finds out which storage node has lied.

use std::{ops::Range, sync::Arc};

use futures_util::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::{Joystream, partial_hash::PartialHashes};
use crate::{
    budget::Budget,
    clock::Pacer,
    cluster::{Membership, Purger, Replicator},
    fill::{Backend, Fills, Integrity, Provenance},
    object::{CacheResult, Failure, FailureKind, ObjectMeta, Proof},
    read::Reader,
    store::Tombstones,
};

mod pass;

/// What verification uses of its node.
pub struct VerifierParts {
    pub reader: Reader,
    pub fills: Arc<Fills>,
    pub membership: Arc<Membership>,
    pub replicator: Arc<Replicator>,
    pub purger: Arc<Purger>,
    pub tombstones: Arc<Tombstones>,
    pub budget: Arc<Budget>,
    pub read_ahead: u64,
    /// Passes run here, off the workers.
    pub runtime: Handle,
}

/// What the verifiers of all sites share, and keep through a reload.
pub struct Verifiers {
    parts: VerifierParts,
    hashes: Mutex<PartialHashes>,
    passes: pass::Passes,
}

struct Verifier {
    all: Arc<Verifiers>,
    source: Arc<Joystream>,
    pacer: Pacer,
}

enum Progress {
    Verified(Arc<ObjectMeta>),
    /// The first chunks that have not been seen.
    Lacking(Range<u32>),
    /// It is dead, or has more chunks than a proof can hold.
    Unverifiable,
}

impl Verifiers {
    pub fn new(parts: VerifierParts) -> Arc<Self> {
        Arc::new(Self { parts, hashes: Mutex::default(), passes: pass::Passes::default() })
    }

    pub fn of(self: &Arc<Self>, source: &Arc<Joystream>) -> Arc<dyn Integrity> {
        Arc::new(Verifier {
            all: self.clone(),
            source: source.clone(),
            pacer: Pacer::new(source.settings.verify_rate.0),
        })
    }
}

impl Verifier {
    /// Notes a chunk, if there is one, and has any verdict known on every member before it returns.
    async fn advance(
        &self,
        backend: &Backend,
        meta: &Arc<ObjectMeta>,
        chunk: Option<(u32, Provenance)>,
    ) -> Result<Progress, Failure> {
        let (parts, zone) = (&self.all.parts, backend.zone());
        let count = zone.chunk_size().covering(&(0..meta.length.unwrap_or(u64::MAX))).end;
        let object = zone.inspect(&meta.key).await;
        if let Some(verified) = object.meta(&meta.key, meta.version).filter(|stored| stored.proof().is_some()) {
            return Ok(Progress::Verified(verified));
        }
        // A purged fill goes on for its readers, and its chunks say nothing about the next one's.
        let Some(expected) =
            meta.awaited_hash().filter(|_| count <= Proof::MAX_CHUNKS && !parts.tombstones.is_dead(meta))
        else {
            return Ok(Progress::Unverifiable);
        };
        let chunks = match self.all.hashes.lock().advance((&object, &parts.tombstones), meta, count, chunk) {
            Ok(chunks) => chunks,
            Err(gap) => return Ok(Progress::Lacking(gap)),
        };

        let verdict = meta.judge(&chunks.iter().map(|chunk| chunk.checksum).collect::<Vec<_>>());
        self.source.judged(meta, verdict.as_ref().err().copied(), &chunks);
        match verdict.map(Arc::new) {
            // An only chunk has been stored nowhere yet.
            Ok(verified) if count <= 1 => {
                zone.update_meta(&verified);
                Ok(Progress::Verified(verified))
            }
            Ok(verified) => {
                parts.replicator.spread_meta(&backend.space, &verified).await;
                Ok(Progress::Verified(verified))
            }
            Err(found) => {
                let failure = Failure::mismatch(expected, &found);
                tracing::warn!("dropping {:?}: {failure}", meta.key);
                parts.purger.retract(meta).await;
                Err(failure)
            }
        }
    }
}

impl Integrity for Verifier {
    fn opened(self: Arc<Self>, backend: &Arc<Backend>, meta: &Arc<ObjectMeta>, result: CacheResult) {
        self.consider_pass(backend, meta, result);
    }

    fn check<'a>(
        &'a self,
        backend: &'a Backend,
        mut meta: Arc<ObjectMeta>,
        index: u32,
        chunk: Provenance,
    ) -> BoxFuture<'a, Result<Arc<ObjectMeta>, Failure>> {
        async move {
            if meta.awaited_hash().is_some()
                && let Progress::Verified(verified) = self.advance(backend, &meta, Some((index, chunk.clone()))).await?
            {
                meta = verified;
            }
            // A proof made by a node with another chunk size accuses nobody.
            let count = backend.zone().chunk_size().covering(&(0..meta.length.unwrap_or(0))).len();
            if let &[origin] = &*chunk.origins
                && !meta.may_have_chunk(index, &chunk.checksum)
                && meta.proof().is_some_and(|proof| proof.chunks() == count)
            {
                self.source.caught(&meta, origin);
            }
            Ok(meta)
        }
        .boxed()
    }

    fn may_mix_origins(&self, meta: &ObjectMeta) -> bool {
        !self.source.is_disputed(meta)
    }

    fn refute<'a>(&'a self, backend: &'a Backend, meta: &'a ObjectMeta, mismatch: Failure) -> BoxFuture<'a, Failure> {
        async move {
            let object = backend.zone().inspect(&meta.key).await;
            if object.meta(&meta.key, meta.version).is_some_and(|stored| stored.proof().is_some()) {
                return Failure::new(FailureKind::BadReply, mismatch.detail);
            }
            if !self.all.parts.tombstones.is_dead(meta) {
                self.all.parts.purger.retract(meta).await;
            }
            mismatch
        }
        .boxed()
    }
}
