//! A slow walk over a zone that finds damage in what nobody reads.

use std::{
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::Duration,
};

use super::{
    Content, Zone, disks, segment,
    slots::{Extent, Kind, SlotId},
    storage::Wait,
    writer::Job,
};
use crate::clock::Pacer;

/// A small read costs a disk a seek all the same.
const LEAST_COST: u64 = 16 << 10;

/// Runs until `stopped` is closed.
pub fn run(zone: &Arc<Zone>, stopped: &Receiver<()>) {
    let rest = |period: Duration| (stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout)).then_some(());
    let pacer = Pacer::new(zone.settings.scrub_rate.0);
    let pace = |bytes: u64| rest(pacer.delay(bytes.max(LEAST_COST)));
    while rest(zone.settings.scrub_interval.0).is_some()
        && zone.index.slots.alive().try_for_each(|slot| scrub(zone, slot, &pace)).is_some()
    {}
}

fn scrub(zone: &Zone, slot: SlotId, pace: &impl Fn(u64) -> Option<()>) -> Option<()> {
    let Some(extent @ Extent { hash, place, len, kind, .. }) = zone.index.record(slot) else { return Some(()) };
    let read = zone.disks.read_record(place, len, Wait::Allowed);
    let checked = read.and_then(|bytes| segment::decode(&bytes)?.body.transpose());
    let damage = checked.err().filter(|error| !disks::is_transient(error) && zone.index.record(slot) == Some(extent));
    if damage.is_none() && kind != Kind::Meta {
        return pace(len.into());
    }
    // Opening an object drops its damaged records. If it was open already, memory has them intact.
    let object = zone.load_waiting(hash);
    let Some((_, Some(meta))) = zone.first_chunk_in(&object, slot) else { return pace(len.into()) };
    if let Some(error) = damage {
        tracing::warn!("zone {}: writing {:?} again: {error}", zone.name, meta.key);
        zone.metrics.damaged_chunks.inc();
        zone.send(Job::Renew { object: object.clone(), version: meta.version, _room: None });
    }
    let variants = object.variants(&meta.key).into_iter().filter(|(variant, _)| variant.version == meta.version);
    for chunk in variants.flat_map(|(_, chunks)| chunks).filter(|chunk| chunk.kind == Kind::File && chunk.was_written())
    {
        pace(chunk.size())?;
        let checked = zone.file_of(&chunk, Wait::Allowed).and_then(|content| match content {
            Content::File(file) => zone.verify(&meta, &chunk, &file),
            _ => Ok(()),
        });
        if let Err(error) = checked {
            zone.report_unreadable(&meta, &chunk, &error);
        }
    }
    pace(len.into())
}
