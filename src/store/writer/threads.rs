//! The threads that carry out a zone's jobs, in the order in which they were sent.

use std::{
    sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Job, TICK, Writer};
use crate::{
    allocator,
    store::{Zone, scrub, slots::Kind},
};

/// More would gain nothing on one disk.
const MAX_THREADS: usize = 8;

/// Waking a thread costs more than writing a small object. So after one, those that follow gather for this long.
const GATHERING: Duration = Duration::from_millis(10);

pub struct JobSender {
    jobs: Sender<Job>,
    hurry: SyncSender<()>,
}

pub struct JobReceiver {
    jobs: Receiver<Job>,
    hurry: Receiver<()>,
    is_gathering: bool,
}

pub fn channel() -> (JobSender, JobReceiver) {
    let (jobs, hurry) = (mpsc::channel(), mpsc::sync_channel(1));
    (JobSender { jobs: jobs.0, hurry: hurry.0 }, JobReceiver { jobs: jobs.1, hurry: hurry.1, is_gathering: false })
}

impl Job {
    /// Whether it is small, and nobody waits for it.
    pub fn may_gather(&self) -> bool {
        matches!(self, Self::Write(write) if write.chunk.kind != Kind::File)
    }
}

impl JobSender {
    /// It fails only once the zone is closed.
    pub fn send(&self, job: Job) {
        let may_gather = job.may_gather();
        if self.jobs.send(job).is_ok() && !may_gather {
            let _ = self.hurry.try_send(());
        }
    }
}

impl JobReceiver {
    /// Calls `rest` before it waits.
    fn next(&mut self, rest: impl FnOnce()) -> Result<Job, RecvTimeoutError> {
        let job = self.jobs.try_recv().or_else(|_| {
            rest();
            if self.is_gathering {
                let _ = self.hurry.recv_timeout(GATHERING);
            }
            self.jobs.recv_timeout(TICK)
        });
        self.is_gathering = job.as_ref().is_ok_and(Job::may_gather);
        job
    }
}

struct Queue {
    /// Absent once the zone has been told to stop.
    jobs: Option<JobReceiver>,
    next_tick: Instant,
}

/// Returns when the zone is closed.
pub fn run(mut writer: Writer, jobs: JobReceiver) {
    let (zone, (_running, stopped)) = (&writer.zone.clone(), mpsc::channel());
    if zone.disks.is_durable() {
        let zone = zone.clone();
        thread::spawn(move || scrub::run(&zone, &stopped));
    }
    writer.recover();
    // Loading and sorting the index has left a quarter of its size in free pages.
    allocator::trim();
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
        let Some(jobs) = &mut queue.jobs else { return };
        let job = jobs.next(|| writer.lock().rest());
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
