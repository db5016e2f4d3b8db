use std::path::PathBuf;

use super::{Exit, print};
use crate::Config;

/// Validate a config and print the settings in effect, without secrets
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringside check --config /etc/ringside.toml")]
pub struct Check {
    /// The node's TOML file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl Check {
    pub(super) fn run(self) -> Result<(), Exit> {
        let config = Config::load(&self.config)?;
        crate::node::check(&config).map_err(|error| Exit::Usage(format!("{}: {error}", self.config.display())))?;
        print(config.to_toml())
    }
}
