//! Append-only files of checksummed records: the index journals and the purge log.
//!
//! A record is its length, the length's complement and the payload's CRC-32, each a
//! little-endian `u32`, then the payload. The complement tells a damaged length from a torn end.

use std::{
    fs::{File, OpenOptions},
    io::{self, BufReader, BufWriter, Read, Write},
    path::Path,
};

use super::data_dir;
use crate::format::{self, Decoded, Layout};

const HEADER: usize = 12;

/// How a file's records ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Clean,
    /// The last record is cut short, as after a crash.
    Torn,
    /// A record is wrong, and whatever followed it is lost.
    Damaged,
    Missing,
}

/// Reads a file in which no record may be left out, so one that is not understood counts as damage.
pub fn read<R: Layout>(path: &Path, mut each: impl FnMut(R)) -> Ending {
    let mut is_understood = true;
    let ending = scan(path, |record| match record {
        Decoded::Understood(record) if is_understood => each(record),
        _ => is_understood = false,
    });
    if is_understood { ending } else { Ending::Damaged }
}

/// Reads every intact record, understood or not.
pub fn scan<R: Layout>(path: &Path, mut each: impl FnMut(Decoded<R>)) -> Ending {
    let mut file = match File::open(path) {
        Ok(file) => BufReader::with_capacity(1 << 16, file),
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ending::Missing,
        Err(_) => return Ending::Damaged,
    };
    let mut buffer = Vec::new();
    loop {
        match read_one(&mut file, &mut buffer) {
            Ok(record) => each(record),
            Err(ending) => return ending,
        }
    }
}

fn read_one<R: Layout>(file: &mut BufReader<File>, buffer: &mut Vec<u8>) -> Result<Decoded<R>, Ending> {
    if io::BufRead::fill_buf(file).map_err(|_| Ending::Damaged)?.is_empty() {
        return Err(Ending::Clean);
    }
    let failed = |error: io::Error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Ending::Torn,
        _ => Ending::Damaged,
    };
    let mut header = [[0; 4]; 3];
    file.read_exact(header.as_flattened_mut()).map_err(failed)?;
    let [length, complement, crc] = header.map(u32::from_le_bytes);
    if length != !complement || length as usize > format::MAX_ENCODED {
        return Err(Ending::Damaged);
    }
    buffer.resize(length as usize, 0);
    file.read_exact(buffer).map_err(failed)?;
    if crc32fast::hash(buffer) != crc {
        return Err(Ending::Damaged);
    }
    format::decode_record(buffer).map_err(|_| Ending::Damaged)
}

pub struct Appender {
    file: BufWriter<File>,
    buffer: Vec<u8>,
}

impl Appender {
    /// Continues a file that ended [`Ending::Clean`].
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { file: BufWriter::new(OpenOptions::new().append(true).open(path)?), buffer: Vec::new() })
    }

    /// Replaces the file with `records`, whole or not at all, and continues it.
    pub fn rewrite<R: Layout>(path: &Path, records: impl IntoIterator<Item = R>) -> io::Result<Self> {
        let mut buffer = Vec::new();
        data_dir::replace(path, |file| records.into_iter().try_for_each(|record| write(file, &mut buffer, &record)))?;
        Self::open(path)
    }

    pub fn append(&mut self, record: &impl Layout) -> io::Result<()> {
        write(&mut self.file, &mut self.buffer, record)
    }

    /// Makes what was appended survive the death of the process.
    pub fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    /// Makes what was appended survive the death of the machine.
    pub fn sync(&mut self) -> io::Result<()> {
        self.file.flush()?;
        self.file.get_ref().sync_data()
    }
}

fn write(file: &mut impl Write, buffer: &mut Vec<u8>, record: &impl Layout) -> io::Result<()> {
    buffer.clear();
    buffer.resize(HEADER, 0);
    format::encode_record(record, buffer);
    let (header, payload) = buffer.split_at_mut(HEADER);
    if payload.len() > format::MAX_ENCODED {
        return Err(io::Error::other("record too large"));
    }
    let length = payload.len() as u32;
    header.copy_from_slice([length, !length, crc32fast::hash(payload)].map(u32::to_le_bytes).as_flattened());
    file.write_all(buffer)
}
