//! Notices that the config, or a file that it names, has changed.
//!
//! The files are looked at in turn and not subscribed to: Kubernetes swaps a link to a whole directory, editors
//! rename, and network file systems send no events.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

pub const INTERVAL: Duration = Duration::from_secs(1);

/// A file's device, inode, length, and the time of its last change.
type Stamp = (u64, u64, u64, i64, i64);

#[derive(Default)]
pub struct Watch {
    /// As each was when it was last read.
    files: Vec<(PathBuf, Option<Stamp>)>,
    last_look: Vec<Option<Stamp>>,
}

impl Watch {
    /// Watches just these from now on. One that was watched before counts as read when `earlier` was made.
    pub fn of(files: impl IntoIterator<Item = PathBuf>, earlier: &Self) -> Self {
        let known = |file: &PathBuf| earlier.files.iter().find(|(known, _)| known == file).map(|(_, stamp)| *stamp);
        let stamped = |file: PathBuf| (file.clone(), known(&file).unwrap_or_else(|| stamp(&file)));
        Self { files: files.into_iter().map(stamped).collect(), last_look: Vec::new() }
    }

    /// Call it before the files are read again, so that no change is missed.
    pub fn restamp(&mut self) {
        self.files.iter_mut().for_each(|(file, read)| *read = stamp(file));
    }

    /// Whether a file differs from what was read. `None` while any is still changing, so that a file that is half
    /// written, or a certificate that has yet to get its key, is not taken.
    pub fn has_changed(&mut self) -> Option<bool> {
        let look: Vec<_> = self.files.iter().map(|(file, _)| stamp(file)).collect();
        let differs = self.files.iter().zip(&look).any(|((_, read), now)| now.is_some() && now != read);
        (std::mem::replace(&mut self.last_look, look) == self.last_look).then_some(differs)
    }
}

/// `None` for what cannot be read a second time: a pipe, or a file that is gone or out of this user's reach.
fn stamp(file: &Path) -> Option<Stamp> {
    let found = file.metadata().ok().filter(std::fs::Metadata::is_file)?;
    Some((found.dev(), found.ino(), found.len(), found.ctime(), found.ctime_nsec()))
}
