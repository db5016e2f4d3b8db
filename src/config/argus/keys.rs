//! Every key of an Argus config, and the settings that it becomes.

use serde_json::Value as Json;
use toml::Value;

use crate::{config::Size, text::decimal};

pub struct Key {
    pub name: &'static str,
    pub form: Form,
    pub role: Role,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Text,
    Flag,
    Size,
    Number,
    Seconds,
    Milliseconds,
    List,
}

pub enum Role {
    /// Its value is that of these settings.
    Same(&'static [&'static str]),
    /// These settings are worked out from it.
    Decides(&'static [&'static str]),
    /// Why Ringside has no use for it.
    Unused(&'static str),
}

const fn same(name: &'static str, form: Form, settings: &'static [&'static str]) -> Key {
    Key { name, form, role: Role::Same(settings) }
}

const fn decides(name: &'static str, form: Form, settings: &'static [&'static str]) -> Key {
    Key { name, form, role: Role::Decides(settings) }
}

const fn unused(name: &'static str, reason: &'static str) -> Key {
    Key { name, form: Form::Text, role: Role::Unused(reason) }
}

pub const KEYS: &[Key] = &[
    same("id", Form::Text, &["sites.assets.status_id"]),
    same("endpoints.storageSquid", Form::Text, &["sites.assets.squid"]),
    same("endpoints.joystreamNodeWs", Form::Text, &["sites.assets.chain"]),
    decides("directories.assets", Form::Text, &[]),
    decides("directories.cacheState", Form::Text, &["node.data_dir"]),
    same("limits.storage", Form::Size, &["zones.default.size"]),
    same("limits.maxCachedItemSize", Form::Size, &["zones.default.max_object_size"]),
    same("limits.maxConcurrentStorageNodeDownloads", Form::Number, &["sites.assets.max_downloads"]),
    same("limits.maxConcurrentOutboundConnections", Form::Number, &["sites.assets.origin_connections"]),
    same(
        "limits.outboundRequestsTimeoutMs",
        Form::Milliseconds,
        &["sites.assets.connect_timeout", "sites.assets.origin_timeout"],
    ),
    unused("limits.pendingDownloadTimeoutSec", "a download that stalls moves to another source, and has no deadline"),
    unused("limits.dataObjectSourceByObjectIdTTL", "a source is remembered for limits.queryNodeCacheTTL"),
    same("limits.queryNodeCacheTTL", Form::Seconds, &["sites.assets.lookup_ttl"]),
    same("intervals.saveCacheState", Form::Seconds, &["zones.default.save_interval"]),
    same("intervals.checkStorageNodeResponseTimes", Form::Seconds, &["sites.assets.probe_interval"]),
    same("intervals.cacheCleanup", Form::Seconds, &["sites.assets.cleanup_interval"]),
    decides("publicApi.port", Form::Number, &["http.listen"]),
    decides("operatorApi.port", Form::Number, &["admin.listen"]),
    same("operatorApi.hmacSecret", Form::Text, &["admin.secret"]),
    same("workerId", Form::Number, &["sites.assets.worker_id"]),
    same("buckets", Form::List, &["sites.assets.buckets"]),
    unused("keys", "Ringside signs no chain transactions"),
    decides("logs.console.level", Form::Text, &["log.level"]),
    decides("logs.file.level", Form::Text, &["log.file.level"]),
    decides("logs.file.path", Form::Text, &["log.file.path"]),
    same("logs.file.maxFiles", Form::Number, &["log.file.max_files"]),
    same("logs.file.maxSize", Form::Number, &["log.file.rotate"]),
    decides("logs.file.frequency", Form::Text, &[]),
    same("logs.file.archive", Form::Flag, &["log.file.compress"]),
    decides("logs.elastic.level", Form::Text, &["log.elastic.level"]),
    same("logs.elastic.endpoint", Form::Text, &["log.elastic.url"]),
    decides("logs.elastic.indexPrefix", Form::Text, &["log.elastic.index"]),
    same("logs.elastic.auth.username", Form::Text, &["log.elastic.username"]),
    same("logs.elastic.auth.password", Form::Text, &["log.elastic.password"]),
];

pub fn named(name: &str) -> Option<&'static Key> {
    KEYS.iter().find(|key| key.name == name)
}

/// The keys and sections directly inside a section. `prefix` is empty, or ends in a dot.
pub fn children(prefix: &str) -> Vec<&'static str> {
    let mut names: Vec<_> = KEYS.iter().filter_map(|key| key.name.strip_prefix(prefix)?.split('.').next()).collect();
    names.dedup();
    names
}

impl Key {
    pub fn settings(&self) -> &'static [&'static str] {
        match self.role {
            Role::Same(settings) | Role::Decides(settings) => settings,
            Role::Unused(_) => &[],
        }
    }
}

impl Form {
    /// The value as a setting. The error says what was wanted, and repeats nothing: it may be a secret.
    pub fn read(self, given: &Json) -> Result<Value, &'static str> {
        let text = match given {
            Json::String(text) => Some(text.clone()),
            _ => given.as_u64().map(|number| number.to_string()),
        };
        let number = text.as_deref().and_then(|text| decimal::<i64>(text.trim()));
        let read = match self {
            Self::Text => text.filter(|text| !text.trim().is_empty()).map(Value::from),
            Self::Size => text.filter(|text| text.trim().parse::<Size>().is_ok()).map(Value::from),
            Self::Flag => given.as_bool().or(text.and_then(|text| text.trim().parse().ok())).map(Value::from),
            Self::Number => number.map(Value::from),
            Self::Seconds => number.map(|number| format!("{number}s").into()),
            Self::Milliseconds => number.map(|number| format!("{number}ms").into()),
            Self::List => Some(given).filter(|list| list.is_array()).and_then(|list| Value::try_from(list).ok()),
        };
        read.ok_or(match self {
            Self::Text => "expected a string that is not empty",
            Self::Size => "expected a size such as 500G",
            Self::Flag => "expected true or false",
            Self::Number => "expected a whole number",
            Self::Seconds => "expected a whole number of seconds",
            Self::Milliseconds => "expected a whole number of milliseconds",
            Self::List => "expected a list such as [\"0:1\"]",
        })
    }
}
