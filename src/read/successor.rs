//! Lets a reply go on when its version is lost under it, in a later one that has the very bytes that were sent.
//!
//! The chunks' checksums prove that, so a reader pays nothing for it until it happens.

use std::ops::Range;

use futures_util::future::BoxFuture;

use super::{Cursor, Delivery};
use crate::{
    fill::Follower,
    object::{Checksum, ObjectMeta, Want},
};

/// Whole chunks that follow each other, and the sum of their checksums. Each checksum depends on its chunk's place.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Trail {
    chunks: Range<u32>,
    sum: [u8; 32],
}

impl Trail {
    pub fn from(index: u32) -> Self {
        Self { chunks: index..index, sum: [0; 32] }
    }

    /// A chunk that is not the next is ignored, so a gap leaves the trail behind the reader.
    pub fn add(&mut self, index: u32, checksum: &Checksum) {
        if index == self.chunks.end {
            self.chunks.end += 1;
            self.sum.iter_mut().zip(checksum.0).for_each(|(sum, byte)| *sum ^= byte);
        }
    }

    /// A cursor at `remaining` in the current version, if that has the same chunks behind it.
    ///
    /// It is boxed because it reads through a cursor, as its caller does.
    pub fn follow<'a>(
        &'a self,
        follower: &'a Follower,
        lost: &'a ObjectMeta,
        remaining: Range<u64>,
    ) -> BoxFuture<'a, Option<Cursor>> {
        Box::pin(self.compare(follower, lost, remaining))
    }

    async fn compare(&self, follower: &Follower, lost: &ObjectMeta, remaining: Range<u64>) -> Option<Cursor> {
        let size = follower.zone().chunk_size();
        (size.start(self.chunks.end) == remaining.start).then_some(())?;
        let mut cursor = super::open(follower.fills(), follower.query(), Want::Whole).await.ok()??;
        let (meta, again) = (cursor.meta().clone(), size.start(self.chunks.start)..remaining.end);
        let is_alike = meta.status == lost.status && (lost.length.is_none() || meta.length == lost.length);
        let end = again.end.min(meta.length.unwrap_or(u64::MAX));
        (is_alike && end >= remaining.start && cursor.can_seek(&(again.start..end))).then_some(())?;
        cursor = cursor.bound_to_version();
        cursor.seek(again.start..end).await.ok()?;

        let mut theirs = Self::from(self.chunks.start);
        for index in self.chunks.clone() {
            let mut pieces = Vec::new();
            while cursor.position() < size.start(index + 1) {
                let max_len = size.start(index + 1) - cursor.position();
                pieces.push(cursor.next(Delivery { max_len, ..Delivery::COPIED }).await.ok()??);
            }
            theirs.add(index, &Checksum::of(&pieces, size, index, None));
        }
        (theirs == *self).then_some(cursor)
    }
}
