//! The bytes of a reply.

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::object::{Failure, FailureKind};

/// Yields exactly the bytes promised, or ends in an error.
pub type Body = BoxStream<'static, Result<Bytes, Failure>>;

/// The `take` bytes after the first `skip`, or an error.
pub fn exactly(body: Body, skip: u64, take: u64) -> Body {
    let pieces = stream::try_unfold((body, skip, take), |(mut body, mut skip, take)| async move {
        if take == 0 {
            return Ok(None);
        }
        loop {
            let short = || Failure::new(FailureKind::BadReply, "the origin's reply ended early");
            let bytes = body.try_next().await?.ok_or_else(short)?;
            let start = skip.min(bytes.len() as u64);
            skip -= start;
            let piece = bytes.slice(start as usize..(bytes.len() as u64).min(start.saturating_add(take)) as usize);
            if !piece.is_empty() {
                let left = take - piece.len() as u64;
                return Ok(Some((piece, (body, skip, left))));
            }
        }
    });
    pieces.boxed()
}
