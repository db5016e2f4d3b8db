//! CPU time and memory, as the kernel accounts for them.

use std::{fs, time::Duration};

use nix::{time::ClockId, unistd::Pid};

use super::Result;

pub const MIB: f64 = (1 << 20) as f64;

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// The result of `work`, and the CPU seconds that this thread spent on it.
pub fn on_this_thread<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let before = thread_cpu();
    let result = work();
    (result, (thread_cpu() - before).as_secs_f64())
}

/// The median of five timings of `work`, in CPU seconds.
pub fn median_cpu(mut work: impl FnMut()) -> f64 {
    median((0..5).map(|_| on_this_thread(&mut work).1).collect())
}

fn thread_cpu() -> Duration {
    ClockId::CLOCK_THREAD_CPUTIME_ID.now().expect("every thread has this clock").into()
}

/// User and system time of all threads of a process.
pub fn process_cpu(pid: u32) -> Result<Duration> {
    Ok(ClockId::pid_cpu_clock_id(Pid::from_raw(pid.try_into()?))?.now()?.into())
}

/// Includes the children, where nginx and Varnish do their work. It falls when one ends, as nginx's cache loader does.
pub fn family_cpu(pid: u32) -> Result<Duration> {
    Ok(process_cpu(pid)? + children(pid)?.flat_map(process_cpu).sum::<Duration>())
}

/// A process and its children.
pub fn family(pid: u32) -> Result<impl Iterator<Item = u32>> {
    Ok(children(pid)?.chain([pid]))
}

fn children(pid: u32) -> Result<impl Iterator<Item = u32>> {
    let all = fs::read_dir("/proc")?.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    Ok(all.filter(move |&other| status_field(other, "PPid").is_ok_and(|parent| parent == pid.to_string())))
}

pub fn status_field(pid: u32, name: &str) -> Result<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    Ok(value.ok_or_else(|| format!("process {pid} has no {name}"))?.trim().to_owned())
}

/// Resident bytes that no file backs, so without the page cache.
pub fn anonymous_memory(pid: u32) -> Result<f64> {
    Ok(status_field(pid, "RssAnon")?.trim_end_matches(" kB").parse::<f64>()? * 1024.0)
}
