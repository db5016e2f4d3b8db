//! The last minutes of traffic, so that the status page has a chart from the moment that it is opened.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{
    clock,
    object::{CacheResult, Tier},
    telemetry::Metrics,
};

const EVERY: Duration = Duration::from_secs(5);
const KEPT: usize = 120;

/// The counters at one moment.
#[derive(Clone, Serialize, Deserialize)]
pub struct Traffic {
    pub unix_ms: u64,
    /// Sent to clients, by where they came from.
    pub bytes: BTreeMap<String, u64>,
    pub replies: BTreeMap<String, u64>,
    pub failed: u64,
    pub origin_bytes: u64,
}

impl Traffic {
    fn now(metrics: &Metrics) -> Self {
        Self {
            unix_ms: clock::unix_millis(),
            bytes: Tier::ALL.map(|tier| (tier.name().into(), metrics.client_bytes(tier).get())).into(),
            replies: CacheResult::ALL.map(|result| (result.name().into(), metrics.replies(result).get())).into(),
            failed: metrics.failed_requests.get(),
            origin_bytes: metrics.origin_bytes.get(),
        }
    }
}

pub(super) struct History(Arc<Mutex<VecDeque<Traffic>>>);

impl History {
    /// Samples on the current runtime, until that ends.
    pub fn start(metrics: Arc<Metrics>) -> Self {
        let samples = Arc::new(Mutex::new(VecDeque::from([Traffic::now(&metrics)])));
        let history = Self(samples.clone());
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(EVERY).await;
                let mut samples = samples.lock();
                samples.push_back(Traffic::now(&metrics));
                if samples.len() > KEPT {
                    samples.pop_front();
                }
            }
        });
        history
    }

    pub fn until_now(&self, metrics: &Metrics) -> Vec<Traffic> {
        self.0.lock().iter().cloned().chain([Traffic::now(metrics)]).collect()
    }
}
