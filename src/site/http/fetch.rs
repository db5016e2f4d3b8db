//! Fetches a span of an object, from origins that may do anything but what they were asked.

use std::{ops::Range, sync::Arc, time::Duration};

use super::{
    HttpSource,
    continuation::continued,
    forward::{Forwarder, Received},
    live, playlist,
    quirks::Quirk,
};
use crate::{
    config::Identity,
    object::{CacheResult, Failure, FailureKind, Headers, Name, ObjectMeta, Version, Want},
    upstream::{
        Answer, Known, Reply, UpstreamRequest, exactly,
        judge::{Asked, Conduct, Context, Form, Usable, Verdict, conditions, judge},
        no_longer,
        origins::Origin,
    },
};

/// The pauses before a reply that is under way asks again for its next range. A `Retry-After` takes their place,
/// as long as all the pauses together stay within `MAX_PAUSED`.
const PAUSES: [Duration; 3] = [Duration::from_millis(200), Duration::from_millis(600), Duration::from_millis(1800)];
const MAX_PAUSED: Duration = Duration::from_secs(10);

/// What one origin had to say.
enum Attempt {
    Final(Answer),
    /// The answer if no other origin has a better one.
    Fallback(Result<Answer, Failure>),
    /// The same, and worth asking again.
    Passing(Failure),
}

pub async fn fetch(source: Arc<HttpSource>, fetch: UpstreamRequest) -> Result<Answer, Failure> {
    let (mut pauses, mut paused) = (PAUSES.into_iter(), Duration::ZERO);
    loop {
        let failure = match ask_each(&source, &fetch).await {
            Attempt::Final(answer) => return Ok(answer),
            Attempt::Fallback(outcome) => return outcome,
            Attempt::Passing(failure) => failure,
        };
        let asked_for = Duration::from_secs(failure.retry_after.unwrap_or(0).into());
        match pauses.next().map(|pause| pause.max(asked_for)).filter(|&pause| paused + pause <= MAX_PAUSED) {
            Some(pause) => (paused, ()) = (paused + pause, tokio::time::sleep(pause).await),
            None => return Err(failure),
        }
    }
}

async fn ask_each(source: &Arc<HttpSource>, fetch: &UpstreamRequest) -> Attempt {
    let forwarder = match fetch.request.key.name() {
        Name::Path(target) if !source.rules.may_cache(target) => {
            return Attempt::Final(Answer::Pass { lasting: false });
        }
        Name::Path(target) => Forwarder::new(source, &fetch.request, target, fetch.avoid),
        _ => Err(Failure::new(FailureKind::Status(400), "an http site names its objects by path")),
    };
    let mut forwarder = match forwarder {
        Ok(forwarder) => forwarder,
        Err(failure) => return Attempt::Fallback(Err(failure)),
    };
    let mut best = None;
    while let Some(origin) = forwarder.next_origin() {
        let attempt = Call { source, forwarder: &forwarder, origin: &origin, fetch }.ask().await;
        if let Attempt::Final(_) = attempt {
            return attempt;
        }
        best = best.into_iter().chain([attempt]).max_by_key(Attempt::worth);
    }
    best.unwrap_or_else(|| Attempt::Fallback(Err(Failure::new(FailureKind::Unreachable, "no origin is eligible"))))
}

impl Attempt {
    /// An origin's own page says more than a failure. A mirror that is busy may have what another lacks.
    fn worth(&self) -> u8 {
        match self {
            Self::Final(_) => 5,
            Self::Fallback(Ok(Answer::Shared(reply) | Answer::Uncacheable { reply, .. })) => {
                3 + u8::from(Failure::is_passing_status(reply.meta.status))
            }
            Self::Fallback(Ok(_)) => 3,
            Self::Passing(failure) if failure.kind != FailureKind::Unreachable => 3,
            Self::Fallback(Err(failure)) if failure.kind == FailureKind::Changed => 2,
            Self::Passing(_) => 1,
            Self::Fallback(Err(_)) => 0,
        }
    }
}

/// One fetch at one origin.
struct Call<'a> {
    source: &'a Arc<HttpSource>,
    forwarder: &'a Forwarder<'a>,
    origin: &'a Arc<Origin>,
    fetch: &'a UpstreamRequest,
}

impl Call<'_> {
    /// Does as the judge says.
    async fn ask(&self) -> Attempt {
        let (quirks, origin, object) = (&self.source.quirks, self.origin.id, self.forwarder.object());
        let quirk = quirks.of(origin, object);
        let mut identity = Some(self.source.settings.identity).filter(|_| quirk != Some(Quirk::ChangesValidators));
        let mut form = match self.fetch.span() {
            None if self.fetch.want == Want::Head => Form::Head,
            _ if quirk.is_some() || !self.source.settings.slice => Form::Whole,
            span => span.map_or(Form::Probe, Form::Span),
        };
        let (mut known, mut has_broken_range) = (&self.fetch.known, false);
        match known {
            // The version was derived, so it can still be recognised.
            Known::Version(_) => identity = Some(self.source.settings.identity),
            // Only its text can say how long it lives, and its validator may not have changed with that.
            Known::Stale(stale) if stale.freshness.live_ms.is_some() => known = &Known::Nothing,
            _ => {}
        }
        loop {
            let (received, verdict, conduct) = match self.send(&form, known, identity).await {
                Ok(judged) => judged,
                Err(failure) if failure.kind == FailureKind::Unreachable && matches!(known, Known::Version(_)) => {
                    return Attempt::Passing(failure);
                }
                Err(failure) => return Attempt::Fallback(Err(failure)),
            };
            match verdict {
                Verdict::Use(usable) => {
                    match (has_broken_range, usable.skip, known) {
                        (true, ..) if usable.meta.status == 200 => quirks.note(origin, object, Quirk::BreaksRanges),
                        (_, Some(_), Known::Version(_)) => quirks.refute(origin, Quirk::ChangesValidators),
                        (_, Some(_), _) => quirks.refute(origin, Quirk::BreaksRanges),
                        (_, None, _) if form.is_ranged() && usable.meta.status == 200 => {
                            quirks.note_ignored_range(origin)
                        }
                        _ => {}
                    }
                    let target = self.forwarder.target();
                    if matches!(known, Known::Version(_)) || !live::is_playlist(target, &usable.meta) {
                        return Attempt::Final(self.answer(received, usable, conduct));
                    }
                    let is_part = usable
                        .meta
                        .length
                        .is_some_and(|length| length <= playlist::MAX_LEN && usable.span != (0..length));
                    if !is_part || form == Form::Whole {
                        let reviewed =
                            live::review(self.source, self.fetch, target, self.answer(received, usable, conduct));
                        return Box::pin(reviewed)
                            .await
                            .map_or_else(|failure| Attempt::Fallback(Err(failure)), Attempt::Final);
                    }
                    form = Form::Whole;
                }
                Verdict::Fallback(usable) => return Attempt::Fallback(Ok(self.answer(received, usable, conduct))),
                Verdict::Unchanged(meta) => return Attempt::Final(Answer::Unchanged(meta, CacheResult::Revalidated)),
                Verdict::Changed => return Attempt::Fallback(Err(Failure::changed())),
                Verdict::Renamed(other) => {
                    drop(received);
                    return Attempt::Fallback(Err(self.explain_renaming(other, quirk).await));
                }
                Verdict::FetchWhole { is_at_fault } => (form, has_broken_range) = (Form::Whole, is_at_fault),
                Verdict::Probe => form = Form::Probe,
                Verdict::FetchAnew => known = &Known::Nothing,
                Verdict::TryAnother(failure) => return Attempt::Fallback(Err(failure)),
                Verdict::Retry(failure) => return Attempt::Passing(failure),
                Verdict::Pass { lasting } => return Attempt::Final(Answer::Pass { lasting }),
                Verdict::PassIfLast => return Attempt::Fallback(Ok(Answer::Pass { lasting: false })),
            }
        }
    }

    async fn send(
        &self,
        form: &Form,
        known: &Known,
        identity: Option<Identity>,
    ) -> Result<(Received, Verdict, Conduct), Failure> {
        let (method, added) = (if *form == Form::Head { "HEAD" } else { "GET" }, added_headers(form, known, identity));
        let received = self.forwarder.send(self.origin, method, &added, None).await.map_err(|none| none.failure)?;
        let context = Context {
            request: &self.fetch.request,
            purge_vector: &self.fetch.purge_vector,
            identity,
            lifetimes: &self.source.rules.lifetimes(self.forwarder.target()),
            one_fill: Version::of_one_fill(),
        };
        let (quirks, status) = (&self.source.quirks, received.response.status);
        let ignores_ranges = status >= 400 && quirks.ignores_ranges(self.origin.id);
        let (verdict, conduct) = judge(&Asked { form, known, ignores_ranges, context }, received.response.head());
        let what = if status < 400 { ", which does not fit the request" } else { "" };
        conduct.record(self.origin, self.forwarder.object(), format_args!("it answered {status}{what}"));
        Ok((received, verdict, conduct))
    }

    /// Asks once more. A file that was replaced keeps its new validator.
    async fn explain_renaming(&self, renamed: Arc<ObjectMeta>, quirk: Option<Quirk>) -> Failure {
        let is_unsteady = quirk == Some(Quirk::ChangesValidators) || {
            let again = self.send(&Form::Probe, &Known::Version(renamed), Some(self.source.settings.identity)).await;
            matches!(again, Ok((_, Verdict::Renamed(_), _)))
        };
        if !is_unsteady {
            return Failure::changed();
        }
        self.source.quirks.note(self.origin.id, self.forwarder.object(), Quirk::ChangesValidators);
        Failure::renamed()
    }

    fn answer(&self, Received { response, connection }: Received, usable: Usable, conduct: Conduct) -> Answer {
        let Usable { meta, span, skip, unframed, sharing } = usable;
        let (source, origin, object) = (self.source, self.origin.clone(), self.forwarder.object());
        let mut body = match conduct {
            Conduct::Failed => source.client.stream_unjudged(response.body, origin, object, &source.metrics),
            // A reply for one client moves at that client's pace, and must not use up the origin's share.
            _ => source.client.stream(
                response.body,
                origin,
                object,
                connection.filter(|_| sharing.is_ok()),
                &source.metrics,
            ),
        };
        if let Some(len) = unframed {
            let (source, origin) = (source.clone(), self.origin.id);
            body = no_longer(body, len, move || source.quirks.note(origin, object, Quirk::BreaksRanges));
        }
        if let Some(skip) = skip {
            body = exactly(body, skip, span.end - span.start);
        }
        let reply = Reply { meta, span, body, origin: Some(self.origin.id), result: CacheResult::Miss };
        match sharing {
            Ok(()) => Answer::Shared(reply),
            Err(refusal) => {
                Answer::Uncacheable { reply: continued(source, self.fetch, reply), lasting: refusal.is_lasting }
            }
        }
    }
}

fn added_headers(form: &Form, known: &Known, identity: Option<Identity>) -> Headers {
    let range = match form {
        Form::Span(Range { start, end: u64::MAX }) => Some(format!("bytes={start}-")),
        Form::Span(span) => Some(format!("bytes={}-{}", span.start, span.end - 1)),
        Form::Probe => Some("bytes=0-0".into()),
        Form::Whole | Form::Head => None,
    };
    let stale = if let Known::Stale(stale) = known { Some(stale) } else { None };
    let fields = [("accept-encoding", "identity")].into_iter().chain(range.as_deref().map(|range| ("range", range)));
    fields.chain(stale.into_iter().flat_map(|stale| conditions(stale, identity))).collect()
}
