//! Turns TOML text and environment variables into [`Settings`].

use toml::{Table, Value};

use super::{Problem, Settings, SiteKind};

const PREFIX: &str = "RINGSIDE__";

pub fn environment() -> Vec<(String, String)> {
    std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())).collect()
}

struct Override {
    variable: String,
    path: Vec<String>,
    /// A variable has no type, so its readings are tried in turn: as TOML, as text, as a list.
    readings: Vec<Value>,
}

impl Override {
    fn sets(&self, key: &str) -> bool {
        is_within(&key.replace('-', "_").to_lowercase(), &self.path.join(".").replace('-', "_"))
    }
}

pub struct Overrides(Vec<Override>);

impl Overrides {
    pub fn new(mut variables: Vec<(String, String)>) -> Self {
        variables.sort();
        let overrides = variables.into_iter().filter_map(|(variable, text)| {
            let path = variable.strip_prefix(PREFIX)?.split("__").map(str::to_lowercase).collect();
            let members = text.split(',').map(str::trim).filter(|member| !member.is_empty());
            let list = Value::Array(members.map(Value::from).collect());
            // Digits that TOML would respell, such as 0x10 or 1_000, may be a secret.
            let typed = text
                .trim()
                .parse::<Value>()
                .ok()
                .filter(|value| !value.is_integer() || value.to_string() == text.trim());
            let readings = typed.into_iter().chain([Value::from(text), list]).collect();
            Some(Override { variable, path, readings })
        });
        Self(overrides.collect())
    }

    pub fn variable_for(&self, key: &str) -> Option<&str> {
        self.0.iter().rfind(|setting| setting.sets(key)).map(|setting| &*setting.variable)
    }
}

pub fn table(text: &str) -> Result<Table, Problem> {
    text.parse().map_err(|error| syntax_problem(text, &error))
}

pub fn settings(file: Table, overrides: &Overrides) -> Result<Settings, Problem> {
    let mut chosen = vec![0; overrides.0.len()];
    let mut complaints: Vec<Option<Problem>> = overrides.0.iter().map(|_| None).collect();
    loop {
        let mut table = file.clone();
        for (setting, &reading) in overrides.0.iter().zip(&chosen) {
            set(&mut table, &setting.path, setting.readings[reading].clone());
        }
        let problem = match serde_path_to_error::deserialize(table) {
            Ok(settings) => return Ok(settings),
            Err(error) => match (error.path().to_string(), error.inner().message()) {
                // Serde would repeat the value.
                (key, message) if may_hold_secret(&key) && message.starts_with("invalid type") => {
                    let wanted = match message.rsplit_once(", expected ") {
                        Some((_, "a sequence")) => "a list such as [\"a\", \"b\"]",
                        Some((_, "a map")) => "a table such as { name = \"value\" }",
                        _ => "a string in quotes",
                    };
                    Problem::new(key, format!("invalid type, expected {wanted}"))
                }
                (key, message) => {
                    let kind = kind_of_site(&file, &key);
                    Problem::new(key, with_suggestion(message, |known| kind.is_none_or(|kind| kind.has_key(known))))
                }
            },
        };
        let Some(culprit) = overrides.0.iter().rposition(|setting| setting.sets(&problem.key)) else {
            return Err(problem);
        };
        // A complaint about the value says more than one about the type of a wrong reading.
        let complaint = match complaints[culprit].take() {
            Some(earlier) if problem.message.starts_with("invalid type") => earlier,
            _ => problem,
        };
        chosen[culprit] += 1;
        if chosen[culprit] == overrides.0[culprit].readings.len() {
            return Err(complaint);
        }
        complaints[culprit] = Some(complaint);
    }
}

/// Whether `key` is `outer`, or a member or item of it.
pub fn is_within(key: &str, outer: &str) -> bool {
    key.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

fn may_hold_secret(key: &str) -> bool {
    let secrets =
        ["secret", "previous_secret", "password", "secrets", "access_key_id", "secret_access_key", "origin_headers"];
    is_within(key, "trace.headers") || key.split(['.', '[']).rev().take(2).any(|part| secrets.contains(&part))
}

pub fn set(table: &mut Table, path: &[String], value: Value) {
    let [name, rest @ ..] = path else { return };
    // A variable's name cannot hold a hyphen or keep its case, but a site's name can.
    let existing = table.keys().find(|key| key.replace('-', "_").eq_ignore_ascii_case(name));
    let slot = table.entry(existing.unwrap_or(name).clone()).or_insert_with(|| Table::new().into());
    match (slot, rest) {
        (slot, []) => *slot = value,
        (Value::Table(inner), rest) => set(inner, rest, value),
        (slot, rest) => {
            let mut inner = Table::new();
            set(&mut inner, rest, value);
            *slot = inner.into();
        }
    }
}

/// The kind of the site whose own table has `key`.
fn kind_of_site(file: &Table, key: &str) -> Option<SiteKind> {
    let (name, _) = key.strip_prefix("sites.")?.rsplit_once('.')?;
    file.get("sites")?.get(name)?.get("kind")?.clone().try_into().ok()
}

/// Names the line and its key but not its value, which may be a secret.
fn syntax_problem(text: &str, error: &toml::de::Error) -> Problem {
    let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
    let number = before.split('\n').count();
    let line = text.lines().nth(number - 1).unwrap_or("");
    let key = line.split_once('=').map(|(key, _)| format!(" ({})", key.trim().escape_debug())).unwrap_or_default();
    // Pasted from a page or a chat, it looks right.
    if let Some((stray, name)) = line.chars().find_map(look_alike) {
        return Problem::new(
            "",
            format!("line {number}{key}: not valid TOML: it has {name} (U+{:04X}); type a plain one", u32::from(stray)),
        );
    }
    let is_bare = |value: &str| value.starts_with(char::is_alphanumeric) && value.parse::<Value>().is_err();
    let hint = match line.split_once('=') {
        Some((_, value)) if is_bare(value.split('#').next().unwrap_or(value).trim()) => {
            "; a size, a time or other text needs quotes, as in \"10GiB\""
        }
        _ => "",
    };
    Problem::new("", format!("line {number}{key}: not valid TOML: {}{hint}", error.message()))
}

fn look_alike(letter: char) -> Option<(char, &'static str)> {
    let name = match letter {
        '\u{a0}' | '\u{202f}' => "a no-break space",
        '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}' => "an invisible space",
        '\u{2018}'..='\u{201f}' => "a curly quote",
        _ if letter.is_whitespace() && !letter.is_ascii() => "an unusual space",
        _ => return None,
    };
    Some((letter, name))
}

/// Turns serde's "unknown field `a`, expected one of `b`, `c`" into a suggestion.
fn with_suggestion(message: &str, applies: impl Fn(&str) -> bool) -> String {
    let noun = match message {
        _ if message.starts_with("unknown field") => "key",
        _ if message.starts_with("unknown variant") => "value",
        _ => {
            return match message.rsplit_once("expected ") {
                Some((found, "u8" | "u16" | "u32" | "u64" | "usize")) => {
                    format!("{found}expected a whole number in the key's range, without quotes")
                }
                _ => message.replace("a sequence", "a list such as [\"a\", \"b\"]"),
            };
        }
    };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let given = quoted.next().unwrap_or("");
    unknown(noun, given, &quoted.filter(|known| noun == "value" || applies(known)).collect::<Vec<_>>())
}

/// The complaint about a "key" or "value" that is none of the `known`.
pub fn unknown(noun: &str, given: &str, known: &[&str]) -> String {
    let expected = format!("expected one of {}", known.join(", "));
    match closest(given, known.iter().copied()) {
        Some(meant) if noun == "key" => format!("unknown key {given:?}; did you mean {meant:?}?"),
        Some(meant) => format!("unknown value {given:?}; did you mean {meant:?}? ({expected})"),
        None => format!("unknown {noun} {given:?}; {expected}"),
    }
}

fn closest<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase();
    let scored = known.map(|name| (strsim::jaro_winkler(&given, &name.to_lowercase()), name));
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}
