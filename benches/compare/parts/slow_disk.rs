//! Hits on a hot object while eight viewers read videos that only a slow disk has.
//!
//! It needs root and version 1 of the blkio cgroup, which slows the disk for the servers alone.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use rustix::fs::{Advice, fadvise, major, minor};

use crate::{
    fetch::{self, Fetch},
    report::{self, Target},
    servers::{Rig, Server},
    sized,
    support::{Result, http::Connection, measure::family},
};

const BLKIO: &str = "/sys/fs/cgroup/blkio";
const BYTES_PER_SECOND: u64 = 20_000_000;
const VIEWERS: usize = 8;
const VIEWED: usize = 16 << 20;
const PAUSE: Duration = Duration::from_millis(10);
const TARGET_MS: f64 = 20.0;

struct Throttle(PathBuf);

impl Throttle {
    fn of_disk_under(directory: &Path) -> Result<Self> {
        let (group, device) =
            (Path::new(BLKIO).join(format!("ringside-{}", std::process::id())), fs::metadata(directory)?.dev());
        fs::create_dir(&group)?;
        let throttle = Self(group);
        let limit = format!("{}:{} {BYTES_PER_SECOND}", major(device), minor(device));
        Ok(fs::write(throttle.0.join("blkio.throttle.read_bps_device"), limit).map(|()| throttle)?)
    }

    fn hold(&self, server: &Server) -> Result {
        Ok(family(server.process.id())?.try_for_each(|pid| fs::write(self.0.join("cgroup.procs"), pid.to_string()))?)
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        for pid in fs::read_to_string(self.0.join("cgroup.procs")).unwrap_or_default().lines() {
            let _ = fs::write(Path::new(BLKIO).join("cgroup.procs"), pid);
        }
        let _ = fs::remove_dir(&self.0);
    }
}

pub fn run() -> Result {
    let (rounds, rig) = (sized(3, 1), Rig::with_nginx_settings("aio threads;", None)?);
    let throttle = match Throttle::of_disk_under(rig.directory()) {
        Ok(throttle) => throttle,
        Err(error) => {
            eprintln!("`slow-disk` is left out, as no disk can be slowed under {BLKIO}: {error}");
            return Ok(());
        }
    };
    let hot = Fetch::whole("/clip/0".into());
    let videos: Vec<_> =
        (0..VIEWERS).map(|number| Fetch { path: format!("/video/{number}"), range: Some(0..VIEWED) }).collect();
    rig.warm(&videos)?;
    rig.warm(std::slice::from_ref(&hot))?;
    let latencies = report::rounds(rounds, &rig.servers, |server, _| {
        throttle.hold(server)?;
        forget(&server.store)?;
        thread::sleep(Duration::from_secs(1));
        let mut client = Connection::open(server.address)?;
        hot.check(&mut client)?;
        thread::scope(|scope| {
            let (began, mut millis) = (Instant::now(), Vec::new());
            let viewers =
                scope.spawn(|| fetch::check_all(server.address, &videos, VIEWERS).map_err(|error| error.to_string()));
            while !viewers.is_finished() {
                let asked = Instant::now();
                hot.check(&mut client)?;
                millis.push(asked.elapsed().as_secs_f64() * 1e3);
                thread::sleep(PAUSE);
            }
            viewers.join().expect("the viewers only return errors")?;
            if began.elapsed().as_secs_f64() < (VIEWERS * VIEWED) as f64 / BYTES_PER_SECOND as f64 / 2.0 {
                return Err("the videos did not come from the slow disk".into());
            }
            millis.sort_by(f64::total_cmp);
            Ok(millis[millis.len() * 95 / 100])
        })
    })?;
    let title = "`slow-disk`: 95th percentile of hot hits, ms; the ratio is to 20 ms";
    report::begin(&report::title(title, rounds), &rig.names());
    let cells = latencies.iter().map(|figures| figures.cell(1));
    report::row("eight viewers on a disk of 20 MB/s", cells, latencies[0].median() / TARGET_MS, Target::AtMost(1.0));
    Ok(())
}

/// Drops every file under `path` from the page cache.
fn forget(path: &Path) -> Result {
    match fs::read_dir(path) {
        Ok(mut entries) => entries.try_for_each(|entry| forget(&entry?.path())),
        Err(_) => Ok(fadvise(fs::File::open(path)?, 0, None, Advice::DontNeed)?),
    }
}
