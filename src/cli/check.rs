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
        let mut config = Config::load(&self.config)?;
        crate::node::check(&config).map_err(|error| Exit::Usage(format!("{}: {error}", self.config.display())))?;
        config.notices().for_each(remark);
        config.0.sites.values_mut().flat_map(|site| &mut site.chain).for_each(hide_credentials);
        print(config.to_toml())
    }
}

/// Providers of chain access put a password or token in the URL.
fn hide_credentials(text: &mut String) {
    let Ok(url) = url::Url::parse(text) else { return };
    if url.password().is_some() || !url.username().is_empty() || url.query().is_some() {
        let (host, path) = (&url[url::Position::BeforeHost..url::Position::AfterPort], url.path());
        *text = format!("{}://<hidden>@{host}{path}", url.scheme());
    }
}
