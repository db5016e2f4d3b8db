//! Reads tiles from a PMTiles archive by ranges, and notices when it is replaced.
//!
//! Offsets mean something only in the file that they came from, so every range must bear that file's identity.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::TryStreamExt;
use quick_cache::{
    DefaultHashBuilder, OptionsBuilder, Weighter,
    sync::{Cache, DefaultLifecycle},
};
use serde_json::{Map, Value};

use super::{
    Layer,
    inspect::bad,
    pmtiles::{Compression, Directory, Flaw, Found, HEADER_LEN, Header, MAX_DEPTH, MAX_SECTION, START_LEN, tile_id},
};
use crate::{
    object::{Failure, FailureKind, Target, Tiles},
    recent::Recent,
    site::flights::Flights,
    task,
    upstream::{
        Read, Timing, exactly,
        judge::{Form, extent},
        origins::{Event, Origin, OriginId},
    },
};

/// An archive that is in use is looked at this often, even if every request is a hit.
const CHECK_INTERVAL: Duration = Duration::from_secs(30);

/// What a layer's leaf directories may take in memory, beside the budget.
const LEAF_BYTES: u64 = 32 << 20;

/// What is taken from the metadata.
const DETAILS: [&str; 5] = ["name", "description", "attribution", "version", "vector_layers"];

/// A hash of the file's validators and length.
type Identity = [u8; 32];

pub struct Archive {
    identity: Identity,
    pub header: Header,
    root: Arc<Directory>,
    pub details: Map<String, Value>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<(Identity, u64), Arc<Directory>> for BySize {
    fn weight(&self, _: &(Identity, u64), directory: &Arc<Directory>) -> u64 {
        directory.size() + 100
    }
}

/// Mirrors have validators of their own, so each has its own [`Archive`].
pub struct Archives {
    open: Recent<OriginId, Arc<Archive>>,
    opening: Flights<OriginId, Arc<Archive>>,
    leaves: Cache<(Identity, u64), Arc<Directory>, BySize>,
    reading: Flights<(Identity, u64), Arc<Directory>>,
}

/// One layer's archive at one origin.
#[derive(Clone)]
pub struct Mirror {
    pub layer: Arc<Layer>,
    pub origin: Arc<Origin>,
}

pub struct Stored {
    pub archive: Arc<Archive>,
    /// Absent if the archive has no such tile.
    pub bytes: Option<Bytes>,
    pub timing: Timing,
}

impl Default for Archives {
    fn default() -> Self {
        let options = OptionsBuilder::new().estimated_items_capacity(256).weight_capacity(LEAF_BYTES).shards(1).build();
        let options = options.expect("both capacities are given");
        let leaves = Cache::with_options(options, BySize, DefaultHashBuilder::default(), DefaultLifecycle::default());
        Self { open: Recent::new(1024), opening: Flights::default(), leaves, reading: Flights::default() }
    }
}

pub async fn keep_checking(layer: &Arc<Layer>) {
    while layer.is_archive() {
        tokio::time::sleep(CHECK_INTERVAL).await;
        for origin in layer.origins.all() {
            let Some(known) = layer.archives.open.get(&origin.id) else { continue };
            let mirror = Mirror { layer: layer.clone(), origin };
            if mirror
                .read(0..HEADER_LEN as u64, &known)
                .await
                .is_err_and(|failure| failure.kind == FailureKind::Changed)
            {
                let _ = mirror.reopen().await;
            }
        }
    }
}

impl Mirror {
    pub async fn archive(&self) -> Result<Arc<Archive>, Failure> {
        match self.layer.archives.open.get(&self.origin.id) {
            Some(archive) => Ok(archive),
            None => self.reopen().await,
        }
    }

    /// A tile of more than `limit` bytes is an error.
    pub async fn tile(&self, tile: &Tiles, limit: u64) -> Result<Stored, Failure> {
        match self.tile_in(self.archive().await?, tile, limit).await {
            Err(failure) if failure.kind == FailureKind::Changed => {
                let again = self.tile_in(self.reopen().await?, tile, limit).await;
                again.map_err(|failure| {
                    if failure.kind == FailureKind::Changed {
                        self.flaw("it is cut short, or keeps changing")
                    } else {
                        failure
                    }
                })
            }
            stored => stored,
        }
    }

    async fn tile_in(&self, archive: Arc<Archive>, tile: &Tiles, limit: u64) -> Result<Stored, Failure> {
        let (id, timing) = (tile_id(tile.level, tile.rows.start, tile.columns.start), Timing::now());
        let mut directory = archive.root.clone();
        for _ in 0..MAX_DEPTH {
            match archive.header.find(&directory, id).map_err(|flaw| self.flaw(flaw))? {
                Found::Leaf(range) => directory = self.leaf(&archive, range).await?,
                Found::Tile(range) if range.end - range.start > limit => {
                    return Err(self.flaw("a tile is larger than 8 MiB"));
                }
                Found::Tile(range) => {
                    let mut bytes = self.read(range, &archive).await?;
                    // Gzip is kept for the clients that take it.
                    if archive.header.tile_compression == Compression::Brotli {
                        let unpacking = task::blocking(move || Compression::Brotli.unpack(&bytes, limit));
                        bytes = unpacking.await.map_err(|flaw| self.flaw(flaw))?.into();
                    }
                    return Ok(Stored { archive, bytes: Some(bytes), timing });
                }
                // A file that has replaced it may have the tile.
                Found::Nothing => {
                    return self.read(0..1, &archive).await.map(|_| Stored { archive, bytes: None, timing });
                }
            }
        }
        Err(self.flaw("its directories lie too deep"))
    }

    async fn leaf(&self, archive: &Arc<Archive>, range: Range<u64>) -> Result<Arc<Directory>, Failure> {
        let (archives, key) = (&self.layer.archives, (archive.identity, range.start));
        if let Some(leaf) = archives.leaves.get(&key) {
            return Ok(leaf);
        }
        let (mirror, archive) = (self.clone(), archive.clone());
        let reading = async move {
            let leaf =
                Arc::new(mirror.section(range, (&archive.header, archive.identity), &[], Directory::parse).await?);
            mirror.layer.archives.leaves.insert(key, leaf.clone());
            Ok(leaf)
        };
        archives.reading.join(key, reading).await
    }

    async fn reopen(&self) -> Result<Arc<Archive>, Failure> {
        let mirror = self.clone();
        self.layer.archives.opening.join(self.origin.id, async move { mirror.open().await }).await
    }

    /// If another file was there before, the tiles that came from that are purged.
    async fn open(&self) -> Result<Arc<Archive>, Failure> {
        let (start, identity) = self.fetch(0..START_LEN, None).await?;
        let header = Header::parse(&start).map_err(|flaw| self.flaw(flaw))?;
        let root = self.section(header.root.clone(), (&header, identity), &start, Directory::parse).await?;
        let details = |json: &[u8]| {
            let mut all: Map<String, Value> =
                serde_json::from_slice(json).map_err(|_| "its metadata is no JSON object")?;
            all.retain(|name, _| DETAILS.contains(&&**name));
            Ok(all)
        };
        let details = match header.metadata.is_empty() {
            true => Map::new(),
            false => self.section(header.metadata.clone(), (&header, identity), &start, details).await?,
        };
        let (archive, open) =
            (Arc::new(Archive { identity, header, root: root.into(), details }), &self.layer.archives.open);
        let is_replacement = open.get(&self.origin.id).is_some_and(|old| old.identity != identity);
        open.set(self.origin.id, archive.clone());
        if let Some(purger) = self.layer.purger.as_ref().filter(|_| is_replacement) {
            tracing::info!("the archive {} has been replaced, so its tiles are purged", self.origin.url);
            if let Err(error) = purger.purge(vec![Target::Space(self.layer.space.clone())]).await {
                tracing::warn!("cannot purge the tiles of the old archive: cannot write the purge log: {error}");
            }
        }
        Ok(archive)
    }

    /// A directory or the metadata, from `start` if it lies within that.
    async fn section<T: Send + 'static>(
        &self,
        range: Range<u64>,
        (header, identity): (&Header, Identity),
        start: &[u8],
        parse: fn(&[u8]) -> Result<T, Flaw>,
    ) -> Result<T, Failure> {
        let bytes = match start.get(range.start as usize..range.end as usize) {
            Some(bytes) => Bytes::copy_from_slice(bytes),
            None if range.end - range.start > MAX_SECTION => {
                return Err(self.flaw("a directory or the metadata is larger than 4 MiB"));
            }
            None => self.fetch(range, Some(identity)).await?.0,
        };
        let compression = header.inner_compression;
        task::blocking(move || parse(&compression.unpack(&bytes, MAX_SECTION)?)).await.map_err(|flaw| self.flaw(flaw))
    }

    async fn read(&self, range: Range<u64>, archive: &Archive) -> Result<Bytes, Failure> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        Ok(self.fetch(range, Some(archive.identity)).await?.0)
    }

    /// Exactly `range` of the file that is `expected`. With none expected, as much of it as the file has.
    async fn fetch(&self, range: Range<u64>, expected: Option<Identity>) -> Result<(Bytes, Identity), Failure> {
        let (Layer { client, common, metrics, rules, .. }, origin, object) = (&*self.layer, &self.origin, range.start);
        let _connection = origin.connection(common.origin_timeout.0).await?;
        let asked = format!("bytes={}-{}", range.start, range.end.saturating_sub(1));
        let headers = [
            ("range", &*asked),
            ("accept-encoding", "identity"),
            ("user-agent", super::USER_AGENT),
            ("via", "1.1 ringside"),
        ];
        let read = Read {
            origin,
            method: "GET",
            url: origin.url.0.to_string(),
            headers: headers.into_iter().collect(),
            object,
        };
        let response = rules.read(client, read, metrics).await?;
        let (sent, length) = match (response.status, extent(&Form::Span(range.clone()), response.head())) {
            (416, _) if expected.is_some() => return Err(Failure::changed()),
            (200 | 206, Some((sent, Some(length)))) if !response.headers.contains("content-encoding") => (sent, length),
            (200 | 206, _) => return Err(self.flaw("its server states no length, or compresses it")),
            (status, _) => return Err(self.flaw(&format!("its server answered {status}"))),
        };
        let validators = ["etag", "last-modified"].map(|name| response.headers.get(name));
        let identity = *blake3::hash(format!("{validators:?} {length}").as_bytes()).as_bytes();
        let end = if expected.is_none() { range.end.min(length) } else { range.end };
        if expected.is_some_and(|expected| expected != identity) {
            return Err(Failure::changed());
        } else if validators == [None, None] {
            return Err(self.flaw(
                "its server sends neither ETag nor Last-Modified, so a new file could not be told from the old",
            ));
        } else if end > length {
            return Err(self.flaw("it is cut short"));
        } else if sent.start > range.start || sent.end < end || range.start - sent.start > MAX_SECTION {
            return Err(self.flaw("its server does not send the ranges that are asked for"));
        }
        let body = client.stream_unjudged(response.body, origin.clone(), object, metrics);
        let pieces: Vec<_> = exactly(body, range.start - sent.start, end - range.start).try_collect().await?;
        origin.record(Event::Transferred);
        Ok((pieces.concat().into(), identity))
    }

    fn flaw(&self, why: &str) -> Failure {
        let failure = bad(format!("the archive cannot be read: {why}"));
        self.origin.record_failure(Event::Failed { object: 0 }, &failure);
        failure
    }
}
