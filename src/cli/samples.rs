//! What the demo serves when it is given no directory.

use std::{fs, io, path::Path};

/// A test pattern, made with FFmpeg's `testsrc2` source.
const CLIP: &[u8] = include_bytes!("samples/clip.mp4");
const POSTER: &[u8] = include_bytes!("samples/poster.jpg");

/// Large enough to span many chunks.
const LARGE_LINES: u32 = 2 << 20;

pub fn write(directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    fs::write(directory.join("clip.mp4"), CLIP)?;
    fs::write(directory.join("poster.jpg"), POSTER)?;
    // Each line holds its own offset, so any range shows where it came from.
    let large: String = (0..LARGE_LINES).map(|line| format!("{:015}\n", line * 16)).collect();
    fs::write(directory.join("large.txt"), large)
}
