//! Cuts a rendered block into its tiles. Blocks.

use std::io::Cursor;

use bytes::Bytes;
use image::{
    DynamicImage, ImageReader, ImageResult, Rgb, RgbImage, Rgba,
    codecs::{
        jpeg::JpegEncoder,
        png::{CompressionType, FilterType, PngEncoder},
    },
};

use crate::{
    config::TileFormat,
    object::{Canvas, Grid, Tiles},
};

/// High, since a JPEG block has lost some detail once already.
const JPEG_QUALITY: u8 = 90;

/// The tiles in reading order. The picture must be of the canvas's size.
pub fn cut(picture: &[u8], canvas: &Canvas, block: &Tiles, grid: &Grid, format: TileFormat) -> ImageResult<Vec<Bytes>> {
    let picture = ImageReader::new(Cursor::new(picture)).with_guessed_format()?.decode()?;
    let tile = |(row, column): (u32, u32)| {
        let x = canvas.left + (column - block.columns.start) * grid.tile_width;
        let y = canvas.top + (row - block.rows.start) * grid.tile_height;
        encode(picture.crop_imm(x, y, grid.tile_width, grid.tile_height), format)
    };
    block.cells().map(tile).collect()
}

fn encode(tile: DynamicImage, format: TileFormat) -> ImageResult<Bytes> {
    let is_opaque = || tile.as_rgba8().is_some_and(|pixels| pixels.pixels().all(|pixel| pixel[3] == u8::MAX));
    let tile = match format {
        TileFormat::Jpeg if tile.color().has_alpha() => on_white(tile).into(),
        _ if format == TileFormat::Jpeg || is_opaque() => tile.into_rgb8().into(),
        _ => tile,
    };
    let mut bytes = Vec::new();
    match format {
        TileFormat::Jpeg => tile.write_with_encoder(JpegEncoder::new_with_quality(&mut bytes, JPEG_QUALITY))?,
        // A tile is encoded once and sent many times.
        _ => tile.write_with_encoder(PngEncoder::new_with_quality(
            &mut bytes,
            CompressionType::Default,
            FilterType::Adaptive,
        ))?,
    }
    Ok(bytes.into())
}

/// As a WMS draws what is not transparent.
fn on_white(tile: DynamicImage) -> RgbImage {
    let tile = tile.into_rgba8();
    RgbImage::from_fn(tile.width(), tile.height(), |x, y| {
        let Rgba([colour @ .., alpha]) = *tile.get_pixel(x, y);
        Rgb(colour.map(|value| u8::MAX - (u16::from(u8::MAX - value) * u16::from(alpha) / 255) as u8))
    })
}
