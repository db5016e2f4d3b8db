//! A slow walk over a zone that finds damage in the chunks nobody reads.

use std::{
    sync::{
        Arc,
        atomic::Ordering::Relaxed,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::Duration,
};

use super::{ChunkFile, Zone, storage::Stored};
use crate::clock::Pacer;

/// A small file costs a disk a seek all the same.
const LEAST_COST: u64 = 16 << 10;

/// Runs until `stopped` is closed.
pub fn run(zone: &Arc<Zone>, stopped: &Receiver<()>) {
    let rest = |period: Duration| stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout);
    let pacer = Pacer::new(zone.settings.scrub_rate.0);
    while rest(zone.settings.scrub_interval.0) {
        for (meta, chunks) in zone.keys().iter().flat_map(|key| zone.variants(key)) {
            for chunk in chunks.iter().filter(|chunk| chunk.written.load(Relaxed)) {
                if !rest(pacer.delay(chunk.size().max(LEAST_COST))) {
                    return;
                }
                let checked = zone.storage.open(chunk.id).and_then(|stored| match stored {
                    Stored::File(file) => zone.verify(&meta, chunk, &ChunkFile::new(file, chunk.size())),
                    Stored::Bytes(_) => Ok(()),
                });
                if let Err(error) = checked {
                    zone.report_unreadable(&meta, chunk, &error);
                }
            }
        }
    }
}
