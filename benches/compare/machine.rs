//! Cores, descriptors and disk, and waiting for work in the background to end.

use std::{
    fs,
    io::Write,
    path::Path,
    process::{self, Command},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::support::{
    Result,
    measure::{family_cpu, status_field},
    process::{Process, find_program},
};

const TIMEOUT: Duration = Duration::from_secs(60);

/// Longer than a node leaves its journal unflushed.
const QUIET: Duration = Duration::from_millis(300);

/// Servers that use less CPU than this in that time are idle. Six nodes take up to 10 ms for their PINGs.
const IDLE_CPU: Duration = Duration::from_millis(15);

/// Sets a core aside for servers. Until this is dropped, this thread and all that it starts keep to another.
pub struct ServerCore {
    pub number: usize,
    allowed: String,
}

impl ServerCore {
    pub fn reserve() -> Result<Self> {
        let allowed = status_field(process::id(), "Cpus_allowed_list")?;
        let [first, .., last] = allowed.split([',', '-']).collect::<Vec<_>>()[..] else {
            return Err("two cores are needed: one for the server and one for its clients".into());
        };
        keep_to(last)?;
        Ok(Self { number: first.parse()?, allowed })
    }
}

impl Drop for ServerCore {
    fn drop(&mut self) {
        if let Err(error) = keep_to(&self.allowed) {
            eprintln!("{error}");
        }
    }
}

fn keep_to(cores: &str) -> Result {
    let mut command = Command::new(find_program("taskset", "util-linux")?);
    let output = command.args(["--cpu-list", "--pid", cores, &process::id().to_string()]).output()?;
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into()) }
}

pub fn descriptor_limit() -> u64 {
    getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX).min(1 << 20)
}

/// The servers and the load generators inherit it.
pub fn raise_descriptor_limit() -> Result {
    Ok(setrlimit(Resource::Nofile, Rlimit { current: Some(descriptor_limit()), ..getrlimit(Resource::Nofile) })?)
}

pub fn wait_until(what: &str, mut is_so: impl FnMut() -> Result<bool>) -> Result {
    let began = Instant::now();
    while !is_so()? {
        if began.elapsed() > TIMEOUT {
            return Err(format!("gave up waiting until {what}").into());
        }
        thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}

/// Waits until servers have written and copied what they had queued.
pub fn await_idle(servers: &[&Process]) -> Result {
    cpu_once_idle(servers).map(drop)
}

/// The CPU that servers had used when they fell idle, without the wait that it takes to be sure of that.
pub fn cpu_once_idle(servers: &[&Process]) -> Result<Duration> {
    let mut used = Duration::ZERO;
    wait_until("the servers are idle", || {
        used = cpu_of(servers)?;
        thread::sleep(QUIET);
        Ok(cpu_of(servers)? < used + IDLE_CPU)
    })?;
    Ok(used)
}

pub fn cpu_of(servers: &[&Process]) -> Result<Duration> {
    servers.iter().map(|server| family_cpu(server.id())).sum()
}

/// Writes `bytes` to a file and deletes it, so that the pages which the next writes take have been used before.
///
/// A virtual machine hands its free memory back, and the first use of each page then costs several times the write.
pub fn touch_free_memory(directory: &Path, bytes: usize) -> Result {
    let (mut file, block) = (tempfile::tempfile_in(directory)?, vec![1; 1 << 20]);
    Ok((0..bytes.div_ceil(block.len())).try_for_each(|_| file.write_all(&block))?)
}

/// Has the kernel write back now, and not during a measurement.
pub fn flush(directory: &Path) -> Result {
    Ok(rustix::fs::syncfs(fs::File::open(directory)?)?)
}

/// How many objects of `length` bytes the files under `directory` are large enough to hold.
pub fn stored_objects(directory: &Path, length: usize) -> Result<usize> {
    // A file may be evicted between the listing and the look at it.
    let entries = fs::read_dir(directory)?.flatten().filter_map(|entry| Some((entry.metadata().ok()?, entry)));
    let count = |(metadata, entry): (fs::Metadata, fs::DirEntry)| match metadata.is_dir() {
        true => stored_objects(&entry.path(), length),
        false => Ok(metadata.len() as usize / length),
    };
    entries.map(count).sum()
}
