//! Servers that a benchmark starts, and that end with it.

use std::{
    env,
    fs::{self, File},
    net::{SocketAddr, TcpListener, UdpSocket},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::Result;

const START_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Process {
    child: Child,
    log: PathBuf,
    stop_with: Signal,
}

impl Process {
    pub fn spawn(command: &mut Command, log: PathBuf, stop_with: Signal) -> Result<Self> {
        let output = File::create(&log)?;
        let child = command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).spawn();
        let child = child.map_err(|error| format!("cannot run {}: {error}", command.get_program().display()))?;
        Ok(Self { child, log, stop_with })
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) -> Result {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    pub fn wait_until(&mut self, is_ready: impl Fn() -> bool) -> Result {
        let began = Instant::now();
        while !is_ready() {
            if self.child.try_wait()?.is_some() || began.elapsed() > START_TIMEOUT {
                return Err(format!("a server did not start:\n{}", fs::read_to_string(&self.log)?).into());
            }
            thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been waited for, its id may be another's.
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), self.stop_with);
            let _ = self.child.wait();
        }
    }
}

/// Looks in `/usr/sbin` too, which ordinary users often lack in their `PATH`.
pub fn find_program(name: &str, package: &str) -> Result<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let mut candidates = env::split_paths(&path).chain(["/usr/sbin".into()]).map(|directory| directory.join(name));
    let missing = || format!("{name} is not installed; on Debian or Ubuntu, run: apt-get install {package}").into();
    candidates.find(|candidate| candidate.is_file()).ok_or_else(missing)
}

pub fn pinned(program: &Path, core: usize) -> Result<Command> {
    let mut command = Command::new(find_program("taskset", "util-linux")?);
    command.arg("--cpu-list").arg(core.to_string()).arg(program);
    Ok(command)
}

/// Never the same twice, since an earlier one may not have been bound yet.
pub fn free_address() -> Result<SocketAddr> {
    static GIVEN: Mutex<Vec<SocketAddr>> = Mutex::new(Vec::new());
    let mut given = GIVEN.lock();
    loop {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        if !given.contains(&address) {
            given.push(address);
            return Ok(address);
        }
    }
}

pub fn free_udp_address() -> Result<SocketAddr> {
    Ok(UdpSocket::bind("127.0.0.1:0")?.local_addr()?)
}

/// A directory under `TMPDIR`, removed on drop. Others may enter it, as nginx sheds root's rights.
pub fn scratch() -> Result<TempDir> {
    let directory = TempDir::with_prefix("ringside-bench-")?;
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755))?;
    Ok(directory)
}
