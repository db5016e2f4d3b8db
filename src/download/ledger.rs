//! Collects the checksums of an unverified object's chunks, and judges it once it has them all.
//!
//! A ledger outlives the chunks, so an object is verified even if it never fits the zone whole.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::{
    cluster::Cluster,
    object::{Failure, ObjectMeta, Proof, Version},
    site::{Provenance, Site},
    store::Zone,
};

/// Chunks in all ledgers. Beyond it the least recently used is dropped, and rebuilt from the store.
const MAX_CHUNKS: usize = 2 * Proof::MAX_CHUNKS as usize;
/// What a ledger counts as beside its chunks.
const OVERHEAD: usize = 16;

#[derive(Default)]
pub struct Ledgers(Mutex<Table>);

#[derive(Default)]
struct Table {
    ledgers: LinkedHashMap<Version, Ledger>,
    chunks: usize,
}

struct Ledger {
    meta: Arc<ObjectMeta>,
    chunks: BTreeMap<u32, Provenance>,
    /// Every chunk before this one is in `chunks`.
    first_gap: u32,
}

pub enum Progress {
    Verified(Arc<ObjectMeta>),
    /// The first chunks that have not been seen.
    Lacking(Range<u32>),
    /// It has more chunks than a proof can hold.
    Unverifiable,
}

impl Ledgers {
    /// Notes a chunk, if there is one, and has any verdict known on every member before it returns.
    pub async fn advance(
        &self,
        cluster: &Arc<Cluster>,
        site: &Site,
        meta: &Arc<ObjectMeta>,
        chunk: Option<(u32, Provenance)>,
    ) -> Result<Progress, Failure> {
        let zone = cluster.local.zone(site);
        let count = zone.chunk_size().covering(&(0..meta.length.unwrap_or(u64::MAX))).end;
        if let Some(verified) = zone.meta(&meta.key, meta.version).filter(|stored| stored.proof().is_some()) {
            return Ok(Progress::Verified(verified));
        }
        let Some(expected) = meta.awaited_hash().filter(|_| count <= Proof::MAX_CHUNKS) else {
            return Ok(Progress::Unverifiable);
        };
        let is_dead = |meta: &ObjectMeta| cluster.local.store.tombstones().is_dead(meta);
        let chunks: Vec<_> = {
            let mut table = self.0.lock();
            let new = || Ledger { meta: meta.clone(), chunks: BTreeMap::new(), first_gap: 0 };
            // A purged fill goes on for its readers, and its chunks say nothing about the next one's.
            if is_dead(meta) {
                return Ok(Progress::Unverifiable);
            }
            let mut ledger = table.take(meta.version).filter(|ledger| !is_dead(&ledger.meta)).unwrap_or_else(new);
            ledger.chunks.extend(chunk);
            if let Some(gap) = ledger.gap(zone, count) {
                table.put(ledger);
                return Ok(Progress::Lacking(gap));
            }
            ledger.chunks.into_values().collect()
        };

        let verdict = meta.judge(&chunks.iter().map(|chunk| chunk.checksum).collect::<Vec<_>>());
        cluster.local.metrics.verifications(verdict.is_ok()).inc();
        site.source.catalogue().inspect(|catalogue| catalogue.judged(meta, verdict.as_ref().err().copied(), &chunks));
        match verdict.map(Arc::new) {
            Ok(verified) => {
                zone.update_meta(&verified);
                // An only chunk has been stored nowhere yet.
                if count > 1 {
                    cluster.spread_meta(zone, &verified).await;
                }
                Ok(Progress::Verified(verified))
            }
            Err(found) => {
                let failure = Failure::mismatch(expected, &found);
                tracing::warn!("dropping {:?}: {failure}", meta.key);
                cluster.retract(meta).await;
                Err(failure)
            }
        }
    }
}

impl Table {
    fn take(&mut self, version: Version) -> Option<Ledger> {
        self.ledgers.remove(&version).inspect(|ledger| self.chunks -= ledger.chunks.len() + OVERHEAD)
    }

    fn put(&mut self, ledger: Ledger) {
        self.chunks += ledger.chunks.len() + OVERHEAD;
        self.ledgers.insert(ledger.meta.version, ledger);
        while self.chunks > MAX_CHUNKS
            && let Some(&oldest) = self.ledgers.keys().next()
        {
            self.take(oldest);
        }
    }
}

impl Ledger {
    /// Takes from the store what it can, and returns the first chunks that neither has.
    fn gap(&mut self, zone: &Zone, count: u32) -> Option<Range<u32>> {
        while self.first_gap < count {
            let index = self.first_gap;
            if !self.chunks.contains_key(&index) {
                let Some(stored) = zone.chunk(&self.meta, index) else {
                    return Some(index..self.chunks.range(index..).next().map_or(count, |(&next, _)| next));
                };
                self.chunks.insert(index, Provenance { checksum: stored.checksum, origins: Default::default() });
            }
            self.first_gap += 1;
        }
        None
    }
}
