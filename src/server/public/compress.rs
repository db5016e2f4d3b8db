//! Compressed forms of text. Each is made once, off the workers, and kept in memory.
//!
//! A form is found only through its object's metadata, so it cannot be served once that is gone.

use std::{io::Write, sync::Arc};

use bytes::Bytes;
use prometheus::IntCounter;
use quick_cache::{
    DefaultHashBuilder, OptionsBuilder, Weighter,
    sync::{Cache, DefaultLifecycle},
};
use tokio::sync::Semaphore;

use crate::{
    budget::{Budget, Need, Reservation},
    object::{Failure, Headers, ObjectMeta},
    read::{Cursor, Delivery},
    site::http::playlist,
    task,
    upstream::directives::Directives,
};

/// The forms together take at most this part of the memory budget, and no larger object is compressed.
const BUDGET_DIVISOR: u64 = 16;
const MIN_LEN: u64 = 32;
/// What a form takes beside its bytes, and an encoder beside its input and output.
const FORM_COST: u64 = 200;
const ENCODER_COST: u64 = 2 << 20;

/// Further requests wait their turn.
const AT_ONCE: usize = 2;

/// A client waits for the first, and brotli's higher qualities take many times as long.
const BROTLI_QUALITY: u32 = 5;
const BROTLI_WINDOW_BITS: u32 = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Brotli,
    Gzip,
}

type Form = Arc<(Bytes, Reservation)>;

#[derive(Clone)]
struct ByReservation;

impl Weighter<[u8; 32], Form> for ByReservation {
    fn weight(&self, _: &[u8; 32], form: &Form) -> u64 {
        form.1.bytes()
    }
}

pub struct Forms {
    made: Cache<[u8; 32], Form, ByReservation>,
    turns: Semaphore,
    budget: Arc<Budget>,
    count: IntCounter,
}

impl Coding {
    pub fn preferred_by(request: &Headers) -> Option<Self> {
        let taken: Vec<_> = request.weighed("accept-encoding").collect();
        let takes = |name: &str| taken.iter().find(|(theirs, _)| theirs == name).map(|(_, is_taken)| *is_taken);
        let coding = match (takes("br"), takes("gzip").or(takes("x-gzip")).or(takes("*"))) {
            (Some(true), _) => Self::Brotli,
            (_, Some(true)) => Self::Gzip,
            _ => return None,
        };
        (!Directives::general(request).no_transform).then_some(coding)
    }

    /// The metadata of the form, but for its length.
    pub fn describe(self, plain: &ObjectMeta) -> ObjectMeta {
        let etag = plain.headers.get("etag").map(|etag| match etag.strip_suffix('"') {
            Some(open) => format!("{open}-{}\"", self.name()),
            None => format!("\"{etag}-{}\"", self.name()),
        });
        let own = [("content-encoding", self.name())].into_iter().chain(etag.as_deref().map(|etag| ("etag", etag)));
        let kept: Headers = plain.headers.iter().filter(|(name, _)| !Headers::is_checksum(name)).collect();
        ObjectMeta { headers: kept.updated_by(&own.collect()), ..plain.clone() }
    }

    fn name(self) -> &'static str {
        ["br", "gzip"][self as usize]
    }

    fn encode(self, pieces: &[Bytes]) -> std::io::Result<Vec<u8>> {
        let write = |encoder: &mut dyn Write| pieces.iter().try_for_each(|piece| encoder.write_all(piece));
        match self {
            Self::Brotli => {
                let mut encoder = brotli::CompressorWriter::new(Vec::new(), 0, BROTLI_QUALITY, BROTLI_WINDOW_BITS);
                write(&mut encoder).map(|()| encoder.into_inner())
            }
            Self::Gzip => {
                let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
                write(&mut encoder).and_then(|()| encoder.finish())
            }
        }
    }
}

impl Forms {
    pub fn new(budget: Arc<Budget>, count: IntCounter) -> Self {
        let mut options = OptionsBuilder::new();
        // One shard, so that a large form fits.
        let options =
            options.estimated_items_capacity(4096).weight_capacity(budget.limit() / BUDGET_DIVISOR).shards(1).build();
        let options = options.expect("both capacities are given");
        let made =
            Cache::with_options(options, ByReservation, DefaultHashBuilder::default(), DefaultLifecycle::default());
        Self { made, turns: Semaphore::new(AT_ONCE), budget, count }
    }

    pub fn apply_to(&self, meta: &ObjectMeta) -> bool {
        let media_type = meta.headers.media_type();
        let is_text = media_type.starts_with("text/") && media_type != "text/event-stream"
            || ["json", "xml", "javascript", "/wasm", "vector-tile", "protobuf"]
                .iter()
                .any(|end| media_type.ends_with(end))
            || playlist::is_media_type(&media_type);
        is_text
            && meta.status == 200
            && meta.length.is_some_and(|length| (MIN_LEN..=self.budget.limit() / BUDGET_DIVISOR).contains(&length))
            && !meta.headers.contains("content-encoding")
            && !Directives::general(&meta.headers).no_transform
    }

    pub fn length(&self, meta: &ObjectMeta, coding: Coding) -> Option<u64> {
        self.made.peek(&key(meta, coding)).map(|form| form.0.len() as u64)
    }

    /// `None`, with the cursor unmoved, if there is no memory to make it.
    pub async fn get(&self, cursor: &mut Cursor, coding: Coding) -> Result<Option<Bytes>, Failure> {
        let (key, length) = (key(cursor.meta(), coding), cursor.meta().length.unwrap_or(0));
        let place = match self.made.get_value_or_guard_async(&key).await {
            Ok(form) => return Ok(Some(form.0.clone())),
            Err(place) => place,
        };
        let Some(mut memory) = self.budget.try_reserve(length * 2 + ENCODER_COST, Need::Spare) else { return Ok(None) };
        let mut pieces = Vec::new();
        cursor.seek(0..length).await?;
        while let Some(piece) = cursor.next(Delivery::COPIED).await? {
            pieces.push(piece);
        }
        let _turn = self.turns.acquire().await;
        let encoded = task::blocking(move || coding.encode(&pieces)).await.map_err(|_| Failure::out_of_memory())?;
        self.count.inc();
        let bytes = Bytes::from(encoded.into_boxed_slice());
        memory.shrink_to(bytes.len() as u64 + FORM_COST);
        let _ = place.insert(Arc::new((bytes.clone(), memory)));
        Ok(Some(bytes))
    }
}

/// After a purge the same version may have other bytes, and then it has another purge vector too.
fn key(meta: &ObjectMeta, coding: Coding) -> [u8; 32] {
    let mut hash = blake3::Hasher::new();
    hash.update(&meta.version.id).update(&[coding as u8]);
    meta.purge_vector.iter().for_each(|(issuer, number)| _ = hash.update(&issuer.0).update(&number.to_be_bytes()));
    hash.finalize().into()
}
