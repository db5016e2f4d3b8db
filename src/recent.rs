//! A bounded table of what was learnt lately. A full one forgets what is used least.

use std::{hash::Hash, time::Duration};

use foldhash::fast::FixedState;
use quick_cache::{
    OptionsBuilder, UnitWeighter,
    sync::{Cache, DefaultLifecycle},
};
use tokio::time::Instant;

/// Fixed, like the hasher, so that what is forgotten does not depend on the machine or the run.
const SHARDS: usize = 16;

pub struct Recent<K, V>(Cache<K, (V, Instant), UnitWeighter, FixedState>);

impl<K: Clone + Eq + Hash, V: Clone> Recent<K, V> {
    pub fn new(limit: usize) -> Self {
        let mut options = OptionsBuilder::new();
        let options = options.estimated_items_capacity(limit).weight_capacity(limit as u64).shards(SHARDS).build();
        let options = options.expect("both capacities are given");
        Self(Cache::with_options(options, UnitWeighter, FixedState::default(), DefaultLifecycle::default()))
    }

    pub fn get(&self, key: &K, max_age: Duration) -> Option<V> {
        self.0.get(key).filter(|(_, set)| set.elapsed() < max_age).map(|(value, _)| value)
    }

    pub fn set(&self, key: K, value: V) {
        self.0.insert(key, (value, Instant::now()));
    }

    pub fn forget(&self, key: &K) {
        self.0.remove(key);
    }
}
