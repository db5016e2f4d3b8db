//! What an Argus cache directory holds.

use std::{collections::HashMap, fs, io, path::Path, time::UNIX_EPOCH};

use super::{
    state::{self, Uses},
    tally::Tally,
    unreadable,
};
use crate::{
    cli::{Exit, remark},
    clock,
};

const STATE_FILE: &str = "cache.json";

pub struct Listed {
    pub id: u64,
    pub size: u64,
    pub uses: Uses,
}

/// The objects' files, with those that Argus would keep longest first. Says nothing of `own` directories.
pub fn by_value(
    assets: &Path,
    cache_state: Option<&Path>,
    own: &[&Path],
    tally: &mut Tally,
) -> Result<Vec<Listed>, Exit> {
    let recorded = recorded_uses(cache_state);
    let own: Vec<_> = own.iter().flat_map(|path| path.canonicalize()).collect();
    let now_ms = clock::unix_millis();
    let mut files = Vec::new();
    for entry in fs::read_dir(assets).map_err(unreadable(assets))? {
        let entry = entry.map_err(unreadable(assets))?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let id = name.parse::<u64>().ok().filter(|id| id.to_string() == name);
        match (id, fs::metadata(entry.path())) {
            (None, _) if name == STATE_FILE || own.contains(&entry.path()) => {}
            (None, _) => tally.skipped(&name, "its name is not an object id")?,
            (Some(_), Err(error)) => tally.skipped(&name, &error.to_string())?,
            (Some(_), Ok(found)) if !found.is_file() => tally.skipped(&name, "it is not a regular file")?,
            (Some(id), Ok(found)) => {
                let written = found.modified().ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
                let once = Uses { popularity: 1, last_access_time: written.unwrap_or_default().as_millis() as u64 };
                let mut uses = recorded.get(&id).copied().unwrap_or(once);
                uses.last_access_time = uses.last_access_time.min(now_ms);
                files.push(Listed { id, size: found.len(), uses });
            }
        }
    }
    let cost = |file: &Listed| file.uses.cost(file.size, now_ms);
    files.sort_unstable_by(|a, b| cost(a).total_cmp(&cost(b)).then(a.id.cmp(&b.id)));
    Ok(files)
}

fn recorded_uses(cache_state: Option<&Path>) -> HashMap<u64, Uses> {
    let mut found = HashMap::new();
    let Some(path) = cache_state.map(|directory| directory.join(STATE_FILE)) else {
        remark("without --cache-state, each file counts as used once");
        return found;
    };
    let read = fs::File::open(&path).and_then(|file| state::read(file, &mut found).map_err(io::Error::from));
    if let Err(error) = read {
        let (path, known) = (path.display(), found.len());
        remark(format_args!("{path}: {error}; the popularity of {known} files is known, the rest count as used once"));
    }
    found
}
