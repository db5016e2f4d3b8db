//! A node's place on its machine: its directories, its user and its pidfile.

use std::{
    fs, io,
    os::unix::fs::chown,
    path::{Path, PathBuf},
};

use nix::unistd::{self, User};

use super::Exit;
use crate::{ConfigError, StartError, config::Settings};

/// Where `serve --origin` stores, since its user is rarely root.
pub(super) fn default_data_dir() -> PathBuf {
    let cache =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(".cache")));
    cache.unwrap_or_else(std::env::temp_dir).join("ringside")
}

/// Applies `workdir` and `user`, once the ports are bound and the keys are read.
pub(super) fn settle_process(settings: &Settings) -> Result<(), StartError> {
    if let Some(workdir) = &settings.node.workdir {
        std::env::set_current_dir(workdir)
            .map_err(|error| ConfigError::at("node.workdir", format!("{}: {error}", workdir.display())))?;
    }
    let Some(name) = &settings.node.user else { return Ok(()) };
    let user = User::from_name(name)
        .ok()
        .flatten()
        .ok_or_else(|| ConfigError::at("node.user", format!("there is no user {name:?}")))?;
    if unistd::geteuid() == user.uid {
        return Ok(());
    }
    let directories =
        settings.zones.values().flat_map(|zone| &zone.path).flat_map(|paths| &paths.0).chain([&settings.node.data_dir]);
    let become_user = || {
        for directory in directories.filter(|directory| !directory.exists()) {
            // The store reports one that cannot be made, and knows whether it can do without it.
            if fs::create_dir_all(directory).is_ok() {
                chown(directory, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
            }
        }
        #[cfg(not(target_vendor = "apple"))]
        unistd::setgroups(&[user.gid])?;
        unistd::setgid(user.gid)?;
        Ok(unistd::setuid(user.uid)?)
    };
    become_user()
        .map_err(|error: io::Error| io::Error::other(format!("node.user: cannot become {name}: {error}")).into())
}

pub(super) struct Pidfile(PathBuf);

impl Pidfile {
    pub(super) fn write(path: &Path) -> Result<Self, Exit> {
        fs::write(path, format!("{}\n", std::process::id()))
            .map_err(|error| Exit::Failed(format!("node.pidfile: {}: {error}", path.display())))?;
        Ok(Self(path.to_owned()))
    }
}

/// Fails if `user` may not delete what root wrote; the next start overwrites the file.
impl Drop for Pidfile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
