use std::path::PathBuf;

use super::{Exit, print, remark};
use crate::Config;

/// Validate a config and print the settings in effect, without secrets
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringside check --config /etc/ringside.toml")]
pub struct Check {
    /// The node's TOML file, or an Argus config
    #[arg(short, long, value_name = "FILE", alias = "configPath")]
    config: PathBuf,
}

impl Check {
    pub(super) fn run(self) -> Result<(), Exit> {
        let config = Config::load(&self.config)?;
        crate::node::check(&config).map_err(|error| Exit::Usage(format!("{}: {error}", self.config.display())))?;
        config.notices().for_each(remark);
        print(config.to_toml())
    }
}
