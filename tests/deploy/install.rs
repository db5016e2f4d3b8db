//! `cargo install` of the last commit, as from a Git host and as from a registry.

use std::{
    fs,
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{
    CHECKOUT,
    build::{cargo, copy_built_dependencies},
    run,
    support::*,
};

#[test]
fn the_demo_runs_when_installed_from_git_and_from_the_package() {
    let _machine = share_of_machine();
    let scratch = tempfile::tempdir().unwrap();
    let scratch = scratch.path();
    copy_built_dependencies(&scratch.join("target/debug"));
    let cargo = |arguments: &[&str]| {
        run(cargo().current_dir(scratch).args(arguments).args(["--locked", "--target-dir", "target"]))
    };

    cargo(&["install", "--debug", "--root", "from-git", "--git", &format!("file://{CHECKOUT}")]);

    run(Command::new("git").args(["clone", "--quiet", CHECKOUT, "clone"]).current_dir(scratch));
    cargo(&["package", "--no-verify", "--manifest-path", "clone/Cargo.toml"]);
    let package = concat!("ringside-", env!("CARGO_PKG_VERSION"));
    run(Command::new("tar").args(["-xf", &format!("target/package/{package}.crate")]).current_dir(scratch));
    cargo(&["install", "--debug", "--root", "from-package", "--path", package]);

    for sources in ["clone", package, "target"] {
        fs::remove_dir_all(scratch.join(sources)).unwrap();
    }
    demo_serves_its_urls(&scratch.join("from-git"));
    demo_serves_its_urls(&scratch.join("from-package"));
}

fn demo_serves_its_urls(root: &Path) {
    let mut demo =
        Command::new(root.join("bin/ringside")).arg("demo").current_dir(root).stdout(Stdio::piped()).spawn().unwrap();
    let lines = BufReader::new(demo.stdout.take().unwrap()).lines().map_while(Result::ok);
    let invitation: Vec<_> = lines.take_while(|line| !line.starts_with("Ctrl-C")).collect();
    let urls = invitation.iter().filter_map(|line| line.strip_prefix("  http://")?.split_once('/'));
    let get = |(address, path): (&str, &str)| {
        let address = address.parse().map_err(std::io::Error::other)?;
        let mut response = send(connect(address)?, "GET", &format!("/{path}"), &[], b"")?;
        response.try_body().map(|_| (response.status, response.header("content-type")))
    };
    let answers: std::io::Result<Vec<_>> = urls.map(get).collect();
    kill_process(Pid::from_child(&demo), Signal::INT).unwrap();
    assert!(demo.wait().unwrap().success());
    let answers = answers.unwrap();
    assert!(answers.iter().all(|answer| answer.0 == 200), "{answers:?}");
    assert!(answers.iter().any(|answer| answer.1 == "video/mp4"), "{invitation:?}");
}
