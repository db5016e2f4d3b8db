//! The Dockerfile, built on base images that are made from this machine's own files.

use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use crate::{
    CHECKOUT,
    docker::{try_docker, unique_name},
    run,
    support::BINARY,
};

/// A release build takes too long for a test, so the builder hands over the binary under test.
const STAND_IN_FOR_CARGO: &str = r#"#!/bin/sh -e
[ "$*" = "build --release --locked" ]
[ -f Cargo.lock ]
[ ! -e target ]
mkdir -p target/release
mv /ringside target/release/
"#;

pub struct Image {
    pub name: String,
}

impl Image {
    pub fn build() -> Self {
        let image = Self { name: unique_name() };
        let scratch = tempfile::tempdir().unwrap();
        let root = scratch.path().join("root");
        let label = format!("LABEL {}=base", image.name);
        let import = |tag: &str| import(&root, &["ENV PATH=/bin:/usr/local/bin", &label], &image.tag(tag));
        // Like the default runtime image, this one has libraries and certificates and no shell.
        copy_libraries_of(BINARY, &root);
        copy("/etc/ssl/certs/ca-certificates.crt", &root);
        import("runtime");

        for tool in ["/bin/sh", "/bin/mkdir", "/bin/mv"] {
            copy(tool, &root);
            copy_libraries_of(tool, &root);
        }
        run(Command::new("strip").arg(BINARY).arg("-o").arg(root.join("ringside")));
        fs::write(root.join("bin/cargo"), STAND_IN_FOR_CARGO).unwrap();
        fs::set_permissions(root.join("bin/cargo"), fs::Permissions::from_mode(0o755)).unwrap();
        import("builder");

        let mut build = Command::new("docker");
        build.args(["build", "--force-rm", "--network", "none", "--tag", &image.name, CHECKOUT]);
        build.args(["--build-arg", &format!("BUILDER_IMAGE={}", image.tag("builder"))]);
        run(build.args(["--build-arg", &format!("RUNTIME_IMAGE={}", image.tag("runtime"))]));
        image
    }

    /// An image that only sleeps, as the first container of every pod must.
    pub fn pause() -> Self {
        let (image, scratch) = (Self { name: unique_name() }, tempfile::tempdir().unwrap());
        let root = scratch.path().join("root");
        copy("/bin/sleep", &root);
        copy_libraries_of("/bin/sleep", &root);
        import(&root, &[r#"ENTRYPOINT ["/bin/sleep", "infinity"]"#], &image.name);
        image
    }

    fn tag(&self, tag: &str) -> String {
        format!("{}:{tag}", self.name)
    }
}

impl Drop for Image {
    fn drop(&mut self) {
        try_docker(&["rmi", &self.name]);
        // Takes the untagged images that a build leaves on top of the bases.
        try_docker(&["image", "prune", "--force", "--filter", &format!("label={}", self.name)]);
        try_docker(&["rmi", &self.tag("builder"), &self.tag("runtime")]);
    }
}

fn import(root: &Path, changes: &[&str], name: &str) {
    let archive = root.with_extension("tar");
    run(Command::new("tar").arg("-cf").arg(&archive).arg(".").current_dir(root));
    let changes = changes.iter().flat_map(|change| ["--change", change]);
    run(Command::new("docker").arg("import").args(changes).arg(archive).arg(name));
}

fn copy_libraries_of(program: &str, root: &Path) {
    let libraries = run(Command::new("ldd").arg(program));
    libraries.split_whitespace().filter(|word| word.starts_with('/')).for_each(|library| copy(library, root));
}

fn copy(file: &str, root: &Path) {
    let copy = root.join(&file[1..]);
    fs::create_dir_all(copy.parent().unwrap()).unwrap();
    fs::copy(file, copy).unwrap();
}
