//! Checksummed records, of which the index files, the segments and the purge log are made.
//!
//! A record is its length, the length's complement and the payload's CRC-32, each a
//! little-endian `u32`, then the payload. The complement tells a damaged length from a torn end.

use std::{
    fs::{File, OpenOptions},
    io::{self, BufWriter, Read, Write},
    ops::Range,
    path::Path,
};

use super::data_dir;
use crate::format::{self, Decoded, Layout};

const HEADER: usize = 12;
const READ_LEN: u64 = 256 << 10;

/// How a file's records ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Clean,
    /// The last record is cut short, as after a crash.
    Torn,
    /// A record is wrong.
    Damaged,
    Missing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AtDamage {
    Stop,
    /// Looks for the next record. Only for files in which no outsider can place bytes that look like one.
    Skip,
}

/// Reads a file in which no record may be left out, so one that is not understood counts as damage.
pub fn read<R: Layout>(path: &Path, mut each: impl FnMut(R)) -> Ending {
    let mut is_understood = true;
    let ending = scan(path, AtDamage::Stop, |record, _| match record {
        Decoded::Understood(record) if is_understood => each(record),
        _ => is_understood = false,
    });
    if is_understood { ending } else { Ending::Damaged }
}

/// Reads the intact records, understood or not, each with its place in the file.
pub fn scan<R: Layout>(path: &Path, at_damage: AtDamage, each: impl FnMut(Decoded<R>, Range<u64>)) -> Ending {
    match File::open(path) {
        Ok(file) => scan_from(file, at_damage, each),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ending::Missing,
        Err(_) => Ending::Damaged,
    }
}

pub fn scan_from<R: Layout>(
    mut file: impl Read,
    at_damage: AtDamage,
    mut each: impl FnMut(Decoded<R>, Range<u64>),
) -> Ending {
    let (mut window, mut at, mut position) = (Vec::new(), 0, 0);
    let (mut ending, mut has_more) = (Ending::Clean, true);
    while has_more || at < window.len() {
        let len = match parse(&window[at..]) {
            Ok((record, len)) => {
                each(record, position..position + len as u64);
                len
            }
            Err(Ending::Torn) if has_more => {
                window.drain(..std::mem::take(&mut at));
                let Ok(read) = file.by_ref().take(READ_LEN).read_to_end(&mut window) else { return Ending::Damaged };
                has_more = read > 0;
                0
            }
            Err(fault) if at_damage == AtDamage::Stop => return fault,
            Err(fault) => {
                ending = if ending == Ending::Clean { fault } else { ending };
                1
            }
        };
        (at, position) = (at + len, position + len as u64);
    }
    ending
}

/// The record at the start of `bytes`, and its length.
pub fn parse<R: Layout>(bytes: &[u8]) -> Result<(Decoded<R>, usize), Ending> {
    let (header, rest) = bytes.split_first_chunk::<HEADER>().ok_or(Ending::Torn)?;
    let [length, complement, crc] = [0, 1, 2].map(|word| u32::from_le_bytes(header.as_chunks().0[word]));
    if length != !complement || length as usize > format::MAX_ENCODED {
        return Err(Ending::Damaged);
    }
    let payload = rest.get(..length as usize).ok_or(Ending::Torn)?;
    if crc32fast::hash(payload) != crc {
        return Err(Ending::Damaged);
    }
    Ok((format::decode_record(payload).map_err(|_| Ending::Damaged)?, HEADER + payload.len()))
}

pub struct Appender {
    file: BufWriter<File>,
    buffer: Vec<u8>,
}

impl Appender {
    /// Continues a file. Unless that ended [`Ending::Clean`], it can be read only with [`AtDamage::Skip`].
    pub fn open(path: &Path) -> io::Result<Self> {
        OpenOptions::new().append(true).open(path).map(Self::to)
    }

    pub fn to(file: File) -> Self {
        Self { file: BufWriter::with_capacity(64 << 10, file), buffer: Vec::new() }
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
    frame(record, buffer)?;
    file.write_all(buffer)
}

/// Replaces what `buffer` holds.
pub fn frame(record: &impl Layout, buffer: &mut Vec<u8>) -> io::Result<()> {
    buffer.clear();
    buffer.resize(HEADER, 0);
    format::encode_record(record, buffer);
    let (header, payload) = buffer.split_at_mut(HEADER);
    if payload.len() > format::MAX_ENCODED {
        return Err(io::Error::other("record too large"));
    }
    let length = payload.len() as u32;
    header.copy_from_slice([length, !length, crc32fast::hash(payload)].map(u32::to_le_bytes).as_flattened());
    Ok(())
}
