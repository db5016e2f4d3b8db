//! A bounded table of what was learnt lately. A full one forgets what is used least.

use std::{hash::Hash, sync::OnceLock, time::Duration};

use foldhash::fast::FixedState;
use quick_cache::{
    OptionsBuilder, UnitWeighter,
    sync::{Cache, DefaultLifecycle},
};
use tokio::time::Instant;

/// Fixed, like the hasher, so that what is forgotten does not depend on the machine or the run.
const SHARDS: usize = 16;

pub struct Recent<K, V> {
    limit: usize,
    /// Made when the first thing is learnt. Several tables are looked at for every miss, and mostly never used.
    table: OnceLock<Cache<K, (V, Instant), UnitWeighter, FixedState>>,
}

impl<K: Clone + Eq + Hash, V: Clone> Recent<K, V> {
    pub fn new(limit: usize) -> Self {
        Self { limit, table: OnceLock::new() }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.table.get()?.get(key).map(|(value, _)| value)
    }

    pub fn get_within(&self, key: &K, max_age: Duration) -> Option<V> {
        let (value, set) = self.table.get()?.get(key)?;
        (set.elapsed() < max_age).then_some(value)
    }

    pub fn set(&self, key: K, value: V) {
        let new = || {
            let mut options = OptionsBuilder::new();
            options.estimated_items_capacity(self.limit).weight_capacity(self.limit as u64).shards(SHARDS);
            let options = options.build().expect("both capacities are given");
            Cache::with_options(options, UnitWeighter, FixedState::default(), DefaultLifecycle::default())
        };
        self.table.get_or_init(new).insert(key, (value, Instant::now()));
    }

    pub fn forget(&self, key: &K) {
        self.table.get().and_then(|table| table.remove(key));
    }
}
