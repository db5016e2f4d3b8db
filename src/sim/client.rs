//! A client of one node, which holds each reply to the first three invariants.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::{
    machine::Node,
    origin::{CLIENT, EDITION, LANGUAGE, Object, Origin, SERIAL, content},
    scenario::{CHUNK, Fault, Scenario},
    trace::Trace,
};
use crate::{
    fill::{Permission, Query},
    object::{Failure, FailureKind, Name, ObjectKey, ObjectMeta, Request, Want},
    read::{Cursor, Delivery},
};

/// As often as the public server opens an object again that changes before its first byte is out.
const MAX_REOPENINGS: u32 = 2;

/// What each node has promised of each object, by the node's name and the object's number.
#[derive(Default)]
pub struct Promises {
    /// The origin's last reply before a purge that the node has applied.
    pub purged_up_to: BTreeMap<(String, usize), u64>,
    /// The latest edition that its present process has served in each language.
    pub served: BTreeMap<((String, usize), u64), usize>,
}

pub struct Client {
    pub id: usize,
    pub node: Arc<Node>,
    pub object: usize,
    pub scenario: Arc<Scenario>,
    pub origin: Origin,
    pub promises: Arc<Mutex<Promises>>,
    pub trace: Trace,
    pub rng: Rng,
}

pub fn key(object: usize) -> ObjectKey {
    ObjectKey::new("sim", Name::Path(&format!("/{object}")))
}

impl Client {
    pub async fn run(mut self) {
        let (start, count) = (self.rng.u64(..10 * CHUNK), self.rng.u64(1..5 * CHUNK));
        let wants =
            [Want::Whole, Want::Whole, Want::Head, Want::From(start), (start..start + count).into(), Want::Last(count)];
        let want = wants[self.rng.usize(..wants.len())];
        self.trace.note(format_args!("client {}: asks {} for /{} {want:?}", self.id, self.node.name, self.object));
        let mut opened = None;
        match self.read(want, &mut opened).await {
            Ok(bytes) => self.trace.note(format_args!("client {}: has {bytes} bytes", self.id)),
            Err(failure) => {
                self.trace.note(format_args!("client {}: fails: {failure:?}", self.id));
                let is_excused = self.may_fail(&failure, opened.as_deref());
                self.trace.require(is_excused, format_args!("client {} failed with no cause: {failure}", self.id));
            }
        }
    }

    async fn read(&mut self, want: Want, opened: &mut Option<Arc<ObjectMeta>>) -> Result<u64, Failure> {
        let Some(mut cursor) = self.open(want, opened).await? else { return Ok(0) };
        let (meta, id) = (opened.clone().expect("set by open"), self.id);
        let edition = number(&meta, EDITION) as usize;
        let length = self.origin.0.lock().objects[self.object].editions[edition];
        self.trace.require(
            meta.length.is_none_or(|stated| stated == length) || want == Want::Head && meta.is_from_head,
            format_args!("client {id} was told a wrong length"),
        );

        let (wanted, leaves) = (want.of(&meta), self.rng.u8(..8) == 0);
        let mut position = wanted.start;
        while let Some(piece) = cursor.next(Delivery::COPIED).await? {
            let bytes = position..position + piece.len() as u64;
            let is_right = bytes.end <= length && piece == content(self.object, edition, bytes.clone());
            self.trace.require(is_right, format_args!("client {id} got wrong bytes at {bytes:?}"));
            position = bytes.end;
            match self.rng.u8(..40) {
                0 => sleep(Duration::from_millis(self.rng.u64(..12_000))).await,
                1..8 => sleep(Duration::from_millis(self.rng.u64(..300))).await,
                8..24 if leaves => return Ok(position - wanted.start),
                _ => {}
            }
        }
        self.trace.require(position == wanted.end.min(length), format_args!("client {id}'s reply ended at {position}"));
        Ok(position - wanted.start)
    }

    /// A cursor at the wanted bytes; none if the request is passed to the origin.
    async fn open(&mut self, want: Want, opened: &mut Option<Arc<ObjectMeta>>) -> Result<Option<Cursor>, Failure> {
        let Object { varies, cache_control, .. } = self.origin.0.lock().objects[self.object].clone();
        let language = u64::from(varies && self.rng.bool());
        let headers = [(CLIENT, self.id.to_string()), (LANGUAGE, language.to_string())].into_iter().collect();
        let request = Arc::new(Request { headers, ..Request::internal(key(self.object)) });
        let query = Query { backend: self.node.backend.clone(), request, permission: Permission::Client };
        let (id, whose, mut reopenings) = (self.id, (self.node.name.clone(), self.object), 0);
        let (purged_up_to, served) = {
            let promises = self.promises.lock();
            (
                promises.purged_up_to.get(&whose).copied().unwrap_or(0),
                promises.served.get(&(whose.clone(), language)).copied().unwrap_or(0),
            )
        };
        loop {
            let opening = if reopenings == MAX_REOPENINGS { Want::Whole } else { want };
            let mut cursor = match self.node.core.reader.open(&query, opening).await {
                Ok(Some(cursor)) => cursor,
                Err(failure) if failure.kind == FailureKind::Changed && reopenings < MAX_REOPENINGS => {
                    reopenings += 1;
                    continue;
                }
                unopened => return unopened,
            };
            let meta = opened.insert(cursor.meta().clone()).clone();
            if meta.status != 200 {
                return Err(Failure::new(FailureKind::Status(meta.status), "the origin's own error page"));
            }
            let is_own = number(&meta, LANGUAGE) == language
                && (cache_control != "private" || number(&meta, CLIENT) == id as u64);
            self.trace.require(is_own, format_args!("client {id} got another client's reply"));
            if !cursor.can_seek(&want.of(&meta)) {
                return Ok(None);
            }
            match cursor.seek(want.of(&meta)).await {
                Err(failure) if failure.kind == FailureKind::Changed && reopenings < MAX_REOPENINGS => reopenings += 1,
                Err(failure) => return Err(failure),
                Ok(()) => {
                    let (edition, serial, outcome) =
                        (number(&meta, EDITION) as usize, number(&meta, SERIAL), cursor.outcome());
                    self.trace.note(format_args!("client {id}: gets edition {edition} of reply {serial}, {outcome:?}"));
                    self.trace.require(serial > purged_up_to, format_args!("client {id} got what had been purged"));
                    self.trace
                        .require(edition >= served, format_args!("client {id} got edition {edition} after {served}"));
                    // Metadata that comes without bytes names no version unless it has a validator.
                    if !want.of(&meta).is_empty() || meta.version.resumable {
                        let mut promises = self.promises.lock();
                        let latest = promises.served.entry((whose, language)).or_default();
                        *latest = edition.max(*latest);
                    }
                    return Ok(Some(cursor));
                }
            }
        }
    }

    /// Whether the third invariant allows this failure.
    fn may_fail(&self, failure: &Failure, opened: Option<&ObjectMeta>) -> bool {
        let (scenario, object) = (&self.scenario, &self.origin.0.lock().objects[self.object]);
        let has_changed = object.editions.len() > opened.map_or(1, |meta| number(meta, EDITION) as usize + 1);
        // Bytes that nothing identifies exist once, and go with the node, disk or reply that had them.
        // An object that changes twice within a round trip is taken for one whose validators mean nothing.
        let is_irreplaceable = opened.is_some_and(|meta| {
            !object.is_resumable()
                || object.cache_control == "private"
                || !meta.version.resumable && object.editions.len() > 2
        });
        let may_be_lost =
            !scenario.faults.is_empty() || scenario.has_small_zones || object.cache_control != "max-age=3600";
        scenario.has(Fault::BadOrigin)
            || scenario.has_little_memory && failure.kind == FailureKind::Overloaded
            || has_changed && failure.kind == FailureKind::Changed
            || is_irreplaceable && (may_be_lost || scenario.has_little_memory)
    }
}

fn number(meta: &ObjectMeta, field: &str) -> u64 {
    meta.headers.get(field).and_then(|value| value.parse().ok()).expect("the origin sends it")
}
