//! Collects the checksums of an unverified object's chunks, and judges it once it has them all.
//!
//! A ledger outlives the chunks, so an object is verified even if it never fits the zone whole.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use crate::{
    cluster::Cluster,
    object::{Failure, Head, Proof, Version},
    source::{Site, Testimony},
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
    head: Arc<Head>,
    chunks: BTreeMap<u32, Testimony>,
    /// Every chunk before this one is in `chunks`.
    first_gap: u32,
}

pub enum Progress {
    Verified(Arc<Head>),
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
        head: &Arc<Head>,
        chunk: Option<(u32, Testimony)>,
    ) -> Result<Progress, Failure> {
        let zone = cluster.local.zone(site);
        let count = zone.chunk_size().covering(&(0..head.length.unwrap_or(u64::MAX))).end;
        if let Some(verified) = zone.head(&head.key, head.version).filter(|stored| stored.proof().is_some()) {
            return Ok(Progress::Verified(verified));
        }
        let Some(expected) = head.awaited_hash().filter(|_| count <= Proof::MAX_CHUNKS) else {
            return Ok(Progress::Unverifiable);
        };
        let is_dead = |head: &Head| cluster.local.store.tombstones().is_dead(head);
        let chunks: Vec<_> = {
            let mut table = self.0.lock();
            let new = || Ledger { head: head.clone(), chunks: BTreeMap::new(), first_gap: 0 };
            // A purged fill goes on for its readers, and its chunks say nothing about the next one's.
            if is_dead(head) {
                return Ok(Progress::Unverifiable);
            }
            let mut ledger = table.take(head.version).filter(|ledger| !is_dead(&ledger.head)).unwrap_or_else(new);
            ledger.chunks.extend(chunk);
            if let Some(gap) = ledger.gap(zone, count) {
                table.put(ledger);
                return Ok(Progress::Lacking(gap));
            }
            ledger.chunks.into_values().collect()
        };

        let verdict = head.judge(&chunks.iter().map(|chunk| chunk.checksum).collect::<Vec<_>>());
        cluster.local.metrics.verifications(verdict.is_ok()).inc();
        site.source.catalogue().inspect(|catalogue| catalogue.judged(head, verdict.as_ref().err().copied(), &chunks));
        match verdict.map(Arc::new) {
            Ok(verified) => {
                zone.update_head(&verified);
                // An only chunk has been stored nowhere yet.
                if count > 1 {
                    cluster.spread_head(zone, &verified).await;
                }
                Ok(Progress::Verified(verified))
            }
            Err(found) => {
                let failure = Failure::mismatch(expected, &found);
                tracing::warn!("dropping {:?}: {failure}", head.key);
                cluster.retract(head).await;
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
        self.ledgers.insert(ledger.head.version, ledger);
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
                let Some(stored) = zone.chunk(&self.head, index) else {
                    return Some(index..self.chunks.range(index..).next().map_or(count, |(&next, _)| next));
                };
                self.chunks.insert(index, Testimony { checksum: stored.checksum, origins: Default::default() });
            }
            self.first_gap += 1;
        }
        None
    }
}
