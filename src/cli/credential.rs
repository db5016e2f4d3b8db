use std::path::PathBuf;

use super::{Exit, print};
use crate::{Config, peer};

/// Print a read-only credential for `ringside get` and the library's client
///
/// It can read every site, and can neither store nor purge. It holds until the cluster secret changes.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  (umask 077; ringside credential --config /etc/ringside.toml > reader.pem)")]
pub struct Credential {
    /// A node's config, for the cluster secret
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl Credential {
    pub(super) fn run(self) -> Result<(), Exit> {
        let secret = Config::load(&self.config)?.0.cluster.and_then(|cluster| cluster.secret).ok_or_else(|| {
            Exit::Usage(format!(
                "{}: there is no cluster.secret; under your own CA, issue a certificate for client use only",
                self.config.display()
            ))
        })?;
        let bundle =
            peer::Credential::issue(secret.expose(), &peer::Credential::generate_private_key()?, peer::Role::Reader)?;
        print(format_args!("# peer key, for a whitelist: {}\n{bundle}", peer::Credential::from_bundle(&bundle)?.key))
    }
}
