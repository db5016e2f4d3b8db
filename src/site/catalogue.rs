//! What a source adds if a catalogue says which objects exist, what they hash to and who serves them.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use smallvec::SmallVec;

use crate::object::{Checksum, Failure, ObjectMeta};
use crate::upstream::origins::OriginId;

pub trait Catalogue: Send + Sync {
    /// Which objects this node has to serve, in words that only this kind of site reads.
    fn assignment(&self) -> String;

    /// Hears that an attempt matched its hash, or else which hash it had.
    fn judged(&self, meta: &ObjectMeta, found: Option<[u8; 32]>, chunks: &[Provenance]);

    /// Whether an attempt has failed, so that each chunk must come from one origin to show who lies.
    fn is_disputed(&self, meta: &ObjectMeta) -> bool;

    /// Hears that `origin` alone sent a chunk that is not the verified object's.
    fn caught(&self, meta: &ObjectMeta, origin: OriginId);

    /// Fails, with nothing to be dropped, unless the catalogue is known to be current.
    fn review<'a>(
        &'a self,
        stored: &'a [Arc<ObjectMeta>],
        assignments: &'a [String],
    ) -> BoxFuture<'a, Result<Review, Failure>>;
}

/// What one chunk was, and which origins sent it; none if it came from a peer or the store.
#[derive(Clone)]
pub struct Provenance {
    pub checksum: Checksum,
    pub origins: SmallVec<[OriginId; 2]>,
}

#[derive(Default)]
pub struct Review {
    /// No member has to serve these any longer.
    pub dropped: Vec<Arc<ObjectMeta>>,
    /// Metadata that say something new.
    pub renewed: Vec<Arc<ObjectMeta>>,
}
