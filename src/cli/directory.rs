use std::path::PathBuf;

use super::{Exit, read_text};
use crate::{
    config::{Level, Listen, Period},
    server,
    telemetry::logs,
};

/// Run a directory, from which nodes learn each other's addresses
#[derive(clap::Args)]
#[command(after_help = "Example:\n  ringside directory --listen 0.0.0.0:3337 --whitelist keys.txt")]
pub struct Directory {
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3337")]
    listen: Listen,
    /// How often nodes ask; one not heard from for twice as long is dropped
    #[arg(long, default_value = "600s")]
    period: Period,
    /// The only peer keys that may register, one a line
    #[arg(long, value_name = "FILE")]
    whitelist: Option<PathBuf>,
    /// Tile layers, one a line: NAME URLS LAYERS SRS BBOX WIDTH HEIGHT FORMAT MAX_LEVEL
    #[arg(long, value_name = "FILE")]
    layers: Option<PathBuf>,
}

impl Directory {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let mut whitelist = Vec::new();
        if let Some(file) = &self.whitelist {
            let problem = |message: String| Exit::Usage(format!("{}: {message}", file.display()));
            for (number, line) in crate::text::entries(&read_text(file)?) {
                let key = line.split_whitespace().next().and_then(|key| key.parse().ok());
                whitelist.push(key.ok_or_else(|| {
                    problem(format!("line {number}: expected a peer key of 40 hex digits, found {line:?}"))
                })?);
            }
            if whitelist.is_empty() {
                return Err(problem("expected at least one peer key".into()));
            }
        }
        let layers = self.layers.as_deref().map(read_text).transpose()?.unwrap_or_default();
        if let Some((file, problem)) = self.layers.iter().zip(crate::config::parse_layer_list(&layers).1).next() {
            return Err(Exit::Usage(format!("{}: {problem}", file.display())));
        }
        let layers: String = crate::text::entries(&layers).map(|(_, line)| format!("{line}\n")).collect();
        if let Some(file) = self.layers.filter(|_| layers.is_empty()) {
            return Err(Exit::Usage(format!("{}: expected at least one layer", file.display())));
        }

        let _logs = logs::to_console(Level::Info)?;
        let listener = crate::node::listen("--listen", self.listen)?;
        tracing::info!("directory on {}", listener.local_addr()?);
        Ok(server::directory::Directory::new(whitelist, self.period.0, &layers).serve(listener)?.await?)
    }
}
