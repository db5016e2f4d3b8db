//! Gets a block from a WMS, or a tile from a tile server or an archive, and gives each tile its metadata.

use std::{sync::Arc, time::Duration};

use bytes::{Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    Layer, USER_AGENT,
    archive::{Mirror, Stored},
    cut::cut,
    inspect::{self, bad},
    url,
};
use crate::{
    budget::{Need, Reservation},
    clock,
    config::TileFormat,
    object::{
        CacheResult, Canvas, Failure, FailureKind, Freshness, Name, ObjectKey, ObjectMeta, Tiles, Verification, Version,
    },
    task,
    upstream::{
        Answer, Known, Read, Reply, Timing, UpstreamRequest,
        freshness::as_failure,
        judge::{Holds, judge_whole},
        origins::{Event, MAX_ORIGINS_TRIED, Origin},
    },
};

const MAX_MESSAGE: usize = 330;
/// The most that one tile from a tile server may take.
const MAX_TILE: u64 = 8 << 20;
/// A tile server may send tiles for dense screens, this many times as wide and high as the grid's.
const MAX_DENSITY: u32 = 4;
/// A block has cost the source real work by then, so it waits longer for memory than a miss does.
const MEMORY_TIMEOUT: Duration = Duration::from_secs(10);

/// After a block has failed, its stale tiles stand in for this long without the source being asked.
const HOLD_OFF: Duration = Duration::from_secs(2);

/// A node that was down while an archive was replaced never sees that happen, so it asks again after this many seconds.
const ARCHIVED_LIFETIME: u32 = 3600;

/// What a source said that one tile is.
struct Tile {
    status: u16,
    media_type: &'static str,
    is_gzipped: bool,
    bytes: Bytes,
    timing: Timing,
}

/// A source's whole reply.
struct Buffered {
    status: u16,
    holds: Holds,
    bytes: Bytes,
    timing: Timing,
    memory: Reservation,
}

pub async fn fetch(layer: Arc<Layer>, fetch: UpstreamRequest) -> Result<Answer, Failure> {
    let block = match fetch.request.key.name() {
        Name::Tile { level, row, column } => layer.grid.block(level, row, column),
        _ => None,
    };
    let block = block.ok_or_else(|| Failure::new(FailureKind::Status(404), "the layer has no such tile"))?;
    let corner = [block.level.into(), block.rows.start, block.columns.start].map(u32::to_be_bytes);
    let object = crc32fast::hash(corner.as_flattened()).into();

    let is_stand_in = matches!(&fetch.known, Known::Stale(stale) if stale.freshness.is_within(stale.freshness.if_error, clock::unix_millis()));
    if is_stand_in && layer.failures.get_within(&object, HOLD_OFF).is_some() {
        return Err(bad("the source has just failed"));
    }
    let (mut tried, mut not_found, mut failure) = (Vec::new(), None, bad("every source is disqualified"));
    while let Some(origin) = layer.origins.choose(object, &tried).filter(|_| tried.len() < MAX_ORIGINS_TRIED) {
        tried.push(origin.id);
        let call = Call { layer: &layer, origin: &origin, object, fetch: &fetch };
        let tiles = match origin.url.template() {
            Some(template) => call.get_tile(&url::from_template(&template, &layer.grid, &block)).await,
            None if layer.is_archive => call.get_archived(&block).await,
            None => call.get_map(&block).await,
        };
        match tiles {
            // A mirror may lag behind the others.
            Ok(tiles) if tiles.iter().all(|tile| tile.status == 404) => not_found = Some(tiles),
            Ok(tiles) => return answer(&layer, &fetch, &block, tiles),
            // A source's own words say more than that the next cannot be reached.
            Err(latest) if tried.len() == 1 || latest.kind == FailureKind::BadReply => failure = latest,
            Err(_) => {}
        }
    }
    match not_found {
        Some(tiles) => answer(&layer, &fetch, &block, tiles),
        None => {
            layer.failures.set(object, ());
            Err(failure)
        }
    }
}

fn answer(layer: &Layer, fetch: &UpstreamRequest, block: &Tiles, tiles: Vec<Tile>) -> Result<Answer, Failure> {
    let reply = |((row, column), tile): ((u32, u32), Tile)| {
        let key = ObjectKey::new(fetch.request.key.space(), Name::Tile { level: block.level, row, column });
        let meta = Arc::new(meta(layer, fetch, key, &tile));
        Reply {
            meta,
            span: 0..tile.bytes.len() as u64,
            body: stream::iter([Ok(tile.bytes)]).boxed(),
            origin: None,
            result: CacheResult::Miss,
        }
    };
    let mut replies = block.cells().zip(tiles).map(reply);
    match &fetch.known {
        Known::Version(known) => (replies.find(|reply| reply.meta.version == known.version))
            .map(|reply| Answer::Shared(Reply { meta: known.clone(), ..reply }))
            .ok_or_else(Failure::changed),
        Known::Nothing | Known::Stale(_) => Ok(Answer::Several(replies.collect())),
    }
}

fn meta(layer: &Layer, fetch: &UpstreamRequest, key: ObjectKey, tile: &Tile) -> ObjectMeta {
    let (settings, hash) = (&layer.settings.lifetimes, blake3::hash(&tile.bytes));
    let mut headers = Vec::new();
    if tile.status == 200 {
        headers.extend([("content-type", tile.media_type.to_owned()), ("etag", format!("\"{:.32}\"", hash.to_hex()))]);
        headers.extend(tile.is_gzipped.then(|| ("content-encoding", "gzip".into())));
    }
    let (lifetime, grace) = match tile.status {
        404 => (settings.not_found_ttl.whole_seconds(), 0),
        _ => (
            settings
                .default_ttl
                .map_or(if layer.is_archive { ARCHIVED_LIFETIME } else { u32::MAX }, |ttl| ttl.whole_seconds()),
            settings.max_stale.whole_seconds(),
        ),
    };
    ObjectMeta {
        // Every node that gets the same bytes gives them the same version and ETag.
        version: Version::derived(&key, &[hash.as_bytes(), &tile.status.to_be_bytes()]),
        key,
        status: tile.status,
        headers: headers.into_iter().collect(),
        length: Some(tile.bytes.len() as u64),
        variant: None,
        freshness: Freshness { lifetime, if_error: grace, if_unreachable: grace, public: true, ..tile.timing.dated() },
        purge_vector: fetch.purge_vector.clone(),
        verification: Verification::NotRequired,
        is_from_head: false,
    }
}

/// One request to one source.
struct Call<'a> {
    layer: &'a Arc<Layer>,
    origin: &'a Arc<Origin>,
    object: u64,
    fetch: &'a UpstreamRequest,
}

impl Call<'_> {
    async fn get_map(&self, block: &Tiles) -> Result<Vec<Tile>, Failure> {
        let Layer { grid, settings, format, .. } = &**self.layer;
        let canvas @ Canvas { width, height, .. } = grid.canvas(block, settings.margin);
        let unpacked = u64::from(width) * u64::from(height) * 4;
        let Buffered { status, holds, bytes: picture, timing, memory: _held } =
            self.get(&url::get_map(&self.origin.url, settings, &canvas), unpacked * 2 + (1 << 20)).await?;
        if holds != Holds::Content {
            return Err(self.fault(inspect::complaint(status, &picture)));
        }
        inspect::picture(&picture, |across, down| (across, down) == (width, height))
            .map_err(|failure| self.fault(failure))?;

        let (pixels, layer, block) = (self.reserve(unpacked).await?, self.layer.clone(), block.clone());
        let cutting = tokio::task::spawn_blocking(move || {
            let _pixels = pixels;
            cut(&picture, &canvas, &block, &layer.grid, layer.format)
        });
        let tiles = cutting
            .await
            .ok()
            .and_then(Result::ok)
            .ok_or_else(|| self.fault(bad("the source's image cannot be decoded")))?;
        self.origin.record(Event::Transferred);
        Ok(tiles
            .into_iter()
            .map(|bytes| Tile { status, media_type: format.media_type(), is_gzipped: false, bytes, timing })
            .collect())
    }

    async fn get_archived(&self, tile: &Tiles) -> Result<Vec<Tile>, Failure> {
        let _held = self.reserve(MAX_TILE / 16).await?;
        let mirror = Mirror { layer: self.layer.clone(), origin: self.origin.clone() };
        let Stored { archive, bytes, timing } = mirror.tile(tile, MAX_TILE).await?;
        let ([first, last], format) = (archive.header.levels, archive.header.format);
        let (status, holds, bytes) = match bytes {
            Some(bytes) if format != TileFormat::Pbf && inspect::is_gzipped(&bytes) => {
                (200, Holds::Content, task::blocking(move || inspect::unpacked(&bytes, MAX_TILE)).await?)
            }
            Some(bytes) => (200, Holds::Content, bytes),
            None if (first..=last).contains(&tile.level) => (204, Holds::Nothing, Bytes::new()),
            None => (404, Holds::Missing, Bytes::new()),
        };
        self.inspected(&format, (status, holds), bytes, timing).await
    }

    async fn get_tile(&self, url: &str) -> Result<Vec<Tile>, Failure> {
        let Buffered { status, holds, bytes, timing, memory: _held } = self.get(url, MAX_TILE).await?;
        self.inspected(&self.layer.format, (status, holds), bytes, timing).await
    }

    async fn inspected(
        &self,
        format: &TileFormat,
        (status, holds): (u16, Holds),
        bytes: Bytes,
        timing: Timing,
    ) -> Result<Vec<Tile>, Failure> {
        let grid = &self.layer.grid;
        let tile = Tile { status, media_type: format.media_type(), is_gzipped: false, bytes: bytes.clone(), timing };
        let fits = |width, height| width <= grid.tile_width * MAX_DENSITY && height <= grid.tile_height * MAX_DENSITY;
        let tile = match (holds, format) {
            // A sparse tile set has nothing there.
            (Holds::Nothing, _) => Ok(Tile { bytes: Bytes::new(), ..tile }),
            (Holds::Missing, _) => Ok(Tile { status: 404, bytes: Bytes::new(), ..tile }),
            (Holds::Content, TileFormat::Pbf) => {
                let inspected = tokio::task::spawn_blocking(move || inspect::vector_tile(&bytes)).await;
                inspected
                    .unwrap_or_else(|_| Err(bad("the tile cannot be read")))
                    .map(|is_gzipped| Tile { is_gzipped, ..tile })
            }
            (Holds::Content, _) => inspect::picture(&bytes, fits).map(|media_type| Tile { media_type, ..tile }),
            _ => Err(inspect::complaint(status, &bytes)),
        };
        // A private object's bytes must not be quoted.
        let is_private = holds == Holds::Content && self.layer.settings.pool.s3.is_some();
        let discreet = |failure| {
            if is_private {
                bad(format!("the object is no tile of the format {:?}", format.extension()))
            } else {
                failure
            }
        };
        let tile = tile.map_err(|failure| self.fault(discreet(failure)))?;
        self.origin.record(Event::Transferred);
        Ok(vec![tile])
    }

    /// The whole reply, since nothing may be sent before it is known to be a tile.
    async fn get(&self, url: &str, limit: u64) -> Result<Buffered, Failure> {
        let Layer { client, common, format, metrics, rules, .. } = &**self.layer;
        let _connection = self.origin.connection(common.origin_timeout.0).await?;
        let encoding = ("accept-encoding", if *format == TileFormat::Pbf { "gzip" } else { "identity" });
        let headers = [encoding, ("user-agent", USER_AGENT), ("via", "1.1 ringside")];
        let headers = self.fetch.request.headers.only_trace().updated_by(&headers.into_iter().collect());
        let read = Read { origin: self.origin, method: "GET", url: url.to_owned(), headers, object: self.object };
        let response = rules.read(client, read, metrics).await?;
        if response.redirect().is_some() {
            let mend = "follow_redirects follows that, and to another host only if redirect_origins names it";
            return Err(self.fault(bad(format!("the source answered {}; {mend}", response.status))));
        }
        let busy = as_failure(response.status, &response.headers);
        if matches!(response.status, 429 | 503) && busy.retry_after.is_some() {
            self.origin.record_failure(Event::Failed { object: self.object }, &busy);
            return Err(Failure { kind: FailureKind::Status(response.status), ..busy });
        }
        let holds = judge_whole(limit, response.head());
        if holds == Holds::Content
            && response.length == Some(0)
            && response.headers.get("content-type").is_some_and(|kind| kind.starts_with("text/"))
        {
            return Err(self.fault(inspect::complaint(200, b"")));
        }
        let too_large = || self.fault(bad("the source's reply is far larger than what was asked for"));
        if holds == Holds::TooMuch {
            return Err(too_large());
        }
        let memory = self.reserve(response.length.unwrap_or(limit / 16)).await?;
        let (mut pieces, mut bytes) =
            (client.stream_unjudged(response.body, self.origin.clone(), self.object, metrics), BytesMut::new());
        while let Some(piece) = pieces.try_next().await? {
            if (bytes.len() + piece.len()) as u64 > limit {
                return Err(too_large());
            }
            bytes.extend_from_slice(&piece);
        }
        let mut bytes = bytes.freeze();
        if matches!((holds, *format == TileFormat::Pbf), (Holds::Content, false) | (Holds::ErrorPage, _))
            && inspect::is_gzipped(&bytes)
        {
            let _unpacking = self.reserve(limit).await?;
            bytes = task::blocking(move || inspect::unpacked(&bytes, limit))
                .await
                .map_err(|failure| self.fault(failure))?;
        }
        let status = if holds == Holds::Content { 200 } else { response.status };
        Ok(Buffered { status, holds, bytes, timing: response.timing, memory })
    }

    /// A block that is large for the budget takes a quarter of it, or it could never be had.
    async fn reserve(&self, bytes: u64) -> Result<Reservation, Failure> {
        let budget = &self.fetch.budget;
        let reserving = budget.reserve(bytes.min(budget.limit() / 4), Need::Now, MEMORY_TIMEOUT);
        reserving.await.ok_or_else(Failure::out_of_memory)
    }

    /// An error page may repeat the URL, and with it a key, and the message goes to any client.
    fn fault(&self, failure: Failure) -> Failure {
        let hidden =
            self.origin.url.secrets().fold(failure.detail, |detail, secret| detail.replace(&secret, "<hidden>").into());
        let failure = bad(format!("{hidden:.MAX_MESSAGE$}"));
        self.origin.record_failure(Event::Failed { object: self.object }, &failure);
        failure
    }
}
