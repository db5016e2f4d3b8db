//! The data directory: its lock, its format version and its small files.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, BufWriter, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use super::StoreError;

pub const FORMAT: u64 = 2;

/// Held for as long as the node runs.
pub struct DataDir {
    path: PathBuf,
    lock: File,
    /// Until it is, the first release may open it again, and must find nothing of format 2.
    pub(super) is_marked: bool,
}

impl DataDir {
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        fs::create_dir_all(path).map_err(StoreError::at(path))?;
        let mut dir = Self { path: path.to_owned(), lock: lock(path)?, is_marked: true };
        let marker = dir.file("format");
        let mark = || replace(&marker, |file| writeln!(file, "{FORMAT}"));
        match fs::read_to_string(&marker).ok().and_then(|text| text.trim().parse().ok()) {
            Some(FORMAT) => {}
            Some(found) if found > FORMAT => return Err(StoreError::NewerFormat { path: dir.path, found }),
            // Overwriting the digit takes no room. A read-only disk still serves, and is marked at a later start.
            Some(1) => {
                let file = OpenOptions::new().write(true).open(&marker);
                let marked = file.and_then(|mut file| writeln!(file, "{FORMAT}").and_then(|()| file.sync_all()));
                dir.is_marked =
                    marked.inspect_err(|error| tracing::warn!("cannot write {}: {error}", marker.display())).is_ok();
            }
            _ => mark().map_err(StoreError::at(&marker))?,
        }
        Ok(dir)
    }

    /// Frees the directory for another node, even if parts of this one are still being dropped.
    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// Reads a file that the node keeps for itself, or makes it anew if `parse` cannot use it.
    pub fn read_or_create<T>(
        &self,
        name: &str,
        parse: impl Fn(&str) -> Option<T>,
        generate: impl FnOnce() -> io::Result<String>,
    ) -> Result<T, StoreError> {
        let path = self.file(name);
        match crate::text::read(&path).map(|text| parse(&text)) {
            Ok(Some(value)) => return Ok(value),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) if error.kind() != io::ErrorKind::InvalidData => return Err(StoreError::at(path)(error)),
            _ => tracing::warn!("{} is damaged; making a new one", path.display()),
        }
        let created = generate().and_then(|text| {
            replace(&path, |file| file.write_all(text.as_bytes()))?;
            parse(&text).ok_or_else(|| io::ErrorKind::InvalidData.into())
        });
        created.map_err(StoreError::at(path))
    }
}

/// Locks the directory itself, which works on a read-only disk and leaves no file behind.
pub fn lock(directory: &Path) -> Result<File, StoreError> {
    let handle = File::open(directory).map_err(StoreError::at(directory))?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::WouldBlock) => Err(StoreError::InUse(directory.to_owned())),
        Err(TryLockError::Error(error)) => Err(StoreError::at(directory)(error)),
    }
}

/// Replaces a file whole and durably, or not at all. Only its owner may read it.
pub fn replace(path: &Path, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> io::Result<()> {
    let (draft, file) = Draft::begin(path)?;
    let mut file = BufWriter::new(file);
    write(&mut file).and_then(|()| file.flush()).and_then(|()| file.get_ref().sync_all())?;
    draft.publish()
}

/// A file that is to take another's place. It is deleted unless it does.
pub struct Draft {
    path: PathBuf,
    target: PathBuf,
}

impl Draft {
    pub fn begin(target: &Path) -> io::Result<(Self, File)> {
        fs::create_dir_all(target.parent().unwrap_or(target))?;
        let path = target.with_added_extension("new");
        let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&path)?;
        Ok((Self { path, target: target.to_owned() }, file))
    }

    /// Its file must have been synced.
    pub fn publish(self) -> io::Result<()> {
        fs::rename(&self.path, &self.target)?;
        File::open(self.target.parent().unwrap_or(&self.target))?.sync_all()
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}
