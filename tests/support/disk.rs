//! Gates on a node's disk, kept by a library that is preloaded into it.

use std::{fs, path::PathBuf, process::Command};

use super::{Node, eventually};

/// Holds up the threads that reach it until it is dropped.
pub struct DiskGate(PathBuf);

impl DiskGate {
    #[track_caller]
    pub fn await_arrival(&self) {
        eventually("the node reaches the disk's gate", || self.0.with_extension("reached").exists());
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
        self.close_gate("writes")
    }

    pub fn hold_syncs(&self) -> DiskGate {
        self.close_gate("syncs")
    }

    fn close_gate(&self, name: &str) -> DiskGate {
        let gate = self.path("gates").join(name);
        fs::write(&gate, "").unwrap();
        DiskGate(gate)
    }
}
