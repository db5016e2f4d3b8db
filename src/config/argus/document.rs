//! What an Argus config says, once its `JOYSTREAM_DISTRIBUTOR__` variables are applied.

use std::collections::BTreeMap;

use serde_json::{Map, Value as Json};
use toml::{Table, Value};

use super::keys::{self, Form};
use crate::config::{Problem, parse};

pub const PREFIX: &str = "JOYSTREAM_DISTRIBUTOR__";

const OWN_SECTIONS: &[&str] = &["node", "http", "admin", "cluster", "zones", "sites", "family", "log", "trace"];

#[derive(Clone, Copy)]
pub enum Syntax {
    Yaml,
    Json,
}

pub struct Given {
    pub value: Json,
    /// The variable that set it, unless the file did.
    pub variable: Option<String>,
}

#[derive(Default)]
pub struct Document {
    pub keys: BTreeMap<&'static str, Given>,
    /// Ringside's own sections.
    pub added: Table,
    /// Variables with Argus's prefix that name no key.
    pub strays: Vec<String>,
}

impl Document {
    /// No error quotes the text, which holds secrets.
    pub fn parse(text: &str, syntax: Syntax) -> Result<Self, Problem> {
        let root: Json = match syntax {
            Syntax::Json => serde_json::from_str(text).map_err(|error| format!("not valid JSON: {error}")),
            Syntax::Yaml => serde_saphyr::from_str_with_options(text, serde_saphyr::options! { strict_booleans: true })
                .map_err(|error| {
                    let place = error.location().map(|at| format!("line {}, column {}: ", at.line(), at.column()));
                    let has_tabs = text.lines().any(|line| line.trim_start_matches(' ').starts_with('\t'));
                    let cause = if has_tabs { "; indent with spaces, not tabs" } else { ", or a key is given twice" };
                    format!("{}not valid YAML{cause}", place.unwrap_or_default())
                }),
        }
        .map_err(|message| Problem::new("", message))?;
        let mut document = Self::default();
        document.set("", root, None)?;
        Ok(document)
    }

    pub fn apply(&mut self, variable: &str, text: &str) -> Result<(), Problem> {
        let Some(name) = variable.strip_prefix(PREFIX).filter(|_| !text.is_empty()) else { return Ok(()) };
        let Some(name) = key_of_variable(name) else {
            self.strays.push(variable.to_owned());
            return Ok(());
        };
        self.keys.retain(|key, _| !parse::is_within(key, &name));
        let value = match keys::named(&name) {
            _ if matches!(text, "off" | "null" | "undefined") => Json::Null,
            Some(key) if key.form != Form::List => text.into(),
            _ => serde_json::from_str(text).map_err(|error| Problem::new(&name, format!("not valid JSON: {error}")))?,
        };
        self.set(&name, value, Some(variable))
    }

    /// Takes a key or a whole section. The root's name is empty.
    fn set(&mut self, name: &str, value: Json, variable: Option<&str>) -> Result<(), Problem> {
        match (keys::named(name), value) {
            (_, Json::Null) => {}
            (Some(key), value) => drop(self.keys.insert(key.name, Given { value, variable: variable.map(Into::into) })),
            (None, Json::Object(members)) => self.set_section(name, members, variable)?,
            (None, _) => return Err(Problem::new(name, "expected a section of keys")),
        }
        Ok(())
    }

    fn set_section(&mut self, name: &str, members: Map<String, Json>, variable: Option<&str>) -> Result<(), Problem> {
        let (prefix, own_sections) = match name {
            "" => (String::new(), OWN_SECTIONS),
            name => (format!("{name}."), &[][..]),
        };
        let known = keys::children(&prefix);
        for (member, value) in members {
            if known.contains(&&*member) {
                self.set(&format!("{prefix}{member}"), value, variable)?;
            } else if own_sections.contains(&&*member) {
                self.added.extend(as_toml(value).map(|section| (member, section)));
            } else {
                // A slip such as `hmacSecret:abc` makes a secret part of a key.
                let given: String = member.chars().take_while(|c| c.is_alphanumeric() || "_-.".contains(*c)).collect();
                let message = parse::unknown("key", &given, &[&known, own_sections].concat());
                return Err(Problem::new(format!("{prefix}{given}"), message));
            }
        }
        Ok(())
    }
}

/// Ignores single underscores, so that both `_TTL` and Argus's `_T_T_L` match.
fn key_of_variable(name: &str) -> Option<String> {
    let mut path = String::new();
    for word in name.split("__").map(|word| word.replace('_', "")) {
        path += keys::children(&path).into_iter().find(|child| child.eq_ignore_ascii_case(&word))?;
        path.push('.');
    }
    path.pop();
    Some(path)
}

/// TOML has no null, so a key that is null is left out.
fn as_toml(value: Json) -> Option<Value> {
    Some(match value {
        Json::Null => return None,
        Json::Bool(flag) => flag.into(),
        Json::Number(number) => number.as_i64().map(Value::from).or(number.as_f64().map(Value::from))?,
        Json::String(text) => text.into(),
        Json::Array(items) => Value::Array(items.into_iter().filter_map(as_toml).collect()),
        Json::Object(members) => {
            Value::Table(members.into_iter().filter_map(|(key, value)| Some((key, as_toml(value)?))).collect())
        }
    })
}
