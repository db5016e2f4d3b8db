//! Reads a playlist before anyone is given it: to set its lifetime if it is live, and to clear the way for its segments.

use std::{io::Read, sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use url::Url;

use super::{
    HttpSource,
    playlist::{self, MAX_LEN, Playlist, USUAL_PERIOD},
};
use crate::{
    budget::Need,
    object::{Failure, Freshness, Headers, ObjectMeta, Version},
    store::Listings,
    task,
    text::path_of,
    upstream::{
        Answer, Reply, UpstreamRequest,
        freshness::{Exchange, Lifetimes},
    },
};

/// However short its period, a playlist is shared for this long.
const LEAST_LIFETIME: Duration = Duration::from_millis(100);

/// A blocking reload names the state that it waits for, so its answer stays right. HLS advises six target durations.
const RELOAD_PERIODS: u32 = 6;

/// One path is complained of no more often than this.
const COMPLAINT_PAUSE: Duration = Duration::from_secs(600);

/// Whether the reply is worth reading whole.
pub fn is_playlist(target: &str, meta: &ObjectMeta) -> bool {
    meta.status == 200
        && !meta.is_from_head
        && (playlist::is_named_so(target) || playlist::is_media_type(&meta.headers.media_type()))
}

/// Takes the answer as the judge has made it, and gives it back as it should be.
pub async fn review(
    source: &HttpSource,
    fetch: &UpstreamRequest,
    target: &str,
    mut answer: Answer,
) -> Result<Answer, Failure> {
    let (Answer::Shared(reply) | Answer::Uncacheable { reply, .. }) = &mut answer else { return Ok(answer) };
    let Some(text) = read(source, fetch, reply).await? else {
        complain(source, target, "it is larger than 4 MiB, so it is served as any object");
        return Ok(answer);
    };
    let (bytes, url) = (text.clone(), url_of("playlist.invalid", target));
    let playlist = task::blocking(move || parse(&bytes, url)).await.unwrap_or_else(|why| {
        complain(source, target, why);
        // It may have been caught while it was written, and must not freeze so.
        Playlist { changes_every: Some(USUAL_PERIOD), tracks: Vec::new() }
    });
    if let Some(purger) =
        source.purger.as_ref().filter(|_| playlist.changes_every.is_some() || !playlist.tracks.is_empty())
    {
        purger.announce_listing(fetch.request.key.clone(), folders(target, &playlist)).await;
    }
    let lifetime = playlist.changes_every.map(|period| match target.contains("_HLS_msn=") {
        true => period.saturating_mul(RELOAD_PERIODS),
        false => (period / 2).max(LEAST_LIFETIME),
    });
    let live = lifetime
        .and_then(|lifetime| as_live(&reply.meta, &fetch.request.headers, source.rules.lifetimes(target), lifetime));
    Ok(match (live, answer) {
        (Some(meta), Answer::Shared(reply) | Answer::Uncacheable { reply, .. }) => {
            let length = text.len() as u64;
            Answer::Shared(Reply {
                meta: Arc::new(ObjectMeta { length: Some(length), ..meta }),
                span: 0..length,
                ..reply
            })
        }
        (_, answer) => answer,
    })
}

fn complain(source: &HttpSource, target: &str, why: &str) {
    let path = path_of(target);
    let hash = crc32fast::hash(path.as_bytes());
    if source.complaints.get_within(&hash, COMPLAINT_PAUSE).is_none() {
        source.complaints.set(hash, ());
        tracing::warn!("cannot read the playlist {:?}: {why}", format!("{path:.200}"));
    }
}

/// Leaves the reply's body as it found it. `None` if that is too long.
async fn read(source: &HttpSource, fetch: &UpstreamRequest, reply: &mut Reply) -> Result<Option<Bytes>, Failure> {
    if reply.meta.length.is_some_and(|length| length > MAX_LEN || reply.span != (0..length)) {
        return Ok(None);
    }
    let reserving =
        fetch.budget.reserve(reply.meta.length.unwrap_or(MAX_LEN / 16), Need::Now, source.common.origin_timeout.0);
    let (_memory, mut text) = (reserving.await.ok_or_else(Failure::out_of_memory)?, BytesMut::new());
    let mut rest = std::mem::replace(&mut reply.body, stream::empty().boxed()).fuse();
    while text.len() as u64 <= MAX_LEN
        && let Some(piece) = rest.try_next().await?
    {
        text.extend_from_slice(&piece);
    }
    let text = text.freeze();
    reply.body = stream::iter((!text.is_empty()).then(|| Ok(text.clone()))).chain(rest).boxed();
    Ok(Some(text).filter(|text| text.len() as u64 <= MAX_LEN))
}

/// Also one that its origin has gzipped.
pub fn parse(bytes: &[u8], url: Option<Url>) -> Result<Playlist, &'static str> {
    let (url, mut unpacked) = (url.ok_or("its own URL is malformed")?, Vec::new());
    let is_gzipped =
        flate2::read::GzDecoder::new(bytes).take(MAX_LEN).read_to_end(&mut unpacked).is_ok_and(|len| len > 0);
    Playlist::parse(if is_gzipped { &unpacked } else { bytes }, &url)
}

pub fn url_of(authority: &str, target: &str) -> Option<Url> {
    format!("http://{authority}{target}").parse().ok()
}

/// `None` if the origin or a rule has set its lifetime, or it may not be shared.
fn as_live(meta: &ObjectMeta, request: &Headers, site: Lifetimes, lifetime: Duration) -> Option<ObjectMeta> {
    let exchange = Exchange::behind(meta, request);
    if site.ruled.is_some() || exchange.states_lifetime() {
        return None;
    }
    let live_ms = u32::try_from(lifetime.max(LEAST_LIFETIME).as_millis()).unwrap_or(u32::MAX);
    let freshness = exchange.freshness(&Lifetimes { ruled: Some(live_ms.div_ceil(1000)), ..site }).ok()?;
    // A cache further on would guess a lifetime of its own.
    let control = format!("max-age={}", live_ms / 1000);
    Some(ObjectMeta {
        // A file that is rewritten every second may keep its validator.
        version: Version::of_one_fill(),
        headers: meta.headers.iter().chain([(&b"cache-control"[..], control.as_bytes())]).collect(),
        freshness: Freshness { live_ms: Some(live_ms), ..freshness },
        ..meta.clone()
    })
}

/// The playlist's own folder, and any outside it in which a track's latest segment lies.
fn folders(target: &str, playlist: &Playlist) -> Vec<String> {
    let folder_of = |path: &str| path[..path.rfind('/').map_or(0, |slash| slash + 1)].to_owned();
    let mut folders = vec![folder_of(path_of(target))];
    for latest in playlist.tracks.iter().filter_map(|track| track.segments().next_back()) {
        if folders.len() < Listings::MAX_NAMED && !folders.iter().any(|folder| latest.path().starts_with(folder)) {
            folders.push(folder_of(latest.path()));
        }
    }
    folders
}
