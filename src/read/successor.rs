//! Lets a reply go on when its version is lost under it, in a later one that has the very bytes that were sent.
//!
//! The chunks' checksums prove that, so a reader pays nothing for it until it happens.

use std::ops::Range;

use futures_util::future::BoxFuture;

use super::{Cursor, Delivery};
use crate::{
    fill::Follower,
    object::{Failure, FailureKind, ObjectMeta, Trail, Want},
};

/// The next version may have been begun before the origin was found to rename them all, and so be lost in turn.
const ATTEMPTS: usize = 3;

/// A cursor at `remaining` in the current version, if that has the chunks of `trail` behind it.
///
/// It is boxed because it reads through a cursor, as its caller does.
pub fn follow<'a>(
    trail: &'a Trail,
    follower: &'a Follower,
    lost: &'a ObjectMeta,
    remaining: Range<u64>,
) -> BoxFuture<'a, Option<Cursor>> {
    Box::pin(async move {
        for _ in 0..ATTEMPTS {
            match compare(trail, follower, lost, remaining.clone()).await {
                Err(failure) if failure.kind == FailureKind::Changed => {}
                compared => return compared.ok().flatten(),
            }
        }
        None
    })
}

async fn compare(
    trail: &Trail,
    follower: &Follower,
    lost: &ObjectMeta,
    remaining: Range<u64>,
) -> Result<Option<Cursor>, Failure> {
    let size = follower.zone().chunk_size();
    if size.start(trail.chunks.end) != remaining.start {
        return Ok(None);
    }
    let Some(cursor) = super::open(follower.fills(), follower.query(), Want::Whole).await? else { return Ok(None) };
    let (meta, mut cursor) = (cursor.meta().clone(), cursor.bound_to_version());
    let is_alike = meta.status == lost.status && (lost.length.is_none() || meta.length == lost.length);
    let again = size.start(trail.chunks.start)..remaining.end.min(meta.length.unwrap_or(u64::MAX));
    if !is_alike || again.end < remaining.start || !cursor.can_seek(&again) {
        return Ok(None);
    }
    cursor.seek(again).await?;

    let mut theirs = Trail::from(trail.chunks.start);
    for index in trail.chunks.clone() {
        let mut pieces = Vec::new();
        while cursor.position() < size.start(index + 1) {
            let max_len = size.start(index + 1) - cursor.position();
            let Some(piece) = cursor.next(Delivery { max_len, ..Delivery::COPIED }).await? else { return Ok(None) };
            pieces.push(piece);
        }
        theirs.add(index, &trail.algorithm().sum(&pieces, size, index, None));
    }
    Ok((theirs == *trail).then_some(cursor))
}
