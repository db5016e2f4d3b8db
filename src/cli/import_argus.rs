mod adopt;
mod listing;
mod state;
mod tally;

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

use adopt::{Adopter, Refusal};
use tally::Tally;

use super::{Exit, process::settle_process};
use crate::{
    Config, StartError,
    budget::Budget,
    config::{Argus, Settings, SiteKind, SiteSettings, StorageKind},
    node::open_purge_log,
    object::{Name, ObjectKey},
    site::joystream::Squid,
    store::{DataDir, Store, Tombstones},
    telemetry::{Metrics, logs},
};

/// Files whose sizes and hashes are asked for at once.
const BATCH: usize = 500;

/// Copy an Argus cache into a stopped node's store
///
/// Checks each file against the squid's size and hash, and keeps its popularity. Argus's files are only read.
/// Run it again to resume. Goes on past bad files, lists them, and then exits with 3.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  ringside import-argus --config config.yml\n  ringside import-argus --config /etc/ringside.toml --assets /argus/data --cache-state /argus/cache"
)]
pub struct ImportArgus {
    /// The node's config: Argus's own, or TOML
    #[arg(short, long, value_name = "FILE", alias = "configPath")]
    config: PathBuf,
    /// The directory of Argus's files [default: an Argus config's directories.assets]
    #[arg(long, value_name = "DIR")]
    assets: Option<PathBuf>,
    /// The directory that holds cache.json [default: an Argus config's directories.cacheState]
    #[arg(long, value_name = "DIR")]
    cache_state: Option<PathBuf>,
    /// The site to import into; not needed if only one is of kind joystream
    #[arg(long)]
    site: Option<String>,
}

impl ImportArgus {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let Config(settings, argus) = Config::load(&self.config)?;
        let _logs = logs::to_console(settings.log.level)?;
        let (assets, cache_state) = self.directories(argus)?;
        let (name, site) = self.site(&settings)?;
        let zone_settings = &settings.zones[&site.zone];
        let zone_paths =
            zone_settings.path.as_ref().map_or(std::slice::from_ref(&settings.node.data_dir), |paths| &paths.0);
        let own = || zone_paths.iter().chain([&settings.node.data_dir]).map(PathBuf::as_path);
        if zone_settings.storage == StorageKind::Memory {
            return Err(Exit::Usage(format!("zone {} is in memory, and would not keep an import", site.zone)));
        }
        if own().any(|own| own.canonicalize().is_ok_and(|own| own == assets)) {
            return Err(Exit::Usage(format!("{} is Argus's; give the node a directory of its own", assets.display())));
        }
        let squid = Squid::new(&site.into(), &site.into())?;
        // The files must belong to the user that the node will run as.
        settle_process(&settings)?;

        let (metrics, tombstones) = (Metrics::default(), Arc::new(Tombstones::default()));
        let budget = Budget::new(settings.node.memory.0);
        let data_dir = DataDir::open(&settings.node.data_dir).map_err(StartError::from)?;
        // A node that finds no purge log discards its index.
        let _purges = open_purge_log(&data_dir, tombstones.clone(), &metrics).map_err(StartError::from)?;
        let (store, _) = Store::open(&data_dir, &settings.zones, tombstones, budget.clone(), 1, &metrics)
            .map_err(StartError::from)?;
        let space = site.cache_key.as_deref().unwrap_or(name);
        let mut adopter = Adopter::new(&store, &site.zone, zone_paths, space, budget).await?;

        let mut tally = Tally::default();
        let own = own().chain(cache_state.as_deref());
        let listed = listing::by_value(&assets, cache_state.as_deref(), &own.collect::<Vec<_>>(), &mut tally)?;
        // An import that was killed has saved its chunks, but perhaps not their popularity.
        let mut files = Vec::new();
        for file in listed {
            let key = ObjectKey::new(space, Name::Id(file.id));
            if adopter.holds(&key).await {
                adopter.credit(&key, file.uses).await;
                tally.present += 1;
            } else {
                files.push(file);
            }
        }

        tally.begin(files.len(), files.iter().fold(0, |sum, file| file.size.saturating_add(sum)));
        for batch in files.chunks(BATCH) {
            let ids: Vec<_> = batch.iter().map(|file| file.id).collect();
            let listed = squid.assets(&ids).await.map_err(|failure| interrupted(&failure.detail))?;
            for file in batch {
                let asset = listed.iter().find(|asset| asset.id == file.id);
                match adopter.adopt(&assets.join(file.id.to_string()), asset, file.uses).await {
                    Ok(()) => tally.imported(file.size),
                    Err(Refusal::File(reason)) => tally.skipped(&file.id.to_string(), &reason)?,
                    Err(Refusal::Store) => {
                        return Err(interrupted(&format!("cannot write to {}", zone_paths[0].display())));
                    }
                }
                tally.advance(file.size);
            }
        }
        adopter.save().await?;
        store.close();
        tally.finish()
    }

    fn directories(&self, argus: Option<Argus>) -> Result<(PathBuf, Option<PathBuf>), Exit> {
        let (assets, cache_state) = argus.map(|argus| (argus.assets, argus.cache_state)).unzip();
        let assets = self.assets.clone().or(assets);
        let assets = assets.ok_or_else(|| Exit::Usage("give --assets, or an Argus config that names it".into()))?;
        let cache_state = self.cache_state.clone().or(cache_state).map(std::path::absolute).transpose()?;
        Ok((assets.canonicalize().map_err(unreadable(&assets))?, cache_state))
    }

    fn site<'a>(&self, settings: &'a Settings) -> Result<(&'a String, &'a SiteSettings), Exit> {
        let mut sites = settings.sites.iter().filter(|(name, site)| {
            site.kind == Some(SiteKind::Joystream) && self.site.as_ref().is_none_or(|wanted| wanted == *name)
        });
        let named = self.site.as_ref().map(|name| format!(" named {name:?}")).unwrap_or_default();
        match (sites.next(), sites.next()) {
            (Some(only), None) => Ok(only),
            (Some(_), Some(_)) => Err(Exit::Usage("there are several joystream sites; choose one with --site".into())),
            (None, _) => Err(Exit::Usage(format!("{} has no joystream site{named}", self.config.display()))),
        }
    }
}

fn unreadable(directory: &Path) -> impl Fn(io::Error) -> Exit {
    move |error| Exit::Usage(format!("{}: {error}", directory.display()))
}

fn interrupted(cause: &str) -> Exit {
    Exit::Failed(format!("{cause}; what is imported stays, and the same command resumes"))
}
