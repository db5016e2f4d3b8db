//! What the writer does by the clock: it saves the index, tries failed disks again, and tidies up.

use std::{
    io,
    sync::{atomic::Ordering::Relaxed, mpsc::Sender},
    time::Duration,
};

use tokio::time::Instant;

use super::{Writer, compaction::Urgency};
use crate::{
    config::ZoneSettings,
    store::{index_file::IndexFile, slots::Flag, storage::Name},
};

/// The longest that a change waits in the index file's buffer while writes keep coming.
pub const TICK: Duration = Duration::from_millis(250);

/// How often a failing disk or index file is tried again.
const RETRY: Duration = Duration::from_secs(10);

/// The records that a rewrite of the index file copies at each tick.
const STRIDE: u64 = 1 << 16;

/// Popularity is saved so seldom that it costs at most this many records a second.
const SAVED_PER_SECOND: u64 = 20_000;

pub struct Schedule {
    next_rewrite: Instant,
    next_sync: Instant,
    last_saved: Instant,
    next_trial: Instant,
    is_save_due: bool,
    /// Those who wait for the rewrite that is under way.
    savers: Vec<Sender<io::Result<()>>>,
}

impl Schedule {
    pub fn new(settings: &ZoneSettings) -> Self {
        let now = Instant::now();
        let next_sync = now + settings.save_interval.0;
        Self { next_rewrite: now, next_sync, last_saved: now, next_trial: now, is_save_due: false, savers: Vec::new() }
    }
}

impl Writer {
    /// Runs whenever the queue is empty.
    pub fn rest(&mut self) {
        self.flush_index();
        if self.writing.is_empty() {
            self.zone.congested.store(false, Relaxed);
        }
        self.publish_usage();
    }

    pub fn tick(&mut self) {
        self.release_lingering();
        self.prune();
        self.compact(Urgency::Idle);
        self.migrate();
        self.flush_index();
        self.keep_index_file();
        if Instant::now() >= self.chores.next_trial && self.zone.failing_disks() > 0 {
            self.try_disks();
            self.chores.next_trial = Instant::now() + RETRY;
        }
        self.publish_usage();
    }

    /// Frees the slots of deleted chunks, which the queues would otherwise hold until their turn came.
    fn prune(&mut self) {
        if self.unpruned > self.used_chunks / 8 {
            let slots = &self.zone.index.slots;
            let keep = &mut |slot| {
                let is_alive = slots[slot].is(Flag::Alive);
                if !is_alive {
                    slots.clear(slot, Flag::Queued);
                }
                is_alive
            };
            self.policy.retain(slots, keep);
            self.copies.retain(slots, keep);
            self.unpruned = 0;
        }
    }

    /// Peers send a failing node nothing, so it must find out by itself when a disk works again.
    fn try_disks(&mut self) {
        let (zone, len) = (self.zone.clone(), self.zone.chunk_size().bytes());
        for (_, disk) in zone.disks.numbered().filter(|(_, disk)| disk.is_failing()) {
            if !zone.is_failing() || self.make_room(self.footprint(len), 0) {
                self.next_chunk += 1;
                let (id, storage) = (self.next_chunk - 1, &disk.storage);
                let tried =
                    storage.write(id, &[vec![0; len as usize].into()]).and_then(|_| storage.remove(Name::Chunk(id)));
                disk.failing.store(tried.is_err(), Relaxed);
            }
        }
    }

    fn keep_index_file(&mut self) {
        let (Some(file), chores, now) = (&mut self.file, &mut self.chores, Instant::now()) else { return };
        if now >= chores.next_sync {
            file.sync();
            chores.next_sync = now + self.zone.settings.save_interval.0;
            let is_affordable = (now - chores.last_saved).as_secs() >= self.used_chunks / SAVED_PER_SECOND;
            chores.is_save_due |= is_affordable && self.zone.index.slots.has_hits.load(Relaxed);
        }
        let is_due = chores.is_save_due || file.needs_rewrite(self.zone.index.slots.count().into());
        if file.is_rewriting() || !chores.savers.is_empty() {
            self.rewrite(false, STRIDE);
        } else if is_due && now >= chores.next_rewrite {
            self.rewrite(true, STRIDE);
        }
    }

    pub(super) fn save_for(&mut self, saver: Sender<io::Result<()>>) {
        self.chores.savers.push(saver);
        self.rewrite(true, STRIDE);
    }

    pub(super) fn save_now(&mut self) {
        self.rewrite(true, u64::MAX);
    }

    fn rewrite(&mut self, begins: bool, stride: u64) {
        let (zone, chores) = (&self.zone, &mut self.chores);
        let mut step = |file: &mut IndexFile| {
            if begins {
                (chores.is_save_due, chores.last_saved) = (false, Instant::now());
                zone.index.slots.has_hits.store(false, Relaxed);
                file.begin_rewrite(self.swept.clone())?;
            }
            file.continue_rewrite(&zone.index, stride)
        };
        let result = match self.file.as_mut().map_or(Ok(true), &mut step) {
            Ok(false) => return,
            Ok(true) => Ok(()),
            Err(error) => {
                tracing::warn!("zone {}: cannot write the index: {error}", zone.name);
                chores.next_rewrite = Instant::now() + RETRY;
                Err(error)
            }
        };
        for saver in chores.savers.drain(..) {
            let _ =
                saver.send(result.as_ref().map_err(|error| io::Error::new(error.kind(), error.to_string())).copied());
        }
    }
}
