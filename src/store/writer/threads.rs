//! The threads that carry out a zone's jobs, in the order in which they were sent.

use std::{
    sync::mpsc::{self, Receiver, RecvTimeoutError},
    thread,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Job, TICK, Writer};
use crate::store::{Zone, scrub};

/// More would gain nothing on one disk.
const MAX_THREADS: usize = 8;

struct Queue {
    /// Absent once the zone has been told to stop.
    jobs: Option<Receiver<Job>>,
    next_tick: Instant,
}

/// Returns when the zone is closed.
pub fn run(mut writer: Writer, jobs: Receiver<Job>) {
    let (zone, (_running, stopped)) = (&writer.zone.clone(), mpsc::channel());
    if zone.disks.is_durable() {
        let zone = zone.clone();
        thread::spawn(move || scrub::run(&zone, &stopped));
    }
    writer.recover();
    let (writer, queue) = (Mutex::new(writer), Mutex::new(Queue { jobs: Some(jobs), next_tick: Instant::now() }));
    // A small zone's room must not all be taken by writes that are under way, which cannot be evicted.
    let room = (zone.settings.size.0 / zone.chunk_size().bytes()).min(zone.max_chunks());
    let count = zone.shared.workers.min(MAX_THREADS).min(room as usize / 4);
    thread::scope(|scope| {
        for _ in 1..count {
            // Fewer threads are only slower.
            let _ =
                thread::Builder::new().name("zone-writer".into()).spawn_scoped(scope, || work(zone, &writer, &queue));
        }
        work(zone, &writer, &queue);
    });
    writer.into_inner().save_now();
}

fn work(zone: &Zone, writer: &Mutex<Writer>, queue_lock: &Mutex<Queue>) {
    loop {
        let mut queue = queue_lock.lock();
        if Instant::now() >= queue.next_tick {
            writer.lock().tick();
            queue.next_tick = Instant::now() + TICK;
        }
        let Some(jobs) = &queue.jobs else { return };
        let job = jobs.try_recv().or_else(|_| {
            writer.lock().rest();
            jobs.recv_timeout(TICK)
        });
        let begun = match job {
            Ok(Job::Stop) | Err(RecvTimeoutError::Disconnected) => return queue.jobs = None,
            Ok(job) => writer.lock().handle(job),
            Err(RecvTimeoutError::Timeout) => None,
        };
        drop(queue);
        if let Some(begun) = begun {
            let written = begun.run(zone);
            let mut writer = writer.lock();
            writer.finish(begun, written);
            // The thread that waits for the next job has rested before this one was done.
            if queue_lock.is_locked() {
                writer.rest();
            }
        }
    }
}
