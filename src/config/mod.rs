//! A node's settings: read from TOML or an Argus config, and the environment, checked once, then trusted.

mod argus;
mod complete;
mod joystream;
mod layer_list;
mod parse;
mod private;
mod public_key;
mod rules;
mod sections;
mod site;
mod telemetry;
mod tiles;
mod validate;
mod values;

use std::path::{Path, PathBuf};

pub use argus::{Argus, default_file};
pub use joystream::{Area, Bucket};
pub use layer_list::parse_layer_list;
pub use private::{AccessKind, AccessSettings, S3Settings, TemplatePart};
pub use public_key::{KeyType, PublicKey};
pub use rules::RuleSettings;
pub use sections::*;
pub use site::*;
pub use telemetry::{ElasticLogSettings, FileLogSettings, Level, LogFormat, LogSettings, Rotate, TraceSettings};
pub use tiles::{TileFormat, WmsVersion};
pub use values::*;

/// A checked configuration for one node. `docs/configuration.md` lists the keys.
#[derive(Clone, Debug)]
pub struct Config(pub(crate) Settings, pub(crate) Option<Argus>);

/// What is wrong with a configuration: the file, the key and the value wanted.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl Config {
    /// Reads a TOML file and applies the `RINGSIDE__SECTION__KEY` environment variables.
    ///
    /// A `.yml`, `.yaml` or `.json` file is read as an Argus config, with Argus's variables too.
    /// Relative paths start at the file's directory.
    pub fn load(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = file.as_ref();
        if let Some(syntax) = argus::syntax_of(file) {
            return argus::load(file, syntax, parse::environment())
                .map(|(settings, argus)| Self(settings, Some(argus)));
        }
        let place = file.display().to_string();
        let unreadable = |error| ConfigError(format!("{place}: {error}"));
        let text = crate::text::read(file).map_err(unreadable)?;
        let file = std::path::absolute(file).map_err(unreadable)?;
        Self::build(&text, &place, file.parent().unwrap_or(&file), parse::environment())
    }

    /// Reads TOML text alone. Relative paths in it start at the working directory.
    pub fn from_toml(text: &str) -> Result<Self, ConfigError> {
        Self::build(text, "config", Path::new(""), Vec::new())
    }

    /// Settings from the command line, which the environment may add to.
    pub(crate) fn from_flags(settings: &toml::Table) -> Result<Self, ConfigError> {
        let here = std::env::current_dir().unwrap_or_default();
        Self::build(&settings.to_string(), "command line", &here, parse::environment())
    }

    /// What the operator should hear although it is no error, such as each key that has no effect.
    pub(crate) fn notices(&self) -> impl Iterator<Item = &String> {
        self.1.iter().flat_map(|argus| &argus.notices)
    }

    /// The files beside the config itself that a reload takes anew.
    pub(crate) fn reloaded_files(&self) -> Vec<PathBuf> {
        let Settings { http, mut sites, .. } = self.0.clone();
        let of_sites = sites.values_mut().flat_map(complete::files_of).map(std::mem::take);
        of_sites.chain(http.certificates.into_iter().flat_map(|pair| [pair.cert_file, pair.key_file])).collect()
    }

    /// The effective settings as TOML, with secrets hidden.
    pub fn to_toml(&self) -> String {
        let shown = toml::Table::try_from(&self.0).map(|mut table| {
            for (name, site) in &self.0.sites {
                if let Some((keys, kind)) = table["sites"][name].as_table_mut().zip(site.kind) {
                    keys.retain(|key, _| kind.has_key(key));
                    keys.extend(site.chain.as_deref().map(|url| ("chain".into(), without_credentials(url).into())));
                }
            }
            table.to_string()
        });
        shown.unwrap_or_else(|error| format!("# cannot be shown: {error}\n"))
    }

    fn build(text: &str, place: &str, base: &Path, variables: Vec<(String, String)>) -> Result<Self, ConfigError> {
        let overrides = parse::Overrides::new(variables);
        let checked = parse::table(text).and_then(|file| parse::settings(file, &overrides)).and_then(|mut settings| {
            complete::complete(&mut settings, base)?;
            validate::check(&settings)?;
            Ok(settings)
        });
        checked.map(|settings| Self(settings, None)).map_err(|problem| {
            let place = overrides.variable_for(&problem.key).unwrap_or(place);
            problem.at(place)
        })
    }
}

impl ConfigError {
    /// For a setting that proves unusable only when the thing it names is opened.
    pub(crate) fn at(key: &str, message: impl std::fmt::Display) -> Self {
        Self(format!("{key}: {message}"))
    }
}

/// A fault in one key, before it is known where that key was set.
struct Problem {
    key: String,
    message: String,
}

impl Problem {
    fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }

    /// `place` is the file or variable that set the key.
    fn at(self, place: &str) -> ConfigError {
        let Self { key, message } = self;
        ConfigError(if key.is_empty() { format!("{place}: {message}") } else { format!("{place}: {key}: {message}") })
    }
}

#[cfg(test)]
mod tests;
