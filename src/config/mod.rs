//! A node's settings: read from TOML and the environment, checked once, then trusted.

mod parse;
mod sections;
mod validate;
mod values;

use std::path::Path;

pub use sections::*;
pub use values::*;

/// A checked configuration for one node. `docs/configuration.md` lists the keys.
#[derive(Clone, Debug)]
pub struct Config(pub(crate) Settings);

/// What is wrong with a configuration: the file, the key and the value wanted.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl Config {
    /// Reads a TOML file and applies the `RINGSIDE__SECTION__KEY` environment variables.
    ///
    /// Relative paths in it start at the file's directory.
    pub fn load(file: impl AsRef<Path>) -> Result<Self, ConfigError> {
        let file = file.as_ref();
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

    /// The effective settings as TOML, with secrets hidden.
    pub fn to_toml(&self) -> String {
        toml::to_string(&self.0).unwrap_or_else(|error| format!("# cannot be shown: {error}\n"))
    }

    fn build(text: &str, place: &str, base: &Path, variables: Vec<(String, String)>) -> Result<Self, ConfigError> {
        let overrides = parse::Overrides::new(variables);
        let checked = parse::settings(text, &overrides).and_then(|mut settings| {
            validate::complete(&mut settings, base)?;
            validate::check(&settings)?;
            Ok(settings)
        });
        checked.map(Self).map_err(|Problem { key, message }| {
            let place = overrides.variable_for(&key).unwrap_or(place);
            ConfigError(match &*key {
                "" => format!("{place}: {message}"),
                key => format!("{place}: {key}: {message}"),
            })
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
}

#[cfg(test)]
mod tests;
