//! The namespaces and cgroups in which a test's Kubernetes runs. It needs root and cgroup v1.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Write},
    os::fd::AsFd,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use tempfile::TempDir;

use crate::{CHECKOUT, docker::unique_name};

pub const ADDRESS: &str = "10.244.0.1";
pub const PODS: &str = "10.244.0.0/24";
pub const SERVICES: &str = "10.96.0.0/24";

pub struct Machine {
    init: Child,
    cgroups: Vec<PathBuf>,
    outer_network: File,
    directory: TempDir,
}

impl Machine {
    /// Until it is dropped, the calling thread is on its network, and so are the threads and programs that it starts.
    pub fn enter() -> Self {
        assert!(Path::new("/sys/fs/cgroup/memory").is_dir(), "this test needs cgroup v1");
        let directory = tempfile::tempdir().unwrap();
        ["lib", "log"].iter().for_each(|name| fs::create_dir(directory.path().join(name)).unwrap());
        let mut init = Command::new("bash");
        init.args([&format!("{CHECKOUT}/tests/deploy/kubernetes/machine.sh"), ADDRESS, SERVICES]);
        let init = init.current_dir(&directory).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let outer_network = File::open("/proc/thread-self/ns/net").unwrap();
        let mut machine = Self { cgroups: confine(init.id()), init, outer_network, directory };

        machine.start("");
        let said = BufReader::new(machine.init.stdout.take().unwrap()).lines().next();
        assert!(said.is_some(), "the machine did not start");
        join_network(&File::open(format!("/proc/{}/ns/net", machine.init.id())).unwrap());
        machine
    }

    /// Starts a daemon in the machine's directory. Its words are split at white space.
    pub fn start(&mut self, command: &str) {
        writeln!(self.init.stdin.as_mut().unwrap(), "{}", command.replace('\n', " ")).unwrap();
    }

    pub fn path(&self, relative: &str) -> String {
        self.directory.path().join(relative).to_str().unwrap().into()
    }

    pub fn write(&self, relative: &str, content: impl ToString) {
        fs::create_dir_all(Path::new(&self.path(relative)).parent().unwrap()).unwrap();
        fs::write(self.path(relative), content.to_string()).unwrap();
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        join_network(&self.outer_network);
        // This closes its input first.
        let _ = self.init.wait();
        for cgroup in &self.cgroups {
            let _ = Command::new("find").arg(cgroup).args(["-depth", "-type", "d", "-delete"]).status();
        }
        for log in crate::support::files_under(self.path("log").as_ref()).iter().filter(|_| std::thread::panicking()) {
            let text = fs::read_to_string(log).unwrap_or_default();
            let lines: Vec<_> = text.lines().map(|line| format!("{line:.300}")).collect();
            eprintln!("--- {}\n{}", log.display(), lines[lines.len().saturating_sub(8)..].join("\n"));
        }
    }
}

fn join_network(namespace: &File) {
    move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
}

/// Cgroups outlast their processes, so the kubelet's are kept under one in each hierarchy that can be removed.
fn confine(pid: u32) -> Vec<PathBuf> {
    let (name, own) = (unique_name(), fs::read_to_string("/proc/self/cgroup").unwrap());
    let hierarchies = own.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    let create = |(controllers, path): (&str, &str)| {
        let parent = PathBuf::from(format!("/sys/fs/cgroup/{}{path}", controllers.trim_start_matches("name=")));
        let cgroup = parent.join(&name);
        fs::create_dir(&cgroup).unwrap();
        // A new cpuset has no processors and no memory.
        for setting in ["cpuset.cpus", "cpuset.mems"] {
            fs::read(parent.join(setting)).iter().for_each(|value| fs::write(cgroup.join(setting), value).unwrap());
        }
        fs::write(cgroup.join("cgroup.procs"), pid.to_string()).unwrap();
        cgroup
    };
    hierarchies.filter(|(controllers, _)| !controllers.is_empty()).map(create).collect()
}
