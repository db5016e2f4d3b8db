//! The sections that say where logs and traces go.

use std::{collections::BTreeMap, fmt, path::PathBuf, str::FromStr};

use serde::{Deserialize, Serialize};

use super::{
    BaseUrl, Secret, Size,
    sections::section,
    validate::{Checked, Keys},
    values::as_text,
};

section!(LogSettings {
    level: Level = Level::Info,
    format: LogFormat = LogFormat::Text,
    access: String = "off".into(),
    file: Option<FileLogSettings> = None,
    elastic: Option<ElasticLogSettings> = None,
});

section!(FileLogSettings {
    path: PathBuf = PathBuf::new(),
    level: Level = Level::Info,
    format: LogFormat = LogFormat::Text,
    rotate: Rotate = Rotate::Daily,
    max_files: u32 = 14,
    compress: bool = false,
});

section!(ElasticLogSettings {
    url: Option<BaseUrl> = None,
    level: Level = Level::Info,
    index: String = "logs-ringside-default".into(),
    username: Option<String> = None,
    password: Option<Secret> = None,
    password_file: Option<PathBuf> = None,
    ca_file: Option<PathBuf> = None,
});

section!(TraceSettings {
    endpoint: Option<BaseUrl> = None,
    sample_ratio: f64 = 1.0,
    headers: BTreeMap<String, Secret> = BTreeMap::new(),
    ca_file: Option<PathBuf> = None,
});

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Level {
    Off,
    Error,
    Warn,
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rotate {
    Hourly,
    Daily,
    At(Size),
}

as_text!(Rotate, "\"daily\", \"hourly\" or a size");

impl FromStr for Rotate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.parse()) {
            ("hourly", _) => Ok(Self::Hourly),
            ("daily", _) => Ok(Self::Daily),
            (_, Ok(size @ Size(1024..))) => Ok(Self::At(size)),
            _ => Err(format!("expected \"daily\", \"hourly\" or a size of at least 1KiB, found {text:?}")),
        }
    }
}

impl fmt::Display for Rotate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hourly => f.write_str("hourly"),
            Self::Daily => f.write_str("daily"),
            Self::At(size) => size.fmt(f),
        }
    }
}

pub(super) fn check(log: &LogSettings, trace: &TraceSettings) -> Checked {
    if let Some(file) = &log.file {
        let keys = Keys("log.file".into());
        keys.require(file.path.file_name().is_some() && !file.path.is_dir(), "path", "expected the path of a file")?;
        keys.count("max_files", file.max_files as usize, 100_000)?;
    }
    if let Some(elastic) = &log.elastic {
        let keys = Keys("log.elastic".into());
        keys.require(elastic.url.is_some(), "url", "expected a URL such as \"http://127.0.0.1:9200\"")?;
        keys.require(
            elastic.username.is_some() == elastic.password.is_some(),
            "username",
            "expected both username and password, or neither",
        )?;
    }
    let keys = Keys("trace".into());
    keys.require(
        trace.endpoint.is_some() || *trace == TraceSettings::default(),
        "endpoint",
        "expected a URL such as \"http://127.0.0.1:4318\"",
    )?;
    keys.expect((0.0..=1.0).contains(&trace.sample_ratio), "sample_ratio", "a number from 0 to 1", trace.sample_ratio)?;
    trace.headers.iter().try_for_each(|(name, value)| {
        let holds = name.parse::<http::HeaderName>().is_ok() && value.expose().parse::<http::HeaderValue>().is_ok();
        keys.expect(holds, "headers", "a header with a one-line value", name)
    })
}
