//! The bytes of a reply.

use bytes::Bytes;
use futures_util::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::{
    allocator::LARGE_BUFFER,
    object::{Failure, FailureKind},
};

/// Yields exactly the bytes promised, or ends in an error.
pub type Body = BoxStream<'static, Result<Bytes, Failure>>;

/// The most that a source reads at once. A piece keeps its whole buffer alive, which is no larger but for one that
/// hyper has just grown.
pub const MAX_BUFFER: usize = LARGE_BUFFER;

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

/// For a body whose framing states no length. Its last piece is held back until it has shown that no more follows.
pub fn no_longer(body: Body, len: u64, on_surplus: impl FnOnce() + Send + 'static) -> Body {
    let pieces = stream::try_unfold(Some((body, len, on_surplus)), |state| async move {
        let Some((mut body, left, on_surplus)) = state else { return Ok(None) };
        let Some(piece) = body.try_next().await? else { return Ok(None) };
        match left.checked_sub(piece.len() as u64) {
            Some(left @ 1..) => Ok(Some((piece, Some((body, left, on_surplus))))),
            Some(_) if body.try_next().await?.is_none() => Ok(Some((piece, None))),
            _ => {
                on_surplus();
                Err(Failure::new(FailureKind::BadReply, "the origin sent more than the range that it named"))
            }
        }
    });
    pieces.boxed()
}
