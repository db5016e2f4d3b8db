//! What shapes an `http` site's keys, and its rules by path.

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};
use serde::{Deserialize, Serialize};

use super::{
    HttpSiteSettings, Period, QueryRule,
    sections::section,
    validate::{Checked, Keys},
};

const MAX_PATTERNS: usize = 1000;
const MAX_PREFETCH: u8 = 16;

section!(RuleSettings {
    path: String = String::new(),
    ttl: Option<Period> = None,
    cache: bool = true,
});

impl HttpSiteSettings {
    /// In the order of the rules. A pattern without a slash is for a file's name in any folder.
    pub fn rule_patterns(&self) -> Result<GlobSet, globset::Error> {
        let anchored = |path: &String| if path.contains('/') { path.clone() } else { format!("**/{path}") };
        patterns(self.rules.iter().map(|rule| anchored(&rule.path)), true)
    }

    /// Of `query_drop` or `query_keep`, whichever is set.
    pub fn parameter_patterns(&self) -> Result<GlobSet, globset::Error> {
        patterns(self.query_drop.iter().chain(&self.query_keep).cloned(), false)
    }
}

fn patterns(texts: impl Iterator<Item = String>, has_folders: bool) -> Result<GlobSet, globset::Error> {
    let mut set = GlobSetBuilder::new();
    for text in texts {
        set.add(GlobBuilder::new(&text).literal_separator(has_folders).build()?);
    }
    set.build()
}

pub(super) fn check(keys: &Keys, prefix: &str, site: &HttpSiteSettings) -> Checked {
    let list = if site.query_drop.is_empty() { "query_keep" } else { "query_drop" };
    keys.require(
        site.query_drop.is_empty() || site.query_keep.is_empty(),
        list,
        "set query_drop or query_keep, not both",
    )?;
    let names: Vec<_> = site.query_drop.iter().chain(&site.query_keep).collect();
    for (key, is_set) in [(list, !names.is_empty()), ("query_sort", site.query_sort)] {
        keys.require(!is_set || site.query == QueryRule::Keep, key, "has no query to work on with query = \"drop\"")?;
    }
    for name in &names {
        let is_name = !name.is_empty()
            && !name.contains(['=', '&'])
            && !name.starts_with(['^', '?'])
            && (name.contains('{') || !name.contains(','));
        keys.expect(is_name, list, "a parameter's name or a glob such as \"utm_*\", each in quotes of its own", name)?;
    }
    keys.require(names.len() <= MAX_PATTERNS, list, &format!("expected at most {MAX_PATTERNS}"))?;
    site.parameter_patterns().map_err(|error| keys.problem(list, error.to_string()))?;

    keys.require(site.rules.len() <= MAX_PATTERNS, "rules", &format!("expected at most {MAX_PATTERNS}"))?;
    for (at, RuleSettings { path, ttl, cache }) in site.rules.iter().enumerate() {
        let keys = Keys(format!("{}.rules[{at}]", keys.0));
        let is_anchored = path.starts_with('/') || path.starts_with("**/") || !path.contains('/');
        let is_glob = !path.is_empty() && is_anchored && !path.starts_with(['^', '~']) && !path.ends_with('$');
        keys.expect(is_glob, "path", "a glob such as \"/live/**\" or \"*.m3u8\"", path)?;
        keys.expect(
            !path.ends_with('/') || path == "/",
            "path",
            &format!("\"{path}**\" for all that lies in the folder"),
            path,
        )?;
        let unescaped = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
        keys.expect(unescaped == *path, "path", &format!("the path without escapes, {unescaped:?}"), path)?;
        let (stem, prefix) = (
            path.split(['*', '?', '[', '{']).next().unwrap_or(""),
            percent_encoding::percent_decode_str(prefix).decode_utf8_lossy(),
        );
        let is_reached =
            !path.starts_with('/') || stem.starts_with(prefix.trim_end_matches('/')) || prefix.starts_with(stem);
        keys.expect(is_reached, "path", "the whole path, with the site's path_prefix", path)?;
        keys.require(ttl.is_some() == *cache, "ttl", "expected either a ttl or cache = false")?;
        keys.require(ttl.is_none_or(|ttl| ttl.0.subsec_nanos() == 0), "ttl", "expected whole seconds")?;
    }
    site.rule_patterns().map_err(|error| keys.problem("rules", error.to_string()))?;
    keys.expect(site.prefetch <= MAX_PREFETCH, "prefetch", &format!("at most {MAX_PREFETCH}"), site.prefetch)
}
