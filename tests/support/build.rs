//! For tests that run other programs and build this crate again.

use std::{fs, path::Path, process::Command};

pub const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

/// Runs a command to its end, and returns what it printed.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{:?} is needed: {error}", command.get_program()));
    let [printed, complaint] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}: {printed}{complaint}");
    printed.trim_end().to_owned()
}

/// Cargo without the variables that it gave this test, since `ring` is compiled again when they change.
pub fn cargo() -> Command {
    let mut cargo = Command::new(env!("CARGO"));
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")) {
        cargo.env_remove(name);
    }
    cargo.env("CARGO_INCREMENTAL", "0");
    cargo
}

/// Leaves only this crate to compile. They are not linked, since Cargo rewrites some files in place.
pub fn copy_built_dependencies(to: &Path) {
    let built = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("debug");
    for (directory, prefix) in [(".fingerprint", ""), ("build", ""), ("deps", "lib")] {
        let names = fs::read_dir(built.join(directory)).unwrap().map(|entry| entry.unwrap().file_name());
        let wanted = names
            .filter(|name| name.to_str().is_some_and(|name| name.starts_with(prefix) && !name.contains("ringside")));
        fs::create_dir_all(to.join(directory)).unwrap();
        run(Command::new("cp").arg("-a").args(wanted).arg(to.join(directory)).current_dir(built.join(directory)));
    }
}
