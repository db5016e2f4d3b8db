use std::{
    io::Write,
    num::NonZero,
    path::PathBuf,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use super::{Exit, admin::AdminFlags, print};
use crate::{
    clock::Pacer,
    object::{Bounds, Grid, Tiles},
    server::admin::{SeedOrder, Seeded},
    site::tiles::expiry::{Span, in_box},
    store::data_dir,
};

/// Finished blocks that may wait for an earlier one, for each job.
const REORDERING: usize = 16;
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// The pacer counts whole units, and a rate may be a fraction of a block.
const UNITS_PER_BLOCK: u64 = 1_000_000;

/// Render a tile layer ahead of its viewers, and put each block on all its owners
///
/// Blocks that the cluster has are not rendered again, so running it again resumes. It gives way to
/// clients' downloads, goes on past failures, lists them, and then exits with 3.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  ringside seed --site world --levels 0-12 --dry-run\n  \
    ringside seed --site world --bbox 5.9,45.8,10.5,47.8 --levels 0-14 --rate 5 --progress-file swiss.seed")]
pub struct Seed {
    /// The layer's name; not needed if there is only one
    #[arg(long)]
    site: Option<String>,
    /// One level, or FIRST-LAST
    #[arg(long, visible_alias = "level")]
    levels: Span<u8>,
    /// In the layer's units, or in degrees for Web Mercator [default: the whole layer]
    #[arg(long, value_name = "WEST,SOUTH,EAST,NORTH", allow_hyphen_values = true)]
    bbox: Option<Bounds>,
    /// The most requests to the source each second; a block is one [default: no limit]
    #[arg(long, value_parser = rate)]
    rate: Option<f64>,
    /// Blocks to work on at once
    #[arg(short, long, default_value = "2")]
    jobs: NonZero<u8>,
    /// Only count the tiles and blocks
    #[arg(long)]
    dry_run: bool,
    /// Remember here how far it got, so that a long seed resumes without looking at each block again
    #[arg(long, value_name = "FILE")]
    progress_file: Option<PathBuf>,
    #[command(flatten)]
    admin: AdminFlags,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|rate| (0.001..=1e6).contains(rate)).ok_or("expected a number from 0.001 to 1000000")
}

impl Seed {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let admin = &self.admin.connect()?;
        let query = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs(self.site.iter().map(|site| ("site", site)))
            .finish();
        let grid: Grid = admin.get(&format!("/api/v1/grid?{query}")).await?;
        let levels = in_box(&grid, self.bbox, Some(self.levels)).map_err(Exit::Usage)?;
        let total: u64 = levels.iter().map(|tiles| tiles.in_blocks(grid.metatile).count()).sum();
        if self.dry_run {
            return count(&levels, &grid, total);
        }

        let mut checkpoint =
            Checkpoint::load(self.progress_file, format!("{:?} {levels:?} {}", self.site, grid.metatile))?;
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} blocks, {msg}, {eta} left");
        let progress = ProgressBar::new(total).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let progress = progress.with_position(checkpoint.done);
        let pacer = &self.rate.map(|rate| Pacer::new((rate * UNITS_PER_BLOCK as f64) as u64));
        let (jobs, site) = (&tokio::sync::Semaphore::new(self.jobs.get().into()), &self.site);
        // A resumed seed runs at full speed through what the cluster has, and pays afterwards for a surprise.
        let is_rendering = &std::cell::Cell::new(true);
        let seed = |(level, row, column)| async move {
            let _job = jobs.acquire().await;
            let is_paced = is_rendering.get();
            if let Some(pacer) = pacer.as_ref().filter(|_| is_paced) {
                pacer.wait(UNITS_PER_BLOCK).await;
            }
            let result =
                admin.post::<Seeded>("/api/v1/seed", &SeedOrder { site: site.clone(), level, row, column }).await;
            let was_rendered = !matches!(result, Ok(Seeded { fetched: false }));
            is_rendering.set(was_rendered);
            if let Some(pacer) = pacer.as_ref().filter(|_| was_rendered && !is_paced) {
                pacer.wait(UNITS_PER_BLOCK).await;
            }
            ((level, row, column), result)
        };
        let blocks = blocks(&levels, grid.metatile).skip(checkpoint.done as usize);
        let mut results = stream::iter(blocks).map(seed).buffered(usize::from(self.jobs.get()) * REORDERING);

        let (mut fetched, mut failed) = (0, 0u64);
        while let Some(((level, row, column), result)) = results.next().await {
            match result {
                Ok(seeded) => fetched += u64::from(seeded.fetched),
                // A wrong secret or layer, or a node that is gone, would fail every block alike.
                Err(usage @ Exit::Usage(_)) => return Err(usage),
                Err(error) => {
                    admin.get::<Grid>(&format!("/api/v1/grid?{query}")).await?;
                    failed += 1;
                    progress.suspend(|| print(format_args!("failed: {level}/{column}/{row}: {error}\n")))?;
                }
            }
            if failed == 0 {
                checkpoint.advance()?;
            }
            progress.set_message(format!("level {level}"));
            progress.inc(1);
        }
        progress.finish_and_clear();
        print(format_args!("seeded {} of {total} blocks; {fetched} came from the source\n", total - failed))?;
        checkpoint.finish(failed == 0)?;
        if failed == 0 {
            Ok(())
        } else {
            Err(Exit::Partial(format!("{} failed; run it again to retry", counted(failed, "block"))))
        }
    }
}

/// One wanted tile of each block.
fn blocks(levels: &[Tiles], side: u32) -> impl Iterator<Item = (u8, u32, u32)> {
    levels.iter().flat_map(move |tiles| {
        let wanted = move |(row, column): (u32, u32)| {
            (tiles.level, tiles.rows.start.max(row * side), tiles.columns.start.max(column * side))
        };
        tiles.in_blocks(side).cells().map(wanted)
    })
}

fn count(levels: &[Tiles], grid: &Grid, blocks: u64) -> Result<(), Exit> {
    for tiles in levels {
        let (count, blocks) =
            (counted(tiles.count(), "tile"), counted(tiles.in_blocks(grid.metatile).count(), "block"));
        print(format_args!("level {:2}: {count} in {blocks}\n", tiles.level))?;
    }
    let tiles = levels.iter().map(Tiles::count).sum();
    print(format_args!("total: {} in {}\n", counted(tiles, "tile"), counted(blocks, "block")))
}

fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// How many blocks in a row have succeeded. The file is removed at the end, so that it cannot make
/// a later seed skip what has been expired since.
struct Checkpoint {
    file: Option<PathBuf>,
    /// A digest of the seed that the count belongs to.
    plan: String,
    done: u64,
    saved: Instant,
}

impl Checkpoint {
    fn load(file: Option<PathBuf>, plan: String) -> Result<Self, Exit> {
        let plan = format!("ringside seed {:.16} ", blake3::hash(plan.as_bytes()).to_hex());
        let mut checkpoint =
            Self { file: file.map(std::path::absolute).transpose()?, plan, done: 0, saved: Instant::now() };
        if let Some(file) = checkpoint.file.as_ref().filter(|file| file.exists()) {
            let done = super::read_text(file)?.trim().strip_prefix(&checkpoint.plan).and_then(|done| done.parse().ok());
            checkpoint.done =
                done.ok_or_else(|| Exit::Usage(format!("{}: it is not this seed's progress file", file.display())))?;
        }
        checkpoint.save().map(|()| checkpoint)
    }

    fn advance(&mut self) -> Result<(), Exit> {
        self.done += 1;
        if self.saved.elapsed() < SAVE_EVERY { Ok(()) } else { self.save() }
    }

    fn finish(&mut self, is_complete: bool) -> Result<(), Exit> {
        if is_complete { Ok(self.file.iter().try_for_each(std::fs::remove_file)?) } else { self.save() }
    }

    fn save(&mut self) -> Result<(), Exit> {
        self.saved = Instant::now();
        let Some(path) = &self.file else { return Ok(()) };
        data_dir::replace(path, |file| writeln!(file, "{}{}", self.plan, self.done))
            .map_err(|error| Exit::Failed(format!("{}: {error}", path.display())))
    }
}
