//! A directory of chunk files and segments, named by their ids and by nothing that a client chose.
//!
//! No byte is ever overwritten, and the index names only what is whole. Nothing is synced: after a power cut the
//! checksums decide.

use std::{
    fs::{self, File, OpenOptions},
    io::{self, IoSlice, Write},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use quick_cache::sync::Cache;

use super::{Name, Storage, Stored, Wait};
use crate::{
    store::{StoreError, data_dir},
    system,
};

/// Few enough to cost a small zone little, and enough for a hundred million files on ext4.
const DIRECTORIES: u64 = 16;

/// A file's share of its directory's blocks.
const DIRECTORY_ENTRY: u64 = 64;

/// ext4 otherwise books room for a file block by block, which is a fifth of the write's cost. A shorter file gains nothing.
const MIN_PREALLOCATED: u64 = 512 << 10;

const CHUNK: &str = "chunk";
const SEGMENT: &str = "segment";

pub struct Disk {
    root: PathBuf,
    block: u64,
    lock: Option<File>,
    /// What it holds was neither locked nor counted at start, so it takes no writes until the next.
    is_left_out: bool,
    /// Those that were read lately.
    segments: Cache<u64, Arc<File>>,
    /// Those that were appended to last: the one for new records, and the one for moved ones.
    appending: parking_lot::Mutex<Vec<(u64, File)>>,
}

impl Disk {
    /// One that `is_optional` is returned even if it cannot be used now.
    pub fn open(root: PathBuf, is_optional: bool, open_segments: usize) -> Result<Self, StoreError> {
        use io::ErrorKind::{ReadOnlyFilesystem, StorageFull};
        let lock = match fs::create_dir_all(&root).map_err(StoreError::at(&root)).and_then(|()| data_dir::lock(&root)) {
            Ok(lock) => Some(lock),
            Err(StoreError::Io { error, .. })
                if is_optional || matches!(error.kind(), ReadOnlyFilesystem | StorageFull) =>
            {
                tracing::warn!("cannot use {}: {error}; serving without it", root.display());
                None
            }
            Err(error) => return Err(error),
        };
        // Network file systems report their transfer size here, which is no unit of allocation.
        let block = rustix::fs::statvfs(&root).map_or(0, |disk| disk.f_frsize).clamp(4096, 65_536);
        let is_left_out = is_optional && lock.is_none();
        Ok(Self {
            root,
            block,
            lock,
            is_left_out,
            segments: Cache::new(open_segments.max(4)),
            appending: Vec::new().into(),
        })
    }

    pub fn is_usable(&self) -> bool {
        self.lock.is_some()
    }

    fn create(&self, name: Name) -> io::Result<File> {
        if self.is_left_out { Err(io::Error::other("it was left out at start")) } else { create(&self.path(name)) }
    }

    fn path(&self, name: Name) -> PathBuf {
        let (id, suffix) = match name {
            Name::Chunk(id) => (id, CHUNK),
            Name::Segment(id) => (id, SEGMENT),
        };
        self.root.join(format!("{:x}/{id:016x}.{suffix}", id % DIRECTORIES))
    }
}

impl Storage for Disk {
    fn write(&self, chunk: u64, pieces: &[Bytes]) -> io::Result<u32> {
        let (name, len) = (Name::Chunk(chunk), pieces.iter().map(|piece| piece.len() as u64).sum());
        let file = self.create(name)?;
        if len >= MIN_PREALLOCATED {
            system::preallocate(&file, len);
        }
        write_all(&file, pieces).inspect_err(|_| drop(self.remove(name)))?;
        Ok(fingerprint(&file).unwrap_or(0))
    }

    fn open(&self, chunk: u64, wait: Wait) -> io::Result<Stored> {
        open(&self.path(Name::Chunk(chunk)), wait).map(Stored::File)
    }

    fn append(&self, segment: u64, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let (mut appending, name) = (self.appending.lock(), Name::Segment(segment));
        let file = match appending.iter().position(|(id, _)| *id == segment) {
            Some(at) => appending.remove(at).1,
            None if offset == 0 => self.create(name)?,
            None => OpenOptions::new().append(true).open(self.path(name))?,
        };
        write_all(&file, pieces)?;
        appending.truncate(1);
        appending.insert(0, (segment, file));
        Ok(())
    }

    fn read(&self, segment: u64, offset: u64, len: usize, wait: Wait) -> io::Result<Bytes> {
        let file = match self.segments.get(&segment) {
            Some(file) => file,
            None => {
                let file = Arc::new(open(&self.path(Name::Segment(segment)), wait)?);
                self.segments.insert(segment, file.clone());
                // It may have been deleted since, and an open file would keep its space.
                if rustix::fs::fstat(&file)?.st_nlink == 0 {
                    self.segments.remove(&segment);
                }
                file
            }
        };
        read_at(&file, offset, len, wait)
    }

    fn segment_len(&self, segment: u64) -> io::Result<u64> {
        Ok(fs::metadata(self.path(Name::Segment(segment)))?.len())
    }

    fn remove(&self, name: Name) -> io::Result<()> {
        let removed = fs::remove_file(self.path(name));
        if let Name::Segment(segment) = name {
            self.segments.remove(&segment);
            self.appending.lock().retain(|(id, _)| *id != segment);
        }
        removed
    }

    fn list(&self) -> Vec<Name> {
        let name = |file: fs::DirEntry| {
            let file = file.file_name();
            let (id, suffix) = file.to_str()?.split_once('.').filter(|(id, _)| id.len() == 16)?;
            let id = u64::from_str_radix(id, 16).ok()?;
            [(CHUNK, Name::Chunk(id)), (SEGMENT, Name::Segment(id))]
                .iter()
                .find(|kind| kind.0 == suffix)
                .map(|kind| kind.1)
        };
        let directories =
            (0..DIRECTORIES).filter(|_| !self.is_left_out).flat_map(|n| fs::read_dir(self.root.join(format!("{n:x}"))));
        directories.flat_map(|files| files.map_while(Result::ok)).filter_map(name).collect()
    }

    fn footprint(&self, len: u64) -> u64 {
        len.max(1).next_multiple_of(self.block) + DIRECTORY_ENTRY
    }

    fn overhead(&self) -> u64 {
        (DIRECTORIES + 1) * self.block
    }

    fn is_durable(&self) -> bool {
        true
    }

    fn close(&self) {
        let _ = self.lock.as_ref().map(File::unlock);
    }
}

fn create(path: &Path) -> io::Result<File> {
    File::create_new(path).or_else(|error| match (error.kind(), path.parent()) {
        (io::ErrorKind::NotFound, Some(directory)) => {
            fs::create_dir_all(directory).and_then(|()| File::create_new(path))
        }
        _ => Err(error),
    })
}

fn open(path: &Path, wait: Wait) -> io::Result<File> {
    match wait {
        Wait::Allowed => File::open(path),
        // Whatever the error was, the call that may wait will tell.
        Wait::Never => system::open_if_cached(path).ok_or_else(|| io::ErrorKind::WouldBlock.into()),
    }
}

/// Changes when anyone changes the file. Never zero.
pub fn fingerprint(file: &File) -> io::Result<u32> {
    let status = file.metadata()?;
    let facts = [status.len() as i64, status.nlink() as i64, status.ctime(), status.ctime_nsec(), status.mtime_nsec()];
    Ok(crc32fast::hash(facts.map(i64::to_le_bytes).as_flattened()).max(1))
}

pub fn read_at(file: &File, offset: u64, len: usize, wait: Wait) -> io::Result<Bytes> {
    match wait {
        Wait::Allowed => {
            let mut bytes = vec![0; len];
            file.read_exact_at(&mut bytes, offset).map(|()| bytes.into())
        }
        Wait::Never => Ok(system::read_if_cached(file, offset, len).ok_or(io::ErrorKind::WouldBlock)?.into()),
    }
}

fn write_all(mut file: &File, pieces: &[Bytes]) -> io::Result<()> {
    let mut slices: smallvec::SmallVec<[_; 2]> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match file.write_vectored(rest) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut rest, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_gives_the_fingerprint_that_a_reader_finds() {
        let directory = tempfile::tempdir().unwrap();
        let disk = Disk::open(directory.path().into(), false, 4).unwrap();
        for len in [1, MIN_PREALLOCATED - 1, MIN_PREALLOCATED + 1] {
            let written = disk.write(len, &[vec![7; len as usize].into()]).unwrap();
            let file = File::open(disk.path(Name::Chunk(len))).unwrap();
            assert_eq!((fingerprint(&file).unwrap(), file.metadata().unwrap().len()), (written, len));
        }
    }
}
