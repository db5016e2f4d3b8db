//! The production judge, pool and health over origins that are functions.

use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::time::Instant;

use super::*;
use crate::{
    budget::Budget,
    clock,
    config::PoolSettings,
    object::{CacheResult, Name, ObjectKey, PurgeVector, Request, Want},
    upstream::{
        Known, Reply,
        origins::Standing,
        transport::{HttpBody, HttpRequest, HttpResponse, TransportError},
    },
};

type Sent = Result<HttpResponse, TransportError>;

struct Scripted<F>(F);

impl<F: Fn(HttpRequest) -> BoxFuture<'static, Sent> + Send + Sync> Transport for Scripted<F> {
    fn send(&self, request: HttpRequest) -> BoxFuture<'static, Sent> {
        self.0(request)
    }
}

/// Two mirrors, of which `a.test` is asked first.
fn mirrors(script: impl Fn(HttpRequest) -> BoxFuture<'static, Sent> + Send + Sync + 'static) -> Arc<HttpSource> {
    let origins = ["https://a.test", "https://b.test"].map(|url| url.parse().unwrap()).into();
    let settings = HttpSiteSettings { pool: PoolSettings { origins, ..Default::default() }, ..Default::default() };
    Arc::new(HttpSource::over(Arc::new(Scripted(script)), &CommonSettings::default(), &settings, None, Arc::default()))
}

fn ok(length: u64, bytes: &'static str) -> Sent {
    let headers = [("cache-control", "max-age=60"), ("etag", "\"a\"")].into_iter().collect();
    let body = HttpBody { length: Some(length), pieces: stream::iter([Ok(Bytes::from(bytes))]).boxed() };
    Ok(HttpResponse { status: 200, headers, body })
}

async fn get(source: &Arc<HttpSource>, want: Want) -> Reply {
    let request = UpstreamRequest {
        request: Arc::new(Request::internal(ObjectKey::new("test", Name::Path("/a")))),
        want,
        known: Known::Nothing,
        purge_vector: PurgeVector::default(),
        avoid: None,
        budget: Budget::new(1 << 20),
    };
    match source.clone().fetch(request).await {
        Ok(Answer::Shared(reply)) => reply,
        other => panic!("no shared reply: {:?}", other.err()),
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_origin_is_suspended_by_the_runtimes_clock_and_its_mirror_answers() {
    let source = mirrors(|request| {
        let is_dead = request.url == "https://a.test/a";
        async move { if is_dead { Err(TransportError::NotConnected("refused", String::new())) } else { ok(5, "hello") } }.boxed()
    });
    let (reply, origins) = (get(&source, Want::Whole).await, source.origins.all());
    assert_eq!((reply.origin, reply.result), (Some(origins[1].id), CacheResult::Miss));
    assert_eq!(reply.body.try_collect::<Vec<_>>().await.unwrap(), ["hello"]);
    assert_eq!(origins[0].standing(Instant::now()), Standing::Suspended);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(origins[0].standing(Instant::now()), Standing::New);
}

#[tokio::test(start_paused = true)]
async fn a_silent_origin_is_given_up_at_the_timeout() {
    let source = mirrors(|request| match &*request.url {
        "https://a.test/a" => std::future::pending().boxed(),
        _ => async { ok(5, "hello") }.boxed(),
    });
    let began = Instant::now();
    assert_eq!(get(&source, Want::Whole).await.origin, Some(source.origins.all()[1].id));
    assert_eq!(began.elapsed(), source.common.origin_timeout.0);
}

#[tokio::test(start_paused = true)]
async fn a_body_of_another_length_than_was_stated_ends_in_an_error() {
    for stated in [4, 6] {
        let reply = get(&mirrors(move |_| async move { ok(stated, "hello") }.boxed()), Want::Whole).await;
        assert_eq!(reply.body.try_collect::<Vec<_>>().await.unwrap_err().kind, FailureKind::Unreachable);
    }
}

#[tokio::test(start_paused = true)]
async fn each_want_becomes_a_method_and_a_range() {
    for (want, method, range) in [
        (Want::Head, "HEAD", None),
        (Want::From(2), "GET", Some("bytes=2-")),
        (Want::from(2..4), "GET", Some("bytes=2-3")),
        (Want::Last(2), "GET", Some("bytes=0-")),
    ] {
        let source = mirrors(move |request| {
            assert_eq!((&*request.method, request.headers.get("range")), (method, range));
            async { ok(5, "hello") }.boxed()
        });
        assert_eq!(get(&source, want).await.meta.status, 200);
    }
}

#[tokio::test]
async fn a_reply_that_is_read_late_is_dated_before_one_that_was_asked_for_meanwhile() {
    let (thaw, frozen) = tokio::sync::watch::channel(false);
    let slow = mirrors(move |_| {
        let mut frozen = frozen.clone();
        async move {
            frozen.wait_for(|&thawed| thawed).await.map(drop).map_or(Err(TransportError::Broken), |()| ok(3, "old"))
        }
        .boxed()
    });
    let pause = || tokio::time::sleep(Duration::from_millis(5));
    let meanwhile = async {
        pause().await;
        let reply = get(&mirrors(|_| async { ok(3, "new") }.boxed()), Want::Whole).await;
        pause().await;
        thaw.send_replace(true);
        reply
    };
    let (old, new) = tokio::join!(get(&slow, Want::Whole), meanwhile);
    let (old, new) = (old.meta.freshness, new.meta.freshness);
    assert!(old.requested_ms < new.requested_ms, "{old:?} {new:?}");
    assert!(new.answered_ms() < old.answered_ms() && old.answered_ms() <= clock::unix_millis(), "{old:?} {new:?}");
}
