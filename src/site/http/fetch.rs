//! Fetches a span of an object, from origins that may do anything but what they were asked.

use std::{ops::Range, sync::Arc};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    HttpSource,
    forward::{Forwarder, Received},
    interpret::{Interpreted, interpret, renew},
};
use crate::{
    object::{Failure, FailureKind, Headers, Name, ObjectMeta},
    site::{Answer, Body, Fetch, Known, Reply, Source},
    upstream::{
        freshness::Uncacheable,
        origins::{Event, Origin},
    },
};

/// How one origin is asked. Each form gives way to a later one if the origin cannot serve it.
#[derive(Clone, PartialEq, Eq)]
enum Form {
    Span(Range<u64>),
    Whole,
    Head,
}

enum Verdict {
    Final(Answer),
    /// The answer if no other origin has a better one.
    Poor(Result<Answer, Failure>),
    AskAgain(Form),
}

pub async fn fetch(source: Arc<HttpSource>, fetch: Fetch) -> Result<Answer, Failure> {
    let Name::Path(target) = fetch.request.key.name() else {
        return Err(Failure::new(FailureKind::Status(400), "an http site names its objects by path"));
    };
    let mut upstream = Forwarder::new(&source, &fetch.request, target, fetch.avoid)?;
    let mut best = Err(Failure::new(FailureKind::Unreachable, "every origin is disqualified for sending wrong bytes"));
    while let Some(origin) = upstream.next_origin() {
        let mut form = match &fetch.span {
            None => Form::Head,
            Some(span) if source.settings.slice => Form::Span(span.clone()),
            Some(_) => Form::Whole,
        };
        let poor = loop {
            match ask(&source, &upstream, &origin, &fetch, &form).await {
                Verdict::Final(answer) => return Ok(answer),
                Verdict::Poor(poor) => break poor,
                Verdict::AskAgain(other) => form = other,
            }
        };
        // An origin's own error page, or word that the object changed, says more than a failure.
        if poor.is_ok() || best.as_ref().is_err_and(|failure| failure.kind != FailureKind::Changed) {
            best = poor;
        }
    }
    best
}

async fn ask(
    source: &Arc<HttpSource>,
    upstream: &Forwarder<'_>,
    origin: &Arc<Origin>,
    fetch: &Fetch,
    form: &Form,
) -> Verdict {
    let method = if *form == Form::Head { "HEAD" } else { "GET" };
    let Received { response, origin, connection, sent_ms } =
        match upstream.send(origin, method, &added_headers(fetch, form), None).await {
            Ok(received) => received,
            Err(no_reply) => return Verdict::Poor(Err(no_reply.failure)),
        };
    let (object, status) = (upstream.object(), response.status);
    let wrong = |detail: &str| {
        origin.record(Event::WrongBytes { object });
        Verdict::Poor(Err(Failure::new(FailureKind::BadReply, detail)))
    };
    match (status, &fetch.known, form) {
        (304, Known::Stale(stale), _) => {
            origin.record(Event::Transferred);
            let renewed = renew(stale, &response, fetch, &source.settings, sent_ms);
            return Verdict::Final(renewed.map_or(Answer::Pass, |meta| Answer::Unchanged(Arc::new(meta))));
        }
        (301 | 308 | 404 | 410 | 416, Known::Version(_), _) => return Verdict::Poor(Err(Failure::changed())),
        (416, _, Form::Span(span)) => return Verdict::AskAgain(if span.start == 0 { Form::Whole } else { Form::Head }),
        (..200 | 304, ..) => return wrong("the origin's status does not answer the request"),
        (200 | 206, ..) => {}
        // These may be about this client alone, so they condemn neither the object nor the origin.
        (..500, Known::Version(_), _) => {
            let kind = FailureKind::Status(if status >= 400 { status } else { 502 });
            return Verdict::Poor(Err(Failure::new(kind, format!("the origin answered {status}"))));
        }
        (_, Known::Version(_), _) => {
            origin.record(Event::Failed { object });
            return Verdict::Poor(Err(Failure::new(FailureKind::BadReply, format!("the origin answered {status}"))));
        }
        _ => {}
    }

    let Some(Interpreted { meta, span: sent, sharing }) = interpret(&response, fetch, &source.settings, sent_ms) else {
        return wrong("the origin's Content-Range or length makes no sense");
    };
    let is_whole = sent == (0..meta.length.unwrap_or(u64::MAX));
    let (meta, sharing) = match &fetch.known {
        Known::Version(known) if known.version == meta.version => (known.clone(), Ok(())),
        Known::Version(_) => return Verdict::Poor(Err(Failure::changed())),
        _ => (Arc::new(meta), sharing),
    };
    let span = match form {
        Form::Head => 0..0,
        _ if is_whole => sent.clone(),
        Form::Span(asked) if sent.contains(&asked.start) && meta.version.resumable => {
            asked.start..asked.end.min(sent.end)
        }
        // Nothing would prove that a second part belongs with this one.
        Form::Span(asked) if sent.contains(&asked.start) => {
            return if sharing.is_ok() { Verdict::AskAgain(Form::Whole) } else { Verdict::Final(Answer::Pass) };
        }
        _ => return wrong("the origin sent another range than was asked for"),
    };

    // A reply for one client moves at that client's pace, and must not use up the origin's share.
    let body = source.client.stream(
        response.body,
        origin.clone(),
        object,
        connection.filter(|_| sharing.is_ok()),
        &source.metrics,
    );
    let body = if is_whole && status != 206 {
        body
    } else {
        exactly(body, span.start.saturating_sub(sent.start), span.end - span.start)
    };
    let reply = Reply { meta, span, body, origin: Some(origin.id) };
    let answer = match sharing {
        Ok(()) => Answer::Shared(reply),
        Err(reason) => {
            Answer::Uncacheable { reply: continued(source, fetch, reply), lasting: reason == Uncacheable::Always }
        }
    };
    match status {
        500 | 502..=504 => origin.record(Event::Failed { object }),
        // A mirror may lag behind the others.
        404 => {}
        _ => return Verdict::Final(answer),
    }
    Verdict::Poor(Ok(answer))
}

fn added_headers(fetch: &Fetch, form: &Form) -> Headers {
    let mut fields = vec![("accept-encoding", "identity".to_owned())];
    match form {
        Form::Span(span) => fields.push(("range", format!("bytes={}-{}", span.start, span.end - 1))),
        Form::Whole | Form::Head => {}
    }
    if let Known::Stale(stale) = &fetch.known {
        let conditions = [("if-none-match", "etag"), ("if-modified-since", "last-modified")];
        fields.extend(
            conditions
                .into_iter()
                .filter_map(|(name, validator)| Some((name, stale.headers.get(validator)?.to_owned()))),
        );
    }
    fields.into_iter().collect()
}

/// Extends a part of an unshareable object to its end, so that no byte is fetched twice.
/// The rest is asked for only if the client reads that far.
fn continued(source: &Arc<HttpSource>, fetch: &Fetch, reply: Reply) -> Reply {
    let rest = reply.span.end..reply.meta.length.unwrap_or(0);
    if rest.is_empty() || reply.span.is_empty() {
        return reply;
    }
    let meta: Arc<ObjectMeta> = reply.meta.clone();
    let (source, fetch) =
        (source.clone(), Fetch { span: Some(rest.clone()), known: Known::Version(meta), ..fetch.clone() });
    let span = reply.span.start..rest.end;
    let remainder = stream::once(async move {
        match source.fetch(fetch).await? {
            Answer::Shared(more) => Ok(exactly(more.body, rest.start - more.span.start, rest.end - rest.start)),
            _ => Err(Failure::changed()),
        }
    });
    Reply { span, body: reply.body.chain(remainder.try_flatten()).boxed(), ..reply }
}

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
