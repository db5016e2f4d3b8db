//! Fetches a span of an object, from origins that may do anything but what they were asked.

use std::{
    ops::{
        ControlFlow::{Break, Continue},
        Range,
    },
    sync::Arc,
};

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    HttpSource,
    forward::{Forwarder, Received},
};
use crate::{
    object::{CacheResult, Failure, FailureKind, Headers, Name, ObjectMeta, Version},
    upstream::{
        Answer, Known, Reply, Upstream, UpstreamRequest, exactly,
        freshness::Uncacheable,
        judge::{Asked, Context, Form, Usable, Verdict, judge},
        origins::Origin,
    },
};

/// What one origin had to say.
enum Attempt {
    Final(Answer),
    /// The answer if no other origin has a better one.
    Fallback(Result<Answer, Failure>),
}

pub async fn fetch(source: Arc<HttpSource>, fetch: UpstreamRequest) -> Result<Answer, Failure> {
    let Name::Path(target) = fetch.request.key.name() else {
        return Err(Failure::new(FailureKind::Status(400), "an http site names its objects by path"));
    };
    let mut forwarder = Forwarder::new(&source, &fetch.request, target, fetch.avoid)?;
    let mut best = Err(Failure::new(FailureKind::Unreachable, "every origin is disqualified for sending wrong bytes"));
    while let Some(origin) = forwarder.next_origin() {
        let fallback = match ask(&source, &forwarder, &origin, &fetch).await {
            Attempt::Final(answer) => return Ok(answer),
            Attempt::Fallback(fallback) => fallback,
        };
        // An origin's own error page, or word that the object changed, says more than a failure.
        if fallback.is_ok() || best.as_ref().is_err_and(|failure| failure.kind != FailureKind::Changed) {
            best = fallback;
        }
    }
    best
}

/// Asks one origin, and does as the judge says.
async fn ask(
    source: &Arc<HttpSource>,
    forwarder: &Forwarder<'_>,
    origin: &Arc<Origin>,
    fetch: &UpstreamRequest,
) -> Attempt {
    let (settings, object) = (&source.settings, forwarder.object());
    let mut form = match fetch.span() {
        None => Form::Head,
        Some(span) if settings.slice => Form::Span(span),
        Some(_) => Form::Whole,
    };
    loop {
        let method = if form == Form::Head { "HEAD" } else { "GET" };
        let Received { response, connection } =
            match forwarder.send(origin, method, &added_headers(fetch, &form), None).await {
                Ok(received) => received,
                Err(no_reply) => return Attempt::Fallback(Err(no_reply.failure)),
            };
        let context = Context {
            request: &fetch.request,
            purge_vector: &fetch.purge_vector,
            identity: settings.identity,
            lifetimes: &settings.lifetimes,
            one_fill: Version::of_one_fill(),
        };
        let (verdict, conduct) = judge(&Asked { form: &form, known: &fetch.known, context }, response.head());

        let answer = |Usable { meta, span, skip, sharing }| {
            // A reply for one client moves at that client's pace, and must not use up the origin's share.
            let connection = connection.filter(|_| sharing.is_ok());
            let mut body = source.client.stream(response.body, origin.clone(), object, connection, &source.metrics);
            if let Some(skip) = skip {
                body = exactly(body, skip, span.end - span.start);
            }
            let reply = Reply { meta, span, body, origin: Some(origin.id), result: CacheResult::Miss };
            match sharing {
                Ok(()) => Answer::Shared(reply),
                Err(reason) => Answer::Uncacheable {
                    reply: continued(source, fetch, reply),
                    lasting: reason == Uncacheable::Always,
                },
            }
        };
        let next = match verdict {
            Verdict::Use(usable) => Break(Attempt::Final(answer(usable))),
            Verdict::Fallback(usable) => Break(Attempt::Fallback(Ok(answer(usable)))),
            Verdict::Unchanged(meta) => Break(Attempt::Final(Answer::Unchanged(meta, CacheResult::Revalidated))),
            Verdict::Changed => Break(Attempt::Fallback(Err(Failure::changed()))),
            Verdict::FetchWhole => Continue(Form::Whole),
            Verdict::RetryAsHead => Continue(Form::Head),
            Verdict::TryAnother(failure) => Break(Attempt::Fallback(Err(failure))),
            Verdict::Pass => Break(Attempt::Final(Answer::Pass)),
        };
        conduct.event(object).into_iter().for_each(|event| origin.record(event));
        match next {
            Break(attempt) => return attempt,
            Continue(other) => form = other,
        }
    }
}

fn added_headers(fetch: &UpstreamRequest, form: &Form) -> Headers {
    let mut fields = vec![("accept-encoding", "identity".to_owned())];
    match form {
        Form::Span(Range { start, end: u64::MAX }) => fields.push(("range", format!("bytes={start}-"))),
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
fn continued(source: &Arc<HttpSource>, fetch: &UpstreamRequest, reply: Reply) -> Reply {
    let rest = reply.span.end..reply.meta.length.unwrap_or(0);
    if rest.is_empty() || reply.span.is_empty() {
        return reply;
    }
    let meta: Arc<ObjectMeta> = reply.meta.clone();
    let (source, fetch) =
        (source.clone(), UpstreamRequest { want: rest.clone().into(), known: Known::Version(meta), ..fetch.clone() });
    let span = reply.span.start..rest.end;
    let remainder = stream::once(async move {
        match source.fetch(fetch).await? {
            Answer::Shared(more) => Ok(exactly(more.body, rest.start - more.span.start, rest.end - rest.start)),
            _ => Err(Failure::changed()),
        }
    });
    Reply { span, body: reply.body.chain(remainder.try_flatten()).boxed(), ..reply }
}
