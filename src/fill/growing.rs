//! A chunk on its way: one writer, and any number of readers with cursors of their own.

use std::{
    pin::pin,
    sync::{Arc, Weak},
};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::backend::Provenance;
use crate::{
    allocator::SMALL_BUFFER,
    budget::{Reservation, charged},
    object::{CacheResult, Checksum, ChunkBytes, Failure, Tier},
    store::{Chunk, Pin},
    upstream::origins::OriginId,
};

/// Bytes are copied into blocks of this size, and a stalled reader holds on to one.
const BLOCK: usize = SMALL_BUFFER;

/// When a source dribbles, pieces beyond this many are joined.
const MAX_PIECES: usize = 1024;

pub struct GrowingChunk {
    pub index: u32,
    inner: Mutex<Inner>,
    changed: Notify,
}

#[derive(Default)]
struct Inner {
    phase: Phase,
    source: Option<(Tier, CacheResult)>,
    /// Whether the object ends with this chunk. Readers need it if they do not know the length.
    is_last: bool,
    /// Who has sent its bytes so far.
    origins: SmallVec<[OriginId; 2]>,
}

impl Inner {
    fn note_origin(&mut self, origin: Option<OriginId>) {
        let newcomer = origin.filter(|origin| !self.origins.contains(origin));
        self.origins.extend(newcomer);
    }

    fn checksum(&self) -> Option<Result<Checksum, Failure>> {
        match &self.phase {
            Phase::Claimed | Phase::Growing { .. } => None,
            Phase::Complete(bytes) => Some(Ok(bytes.checksum)),
            Phase::Stored(pin, _) => Some(Ok(pin.chunk().checksum)),
            Phase::Failed(failure) => Some(Err(failure.clone())),
        }
    }
}

/// Failure is a phase of its own, so a writer that vanishes never looks like the end of the file.
#[derive(Default)]
enum Phase {
    /// Takes no memory yet.
    #[default]
    Claimed,
    Growing {
        pieces: Vec<Bytes>,
        block: BytesMut,
        len: u64,
        capacity: u64,
        /// For the blocks that have yet to be made.
        reservation: Reservation,
        /// For each of the others, unless the chunk is less than one.
        charges: Vec<Arc<Reservation>>,
    },
    Complete(Arc<ChunkBytes>),
    /// Its bytes stay in memory only while they are on their way to another owner.
    Stored(Pin, Weak<ChunkBytes>),
    Failed(Failure),
}

pub enum Read {
    Bytes(Bytes),
    /// The rest is to be read from the store, where it stays while this chunk is held.
    Stored {
        chunk: Arc<Chunk>,
        is_last: bool,
    },
    End {
        is_last: bool,
    },
}

impl GrowingChunk {
    pub(super) fn new(index: u32) -> Arc<Self> {
        Arc::new(Self { index, inner: Mutex::default(), changed: Notify::new() })
    }

    /// Waits until a source has been found and there is memory for its bytes.
    pub async fn source(&self) -> Result<(Tier, CacheResult), Failure> {
        self.wait(|inner| match &inner.phase {
            Phase::Failed(failure) => Some(Err(failure.clone())),
            _ => inner.source.map(Ok),
        })
        .await
    }

    /// Waits for the bytes at `offset` within the chunk. A reader that `may_send_file` is sent to the store if it can be.
    pub async fn read(&self, offset: u64, may_send_file: bool) -> Result<Read, Failure> {
        let from_memory = |bytes: &ChunkBytes, is_last| {
            ChunkBytes::piece_at(&bytes.pieces, offset).map_or(Read::End { is_last }, Read::Bytes)
        };
        self.wait(|&Inner { ref phase, is_last, .. }| match phase {
            Phase::Claimed => None,
            Phase::Growing { pieces, .. } => ChunkBytes::piece_at(pieces, offset).map(Read::Bytes).map(Ok),
            Phase::Complete(bytes) => Some(Ok(from_memory(bytes, is_last))),
            Phase::Stored(pin, bytes) => Some(Ok(match bytes.upgrade().filter(|_| !may_send_file) {
                Some(bytes) => from_memory(&bytes, is_last),
                None => Read::Stored { chunk: pin.chunk().clone(), is_last },
            })),
            Phase::Failed(failure) => Some(Err(failure.clone())),
        })
        .await
    }

    /// Has no limit of its own: every wait of the writer's has one, and ends in a change here.
    async fn wait<T>(&self, look: impl Fn(&Inner) -> Option<T>) -> T {
        loop {
            let mut changed = pin!(self.changed.notified());
            changed.as_mut().enable();
            if let Some(found) = look(&self.inner.lock()) {
                return found;
            }
            changed.await;
        }
    }

    /// Waits until the chunk is complete, which is after any verdict that it brings.
    pub async fn checksum(&self) -> Result<Checksum, Failure> {
        self.wait(Inner::checksum).await
    }

    pub fn checksum_if_complete(&self) -> Option<Checksum> {
        self.inner.lock().checksum()?.ok()
    }

    /// Whether every byte has arrived, although the chunk may not be stored yet.
    pub(super) fn is_whole(&self) -> bool {
        match self.inner.lock().phase {
            Phase::Growing { len, capacity, .. } => len == capacity,
            Phase::Complete(_) | Phase::Stored(..) => true,
            Phase::Claimed | Phase::Failed(_) => false,
        }
    }

    /// Whether its fetch has yet to turn to it.
    pub(super) fn is_unbegun(&self) -> bool {
        matches!(self.inner.lock().phase, Phase::Claimed)
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.inner.lock().phase, Phase::Failed(_))
    }

    /// The bytes so far; `None` before [`begin`](Self::begin).
    pub(super) fn filled(&self) -> Option<u64> {
        match self.inner.lock().phase {
            Phase::Growing { len, .. } => Some(len),
            _ => None,
        }
    }

    pub(super) fn begin(&self, capacity: u64, reservation: Reservation, source: (Tier, CacheResult)) {
        self.update(|inner| {
            let (pieces, block, charges) = Default::default();
            inner.phase = Phase::Growing { pieces, block, len: 0, capacity, reservation, charges };
            inner.source = Some(source);
        });
    }

    /// Copies `bytes`: a slice would keep the source's whole read buffer alive, outside the budget.
    pub(super) fn append(&self, mut bytes: &[u8], origin: Option<OriginId>) {
        self.update(|inner| {
            inner.note_origin(origin);
            let Phase::Growing { pieces, block, len, capacity, reservation, charges } = &mut inner.phase else {
                return;
            };
            while !bytes.is_empty() {
                if block.capacity() == 0 {
                    *block = BytesMut::with_capacity(BLOCK.min(capacity.saturating_sub(*len) as usize).max(1));
                    if *capacity >= BLOCK as u64 {
                        charges.push(Arc::new(reservation.split(block.capacity() as u64)));
                    }
                }
                let (fitting, rest) = bytes.split_at(bytes.len().min(block.capacity()));
                block.extend_from_slice(fitting);
                pieces.push(charged(block.split().freeze(), charges.last()));
                (*len, bytes) = (*len + fitting.len() as u64, rest);
            }
            if pieces.len() > MAX_PIECES {
                // Adopted pieces are about to lose their own charges.
                let blocks = (*len as usize).div_ceil(BLOCK).max(charges.len());
                charges.resize_with(blocks, || Arc::new(reservation.split(BLOCK as u64)));
                let join = |(at, block)| charged(Bytes::copy_from_slice(block), charges.get(at));
                *pieces = pieces.concat().chunks(BLOCK).enumerate().map(join).collect();
            }
        });
    }

    /// Keeps `piece` as it is. Its buffer must be charged already.
    pub(super) fn adopt(&self, piece: Bytes, origin: Option<OriginId>) {
        self.update(|inner| {
            inner.note_origin(origin);
            if let Phase::Growing { pieces, len, .. } = &mut inner.phase {
                *len += piece.len() as u64;
                pieces.push(piece);
            }
        });
    }

    /// `sum` runs without the lock, so readers go on meanwhile.
    pub(super) fn provenance(&self, sum: impl FnOnce(&[Bytes]) -> Checksum) -> Option<Provenance> {
        let (pieces, origins) = match &*self.inner.lock() {
            Inner { phase: Phase::Growing { pieces, .. }, origins, .. } => (pieces.clone(), origins.clone()),
            _ => return None,
        };
        Some(Provenance { checksum: sum(&pieces), origins })
    }

    /// Throws wrong bytes away. A reader of the verified object has been given none of them.
    pub(super) fn restart(&self) {
        self.update(|inner| *inner = Inner::default());
    }

    pub(super) fn complete(&self, is_last: bool, checksum: Checksum) -> Option<Arc<ChunkBytes>> {
        self.update(|inner| {
            let Phase::Growing { mut reservation, len, mut pieces, capacity, .. } = std::mem::take(&mut inner.phase)
            else {
                return None;
            };
            // A short body of unknown length would take its whole block into the memory tier.
            if len < capacity.min(BLOCK as u64) {
                pieces = vec![pieces.concat().into()];
            }
            // Whole blocks carry their own charges.
            reservation.shrink_to(if len < BLOCK as u64 { len } else { 0 });
            let bytes = Arc::new(ChunkBytes { pieces, checksum, _reservation: reservation });
            (inner.phase, inner.is_last) = (Phase::Complete(bytes.clone()), is_last);
            Some(bytes)
        })
    }

    /// Gives the memory back, however slow the readers are.
    pub(super) fn stored(&self, pin: Pin) {
        self.update(|inner| {
            let bytes = if let Phase::Complete(bytes) = &inner.phase { Arc::downgrade(bytes) } else { Weak::new() };
            inner.phase = Phase::Stored(pin, bytes);
        });
    }

    pub(super) fn fail(&self, failure: &Failure) {
        self.update(|inner| {
            if matches!(inner.phase, Phase::Claimed | Phase::Growing { .. }) {
                inner.phase = Phase::Failed(failure.clone());
            }
        });
    }

    fn update<T>(&self, change: impl FnOnce(&mut Inner) -> T) -> T {
        let result = change(&mut self.inner.lock());
        self.changed.notify_waiters();
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::budget::{Budget, Need};

    #[test]
    fn a_piece_keeps_its_block_charged_and_no_other() {
        let (chunk, budget, capacity) = (GrowingChunk::new(0), Budget::new(1 << 20), 3 * BLOCK);
        chunk.begin(
            capacity as u64,
            budget.try_reserve(capacity as u64, Need::Now).unwrap(),
            (Tier::Origin, CacheResult::Miss),
        );
        chunk.append(&vec![7; capacity], None);
        let piece = chunk.complete(true, Checksum::default()).unwrap().pieces[1].slice(..9);
        drop(chunk);
        assert_eq!(budget.used(), BLOCK as u64);
        drop(piece);
        assert_eq!(budget.used(), 0);
    }

    #[test]
    fn adopted_bytes_stay_charged_when_a_source_goes_on_to_dribble() {
        let (chunk, budget, adopted) = (GrowingChunk::new(0), Budget::new(1 << 20), 3 * BLOCK);
        let reserve = |bytes| budget.try_reserve(bytes as u64, Need::Now).unwrap();
        chunk.begin(4 * BLOCK as u64, reserve(4 * BLOCK), (Tier::Origin, CacheResult::Miss));
        chunk.adopt(charged(vec![1; adopted].into(), Some(&Arc::new(reserve(4 * BLOCK)))), None);
        assert_eq!(budget.used(), 8 * BLOCK as u64);
        (0..BLOCK / 32).for_each(|_| chunk.append(&[2; 32], None));
        let bytes = chunk.complete(true, Checksum::default()).unwrap();
        assert_eq!(bytes.joined(), [vec![1; adopted], vec![2; BLOCK]].concat());
        assert_eq!(budget.used(), 4 * BLOCK as u64);
    }

    #[test]
    fn a_short_body_of_unknown_length_keeps_no_more_memory_than_it_needs() {
        let (chunk, capacity) = (GrowingChunk::new(0), 1 << 20);
        let reservation = Budget::new(capacity).try_reserve(capacity, Need::Now).unwrap();
        chunk.begin(capacity, reservation, (Tier::Origin, CacheResult::Miss));
        chunk.append(b"short", None);
        let kept = chunk.complete(true, Checksum::default()).unwrap().joined();
        drop(chunk);
        assert_eq!(kept.try_into_mut().unwrap().capacity(), 5);
    }
}
