//! Where the chunks go: on the disk that was sized for Argus's assets, but clear of its files.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::fs::{Access, access};

pub const SUBDIRECTORY: &str = "ringside";

/// The zone's path; none if its usual place in the data directory will do.
pub fn zone_path(assets: &Path, data_dir: &Path) -> Option<PathBuf> {
    let device = |path: &Path| path.ancestors().find_map(|path| path.metadata().ok()).map(|found| found.dev());
    let assets = assets.canonicalize().unwrap_or_else(|_| assets.to_owned());
    let (beside, inside) = (assets.with_added_extension(SUBDIRECTORY), assets.join(SUBDIRECTORY));
    // An earlier choice stands, or a change of mounts would lose the cache.
    if data_dir.join("zones/default").is_dir() {
        return None;
    }
    if let Some(chosen) = [&beside, &inside].into_iter().find(|path| path.is_dir() && *path != data_dir) {
        return Some(chosen.clone());
    }
    if device(data_dir) == device(&assets) {
        return None;
    }
    let is_writable =
        beside.ancestors().find(|path| path.exists()).is_some_and(|d| access(d, Access::WRITE_OK).is_ok());
    // Argus clears its directory of what it does not know, so that is the last resort.
    Some(if is_writable && device(&beside) == device(&assets) { beside } else { inside })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_zone_stays_in_the_data_directory_unless_it_was_put_elsewhere_before() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path().canonicalize().unwrap();
        let (assets, data_dir) = (root.join("assets"), root.join("state/ringside"));
        assert_eq!(zone_path(&assets, &data_dir), None);
        std::fs::create_dir(root.join("assets.ringside")).unwrap();
        assert_eq!(zone_path(&assets, &data_dir), Some(root.join("assets.ringside")));
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn the_zone_follows_the_assets_to_another_file_system() {
        let root = tempfile::tempdir().unwrap();
        let root = root.path().canonicalize().unwrap();
        // Only looked at: these stand for directories that are mounted apart from `root`.
        let mounted = Path::new("/dev");
        assert_eq!(zone_path(&root.join("assets"), &mounted.join("state")), Some(root.join("assets.ringside")));
        assert_eq!(zone_path(mounted, &root.join("state")), Some(mounted.join("ringside")));
    }
}
