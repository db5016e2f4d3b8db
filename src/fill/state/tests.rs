//! The coordinator's rules, step by step, in a world that is only data.

use std::{ops::Range, sync::Arc, time::Duration};

use futures_util::{StreamExt, future::BoxFuture, stream};
use proptest::prelude::*;
use tokio::sync::oneshot;

use super::{Coordinator, Effect, Event};
use crate::{
    budget::Budget,
    cluster::Space,
    config::ZoneSettings,
    fill::{
        backend::Backend,
        request::{FillRequest, Granted, Permission, Query, Subject},
        route::Source,
        world::{Peers, World},
    },
    object::{CacheResult, ChunkSize, Failure, FailureKind, Naming, ObjectKey, ObjectMeta, Request, Version, Want},
    peer::PeerKey,
    store::{Tombstones, simulated::Disk},
    telemetry::Metrics,
    upstream::{Answer, Reply, Upstream, UpstreamRequest},
};

const CHUNK: u64 = 1 << 20;
const A: PeerKey = PeerKey([1; 20]);
const B: PeerKey = PeerKey([2; 20]);

#[derive(Default)]
struct Fixed {
    owners: Vec<PeerKey>,
    holders: Vec<PeerKey>,
    stored: Option<Arc<ObjectMeta>>,
    keeps_relayed: bool,
    tombstones: Tombstones,
}

impl World for Fixed {
    fn chunk_size(&self) -> ChunkSize {
        ChunkSize::new(CHUNK).unwrap()
    }

    fn read_ahead(&self) -> u64 {
        4 * CHUNK
    }

    fn now_ms(&self) -> u64 {
        0
    }

    fn next_owner(&self, tried: &[Source]) -> Option<Source> {
        self.owners.iter().copied().map(Source::Owner).find(|owner| !tried.contains(owner))
    }

    fn may_be_elsewhere(&self, _: &ObjectKey) -> bool {
        true
    }

    fn holders(&self) -> Peers {
        self.holders.iter().copied().map(Source::Holder).collect()
    }

    fn holds(&self, _: &ObjectKey) -> bool {
        self.stored.is_some()
    }

    fn find(&self, _: &Request) -> Option<Arc<ObjectMeta>> {
        self.stored.clone()
    }

    fn first_missing(&self, _: &ObjectMeta, mut chunks: Range<u32>) -> Option<u32> {
        chunks.next().filter(|_| self.stored.is_none())
    }

    fn admits(&self, _: &ObjectMeta) -> bool {
        true
    }

    fn is_disk_failing(&self) -> bool {
        false
    }

    fn is_worth_keeping(&self, _: &ObjectKey, _: u32, _: u64) -> bool {
        self.keeps_relayed
    }

    fn tombstones(&self) -> &Tombstones {
        &self.tombstones
    }

    fn is_outdated(&self, _: &ObjectMeta) -> bool {
        false
    }

    fn is_held_off(&self, _: &ObjectKey) -> bool {
        false
    }
}

struct Unasked;

impl Upstream for Unasked {
    fn fetch(self: Arc<Self>, _: UpstreamRequest) -> BoxFuture<'static, Result<Answer, Failure>> {
        unreachable!("a coordinator only names its sources")
    }
}

type Answered = oneshot::Receiver<Result<Granted, Failure>>;

struct Rig {
    coordinator: Coordinator,
    world: Fixed,
    backend: Arc<Backend>,
    readers: Vec<(Arc<()>, Answered)>,
}

impl Rig {
    fn new(world: Fixed) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _entered = runtime.enter();
        let (store, _) =
            Disk::default().open(&ZoneSettings::default(), Arc::default(), Budget::new(CHUNK), &Metrics::default());
        let space = Space {
            site: "test".into(),
            name: "test".into(),
            naming: Naming::Path { keep_query: true },
            zone: store.zone("default").clone(),
        };
        let backend = Backend::new(Arc::new(space), Arc::new(Unasked), None, 1, Duration::ZERO);
        Self { coordinator: Coordinator::default(), world, backend, readers: Vec::new() }
    }

    fn ask(&mut self, permission: Permission, subject: Subject) -> Vec<String> {
        let (request, presence, (reply, answer)) =
            (Arc::new(Request::internal(meta().key.clone())), Arc::new(()), oneshot::channel());
        let query = Query { backend: self.backend.clone(), request, permission };
        let weak = Arc::downgrade(&presence);
        self.readers.push((presence, answer));
        self.step(Event::Request(FillRequest {
            object: self.backend.zone().open_now(&query.request.key),
            query,
            subject,
            presence: weak,
            passed_over: Vec::new(),
            leads: false,
            rounds: 0,
            other_variant: None,
            reply,
        }))
    }

    fn open(&mut self, permission: Permission) -> Vec<String> {
        self.ask(permission, Subject::Open { want: Want::Whole, window: 2, has_memory: true })
    }

    /// The effects that move bytes or answer a reader, in words.
    fn step(&mut self, event: Event) -> Vec<String> {
        let describe = |effect| match effect {
            Effect::Ask(_, source) => Some(name(source)),
            Effect::AwaitSlot(_) => Some("slot".into()),
            Effect::FillChunk(_, index) => Some(format!("fill {index}")),
            Effect::Share(_, plan) => Some(format!("share {}", plan.source.1.name())),
            Effect::HandOver(..) => Some("hand over".into()),
            Effect::Refuse(_, failure) => Some(format!("refuse {:?}", failure.kind)),
            Effect::End(_, failure) => Some(format!("end {:?}", failure.kind)),
            _ => None,
        };
        self.coordinator.step(event, &self.world).into_iter().filter_map(describe).collect()
    }

    fn id(&self) -> u64 {
        *self.coordinator.fetches.keys().next().expect("a fetch")
    }

    fn refuse(&mut self) -> Vec<String> {
        self.step(Event::Refused(self.id(), Failure::not_cached()))
    }

    fn grant_slot(&mut self) -> Vec<String> {
        self.step(Event::SlotGranted(self.id()))
    }

    fn answer(&mut self, meta: Arc<ObjectMeta>) -> Vec<String> {
        let reply =
            Reply { meta, span: 0..2 * CHUNK, body: stream::empty().boxed(), origin: None, result: CacheResult::Miss };
        self.step(Event::Answered(self.id(), Answer::Shared(reply)))
    }

    fn lose(&mut self, gave_bytes: bool) -> Vec<String> {
        let is_origin = self.coordinator.fetches[&self.id()].source == Source::Origin;
        let failure = if is_origin { Failure::new(FailureKind::Unreachable, "") } else { Failure::not_cached() };
        self.step(Event::SourceLost { id: self.id(), gave_bytes, failure })
    }
}

fn name(source: Source) -> String {
    let peer = |key| if key == A { "A" } else { "B" };
    match source {
        Source::Owner(key) => format!("owner {}", peer(key)),
        Source::Holder(key) => format!("holder {}", peer(key)),
        Source::Origin => "origin".into(),
    }
}

fn meta() -> Arc<ObjectMeta> {
    Arc::new(ObjectMeta::sample("/a", 2 * CHUNK))
}

#[test]
fn owners_and_then_holders_are_asked_before_a_slot_is_taken() {
    let mut rig = Rig::new(Fixed { owners: vec![A], holders: vec![B], ..Fixed::default() });
    assert_eq!(rig.open(Permission::Client), ["owner A"]);
    assert_eq!(rig.refuse(), ["end NotCached", "holder B"]);
    assert_eq!(rig.refuse(), ["slot"]);
    assert_eq!(rig.grant_slot(), ["origin"]);
    assert!(rig.open(Permission::Fill).is_empty());
    assert_eq!(rig.answer(meta()), ["share miss", "share pending", "fill 0"]);
    assert_eq!(rig.step(Event::ChunkFilled { id: rig.id(), meta: meta(), is_stored: true }), ["fill 1"]);
    assert_eq!(rig.step(Event::ChunkFilled { id: rig.id(), meta: meta(), is_stored: true }), ["end NotCached"]);
    assert!(rig.coordinator.fetches.is_empty());
}

#[test]
fn a_peers_request_is_never_passed_to_an_owner_nor_made_to_wait_for_one() {
    let mut rig = Rig::new(Fixed { owners: vec![A], keeps_relayed: true, ..Fixed::default() });
    assert_eq!(rig.open(Permission::Client), ["owner A"]);
    assert_eq!(rig.open(Permission::OnlyIfCached), ["refuse NotCached"]);
    assert_eq!(rig.open(Permission::Fill), ["slot"]);
}

#[test]
fn a_relay_is_a_fill_if_it_is_worth_keeping() {
    for (keeps_relayed, expected) in [(true, ["share miss", "fill 0"]), (false, ["end NotCached", "hand over"])] {
        let mut rig = Rig::new(Fixed { owners: vec![A], keeps_relayed, ..Fixed::default() });
        rig.open(Permission::Client);
        assert_eq!(rig.answer(meta()), expected);
    }
}

#[test]
fn a_request_whose_relay_failed_does_not_lead_the_fetch_that_it_joins() {
    let mut rig = Rig::new(Fixed { owners: vec![A], ..Fixed::default() });
    assert_eq!([rig.open(Permission::Client), rig.open(Permission::Client)], [["owner A"], ["owner A"]]);
    assert_eq!([rig.refuse(), rig.refuse()], [&["end NotCached", "slot"][..], &["end NotCached"]]);
    rig.grant_slot();
    assert_eq!(rig.answer(meta()), ["share miss", "share pending", "fill 0"]);
}

#[test]
fn a_repair_never_reaches_an_origin() {
    let mut rig = Rig::new(Fixed { owners: vec![A], holders: vec![B], ..Fixed::default() });
    assert_eq!(
        rig.ask(Permission::PeersOnly, Subject::Chunks { meta: meta(), bytes: 0..1, window: 1 }),
        ["share hit", "holder B"]
    );
    assert_eq!(rig.refuse(), ["end NotCached"]);
}

#[test]
fn a_lost_source_is_replaced_unless_the_object_cannot_be_resumed() {
    let unnamed = Arc::new(ObjectMeta { version: Version::of_one_fill(), ..ObjectMeta::clone(&meta()) });
    for (meta, expected) in [(meta(), "slot"), (unnamed, "end Unreachable")] {
        let mut rig = Rig::new(Fixed::default());
        rig.open(Permission::Client);
        rig.grant_slot();
        rig.answer(meta);
        assert_eq!(rig.lose(true), [expected]);
    }
    let mut rig = Rig::new(Fixed { holders: vec![A, B], ..Fixed::default() });
    rig.open(Permission::Client);
    rig.answer(meta());
    assert_eq!([rig.lose(true), rig.lose(false)], [["holder A"], ["holder B"]]);
}

/// A peer's `GET{cached-only}` comes to this if a fill ends just after the reader's look at the store.
#[test]
fn joining_a_fetch_that_has_just_ended_finds_what_it_stored() {
    let mut rig = Rig::new(Fixed::default());
    assert_eq!(rig.open(Permission::OnlyIfCached), ["refuse NotCached"]);
    rig.world.stored = Some(meta());
    assert_eq!(rig.open(Permission::OnlyIfCached), ["share hit"]);
}

#[test]
fn the_origin_is_not_asked_for_a_reader_that_has_left() {
    let mut rig = Rig::new(Fixed::default());
    rig.open(Permission::Client);
    rig.readers.clear();
    assert_eq!(rig.grant_slot(), ["end NotCached"]);
}

#[test]
fn an_event_for_a_fetch_that_has_ended_is_ignored() {
    let mut rig = Rig::new(Fixed::default());
    assert!(rig.step(Event::SlotGranted(1)).is_empty());
    assert!(rig.step(Event::ChunkFilled { id: 1, meta: meta(), is_stored: true }).is_empty());
}

proptest! {
    #![proptest_config(crate::seeded(128))]
    #[test]
    fn a_fetch_whose_sources_keep_failing_ends_and_never_returns_to_the_peers(luck in prop::collection::vec(any::<bool>(), 600)) {
        let mut rig = Rig::new(Fixed { holders: vec![A, B], ..Fixed::default() });
        let (mut effects, mut has_left_peers) = (rig.open(Permission::Fill), false);
        for is_lucky in luck {
            let last = effects.pop().unwrap();
            has_left_peers |= last == "slot";
            prop_assert!(!(has_left_peers && last.starts_with("holder")));
            effects = match last.split(' ').next().unwrap() {
                "holder" if !is_lucky => rig.refuse(),
                "holder" | "origin" => rig.answer(meta()),
                "slot" => rig.grant_slot(),
                "fill" => rig.lose(is_lucky),
                _ => return Ok(()),
            };
        }
        prop_assert!(false, "the fetch did not end");
    }
}
