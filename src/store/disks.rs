//! A zone's disks, and the threads that wait for each of them so that no worker does.

use std::{
    fs::File,
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use dashmap::DashMap;
use rustix::io::Errno;
use tokio::{sync::Semaphore, time::timeout};

use super::{
    StoreError, segment,
    storage::{self, Memory, Storage, Wait},
};
use crate::{
    config::{StorageKind, ZoneSettings},
    task,
};

/// Reads that one disk is given at once. Others wait their turn, and none for longer than `READ_TIMEOUT` in all.
const READS_AT_ONCE: usize = 16;
const READ_TIMEOUT: Duration = Duration::from_secs(30);

const MAX_OPEN_SEGMENTS: u64 = 16_384;

/// A disk's share of the threads that may block.
#[derive(Clone)]
pub struct ReadPool(Arc<Semaphore>);

impl ReadPool {
    pub async fn run<T: Send + 'static>(&self, read: impl FnOnce() -> io::Result<T> + Send + 'static) -> io::Result<T> {
        let in_turn = async {
            // The thread keeps the turn even if its caller leaves.
            let turn = self.0.clone().acquire_owned().await;
            task::blocking(move || (read(), drop(turn)).0).await
        };
        timeout(READ_TIMEOUT, in_turn).await?
    }
}

/// Whether an error says nothing about the bytes that were asked for.
pub fn is_transient(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::TimedOut
        || matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

pub struct Disk {
    pub name: String,
    pub storage: Box<dyn Storage>,
    pub pool: ReadPool,
    /// Set by a failed write, and cleared by the next that succeeds.
    pub failing: AtomicBool,
}

impl Disk {
    pub fn new(name: String, storage: Box<dyn Storage>) -> Self {
        Self { name, storage, pool: ReadPool(Arc::new(Semaphore::new(READS_AT_ONCE))), failing: false.into() }
    }

    pub fn is_failing(&self) -> bool {
        self.failing.load(Relaxed)
    }
}

pub struct Disks {
    pub all: Vec<Disk>,
    /// The disk of each segment.
    pub homes: DashMap<u64, u8>,
    /// The journal of format 1, while records are read from it.
    pub format_1: ArcSwapOption<File>,
}

impl std::ops::Index<u8> for Disks {
    type Output = Disk;

    fn index(&self, disk: u8) -> &Disk {
        &self.all[usize::from(disk)]
    }
}

impl Disks {
    pub fn new(all: Vec<Disk>) -> Self {
        Self { all, homes: DashMap::new(), format_1: ArcSwapOption::empty() }
    }

    /// `descriptors` is how many the zone may keep open for its segments.
    pub fn open(settings: &ZoneSettings, default_path: PathBuf, descriptors: u64) -> Result<Self, StoreError> {
        if settings.storage == StorageKind::Memory {
            return Ok(Self::new(vec![Disk::new("memory".into(), Box::new(Memory::default()))]));
        }
        let paths = settings.path.clone().map_or_else(|| vec![default_path], |paths| paths.0);
        let open = |path: &PathBuf| {
            let share = descriptors.min(MAX_OPEN_SEGMENTS) as usize / paths.len();
            let storage = storage::Disk::open(path.clone(), paths.len() > 1, share)?;
            let failing = (!storage.is_usable()).into();
            Ok(Disk { failing, ..Disk::new(path.display().to_string(), Box::new(storage)) })
        };
        paths.iter().map(open).collect::<Result<_, _>>().map(Self::new)
    }

    pub fn numbered(&self) -> impl Iterator<Item = (u8, &Disk)> {
        (0..=u8::MAX).zip(&self.all)
    }

    pub fn is_durable(&self) -> bool {
        self[0].storage.is_durable()
    }

    /// The disk of the record at `place`.
    pub fn home(&self, place: u64) -> Option<u8> {
        self.homes.get(&segment::locate(place)?.0).map(|disk| *disk)
    }

    pub fn read_record(&self, place: u64, len: u32, wait: Wait) -> io::Result<Bytes> {
        let Some((segment, offset)) = segment::locate(place) else {
            let journal = self.format_1.load_full().ok_or(io::ErrorKind::NotFound)?;
            return storage::read_at(&journal, place, len as usize, wait);
        };
        self[self.home(place).ok_or(io::ErrorKind::NotFound)?].storage.read(segment, offset, len as usize, wait)
    }
}
