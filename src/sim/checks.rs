//! The invariants that can be checked only once the cluster is quiet.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    client::key,
    machine::{Machine, Node},
    origin::{EDITION, Object, Origin, Quirk, SERIAL},
    scenario::{Fault, Scenario},
    trace::Trace,
};
use crate::{cluster::State, object::ObjectMeta, peer::Protocol};

/// What is still under way, held or missing. A purge that was widened for version 1 drops copies on some owners only.
pub fn unsettled(scenario: &Scenario, machines: &[Machine], has_widened_purge: bool) -> Option<String> {
    nodes(machines).find_map(|(machine, node @ Node { name, core, backend, budget, .. })| {
        let view = core.membership.view();
        let is_well = |peer: &&crate::cluster::Peer| {
            peer.member.state == State::Alive && peer.member.profile.sites.iter().all(|site| site.storing)
        };
        let busy = [
            (view.peers.iter().filter(is_well).count() < machines.len(), "does not find every member well"),
            (view.peers.len() > machines.len(), "lists a member that is gone"),
            (backend.zone().is_failing(), "takes its disk to be failing"),
            (core.fills.count_in("sim") > 0, "is fetching"),
            (budget.used() > backend.zone().memory_tier_bytes(), "has memory reserved"),
            (backend.slots_taken() > 0, "holds a slot"),
            (machine.disk.bytes_held() != backend.zone().usage().bytes, "charges for other bytes than its disk holds"),
            (core.replicator.backlog() > 0, "owes PUTs"),
            (core.replicator.is_reseeding(), "is reseeding"),
        ];
        busy.into_iter().find(|(is_so, _)| *is_so).map(|(_, what)| format!("{name} still {what}")).or_else(|| {
            let mut objects = (0..scenario.objects.len()).filter(|_| scenario.keeps_all() && !has_widened_purge);
            objects.find_map(|object| missing_copy((machine, node), object, machines))
        })
    })
}

/// Every node names the same owners, and they lie in as many failure domains as they can.
pub fn owners_are_spread(scenario: &Scenario, machines: &[Machine], trace: &Trace) {
    let domain = |machine: &Machine| machine.failure_domain().ok_or(machine.key);
    let domains = machines.iter().map(domain).collect::<BTreeSet<_>>().len();
    let is_held_off = machines.iter().any(|machine| machine.protocol == Protocol::V1);
    for object in 0..scenario.objects.len() {
        let owners_on =
            |(_, node): (_, &Node)| node.core.membership.view().owners(&key(object)).map(|owner| owner.key).collect();
        let named: BTreeSet<Vec<_>> = nodes(machines).map(owners_on).collect();
        trace.require(named.len() == 1, format_args!("the nodes disagree on the owners of /{object}"));
        let owners = machines.iter().filter(|machine| named.iter().any(|owners| owners.contains(&machine.key)));
        let spread = owners.map(domain).collect::<BTreeSet<_>>().len();
        let is_spread = is_held_off || spread == domains.min(scenario.replicas);
        trace.require(is_spread, format_args!("/{object} has owners in {spread} of {domains} domains"));
    }
}

/// The stored chunks that no change of members may lose, as their objects, versions and indexes. They are those
/// of objects that last, and that nothing purges, changes or evicts.
pub fn lasting_chunks(scenario: &Scenario, origin: &Origin, machines: &[Machine]) -> BTreeSet<(usize, [u8; 16], u32)> {
    let is_upset = [Fault::Purge, Fault::Change, Fault::Damage].into_iter().any(|fault| scenario.has(fault));
    let objects = origin.0.lock().objects.clone();
    let lasting = objects
        .iter()
        .enumerate()
        .filter(|(_, object)| object.is_resumable() && object.cache_control == "max-age=3600");
    let mut found = BTreeSet::new();
    for (object, _) in lasting.filter(|_| scenario.keeps_all() && !scenario.has_little_memory && !is_upset) {
        for (_, node) in nodes(machines) {
            for (meta, chunks) in
                node.process.enter(|| node.backend.zone().open_now(&key(object)).variants(&key(object)))
            {
                let owned = chunks.iter().filter(|chunk| !chunk.is_copy() && meta.version.resumable);
                found.extend(owned.map(|chunk| (object, meta.version.id, chunk.index)));
            }
        }
    }
    found
}

/// The objects of which some bytes have left the origin, but not all before them.
pub fn with_gaps(origin: &Origin) -> Vec<usize> {
    let has_gap = |sent: &[u8]| sent.windows(2).any(|pair| pair[0] == 0 && pair[1] > 0);
    origin.0.lock().sent.iter().enumerate().filter(|(_, sent)| has_gap(sent)).map(|(number, _)| number).collect()
}

pub fn each_byte_left_once(scenario: &Scenario, origin: &Origin, excused: &[usize], trace: &Trace) {
    let origin = origin.0.lock();
    let keeps_ranges = |object: &Object| object.quirk.is_none_or(Quirk::keeps_ranges);
    // Two objects that break their ranges have all of that origin's fetched whole.
    let is_asked_for_ranges = origin.objects.iter().filter(|object| !keeps_ranges(object)).count() < 2;
    if !scenario.faults.is_empty() || scenario.has_small_zones || scenario.has_little_memory || !is_asked_for_ranges {
        return;
    }
    for (number, object) in origin.objects.iter().enumerate().filter(|(number, _)| !excused.contains(number)) {
        // Without ranges or a length, a part that nobody waits for any longer must be sent again.
        // An object of one byte is all that a probe asks for, and a probe keeps nothing.
        let lasts = object.cache_control == "max-age=3600" && !object.varies;
        let is_due_once = lasts && object.has_ranges && keeps_ranges(object) && object.editions != [1];
        let repeated = origin.sent[number].iter().position(|&times| times > 1).filter(|_| is_due_once);
        trace.require(repeated.is_none(), format_args!("byte {repeated:?} of /{number} left the origin twice"));
    }
}

/// A chunk that `node` stores and an owner lacks, although that owner has no reason to refuse it.
fn missing_copy((machine, node): (&Machine, &Node), object: usize, machines: &[Machine]) -> Option<String> {
    let (key, view, zone) = (key(object), node.core.membership.view(), node.backend.zone());
    let stored = node.process.enter(|| zone.open_now(&key));
    // A part of a version that cannot be resumed is of no use.
    let is_of_use = |meta: &ObjectMeta| {
        meta.length.is_some() && (meta.version.resumable || stored.pin_all(meta, zone.chunk_size()).is_some())
    };
    // Whoever drops a version drops its debts too, and the notice is not sure to reach those who have a copy.
    let was_dropped = |meta: &ObjectMeta| {
        let whenever = ObjectMeta { freshness: Default::default(), ..meta.clone() };
        nodes(machines).any(|(_, node)| node.core.lookups.tombstones.is_superseded(&whenever))
    };
    stored.variants(&key).into_iter().filter(|(meta, _)| is_of_use(meta) && !was_dropped(meta)).find_map(
        |(meta, chunks)| {
            nodes(machines).filter(|(theirs, _)| view.is_owner(theirs.key, &key)).find_map(|(theirs, owner)| {
                let owned = owner.process.enter(|| owner.backend.zone().open_now(&key));
                let is_missing = |&index: &u32| owned.chunk(&meta, index).is_none();
                let missing =
                    chunks.iter().filter(|chunk| !chunk.is_copy()).map(|chunk| chunk.index).find(is_missing)?;
                let name = &owner.name;
                (!may_refuse((theirs, owner), machine, &meta))
                    .then(|| format!("{} has chunk {missing} of /{object}, but its owner {name} has not", node.name))
            })
        },
    )
}

fn may_refuse((machine, owner): (&Machine, &Node), sender: &Machine, meta: &ObjectMeta) -> bool {
    let (zone, mut meta) = (owner.backend.zone(), meta.clone());
    let stored = owner.process.enter(|| zone.open_now(&meta.key));
    let ahead_ms = (machine.clock_skew_seconds - sender.clock_skew_seconds) * 1000;
    meta.freshness.requested_ms = meta.freshness.requested_ms.saturating_add_signed(ahead_ms);
    // Two fills that nothing identifies are two versions, although they have the same bytes.
    let is_twin = |theirs: &ObjectMeta| {
        (theirs.variant, theirs.headers.get(EDITION)) == (meta.variant, meta.headers.get(EDITION))
            && stored.pin_all(theirs, zone.chunk_size()).is_some()
    };
    stored.variants(&meta.key).iter().any(|(theirs, _)| is_twin(theirs))
        || owner.process.enter(|| zone.is_outdated(&meta) || owner.core.lookups.tombstones.is_dead(&meta))
}

/// What each node stores, for the end of a trace.
pub fn describe_stores(machines: &[Machine], trace: &Trace) {
    for (machine, node) in nodes(machines) {
        let zone = node.backend.zone();
        let variants = |meta: Arc<ObjectMeta>| zone.open_now(&meta.key).variants(&meta.key);
        let stored = || zone.metas_in("sim").into_iter().flat_map(variants).collect::<Vec<_>>();
        for (meta, chunks) in node.process.enter(stored) {
            let chunks: Vec<_> = chunks.iter().map(|chunk| chunk.index).collect();
            let (name, serial, skew) = (&node.name, meta.headers.get(SERIAL).unwrap_or(""), machine.clock_skew_seconds);
            trace.note(format_args!("{name} ({skew} s ahead) stores {:?} of reply {serial}: {chunks:?}", meta.key));
        }
    }
}

fn nodes(machines: &[Machine]) -> impl Iterator<Item = (&Machine, &Node)> {
    machines.iter().filter_map(|machine| Some((machine, &**machine.node.as_ref()?)))
}
