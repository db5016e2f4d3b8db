//! One file for each chunk, named by its id and by nothing that a client chose.
//!
//! A file is written once, and is published by the index only when it is whole. It is not synced:
//! after a power cut its checksum decides.

use std::{
    fs::{self, File},
    io::{self, IoSlice, Write},
    path::PathBuf,
};

use bytes::Bytes;

use super::{Storage, Stored};
use crate::store::{StoreError, data_dir};

/// Few enough to cost a small zone little, and enough for a hundred million files on ext4.
const DIRECTORIES: u64 = 16;

/// A file's share of its directory's blocks.
const DIRECTORY_ENTRY: u64 = 64;

const SUFFIX: &str = ".chunk";

pub struct Disk {
    root: PathBuf,
    block: u64,
    lock: Option<File>,
}

impl Disk {
    pub fn open(root: PathBuf) -> Result<Self, StoreError> {
        let lock = match fs::create_dir_all(&root) {
            Ok(()) => Some(data_dir::lock(&root)?),
            Err(error) if matches!(error.kind(), io::ErrorKind::ReadOnlyFilesystem | io::ErrorKind::StorageFull) => {
                tracing::warn!("cannot create {}: {error}; serving without storing", root.display());
                None
            }
            Err(error) => return Err(StoreError::at(root)(error)),
        };
        // Network file systems report their transfer size here, which is no unit of allocation.
        let block = rustix::fs::statvfs(&root).map_or(0, |disk| disk.f_frsize).clamp(4096, 65_536);
        Ok(Self { root, block, lock })
    }

    fn directory(&self, id: u64) -> PathBuf {
        self.root.join(format!("{:x}", id % DIRECTORIES))
    }

    fn path(&self, id: u64) -> PathBuf {
        self.root.join(format!("{:x}/{id:016x}{SUFFIX}", id % DIRECTORIES))
    }
}

impl Storage for Disk {
    fn write(&self, id: u64, pieces: &[Bytes]) -> io::Result<()> {
        let path = self.path(id);
        let mut file = File::create_new(&path).or_else(|error| match error.kind() {
            io::ErrorKind::NotFound => fs::create_dir_all(self.directory(id)).and_then(|()| File::create_new(&path)),
            _ => Err(error),
        })?;
        write_all(&mut file, pieces).inspect_err(|_| drop(fs::remove_file(&path)))
    }

    fn open(&self, id: u64) -> io::Result<Stored> {
        File::open(self.path(id)).map(Stored::File)
    }

    fn remove(&self, id: u64) -> io::Result<()> {
        fs::remove_file(self.path(id))
    }

    fn ids(&self) -> Vec<u64> {
        let files = (0..DIRECTORIES).flat_map(|n| fs::read_dir(self.directory(n))).flatten().flatten();
        files
            .filter_map(|file| u64::from_str_radix(file.file_name().to_str()?.strip_suffix(SUFFIX)?, 16).ok())
            .collect()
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

fn write_all(file: &mut File, pieces: &[Bytes]) -> io::Result<()> {
    let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece)).collect();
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
