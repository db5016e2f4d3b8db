//! What an `http` site makes of a URL: the part that is its key, and the rule for its path.

use std::borrow::Cow;

use globset::GlobSet;
use percent_encoding::percent_decode_str;

use super::playlist;
use crate::{
    config::{HttpSiteSettings, QueryRule, RuleSettings},
    text::path_of,
    upstream::freshness::Lifetimes,
};

/// A segment is seldom asked for before it is a second old, and the heuristic would have every viewer revalidate it.
const LEAST_FOR_A_SEGMENT: u32 = 10;

pub struct Rules {
    settings: HttpSiteSettings,
    paths: GlobSet,
    parameters: GlobSet,
}

impl Rules {
    /// The config has checked the patterns.
    pub fn new(settings: &HttpSiteSettings) -> Self {
        let [paths, parameters] = [settings.rule_patterns(), settings.parameter_patterns()]
            .map(|set| set.unwrap_or_else(|_| GlobSet::empty()));
        Self { settings: settings.clone(), paths, parameters }
    }

    /// The path and query that are the object's name, and that a fill asks the origin for.
    pub fn shaped<'a>(&self, target: &'a str) -> Cow<'a, str> {
        let site = &self.settings;
        let keeps_all = site.query == QueryRule::Keep && self.parameters.is_empty() && !site.query_sort;
        let Some((path, query)) = Some(target).filter(|_| !keeps_all).and_then(|target| target.split_once('?')) else {
            return target.into();
        };
        let name_of = |pair: &'a str| percent_decode_str(pair.split('=').next().unwrap_or(pair)).decode_utf8_lossy();
        let is_kept = |pair: &&'a str| match name_of(pair) {
            // Without these, a blocking reload would be answered at once with an old playlist.
            name if name.starts_with("_HLS_") && playlist::is_named_so(path) => true,
            _ if pair.is_empty() || site.query == QueryRule::Drop => false,
            name => self.parameters.is_match(&*name) != site.query_keep.is_empty(),
        };
        let mut kept: Vec<_> = query.split('&').filter(is_kept).collect();
        if site.query_sort {
            // The order of one name's values may have a meaning.
            kept.sort_by_cached_key(|pair| name_of(pair));
        }
        if kept.is_empty() { path.into() } else { format!("{path}?{}", kept.join("&")).into() }
    }

    /// The first that matches.
    pub fn rule(&self, target: &str) -> Option<&RuleSettings> {
        if self.paths.is_empty() {
            return None;
        }
        let path = percent_decode_str(path_of(target)).decode_utf8_lossy();
        self.settings.rules.get(self.paths.matches(&*path).into_iter().min()?)
    }

    pub fn may_cache(&self, target: &str) -> bool {
        self.rule(target).is_none_or(|rule| rule.cache)
    }

    pub fn lifetimes(&self, target: &str) -> Lifetimes {
        let least = if playlist::is_named_as_segment(target) { LEAST_FOR_A_SEGMENT } else { 0 };
        let ruled = self.rule(target).and_then(|rule| Some(rule.ttl?.whole_seconds()));
        Lifetimes { ruled, least, ..(&self.settings.lifetimes).into() }
    }
}
