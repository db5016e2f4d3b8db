//! Makes an object that is stored compressed right for a client that cannot take it so.

use std::io::Write;

use bytes::Bytes;
use flate2::write::MultiGzDecoder;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::response::Response;
use crate::{
    object::{Failure, FailureKind, Headers},
    upstream::Body,
};

/// Decoded at one go. Gzip expands a thousandfold at most, which bounds each piece.
const STEP: usize = 1024;

/// Whether `reply` must be decoded for `request`. Fails for an encoding that cannot be.
pub fn is_needed(request: &Headers, reply: &Headers) -> Result<bool, Failure> {
    let Some(encoding) = reply.get("content-encoding").map(str::to_ascii_lowercase) else { return Ok(false) };
    let is_accepted = request.list("accept-encoding").any(|member| {
        let member = String::from_utf8_lossy(member).to_ascii_lowercase().replace(' ', "");
        let (name, quality) = member.split_once(";q=").unwrap_or((&member, "1"));
        (name == encoding || name == "*") && quality.parse::<f32>().is_ok_and(|quality| quality > 0.0)
    });
    match &*encoding {
        _ if is_accepted => Ok(false),
        "gzip" | "x-gzip" => Ok(true),
        "br" | "zstd" | "deflate" | "compress" => {
            Err(Failure::new(FailureKind::BadReply, format!("the origin compressed its reply with {encoding} unasked")))
        }
        _ => Ok(false),
    }
}

/// Says in the headers that the reply depends on `Accept-Encoding`, and whether it was decoded.
pub fn describe(response: &mut Response, stored: &Headers, is_decoded: bool) {
    if !stored.get("content-encoding").is_some_and(|encoding| encoding.to_ascii_lowercase().ends_with("gzip")) {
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
