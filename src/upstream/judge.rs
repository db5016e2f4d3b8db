//! Whether an origin's reply is usable, and whose fault it is if not.
//!
//! Nothing here reads a clock, draws a number or waits. [`judge`] decides for an object that only its
//! origin describes. A site that makes its own metadata needs a part of that: [`judge_sized`] or [`judge_whole`].

mod describe;

use std::{ops::Range, sync::Arc};

pub use describe::{Context, ResponseHead};
use describe::{Described, describe, extent, renew};

use super::{Known, freshness::Uncacheable, origins::Event};
use crate::object::{Failure, FailureKind, ObjectMeta};

/// How one origin is asked. Each form gives way to a later one if the origin cannot serve it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Form {
    Span(Range<u64>),
    Whole,
    Head,
}

pub struct Asked<'a> {
    pub form: &'a Form,
    pub known: &'a Known,
    pub context: Context<'a>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Use(Usable),
    /// Try another origin, and use this if none has anything better.
    Fallback(Usable),
    /// The stale metadata still holds; this is its renewal.
    Unchanged(Arc<ObjectMeta>),
    /// This origin does not have the version that was asked for.
    Changed,
    /// Ask this origin again, without `Range`.
    FetchWhole,
    /// The range lies past the end, so ask this origin again for the metadata alone.
    RetryAsHead,
    TryAnother(Failure),
    /// Nothing may be shared, and the client's request must be passed on as it came.
    Pass,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Usable {
    pub meta: Arc<ObjectMeta>,
    /// The bytes of the object to take.
    pub span: Range<u64>,
    /// Where they begin in the body, if they must be cut out of it. Otherwise it is the whole object.
    pub skip: Option<u64>,
    pub sharing: Result<(), Uncacheable>,
}

/// What a reply's head says of its origin's health.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    /// Nothing, or nothing until the body has come.
    Neutral,
    Served,
    Failed,
    /// The reply contradicts itself or the request.
    Malformed,
}

impl Conduct {
    /// `object` is a hash of what was asked for.
    pub fn event(self, object: u64) -> Option<Event> {
        match self {
            Self::Neutral => None,
            Self::Served => Some(Event::Transferred),
            Self::Failed => Some(Event::Failed { object }),
            Self::Malformed => Some(Event::WrongBytes { object }),
        }
    }
}

pub fn judge(asked: &Asked<'_>, response: ResponseHead<'_>) -> (Verdict, Conduct) {
    let status = response.status;
    let refused = |kind| Verdict::TryAnother(Failure::new(kind, format!("the origin answered {status}")));
    match (status, asked.known, asked.form) {
        (304, Known::Stale(stale), _) => {
            let renewed = renew(stale, response, &asked.context);
            (renewed.map_or(Verdict::Pass, |meta| Verdict::Unchanged(Arc::new(meta))), Conduct::Served)
        }
        (301 | 308 | 410 | 416, Known::Version(_), _) => (Verdict::Changed, Conduct::Neutral),
        (_, Known::Version(_), _) if is_missing(status) => (Verdict::Changed, Conduct::Neutral),
        (416, _, Form::Span(Range { start: 0, .. })) => (Verdict::FetchWhole, Conduct::Neutral),
        (416, _, Form::Span(_)) => (Verdict::RetryAsHead, Conduct::Neutral),
        (..200 | 304, ..) => malformed("the origin's status does not answer the request"),
        (200 | 206, ..) | (_, Known::Nothing | Known::Stale(_), _) => judge_content(asked, response),
        // These may be about this client alone, so they condemn neither the object nor the origin.
        (..400, Known::Version(_), _) => (refused(FailureKind::Status(502)), Conduct::Neutral),
        (400..500, Known::Version(_), _) => (refused(FailureKind::Status(status)), Conduct::Neutral),
        (500.., Known::Version(_), _) => (refused(FailureKind::BadReply), Conduct::Failed),
    }
}

/// For a reply whose body is the object or a part of it. An error page is an object too.
fn judge_content(asked: &Asked<'_>, response: ResponseHead<'_>) -> (Verdict, Conduct) {
    let Some(Described { meta, span: sent, sharing }) = describe(response, &asked.context) else {
        return malformed("the origin's Content-Range or length makes no sense");
    };
    let is_whole = sent == (0..meta.length.unwrap_or(u64::MAX));
    let (meta, sharing) = match asked.known {
        Known::Version(known) if known.version == meta.version => (known.clone(), Ok(())),
        Known::Version(_) => return (Verdict::Changed, Conduct::Neutral),
        Known::Nothing | Known::Stale(_) => (Arc::new(meta), sharing),
    };
    let span = match asked.form {
        Form::Head => 0..0,
        _ if is_whole => sent.clone(),
        Form::Span(span) if sent.contains(&span.start) && meta.version.resumable => span.start..span.end.min(sent.end),
        // Nothing would prove that a second part belongs with this one.
        Form::Span(span) if sent.contains(&span.start) => {
            return (if sharing.is_ok() { Verdict::FetchWhole } else { Verdict::Pass }, Conduct::Neutral);
        }
        _ => return malformed("the origin sent another range than was asked for"),
    };
    let skip = (!is_whole || response.status == 206).then(|| span.start.saturating_sub(sent.start));
    let usable = Usable { meta, span, skip, sharing };
    match response.status {
        500 | 502..=504 => (Verdict::Fallback(usable), Conduct::Failed),
        status if is_missing(status) => (Verdict::Fallback(usable), Conduct::Neutral),
        _ => (Verdict::Use(usable), Conduct::Neutral),
    }
}

fn malformed(detail: &str) -> (Verdict, Conduct) {
    (Verdict::TryAnother(Failure::new(FailureKind::BadReply, detail)), Conduct::Malformed)
}

/// Whether the status means "no such object". A mirror may lag, so the others are asked before it is believed.
fn is_missing(status: u16) -> bool {
    status == 404
}

/// Why a reply for an object of known size is of no use.
#[derive(Debug, PartialEq, Eq)]
pub enum Unfit {
    Status(u16),
    /// It is of another size or range than was due.
    Extent,
}

/// For an object whose size a catalogue gives: the bytes to take from the start of the body.
pub fn judge_sized(form: &Form, size: u64, response: ResponseHead<'_>) -> Result<Range<u64>, (Unfit, Conduct)> {
    let fitting = extent(response).filter(|(_, length)| length.is_none_or(|length| length == size));
    match (response.status, form, fitting) {
        (200, Form::Head, Some(_)) => Ok(0..0),
        // A file that is still being uploaded is short, through no fault of the origin.
        (200, Form::Head, None) => Err((Unfit::Extent, Conduct::Neutral)),
        (200, _, Some(_)) => Ok(0..size),
        (206, Form::Span(span), Some((sent, _))) if sent.start == span.start => {
            Ok(if sent == (0..size) { sent } else { span.start..span.end.min(sent.end) })
        }
        (200 | 206, Form::Span(_) | Form::Whole, _) => Err((Unfit::Extent, Conduct::Malformed)),
        (status @ 500.., ..) => Err((Unfit::Status(status), Conduct::Failed)),
        (status, ..) => Err((Unfit::Status(status), Conduct::Neutral)),
    }
}

/// What a reply holds, as far as its head can tell.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holds {
    /// Only the bytes can show whether they are the object.
    Content,
    /// The object exists, and is empty.
    Nothing,
    /// Try another origin, and believe this if none has the object.
    Missing,
    ErrorPage,
    TooMuch,
}

/// For a reply that is read whole, up to `limit` bytes, before any of it is used.
pub fn judge_whole(limit: u64, response: ResponseHead<'_>) -> Holds {
    match response.status {
        _ if response.length.is_some_and(|length| length > limit) => Holds::TooMuch,
        200 => Holds::Content,
        204 => Holds::Nothing,
        status if is_missing(status) => Holds::Missing,
        _ => Holds::ErrorPage,
    }
}

#[cfg(test)]
mod tests;
