//! A bounded queue and a thread that empties it. What does not fit, or cannot be delivered, is counted.

use std::{
    io::{self, Write},
    sync::{
        LazyLock,
        mpsc::{self, Receiver, SyncSender},
    },
    time::{Duration, Instant},
};

use prometheus::{IntCounter, IntCounterVec, Opts};

const QUEUE: usize = 8192;
const BATCH: usize = 512;
/// How long a stop waits for a sink.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// For the whole process, as its log is.
pub(super) static DROPPED: LazyLock<IntCounterVec> = LazyLock::new(|| {
    let options = Opts::new("ringside_dropped_records_total", "Log lines and spans that a sink could not take.");
    IntCounterVec::new(options, &["sink"]).expect("the name is a valid constant")
});

enum Job<T> {
    Record(T),
    Flush(mpsc::Sender<()>),
}

pub struct Sink<T> {
    queue: SyncSender<Job<T>>,
    dropped: IntCounter,
}

impl<T: Send + 'static> Sink<T> {
    /// `deliver` gets what arrives within `linger` of a first record, and returns how many it lost.
    pub fn start(
        name: &str,
        linger: Duration,
        deliver: impl FnMut(Vec<T>) -> usize + Send + 'static,
    ) -> io::Result<Self> {
        let ((queue, jobs), dropped) = (mpsc::sync_channel(QUEUE), DROPPED.with_label_values(&[name]));
        let lost = dropped.clone();
        std::thread::Builder::new().name(format!("sink-{name}")).spawn(move || run(&jobs, linger, deliver, &lost))?;
        Ok(Self { queue, dropped })
    }

    pub fn send(&self, record: T) {
        if self.queue.try_send(Job::Record(record)).is_err() {
            self.dropped.inc();
        }
    }

    /// Blocks, briefly.
    pub fn flush(&self) {
        let (done, flushed) = mpsc::channel();
        if self.queue.try_send(Job::Flush(done)).is_ok() {
            let _ = flushed.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}

fn run<T>(jobs: &Receiver<Job<T>>, linger: Duration, mut deliver: impl FnMut(Vec<T>) -> usize, lost: &IntCounter) {
    while let Ok(first) = jobs.recv() {
        let (deadline, mut batch, mut next) = (Instant::now() + linger, Vec::new(), Some(first));
        while let Some(Job::Record(record)) = next.take_if(|job| matches!(job, Job::Record(_))) {
            batch.push(record);
            if batch.len() < BATCH {
                next = jobs.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok();
            }
        }
        if !batch.is_empty() {
            lost.inc_by(deliver(batch) as u64);
        }
        if let Some(Job::Flush(done)) = next {
            let _ = done.send(());
        }
    }
}

/// Delivers lines with one write for each batch, so that none is torn by another writer or a rotation.
pub fn write_lines<W: Write>(mut file: W) -> impl FnMut(Vec<Vec<u8>>) -> usize {
    move |lines| file.write_all(&lines.concat()).and_then(|()| file.flush()).map_or(lines.len(), |()| 0)
}
