use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};

use super::{
    Exit, StopSignals,
    process::{Pidfile, default_data_dir, settle_process},
    watch::{self, Watch},
};
use crate::{
    Config, ConfigError, Node, StartError,
    config::{BaseUrl, Listen},
    node::Bound,
    telemetry::logs,
};

/// Run a node
///
/// Sites and certificates are reloaded when their files change. SIGHUP does that too, and reopens the access log. SIGTERM or Ctrl-C drains and stops it; a second one stops it at once.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  ringside serve --origin https://media.example.com\n  ringside serve --config /etc/ringside.toml"
)]
pub struct Serve {
    /// The node's TOML file, or an Argus config [default: $CONFIG_PATH, or ./config.yml if there is one]
    #[arg(short, long, value_name = "FILE", alias = "configPath", conflicts_with_all = ["origin", "listen", "admin_listen", "data_dir"])]
    config: Option<PathBuf>,
    /// Run one node in front of this origin, with no config file
    #[arg(long, value_name = "URL")]
    origin: Option<BaseUrl>,
    /// With --origin: where clients connect
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3334", requires = "origin")]
    listen: Listen,
    /// With --origin: where the admin API listens
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3335", requires = "origin")]
    admin_listen: Listen,
    /// With --origin: where to store [default: ~/.cache/ringside]
    #[arg(long, value_name = "DIR", requires = "origin")]
    data_dir: Option<PathBuf>,
}

impl Serve {
    pub(super) async fn run(mut self) -> Result<(), Exit> {
        let (mut stop, mut hangup) = (StopSignals::new()?, signal(SignalKind::hangup())?);
        // A file-size limit should fail one write, not end the process.
        let _file_too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
        if self.config.is_none() && self.origin.is_none() {
            let nothing = || Exit::Usage("nothing to serve: give --config FILE or --origin URL".into());
            self.config = Some(crate::config::default_file().ok_or_else(nothing)?);
        }
        let mut watch = Watch::of(self.config_file(), &Watch::default());
        let config = self.load(&mut watch)?;
        let settings = config.0.clone();
        let _logs = logs::init(&settings.log, &settings.node.name)?;
        config.notices().for_each(|notice| tracing::warn!("{notice}"));

        let named = self.config.as_ref().map(|file| format!("{}: ", file.display())).unwrap_or_default();
        let in_file = |error| match error {
            StartError::Config(error) => Exit::Usage(format!("{named}{error}")),
            other => other.into(),
        };
        let bound = Bound::new(config).map_err(in_file)?;
        // A reload must find the file from the new working directory too.
        self.config = self.config.map(std::path::absolute).transpose()?;
        let _pidfile = settings.node.pidfile.as_deref().map(Pidfile::write).transpose()?;
        settle_process(&settings).map_err(in_file)?;
        let node = bound.start().map_err(in_file)?;
        let addresses: Vec<_> = node.http_addresses().iter().map(ToString::to_string).collect();
        tracing::info!("serving on {}; admin API on {}", addresses.join(", "), node.admin_address());

        let (mut looks, mut failure) = (tokio::time::interval(watch::INTERVAL), None);
        looks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                () = stop.next() => break,
                () = node.stopping() => break,
                _ = hangup.recv() => {
                    node.reopen_access_log();
                    failure = self.reload(&node, &mut watch, None);
                }
                // A config may name a file that comes later, so one that has failed is tried until it works.
                _ = looks.tick(), if settings.node.watch_config => {
                    if watch.has_changed().is_some_and(|has_changed| has_changed || failure.is_some()) {
                        failure = self.reload(&node, &mut watch, failure);
                    }
                }
            }
        }
        tracing::info!("stopping");
        tokio::select! {
            () = node.stop() => {}
            () = stop.next() => {}
        }
        Ok(())
    }

    /// Returns why it failed. That is logged unless it is what was `logged` before.
    fn reload(&self, node: &Node, watch: &mut Watch, logged: Option<String>) -> Option<String> {
        let failure = self.load(watch).and_then(|config| node.reload(config)).err().map(|error| error.to_string());
        match &failure {
            None => tracing::info!("reloaded"),
            Some(error) if failure != logged => tracing::error!("not reloaded, the old settings stay: {error}"),
            Some(_) => {}
        }
        node.report_reload(failure.clone());
        failure
    }

    fn load(&self, watch: &mut Watch) -> Result<Config, ConfigError> {
        watch.restamp();
        let config = match &self.origin {
            Some(origin) => self.in_front_of(origin),
            None => Config::load(self.config.clone().unwrap_or_default()),
        };
        config.inspect(|config| *watch = Watch::of(self.config_file().chain(config.reloaded_files()), watch))
    }

    fn config_file(&self) -> impl Iterator<Item = PathBuf> {
        self.config.iter().flat_map(std::path::absolute)
    }

    fn in_front_of(&self, origin: &BaseUrl) -> Result<Config, ConfigError> {
        let data_dir = self.data_dir.clone().unwrap_or_else(default_data_dir).to_string_lossy().into_owned();
        let (origin, listen, admin_listen) =
            (origin.to_string(), self.listen.to_string(), self.admin_listen.to_string());
        // The directory may hold another origin's content from an earlier run.
        let cache_key = format!("origin-{:.12}", blake3::hash(origin.as_bytes()).to_hex());
        Config::from_flags(&toml::toml! {
            node.data_dir = data_dir
            http.listen = [listen]
            admin.listen = admin_listen
            [sites.default]
            kind = "http"
            origins = [origin]
            cache_key = cache_key
        })
    }
}
