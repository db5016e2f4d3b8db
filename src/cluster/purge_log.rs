//! The durable record of every purge that this node has seen. Its methods block.

use std::{collections::HashSet, io, path::PathBuf, sync::Arc};

use parking_lot::Mutex;
use prometheus::IntGauge;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::{
    clock, codec,
    object::{Issuer, Purge, PurgeVector, Target},
    store::{
        Tombstones,
        records::{self, Appender, Ending},
    },
};

/// Beyond 100,000 purges of keys, or two million rectangles, the older half is compacted before its time.
const MAX_WEIGHT: usize = 100_000 * Target::KEY_WEIGHT;

#[derive(Serialize, Deserialize)]
enum Record {
    Begin(Issuer),
    Purge(Purge),
}

pub struct PurgeLog {
    path: PathBuf,
    issuer: Issuer,
    file: Mutex<File>,
    tombstones: Arc<Tombstones>,
    records: IntGauge,
    /// Signalled when there is space to free.
    pub(super) grown: Notify,
}

struct File {
    purges: Vec<Purge>,
    /// Absent while the file lacks something that `purges` has; a rewrite mends that.
    appender: Option<Appender>,
}

impl PurgeLog {
    /// Calls `lost` first if purges may have gone missing, as stored content cannot then be trusted.
    pub fn open(
        path: PathBuf,
        tombstones: Arc<Tombstones>,
        records: IntGauge,
        lost: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<Self> {
        let (mut issuer, mut purges) = (None, Vec::new());
        let ending = records::read(&path, |record| match record {
            Record::Begin(own) => issuer = Some(own),
            Record::Purge(purge) => purges.push(purge),
        });
        // A torn end was never acknowledged. After a loss, the old numbers must not be used again.
        let intact = issuer.filter(|_| matches!(ending, Ending::Clean | Ending::Torn));
        if intact.is_none() {
            lost()?;
        }
        tombstones.add(&purges);
        records.set(purges.len() as i64);
        let appender = intact.filter(|_| ending == Ending::Clean).and_then(|_| Appender::open(&path).ok());
        let issuer = intact.unwrap_or_else(|| Issuer(fastrand::u64(..).to_be_bytes()));
        let log = Self {
            path,
            issuer,
            file: Mutex::new(File { purges, appender }),
            tombstones,
            records,
            grown: Notify::new(),
        };
        if let Err(error) = log.save(&mut log.file.lock(), 0) {
            tracing::warn!("cannot write {}: {error}", log.path.display());
        }
        log.grown.notify_one();
        Ok(log)
    }

    /// Numbers new purges, makes them durable and applies them; or does none of these. Returns the last.
    pub fn issue(&self, targets: Vec<Target>) -> io::Result<Option<Purge>> {
        let mut file = self.file.lock();
        let (known, added) = (file.purges.len(), targets.len());
        let numbered = (self.tombstones.seen().get(self.issuer) + 1..).zip(targets);
        let issued = clock::unix_seconds();
        file.purges.extend(numbered.map(|(number, target)| Purge { issuer: self.issuer, number, issued, target }));
        self.save(&mut file, added).inspect_err(|_| file.purges.truncate(known))?;
        self.take_effect(&file, added);
        Ok(file.purges[known..].last().cloned())
    }

    /// Applies those of `purges` that continue what is known. They take effect even on an error,
    /// which says only that a restart may forget them.
    pub fn apply(&self, after: &PurgeVector, purges: Vec<Purge>) -> io::Result<()> {
        let mut file = self.file.lock();
        let (mut seen, known) = (self.tombstones.seen(), file.purges.len());
        for purge in purges {
            if (after.get(purge.issuer)..purge.number).contains(&seen.get(purge.issuer)) {
                seen.advance(purge.issuer, purge.number);
                file.purges.push(purge);
            }
        }
        let added = file.purges.len() - known;
        self.take_effect(&file, added);
        self.save(&mut file, added)
    }

    /// The first purges that follow `after`: as many as fit a frame.
    pub fn since(&self, after: &PurgeVector) -> Vec<Purge> {
        let mut encoded = Vec::new();
        let fits = |purge: &&Purge| {
            let room = encoded.len() < codec::MAX_ENCODED / 2;
            codec::encode_into(purge, &mut encoded);
            room
        };
        self.file
            .lock()
            .purges
            .iter()
            .filter(|purge| purge.number > after.get(purge.issuer))
            .take_while(fits)
            .cloned()
            .collect()
    }

    /// How many of the oldest purges to compact, if that would forget any detail.
    pub(super) fn due_for_compaction(&self, issued_before: u64) -> Option<usize> {
        let purges = &self.file.lock().purges;
        let expired = purges.iter().take_while(|purge| purge.issued < issued_before).count();
        let mut weight: usize = purges.iter().map(|purge| purge.target.weight()).sum();
        let allowed = if weight > MAX_WEIGHT { MAX_WEIGHT / 2 } else { weight };
        let in_excess = |purge: &&Purge| {
            let is_over = weight > allowed;
            weight -= purge.target.weight();
            is_over
        };
        let due = expired.max(purges.iter().take_while(in_excess).count());
        purges[..due].iter().any(|purge| !matches!(purge.target, Target::Space(_))).then_some(due)
    }

    /// Turns the oldest `count` purges into one for each issuer and key space, covering the whole
    /// space. Only a node that has not seen them loses content by that, provided that every stored
    /// metadata has been given the current purge vector first.
    pub(super) fn compact(&self, count: usize) -> io::Result<()> {
        let mut file = self.file.lock();
        let mut covered = HashSet::new();
        let newest_first = file.purges.drain(..count).rev();
        let newest = newest_first.filter(|purge| covered.insert((purge.issuer, purge.target.space().to_owned())));
        let widened: Vec<_> =
            newest.map(|purge| Purge { target: Target::Space(purge.target.space().to_owned()), ..purge }).collect();
        file.purges.splice(..0, widened.into_iter().rev());
        self.tombstones.replace(&file.purges);
        self.records.set(file.purges.len() as i64);
        file.appender = None;
        self.save(&mut file, 0)
    }

    fn take_effect(&self, file: &File, added: usize) {
        if added > 0 {
            self.tombstones.add(&file.purges[file.purges.len() - added..]);
            self.records.set(file.purges.len() as i64);
            self.grown.notify_one();
        }
    }

    /// Makes the last `added` purges durable, along with any that an earlier failure left out.
    fn save(&self, file: &mut File, added: usize) -> io::Result<()> {
        let records = |from: usize| file.purges[from..].iter().cloned().map(Record::Purge);
        let appender = match file.appender.take() {
            Some(appender) if added == 0 => appender,
            Some(mut appender) => {
                records(file.purges.len() - added).try_for_each(|record| appender.append(&record))?;
                appender.sync()?;
                appender
            }
            None => Appender::rewrite(&self.path, std::iter::once(Record::Begin(self.issuer)).chain(records(0)))?,
        };
        file.appender = Some(appender);
        Ok(())
    }
}
