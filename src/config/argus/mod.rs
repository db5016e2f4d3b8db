//! Reads the config of Argus, Joystream's distributor node, as a node with the one site `assets`.
//!
//! From weakest to strongest: Argus's keys, its variables, Ringside's sections in the same file, and
//! Ringside's variables. `docs/argus.md` has the mapping.

mod document;
mod keys;
mod placement;

use std::{
    io,
    net::{Ipv6Addr, UdpSocket},
    path::{Path, PathBuf},
};

pub use document::Syntax;
use document::{Document, PREFIX};
use keys::{KEYS, Role};
use toml::{Table, Value};

use super::{ConfigError, Problem, Settings, StorageKind, complete, parse, validate};

/// Argus requires more, but the others have defaults that do no harm.
const REQUIRED: [&str; 5] =
    ["endpoints.storageSquid", "directories.assets", "directories.cacheState", "limits.storage", "publicApi.port"];

/// What an Argus config says beyond a node's settings.
#[derive(Clone, Debug)]
pub struct Argus {
    pub assets: PathBuf,
    pub cache_state: PathBuf,
    /// For the operator, such as each key that has no effect.
    pub notices: Vec<String>,
}

/// The file that Argus would read if none was named, provided that there is a sign of one.
pub fn default_file() -> Option<PathBuf> {
    let named = std::env::var_os("CONFIG_PATH").filter(|path| !path.is_empty()).map(PathBuf::from);
    named.or(Some("config.yml".into()).filter(|file: &PathBuf| file.exists() || has_variables(&parse::environment())))
}

pub fn syntax_of(file: &Path) -> Option<Syntax> {
    match &*file.extension()?.to_str()?.to_ascii_lowercase() {
        "yml" | "yaml" => Some(Syntax::Yaml),
        "json" => Some(Syntax::Json),
        _ => None,
    }
}

pub fn load(file: &Path, syntax: Syntax, variables: Vec<(String, String)>) -> Result<(Settings, Argus), ConfigError> {
    let place = file.display().to_string();
    let unreadable = |error| ConfigError(format!("{place}: {error}"));
    let absolute = std::path::absolute(file).map_err(unreadable)?;
    let base = absolute.parent().unwrap_or(&absolute);
    match crate::text::read(file) {
        Ok(text) => {
            build(Document::parse(&text, syntax).map_err(|problem| problem.at(&place))?, &place, base, variables)
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound && has_variables(&variables) => {
            let (settings, mut argus) =
                build(Document::default(), &format!("{place} (no such file)"), base, variables)?;
            argus.notices.insert(0, format!("{place} does not exist; all settings come from the environment"));
            Ok((settings, argus))
        }
        Err(error) => Err(unreadable(error)),
    }
}

fn has_variables(variables: &[(String, String)]) -> bool {
    variables.iter().any(|(name, _)| name.starts_with(PREFIX))
}

fn build(
    mut document: Document,
    place: &str,
    base: &Path,
    mut variables: Vec<(String, String)>,
) -> Result<(Settings, Argus), ConfigError> {
    // A section sorts before its keys, which therefore win.
    variables.sort();
    for (variable, text) in &variables {
        document.apply(variable, text).map_err(|problem| problem.at(variable))?;
    }
    let at_source = |problem: Problem| {
        let variable = document.keys.get(&*problem.key).and_then(|given| given.variable.as_deref());
        problem.at(variable.unwrap_or(place))
    };
    let (mut table, mut argus) = translate(&document, base).map_err(at_source)?;
    merge(&mut table, document.added.clone());

    let overrides = parse::Overrides::new(variables);
    let checked = parse::settings(table, &overrides).and_then(|mut settings| {
        // An added `secret_file` replaces Argus's secret instead of clashing with it.
        if settings.admin.secret_file.is_some() && !has(&document.added, "admin.secret") {
            settings.admin.secret.take_if(|_| overrides.variable_for("admin.secret").is_none());
        }
        complete::complete(&mut settings, base)?;
        place_zone(&mut settings, &mut argus);
        validate::check(&settings)?;
        Ok(settings)
    });
    let settings = checked.map_err(|problem| match overrides.variable_for(&problem.key) {
        Some(variable) => problem.at(variable),
        None => at_source(in_argus_terms(problem, &document)),
    })?;
    Ok((settings, argus))
}

/// The settings that Argus's own keys amount to.
fn translate(document: &Document, base: &Path) -> Result<(Table, Argus), Problem> {
    let mut table = toml::toml! {
        // Argus opens no second port without `operatorApi`, so no fixed one is sure to be free.
        admin.listen = "127.0.0.1:0"
        zones.default.policy = "lru-sp"
        sites.assets.kind = "joystream"
    };
    let mut set = |setting: &str, value: Value| {
        parse::set(&mut table, &setting.split('.').map(str::to_owned).collect::<Vec<_>>(), value);
    };
    let (mut values, mut notices) = (Table::new(), Vec::new());
    for (key, given) in KEYS.iter().filter_map(|key| Some((key, document.keys.get(key.name)?))) {
        if let Role::Unused(reason) = key.role {
            notices.push(format!("{} is not used: {reason}", key.name));
            continue;
        }
        let value = key.form.read(&given.value).map_err(|wanted| Problem::new(key.name, wanted))?;
        if let Role::Same(settings) = key.role {
            settings.iter().for_each(|setting| set(setting, value.clone()));
        }
        values.insert(key.name.into(), value);
    }
    notices.extend(document.strays.iter().map(|name| format!("{} is not used: it names no key", name.escape_debug())));

    let operator_api = ["operatorApi.port", "operatorApi.hmacSecret"];
    let has_operator_api = operator_api.iter().any(|key| values.contains_key(*key));
    let mut required = REQUIRED.into_iter().chain(operator_api.into_iter().filter(|_| has_operator_api));
    if let Some(key) = required.find(|key| !values.contains_key(*key)) {
        return Err(Problem::new(key, "missing"));
    }
    let text = |key: &str| values.get(key).and_then(Value::as_str);
    let port = |key: &str| {
        let port = values.get(key).and_then(Value::as_integer).map(u16::try_from);
        port.transpose().map_err(|_| Problem::new(key, "expected a port from 0 to 65535"))
    };

    let [assets, cache_state] =
        ["directories.assets", "directories.cacheState"].map(|key| base.join(text(key).unwrap_or_default()));
    set("node.data_dir", cache_state.join(placement::SUBDIRECTORY).to_string_lossy().into_owned().into());
    if let Some(name) = text("id").map(node_name).filter(|name| !name.is_empty()) {
        set("node.name", name.into());
    }
    if let Some(port) = port("publicApi.port")? {
        set("http.listen", all_interfaces(port).into());
    }
    if let Some(port) = port("operatorApi.port")? {
        set("admin.listen", format!("0.0.0.0:{port}").into());
    }
    if let Some(level) = text("logs.console.level") {
        let (level, access) = log_level("logs.console.level", level)?;
        set("log.level", level.into());
        set("log.access", access.into());
    }
    for sink in ["file", "elastic"] {
        let key = format!("logs.{sink}.level");
        if let Some(level) = text(&key) {
            set(&format!("log.{sink}.level"), log_level(&key, level)?.0.into());
        }
    }
    if let Some(directory) = text("logs.file.path") {
        set("log.file.path", base.join(directory).join("ringside.log").to_string_lossy().into_owned().into());
        set("log.file.format", "json".into());
    }
    match (text("logs.file.frequency"), values.contains_key("logs.file.maxSize")) {
        (None, _) => {}
        (Some(frequency @ ("hourly" | "daily")), false) => set("log.file.rotate", frequency.into()),
        (Some(_), true) => notices.push("logs.file.frequency is not used: files rotate at logs.file.maxSize".into()),
        (Some(_), false) => notices.push("logs.file.frequency is not used: files rotate at least daily".into()),
    }
    if values.contains_key("logs.elastic.endpoint") {
        let (prefix, id) =
            (text("logs.elastic.indexPrefix").unwrap_or("logs-argus"), text("id").map_or("default".into(), node_name));
        set("log.elastic.index", format!("{prefix}-{id}").to_lowercase().into());
    }
    Ok((table, Argus { assets, cache_state, notices }))
}

/// An id may be any text, but a node's name may not.
fn node_name(id: &str) -> String {
    let plain = |c: char| if c.is_ascii_alphanumeric() || "_.".contains(c) { c } else { '-' };
    id.chars().map(plain).take(100).collect::<String>().trim_matches(['-', '.']).to_owned()
}

fn all_interfaces(port: u16) -> Vec<String> {
    let has_ipv6 = port != 0 && UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    [format!("0.0.0.0:{port}")].into_iter().chain(has_ipv6.then(|| format!("[::]:{port}"))).collect()
}

/// `log.level` and `log.access`. Argus logs requests from `http` on.
fn log_level<'a>(key: &str, level: &'a str) -> Result<(&'a str, &'static str), Problem> {
    match level {
        "error" | "warn" | "info" => Ok((level, "off")),
        "http" | "verbose" => Ok(("info", "stdout")),
        "debug" | "silly" => Ok(("debug", "stdout")),
        _ => {
            let known = ["error", "warn", "info", "http", "verbose", "debug", "silly"];
            Err(Problem::new(key, parse::unknown("value", level, &known)))
        }
    }
}

fn place_zone(settings: &mut Settings, argus: &mut Argus) {
    let zone = settings.zones.get_mut("default");
    let Some(zone) = zone.filter(|zone| zone.storage == StorageKind::Disk && zone.path.is_none()) else { return };
    let path = placement::zone_path(&argus.assets, &settings.node.data_dir);
    zone.path = path.clone().map(|path| super::values::Paths(vec![path]));
    if let Some(path) = path.as_ref().filter(|path| path.ends_with(placement::SUBDIRECTORY)) {
        argus.notices.push(format!(
            "chunks are kept in {}, as directories.assets has a disk to itself; remove them before going back to Argus",
            path.display()
        ));
    }
}

/// Names the key that the operator wrote, and not the setting that it became.
fn in_argus_terms(problem: Problem, document: &Document) -> Problem {
    let leads_to_problem =
        |setting: &&str| super::parse::is_within(&problem.key, setting) && !has(&document.added, setting);
    let key =
        KEYS.iter().find(|key| document.keys.contains_key(key.name) && key.settings().iter().any(leads_to_problem));
    Problem { key: key.map_or(problem.key, |key| key.name.into()), ..problem }
}

fn has(table: &Table, setting: &str) -> bool {
    match setting.split_once('.') {
        Some((section, rest)) => table.get(section).and_then(Value::as_table).is_some_and(|inner| has(inner, rest)),
        None => table.contains_key(setting),
    }
}

fn merge(table: &mut Table, stronger: Table) {
    for (key, value) in stronger {
        match (table.get_mut(&key), value) {
            (Some(Value::Table(inner)), Value::Table(stronger)) => merge(inner, stronger),
            (_, value) => drop(table.insert(key, value)),
        }
    }
}

#[cfg(test)]
mod tests;
