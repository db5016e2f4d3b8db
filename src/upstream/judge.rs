//! Whether an origin's reply is usable, and whose fault it is if not.
//!
//! Nothing here reads a clock, draws a number or waits. [`judge`] decides for an object that only its
//! origin describes. A site that makes its own metadata needs a part of that: [`judge_sized`] or [`judge_whole`].

mod describe;
mod hops;

use std::{fmt::Display, ops::Range, sync::Arc};

pub use describe::{Context, ResponseHead, conditions, extent};
use describe::{Described, Renewal, describe, is_partial, is_same_version, renew};
pub use hops::{Hop, restricted};

use super::{
    Known,
    freshness::{Uncacheable, as_failure},
    origins::{Event, Origin},
};
use crate::object::{Failure, FailureKind, ObjectMeta};

/// How one origin is asked. Each form gives way to a later one if the origin cannot serve it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Form {
    Span(Range<u64>),
    /// The first byte, for the sake of the metadata. A HEAD may be answered otherwise, or not be allowed.
    Probe,
    Whole,
    Head,
}

impl Form {
    pub fn is_ranged(&self) -> bool {
        matches!(self, Self::Span(_) | Self::Probe)
    }
}

pub struct Asked<'a> {
    pub form: &'a Form,
    pub known: &'a Known,
    /// The origin has lately answered a range with a whole object.
    pub ignores_ranges: bool,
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
    /// It has one that differs only in its validator. Some origins make a new one for every reply.
    Renamed(Arc<ObjectMeta>),
    /// Ask this origin again, without `Range`. If that works and `is_at_fault`, it cannot serve ranges.
    FetchWhole {
        is_at_fault: bool,
    },
    /// The range lies past the end, so ask this origin again for the metadata alone.
    Probe,
    /// Ask this origin again, without conditions.
    FetchAnew,
    TryAnother(Failure),
    /// The same, and if no other will do, ask again after a pause.
    Retry(Failure),
    /// Nothing may be shared, and the client's request must be passed on as it came. `lasting` if the next must too.
    Pass {
        lasting: bool,
    },
    /// The reply fits no request of the cache's, which may be the doing of the client's own fields.
    /// Try another origin, and pass the request on if none will do.
    PassIfLast,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Usable {
    pub meta: Arc<ObjectMeta>,
    /// The bytes of the object to take.
    pub span: Range<u64>,
    /// Where they begin in the body, if they must be cut out of it. Otherwise it is the whole object.
    pub skip: Option<u64>,
    /// How long the body must be, if its framing does not say.
    pub unframed: Option<u64>,
    pub sharing: Result<(), Uncacheable>,
}

/// What a reply's head says of its origin's health.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conduct {
    /// Nothing, or nothing until the body has come.
    Neutral,
    Served,
    Failed,
    /// The reply contradicts a catalogue, and no client had a say in the request.
    Malformed,
}

impl Conduct {
    /// `object` is a hash of what was asked for.
    pub fn record(self, origin: &Origin, object: u64, cause: impl Display) {
        match self {
            Self::Neutral => {}
            Self::Served => origin.record(Event::Transferred),
            Self::Failed => origin.record_failure(Event::Failed { object }, cause),
            Self::Malformed => origin.record_failure(Event::WrongBytes { object }, cause),
        }
    }
}

pub fn judge(asked: &Asked<'_>, response: ResponseHead<'_>) -> (Verdict, Conduct) {
    let status = response.status;
    let refusal = |kind| Failure { kind, ..as_failure(status, response.headers) };
    match (status, asked.known, asked.form) {
        (304, Known::Stale(stale), _) => match renew(stale, response, &asked.context) {
            Renewal::Renewed(meta) => (Verdict::Unchanged(Arc::new(meta)), Conduct::Served),
            Renewal::Mistaken => (Verdict::FetchAnew, Conduct::Neutral),
            Renewal::Uncacheable(refusal) => (Verdict::Pass { lasting: refusal.is_lasting }, Conduct::Served),
        },
        (416, Known::Version(known), form) if form.is_ranged() && !has_other_length(known, response) => {
            fetch_whole(true)
        }
        (301 | 308 | 410 | 416, Known::Version(_), _) => (Verdict::Changed, Conduct::Neutral),
        (_, Known::Version(_), _) if is_missing(status) => (Verdict::Changed, Conduct::Neutral),
        (416, _, Form::Span(Range { start: 0, .. }) | Form::Probe) => fetch_whole(false),
        (416, _, Form::Span(_)) => (Verdict::Probe, Conduct::Neutral),
        (400 | 405 | 406 | 412 | 501, _, form) if form.is_ranged() => match judge_content(asked, response) {
            // An origin that pays no heed to `Range` has not refused that, least of all in a reply for every client.
            judged @ (Verdict::Use(Usable { sharing: Ok(()), .. }), _) if asked.ignores_ranges => judged,
            _ => fetch_whole(true),
        },
        (..200 | 304, ..) => unfit(asked, "the origin's status does not answer the request"),
        (200 | 206, ..) | (_, Known::Nothing | Known::Stale(_), _) => judge_content(asked, response),
        (429 | 503, ..) => (Verdict::Retry(refusal(FailureKind::Status(status))), Conduct::Failed),
        _ if Failure::is_passing_status(status) => (Verdict::Retry(refusal(FailureKind::BadReply)), Conduct::Failed),
        // These may be about this client alone, so they condemn neither the object nor the origin.
        (..400, ..) => (Verdict::TryAnother(refusal(FailureKind::Status(502))), Conduct::Neutral),
        (400..500, ..) => (Verdict::TryAnother(refusal(FailureKind::Status(status))), Conduct::Neutral),
        (500.., ..) => (Verdict::TryAnother(refusal(FailureKind::BadReply)), Conduct::Failed),
    }
}

/// For a reply whose body is the object or a part of it. An error page is an object too.
fn judge_content(
    asked @ Asked { form, known, context, .. }: &Asked<'_>,
    response: ResponseHead<'_>,
) -> (Verdict, Conduct) {
    let wrong = |detail| if form.is_ranged() { fetch_whole(true) } else { unfit(asked, detail) };
    let Some(Described { mut meta, span: sent, sharing }) = describe(form, response, context) else {
        return wrong("the origin's Content-Range or length makes no sense");
    };
    let is_whole = sent == (0..meta.length.unwrap_or(u64::MAX));
    let (meta, sharing) = match known {
        Known::Version(known) if is_same_version(known, &meta, response, context) => (known.clone(), Ok(())),
        Known::Version(known) if known.length == meta.length => {
            return (Verdict::Renamed(meta.into()), Conduct::Neutral);
        }
        Known::Version(_) if may_be_unmarked_part(form, response) => return fetch_whole(true),
        Known::Version(_) => return (Verdict::Changed, Conduct::Neutral),
        Known::Stale(stale) => {
            meta.is_from_head &= stale.is_from_head || stale.version != meta.version;
            (Arc::new(meta), sharing)
        }
        Known::Nothing => (Arc::new(meta), sharing),
    };
    let span = match form {
        Form::Head => 0..0,
        _ if !matches!(known, Known::Version(_)) && may_be_unmarked_part(form, response) => return fetch_whole(false),
        _ if is_whole => sent.clone(),
        Form::Probe if meta.length.is_some() => 0..0,
        Form::Span(span) if sent.contains(&span.start) && meta.version.resumable => span.start..span.end.min(sent.end),
        // Nothing would prove that a second part belongs with this one.
        Form::Span(span) if sent.contains(&span.start) => {
            return sharing.map_or_else(
                |refusal| (Verdict::Pass { lasting: refusal.is_lasting }, Conduct::Neutral),
                |()| fetch_whole(false),
            );
        }
        _ => return wrong("the origin sent another range than was asked for"),
    };
    let is_partial = is_partial(form, response);
    let skip = is_partial.then(|| span.start.saturating_sub(sent.start));
    let unframed = (is_partial && response.length.is_none()).then_some(sent.end - sent.start);
    let usable = Usable { meta, span, skip, unframed, sharing };
    match response.status {
        status if Failure::is_passing_status(status) => (Verdict::Fallback(usable), Conduct::Failed),
        status if is_missing(status) => (Verdict::Fallback(usable), Conduct::Neutral),
        _ => (Verdict::Use(usable), Conduct::Neutral),
    }
}

/// Some origins send the range with the status 200 and no `Content-Range`. Only its length gives that away.
fn may_be_unmarked_part(form: &Form, response: ResponseHead<'_>) -> bool {
    let is_of_its_length = match form {
        Form::Span(Range { start: 0, end }) => response.length == Some(*end),
        Form::Span(span) => {
            span.end < u64::MAX && response.length.is_some_and(|length| length <= span.end - span.start)
        }
        Form::Probe => response.length == Some(1),
        Form::Whole | Form::Head => false,
    };
    is_of_its_length && response.status == 200 && !response.headers.contains("content-range")
}

fn has_other_length(known: &ObjectMeta, refusal: ResponseHead<'_>) -> bool {
    let stated = refusal.headers.get("content-range").and_then(|range| range.rsplit_once('/')?.1.parse().ok());
    stated.is_some() && stated != known.length
}

fn fetch_whole(is_at_fault: bool) -> (Verdict, Conduct) {
    (Verdict::FetchWhole { is_at_fault }, Conduct::Neutral)
}

/// Any client may have provoked it, so it can rest an origin but never disqualify one.
fn unfit(Asked { known, context, .. }: &Asked<'_>, detail: &str) -> (Verdict, Conduct) {
    let may_pass = !matches!(known, Known::Version(_)) && context.request.headers.size() > 0;
    let verdict = if may_pass {
        Verdict::PassIfLast
    } else {
        Verdict::TryAnother(Failure::new(FailureKind::BadReply, detail.to_owned()))
    };
    (verdict, Conduct::Failed)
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
    let fitting = extent(form, response).filter(|(_, length)| length.is_none_or(|length| length == size));
    match (if is_partial(form, response) { 206 } else { response.status }, form, fitting) {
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
        200 | 203 => Holds::Content,
        204 => Holds::Nothing,
        410 => Holds::Missing,
        status if is_missing(status) => Holds::Missing,
        _ => Holds::ErrorPage,
    }
}

#[cfg(test)]
mod tests;
