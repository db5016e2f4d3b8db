//! Makes an object that is stored compressed right for a client that cannot take it so.

use std::io::Write;

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::response::Response;
use crate::{
    object::{Failure, FailureKind, Headers},
    upstream::{Body, directives::Directives},
};

/// Decoded at one go. Gzip expands a thousandfold at most, which bounds each piece.
const STEP: usize = 1024;

/// Whether `reply` is to be decoded for `request`. Any other encoding goes out as the origin sent it.
pub fn is_needed(request: &Headers, reply: &Headers) -> bool {
    let is_gzip = |(name, is_taken): (String, bool)| is_taken && matches!(&*name, "gzip" | "x-gzip" | "*");
    may_be_decoded(reply)
        && !request.weighed("accept-encoding").any(is_gzip)
        && !Directives::general(request).no_transform
}

fn may_be_decoded(reply: &Headers) -> bool {
    let is_gzip = |name: &[u8]| name.eq_ignore_ascii_case(b"gzip") || name.eq_ignore_ascii_case(b"x-gzip");
    let mut encodings = reply.list("content-encoding");
    encodings.next().is_some_and(is_gzip) && encodings.next().is_none() && !Directives::general(reply).no_transform
}

/// Says in the headers that the reply depends on `Accept-Encoding`, and whether it was decoded.
pub fn describe(response: &mut Response, stored: &Headers, is_decoded: bool) {
    if !may_be_decoded(stored) {
        return;
    }
    response.append("vary", "Accept-Encoding");
    if is_decoded {
        response.remove("content-encoding");
        response.remove("accept-ranges");
        if let Some(etag) = stored.get("etag").filter(|etag| !etag.starts_with("W/")) {
            response.set("etag", format!("W/{etag}"));
        }
    }
}

pub fn decode(compressed: Body) -> Body {
    let damaged = |_| Failure::new(FailureKind::BadReply, "the origin's gzip is damaged");
    let start = Some((compressed, Bytes::new(), MultiGzDecoder::new(Vec::new())));
    let pieces = stream::try_unfold(start, move |state| async move {
        let Some((mut compressed, mut unread, mut decoder)) = state else { return Ok(None) };
        if unread.is_empty() {
            match compressed.try_next().await? {
                Some(piece) => unread = piece,
                None => return Ok(Some((decoder.finish().map_err(damaged)?.into(), None))),
            }
        }
        decoder.write_all(&unread.split_to(STEP.min(unread.len()))).and_then(|()| decoder.flush()).map_err(damaged)?;
        Ok(Some((std::mem::take(decoder.get_mut()).into(), Some((compressed, unread, decoder)))))
    });
    pieces.boxed()
}
