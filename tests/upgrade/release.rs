//! The first release's programs, built once and kept under `target/`.

use std::{
    fs::{self, File},
    path::Path,
    process::Command,
};

use crate::build::{CHECKOUT, cargo, copy_built_dependencies, run};

const COMMIT: &str = "ecbb27eacf7a3a44dff8fd7596d400a1fe4b1159";
const READER: &str = include_str!("reader.rs");

/// These turn on features of shared crates, as this checkout does. Without them Cargo would compile most of the
/// dependencies again. They add to the release's lock file and change none of its versions.
const SHARED_FEATURES: &str = r#"[dev-dependencies]
quick_cache = { version = "=0.8.0", default-features = false }
tokio = { version = "1", features = ["test-util"] }
"#;

pub struct Release {
    pub ringside: String,
    /// `reader.rs`, linked with the release's library.
    pub reader: String,
}

impl Release {
    pub fn get() -> Self {
        let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("release-{COMMIT:.7}"));
        let lock = File::create(kept.with_extension("lock")).unwrap();
        lock.lock().unwrap();
        if !fs::read_to_string(kept.join("reader.rs")).is_ok_and(|source| source == READER) {
            build(&kept);
        }
        let [ringside, reader] = ["ringside", "reader"].map(|name| kept.join(name).to_str().unwrap().to_owned());
        Self { ringside, reader }
    }
}

fn build(kept: &Path) {
    let found = Command::new("git").args(["-C", CHECKOUT, "cat-file", "-e", COMMIT]).output().expect("git is needed");
    assert!(
        found.status.success(),
        "commit {COMMIT} is not in this checkout's history; if the clone is shallow, run `git fetch --unshallow`"
    );
    let _ = fs::remove_dir_all(kept);
    let source = kept.join("source");
    fs::create_dir_all(source.join("examples")).unwrap();
    run(Command::new("git").args(["-C", CHECKOUT, "archive", COMMIT, "-o"]).arg(source.join("source.tar")));
    run(Command::new("tar").args(["-xf", "source.tar"]).current_dir(&source));
    fs::write(source.join("examples/reader.rs"), READER).unwrap();
    let manifest = fs::read_to_string(source.join("Cargo.toml")).unwrap();
    fs::write(source.join("Cargo.toml"), manifest.replace("[dev-dependencies]\n", SHARED_FEATURES)).unwrap();

    let built = source.join("target/debug");
    copy_built_dependencies(&built);
    let mut cargo = cargo();
    cargo.args(["build", "--target-dir", "target", "--bin", "ringside", "--example", "reader"]);
    assert!(cargo.current_dir(&source).status().unwrap().success());

    // The reader's source comes last, and so marks a finished build.
    for file in [built.join("ringside"), built.join("examples/reader"), source.join("examples/reader.rs")] {
        fs::rename(&file, kept.join(file.file_name().unwrap())).unwrap();
    }
    fs::remove_dir_all(source).unwrap();
}
