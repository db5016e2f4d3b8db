//! The layout of a PMTiles archive, version 3. Nothing here waits, and every size has a limit.

use std::{io::Read, ops::Range};

use crate::{config::TileFormat, object::Bounds};

/// The header and the root directory lie within these first bytes.
pub const START_LEN: u64 = 16_384;
pub const HEADER_LEN: usize = 127;

/// For a directory and for the metadata, as stored and as unpacked.
pub const MAX_SECTION: u64 = 4 << 20;

/// The root, and leaves below it.
pub const MAX_DEPTH: usize = 4;

/// What is wrong with an archive.
pub type Flaw = &'static str;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    None,
    Gzip,
    Brotli,
}

#[derive(Debug)]
pub struct Header {
    pub root: Range<u64>,
    pub metadata: Range<u64>,
    leaves: Range<u64>,
    tiles: Range<u64>,
    pub inner_compression: Compression,
    pub tile_compression: Compression,
    pub format: TileFormat,
    pub levels: [u8; 2],
    /// In degrees.
    pub bounds: Bounds,
    /// Longitude, latitude and level.
    pub center: (f64, f64, u8),
}

#[derive(Clone, Copy, Default)]
struct Entry {
    id: u64,
    offset: u64,
    length: u32,
    /// How many tiles from `id` on have these bytes; zero if they are a leaf directory.
    run: u32,
}

pub struct Directory(Box<[Entry]>);

#[derive(Debug, PartialEq, Eq)]
pub enum Found {
    Tile(Range<u64>),
    Leaf(Range<u64>),
    Nothing,
}

impl Header {
    pub fn parse(start: &[u8]) -> Result<Self, Flaw> {
        let bytes = start.first_chunk::<HEADER_LEN>().filter(|bytes| bytes.starts_with(b"PMTiles"));
        let bytes = bytes.ok_or("it does not begin as a PMTiles archive does")?;
        if bytes[7] != 3 {
            return Err("only version 3 of PMTiles can be read");
        }
        let section = |at: usize| {
            let [offset, length] =
                [at, at + 8].map(|at| u64::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte])));
            Ok::<_, Flaw>(offset..offset.checked_add(length).ok_or("a section has no end")?)
        };
        let degrees = |at: usize| f64::from(i32::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]))) / 1e7;
        let compression = |code| match code {
            0 | 1 => Ok(Compression::None),
            2 => Ok(Compression::Gzip),
            3 => Ok(Compression::Brotli),
            _ => Err("only gzip and brotli can be unpacked"),
        };
        let formats = [TileFormat::Pbf, TileFormat::Png, TileFormat::Jpeg, TileFormat::Webp];
        let format =
            formats.get(usize::from(bytes[99]).wrapping_sub(1)).ok_or("its tiles are not MVT, PNG, JPEG or WebP")?;
        Ok(Self {
            root: section(8)?,
            metadata: section(24)?,
            leaves: section(40)?,
            tiles: section(56)?,
            inner_compression: compression(bytes[97])?,
            tile_compression: compression(bytes[98])?,
            format: *format,
            levels: [bytes[100], bytes[101]],
            bounds: Bounds([102, 106, 110, 114].map(degrees)),
            center: (degrees(119), degrees(123), bytes[118]),
        })
    }

    pub fn find(&self, directory: &Directory, id: u64) -> Result<Found, Flaw> {
        let before = directory.0.partition_point(|entry| entry.id <= id);
        let Some(entry) = before.checked_sub(1).map(|at| directory.0[at]) else { return Ok(Found::Nothing) };
        let within = |section: &Range<u64>| {
            let start = section.start.checked_add(entry.offset);
            let range = start.and_then(|start| Some(start..start.checked_add(entry.length.into())?));
            range.filter(|range| range.end <= section.end).ok_or("a directory points outside its section")
        };
        Ok(match entry.run {
            0 => Found::Leaf(within(&self.leaves)?),
            run if id - entry.id < run.into() => Found::Tile(within(&self.tiles)?),
            _ => Found::Nothing,
        })
    }
}

impl Compression {
    pub fn unpack(self, bytes: &[u8], limit: u64) -> Result<Vec<u8>, Flaw> {
        let reader: Box<dyn Read> = match self {
            Self::None => Box::new(bytes),
            Self::Gzip => Box::new(flate2::read::GzDecoder::new(bytes)),
            Self::Brotli => Box::new(brotli::Decompressor::new(bytes, 4096)),
        };
        let mut plain = Vec::new();
        match reader.take(limit + 1).read_to_end(&mut plain) {
            Ok(len) if len as u64 <= limit => Ok(plain),
            Ok(_) => Err("a part of it unpacks to too much"),
            Err(_) => Err("a part of it cannot be unpacked"),
        }
    }
}

impl Directory {
    /// A count, and then four columns of varints: steps between ids, runs, lengths and offsets.
    pub fn parse(mut bytes: &[u8]) -> Result<Self, Flaw> {
        const DAMAGED: Flaw = "a directory is damaged";
        let most = bytes.len() as u64 / 4;
        let mut next = || prost::encoding::decode_varint(&mut bytes).map_err(|_| DAMAGED);
        let mut entries = vec![Entry::default(); Some(next()?).filter(|&count| count <= most).ok_or(DAMAGED)? as usize];
        let mut id = 0u64;
        for entry in &mut entries {
            id = id.checked_add(next()?).ok_or(DAMAGED)?;
            entry.id = id;
        }
        for entry in &mut entries {
            entry.run = next()?.try_into().map_err(|_| DAMAGED)?;
        }
        for entry in &mut entries {
            entry.length = next()?.try_into().map_err(|_| DAMAGED)?;
        }
        // Zero stands for the end of the entry before.
        let mut end = None;
        for entry in &mut entries {
            entry.offset = next()?.checked_sub(1).or(end).ok_or(DAMAGED)?;
            end = entry.offset.checked_add(entry.length.into());
        }
        Ok(Self(entries.into()))
    }

    pub fn size(&self) -> u64 {
        size_of_val(&*self.0) as u64
    }
}

/// A tile's place along the Hilbert curves of all the levels. `level` is at most 30.
pub fn tile_id(level: u8, row: u32, column: u32) -> u64 {
    let (mut x, mut y, mut id) = (column, row, ((1u64 << (2 * level)) - 1) / 3);
    for side in (0..level).rev().map(|bit| 1u32 << bit) {
        let (is_east, is_south) = (x & side != 0, y & side != 0);
        id += u64::from(side).pow(2) * ((3 * u64::from(is_east)) ^ u64::from(is_south));
        // Each quarter holds the same curve, turned so that it joins the next.
        (x, y) = match (is_east, is_south) {
            (_, true) => (x, y),
            (false, false) => (y, x),
            (true, false) => (!y, !x),
        };
    }
    id
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tile_ids_are_those_of_the_specification() {
        for ([level, column, row], id) in [
            ([0, 0, 0], 0),
            ([1, 0, 0], 1),
            ([1, 0, 1], 2),
            ([1, 1, 1], 3),
            ([1, 1, 0], 4),
            ([2, 0, 0], 5),
            ([12, 3423, 1763], 19_078_479),
        ] {
            assert_eq!(tile_id(level as u8, row, column), id);
        }
    }
}
