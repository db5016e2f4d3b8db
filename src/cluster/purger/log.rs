//! Keeps the history, the store's tombstones and the file in step.
//!
//! The file has a lock of its own, so that nothing but a save ever waits for the disk.

use std::{io, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use prometheus::IntGauge;
use tokio::sync::Notify;

use super::history::{History, Save};
use crate::{
    clock,
    format::PurgeRecord,
    object::{Issuer, Purge, PurgeVector, Target},
    store::{
        Tombstones,
        records::{self, Appender, Ending},
    },
    task,
};

/// Both methods block, and return once what they wrote would outlast a power cut.
pub trait LogFile: Send {
    fn append(&mut self, purges: Vec<Purge>) -> io::Result<()>;

    fn rewrite(&mut self, issuer: Issuer, purges: Vec<Purge>) -> io::Result<()>;
}

struct PurgeFile {
    path: PathBuf,
    appender: Option<Appender>,
}

impl LogFile for PurgeFile {
    fn append(&mut self, purges: Vec<Purge>) -> io::Result<()> {
        let appender = self.appender.as_mut().ok_or(io::ErrorKind::NotFound)?;
        purges.into_iter().try_for_each(|purge| appender.append(&PurgeRecord::Purge(purge)))?;
        appender.sync()
    }

    fn rewrite(&mut self, issuer: Issuer, purges: Vec<Purge>) -> io::Result<()> {
        let records = std::iter::once(PurgeRecord::Begin(issuer)).chain(purges.into_iter().map(PurgeRecord::Purge));
        self.appender = None;
        self.appender = Some(Appender::rewrite(&self.path, records)?);
        Ok(())
    }
}

pub struct PurgeLog {
    history: Mutex<History>,
    file: Arc<tokio::sync::Mutex<dyn LogFile>>,
    tombstones: Arc<Tombstones>,
    records: IntGauge,
    /// Signalled when there is space to free.
    pub(super) grown: Notify,
}

impl PurgeLog {
    /// Blocks. Calls `lost` first if purges may have gone missing, as stored content cannot then be trusted.
    pub fn open(
        path: PathBuf,
        tombstones: Arc<Tombstones>,
        records: IntGauge,
        lost: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Arc<Self>> {
        let (mut issuer, mut purges) = (None, Vec::new());
        let ending = records::read(&path, |record| match record {
            PurgeRecord::Begin(own) => issuer = Some(own),
            PurgeRecord::Purge(purge) => purges.push(purge),
        });
        // A torn end was never acknowledged. After a loss, the old numbers must not be used again.
        let intact = issuer.filter(|_| matches!(ending, Ending::Clean | Ending::Torn));
        if intact.is_none() {
            lost()?;
        }
        let appender = intact.filter(|_| ending == Ending::Clean).and_then(|_| Appender::open(&path).ok());
        let (issuer, mut file) = (intact.unwrap_or_else(Issuer::random), PurgeFile { path, appender });
        if file.appender.is_none()
            && let Err(error) = file.rewrite(issuer, purges.clone())
        {
            tracing::warn!("cannot write {}: {error}", file.path.display());
        }
        let is_saved = file.appender.is_some();
        Ok(Self::new(file, issuer, purges, is_saved, tombstones, records))
    }

    pub fn new(
        file: impl LogFile + 'static,
        issuer: Issuer,
        purges: Vec<Purge>,
        is_saved: bool,
        tombstones: Arc<Tombstones>,
        records: IntGauge,
    ) -> Arc<Self> {
        let history = Mutex::new(History::new(issuer, purges, is_saved));
        let file = Arc::new(tokio::sync::Mutex::new(file));
        let log = Self { history, file, tombstones, records, grown: Notify::new() };
        let history = log.history.lock();
        log.take_effect(history.purges());
        drop(history);
        Arc::new(log)
    }

    /// Numbers new purges, makes them durable and applies them; or does none of these. Returns the last.
    ///
    /// A number that took effect and was then forgotten would be given out twice.
    pub(super) async fn issue(self: &Arc<Self>, targets: Vec<Target>, is_soft: bool) -> io::Result<Option<Purge>> {
        let (log, mut file) = (self.clone(), self.file.clone().lock_owned().await);
        task::blocking(move || {
            let new = log.history.lock().number(targets, is_soft, clock::unix_seconds());
            log.write(&mut *file, &new)?;
            let mut history = log.history.lock();
            history.add_saved(&new);
            log.take_effect(&new);
            Ok(new.last().cloned())
        })
        .await
    }

    /// Applies those of `purges` that continue what is known. A restart forgets them until they are saved.
    pub(super) async fn apply(self: &Arc<Self>, after: PurgeVector, purges: Vec<Purge>) {
        let log = self.clone();
        task::blocking(move || log.take_effect(log.history.lock().receive(&after, purges))).await;
    }

    /// Makes durable all that has taken effect.
    pub(super) async fn save(self: &Arc<Self>) -> io::Result<()> {
        let (log, mut file) = (self.clone(), self.file.clone().lock_owned().await);
        task::blocking(move || log.write(&mut *file, &[])).await
    }

    pub(super) async fn since(self: &Arc<Self>, after: PurgeVector) -> Vec<Purge> {
        let log = self.clone();
        task::blocking(move || log.history.lock().since(&after)).await
    }

    /// Blocks. Returns whether it compacted the history, which `prepare` must have made safe.
    pub(super) fn compact(&self, issued_before: u64, prepare: impl FnOnce() -> io::Result<()>) -> io::Result<bool> {
        let Some(count) = self.history.lock().due_for_compaction(issued_before) else { return Ok(false) };
        prepare()?;
        let mut history = self.history.lock();
        history.compact(count);
        self.tombstones.replace(history.purges());
        self.records.set(history.purges().len() as i64);
        Ok(true)
    }

    /// The history must be locked, which keeps each issuer's purges in order.
    fn take_effect(&self, added: &[Purge]) {
        if !added.is_empty() {
            self.tombstones.add(added);
            self.records.add(added.len() as i64);
            self.grown.notify_one();
        }
    }

    fn write(&self, file: &mut dyn LogFile, new: &[Purge]) -> io::Result<()> {
        let unsaved = self.history.lock().take_unsaved();
        let written = match unsaved {
            Save::Append(purges) if purges.is_empty() && new.is_empty() => Ok(()),
            Save::Append(purges) => file.append([&purges, new].concat()),
            Save::Rewrite(issuer, purges) => file.rewrite(issuer, [&purges, new].concat()),
        };
        written.inspect_err(|_| self.history.lock().lose_file())
    }
}
