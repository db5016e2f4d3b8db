//! Gates on a node's disk, kept by a library that is preloaded into it.

use std::{fs, path::PathBuf, process::Command};

use super::{Node, eventually};

/// Holds up the threads that reach it until it is dropped.
pub struct DiskGate(PathBuf);

impl DiskGate {
    #[track_caller]
    pub fn await_arrival(&self) {
        eventually("the node reaches the disk's gate", || self.is_reached());
    }

    pub fn is_reached(&self) -> bool {
        self.0.with_extension("reached").exists()
    }
}

impl Drop for DiskGate {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Node {
    /// Lets the disk be held, from the node's next start.
    pub fn with_disk_gates(&mut self) -> &mut Self {
        let (library, gates) = (self.path("disk.so"), self.path("gates"));
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/disk.c");
        let built = Command::new("cc").args(["-shared", "-fPIC", source, "-ldl", "-o"]).arg(&library).status();
        assert!(built.expect("cc is needed").success());
        fs::create_dir(&gates).unwrap();
        self.launcher =
            vec!["env".into(), format!("LD_PRELOAD={}", library.display()), format!("DISK_GATES={}", gates.display())];
        self
    }

    pub fn hold_chunk_writes(&self) -> DiskGate {
        self.close_gate("writes", "/zones/")
    }

    pub fn hold_syncs(&self) -> DiskGate {
        self.close_gate("syncs", "/")
    }

    /// Holds the reads that may wait for the disk.
    pub fn hold_reads(&self) -> DiskGate {
        self.close_gate("reads", "/zones/")
    }

    /// Fails the writes to files that have `part` in their path.
    pub fn fill_disk(&self, part: &str) -> DiskGate {
        self.close_gate("full", part)
    }

    /// Has the node killed in place of its `number`th write, rename or deletion from now on.
    pub fn kill_before_change(&mut self, number: usize) -> &mut Self {
        std::mem::forget([self.close_gate("watched", "/data/"), self.close_gate("kill", &number.to_string())]);
        self
    }

    pub fn keep_alive(&mut self) -> &mut Self {
        fs::remove_file(self.path("gates/kill")).unwrap();
        self
    }

    fn close_gate(&self, name: &str, content: &str) -> DiskGate {
        let gate = self.path("gates").join(name);
        let _ = fs::remove_file(gate.with_extension("reached"));
        fs::write(gate.with_extension("new"), content).unwrap();
        fs::rename(gate.with_extension("new"), &gate).unwrap();
        DiskGate(gate)
    }
}
