//! An import's progress and its result.

use std::time::{Duration, Instant};

use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

use crate::cli::{Exit, admin::printable, print, remark};

/// How often progress is written as a line, where there is no terminal to draw a bar on.
const LINE_INTERVAL: Duration = Duration::from_secs(5);

pub struct Tally {
    /// Objects that the store had already.
    pub present: usize,
    imported: usize,
    imported_bytes: u64,
    skipped: usize,
    files_done: usize,
    files: usize,
    bar: ProgressBar,
    next_line: Instant,
}

impl Default for Tally {
    fn default() -> Self {
        let (bar, next_line) = (ProgressBar::hidden(), Instant::now());
        Self { present: 0, imported: 0, imported_bytes: 0, skipped: 0, files_done: 0, files: 0, bar, next_line }
    }
}

impl Tally {
    pub fn begin(&mut self, files: usize, bytes: u64) {
        let style = ProgressStyle::with_template("{wide_bar} {msg}, {bytes}/{total_bytes}, {eta} left")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        (self.files, self.bar) = (files, ProgressBar::new(bytes).with_style(style));
        self.show();
    }

    pub fn imported(&mut self, bytes: u64) {
        self.imported += 1;
        self.imported_bytes += bytes;
    }

    pub fn skipped(&mut self, name: &str, reason: &str) -> Result<(), Exit> {
        self.skipped += 1;
        self.bar.suspend(|| print(format_args!("skipped {}: {}\n", printable(name), printable(reason))))
    }

    pub fn advance(&mut self, bytes: u64) {
        self.files_done += 1;
        self.bar.inc(bytes);
        self.show();
    }

    fn show(&mut self) {
        let files = format!("{}/{} files", self.files_done, self.files);
        if self.bar.is_hidden() && (Instant::now() >= self.next_line || self.files_done == self.files) {
            let (done, all) = (HumanBytes(self.bar.position()), HumanBytes(self.bar.length().unwrap_or(0)));
            remark(format_args!("{files}, {done}/{all}"));
            self.next_line = Instant::now() + LINE_INTERVAL;
        }
        self.bar.set_message(files);
    }

    pub fn finish(self) -> Result<(), Exit> {
        let Self { present, imported, skipped, .. } = self;
        self.bar.finish_and_clear();
        let bytes = HumanBytes(self.imported_bytes);
        print(format_args!("imported {imported} ({bytes}), already present {present}, skipped {skipped}\n"))?;
        if skipped == 0 { Ok(()) } else { Err(Exit::Partial(format!("{skipped} could not be imported"))) }
    }
}
