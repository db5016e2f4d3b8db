//! What families and operators have published about themselves on the chain.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use arc_swap::ArcSwapOption;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::{Assignment, Joystream};
use crate::{
    config::{Area, Bucket},
    object::{Failure, FailureKind},
};

const QUERY: &str = include_str!("queries/family.graphql");
const MAX_BUCKETS: usize = 1000;

/// How long a squid that has failed is left alone.
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// The buckets of a cluster's members, each with its family and its operators.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Published {
    distribution_buckets: Vec<BucketRow>,
}

#[derive(Deserialize)]
struct BucketRow {
    id: String,
    family: Family,
    operators: Vec<Operator>,
}

#[derive(Deserialize)]
pub struct Family {
    pub id: String,
    pub metadata: Option<FamilyMetadata>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FamilyMetadata {
    pub region: Option<String>,
    pub description: Option<String>,
    areas: Option<Vec<Option<AreaRow>>>,
    latency_test_targets: Option<Vec<Option<String>>>,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "camelCase")]
struct AreaRow {
    continent_code: Option<String>,
    country_code: Option<String>,
    subdivision_code: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Operator {
    worker_id: u32,
    status: String,
    metadata: Option<OperatorMetadata>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct OperatorMetadata {
    pub node_endpoint: Option<String>,
    pub node_location: Option<Location>,
    pub extra: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Location {
    pub country_code: Option<String>,
    pub city: Option<String>,
    pub coordinates: Option<Coordinates>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Coordinates {
    pub latitude: f64,
    pub longitude: f64,
}

impl FamilyMetadata {
    /// Without those whose code is missing or malformed.
    pub fn areas(&self) -> Vec<Area> {
        let area = |row: &AreaRow| {
            let continent = row.continent_code.as_ref().map(|code| format!("continent:{code}"));
            continent.as_ref().or(row.country_code.as_ref()).or(row.subdivision_code.as_ref())?.parse().ok()
        };
        self.areas.iter().flatten().flatten().filter_map(area).collect()
    }

    pub fn latency_test_targets(&self) -> Vec<String> {
        self.latency_test_targets.iter().flatten().flatten().cloned().collect()
    }
}

impl BucketRow {
    fn active_operators(&self) -> impl Iterator<Item = &Operator> {
        self.operators.iter().filter(|operator| operator.status == "ACTIVE")
    }

    /// Without a worker's id, only a bucket's sole operator can be taken for the node's.
    fn operator(&self, worker: Option<u32>) -> Option<&Operator> {
        match worker {
            Some(worker) => self.active_operators().find(|operator| operator.worker_id == worker),
            None => self.active_operators().next().filter(|_| self.active_operators().count() == 1),
        }
    }
}

impl Published {
    /// The family of the first bucket that is assigned.
    pub fn family(&self, assignment: &Assignment) -> Option<&Family> {
        self.buckets(assignment).first().map(|row| &row.family)
    }

    pub fn operator(&self, assignment: &Assignment) -> Option<&OperatorMetadata> {
        self.buckets(assignment).into_iter().find_map(|row| row.operator(assignment.worker)?.metadata.as_ref())
    }

    fn buckets(&self, Assignment { buckets, worker }: &Assignment) -> Vec<&BucketRow> {
        let rows = || self.distribution_buckets.iter();
        if buckets.is_empty() {
            return rows().filter(|row| worker.is_some() && row.operator(*worker).is_some()).collect();
        }
        buckets.iter().map(Bucket::to_string).filter_map(|id| rows().find(|row| row.id == id)).collect()
    }
}

/// The latest look-up, and the right to make the next.
#[derive(Default)]
pub struct FamilyCache {
    latest: ArcSwapOption<LookUp>,
    turn: Arc<Mutex<()>>,
}

struct LookUp {
    filter: Value,
    /// The last good answer, if this look-up failed and there is one.
    answer: Result<Arc<Published>, Failure>,
    fresh_until: Instant,
}

impl Joystream {
    /// What is published for these assignments. It fails only if the squid has never answered.
    pub async fn published<'a>(
        self: &Arc<Self>,
        assignments: impl Iterator<Item = &'a Assignment>,
        ttl: Duration,
    ) -> Result<Arc<Published>, Failure> {
        let Some(filter) = filter(assignments) else { return Ok(Arc::default()) };
        let cache = &self.families;
        let known = || cache.latest.load_full().filter(|known| known.filter == filter);
        let is_fresh = |known: &Arc<LookUp>| Instant::now() < known.fresh_until;
        let is_being_renewed = |known: &Arc<LookUp>| known.answer.is_ok() && cache.turn.try_lock().is_err();
        if let Some(known) = known().filter(|known| is_fresh(known) || is_being_renewed(known)) {
            return known.answer.clone();
        }
        let began = Instant::now();
        let turn = cache.turn.clone().lock_owned().await;
        if let Some(known) = known().filter(|known| began <= known.fresh_until) {
            return known.answer.clone();
        }
        // On a task of its own, so that a client that leaves does not make the next one ask again.
        let this = self.clone();
        let look_up = tokio::spawn(async move {
            let _turn = turn;
            this.look_up_families(filter, ttl).await
        });
        look_up.await.map_err(|_| Failure::new(FailureKind::Overloaded, "the node is stopping"))?
    }

    async fn look_up_families(&self, filter: Value, ttl: Duration) -> Result<Arc<Published>, Failure> {
        let (answer, lifetime) = match self.squid.query(QUERY, json!({ "where": filter, "limit": MAX_BUCKETS })).await {
            Ok(published) => (Ok(Arc::new(published)), ttl),
            Err(failure) => {
                tracing::debug!("cannot look up the family: {failure}");
                let last_good = self.families.latest.load_full().and_then(|latest| latest.answer.clone().ok());
                (last_good.ok_or(failure), RETRY_AFTER.min(ttl))
            }
        };
        let look_up = LookUp { filter, answer: answer.clone(), fresh_until: Instant::now() + lifetime };
        self.families.latest.store(Some(Arc::new(look_up)));
        answer
    }
}

/// Selects the assigned buckets; none if nothing is assigned.
fn filter<'a>(assignments: impl Iterator<Item = &'a Assignment>) -> Option<Value> {
    let (mut buckets, mut workers) = (BTreeSet::new(), BTreeSet::new());
    for assignment in assignments {
        buckets.extend(assignment.buckets.iter().map(Bucket::to_string));
        // An id beyond GraphQL's `Int` would fail the query for every member.
        let worker = assignment.worker.and_then(|worker| i32::try_from(worker).ok());
        workers.extend(worker.filter(|_| assignment.buckets.is_empty()));
    }
    let listed = (!buckets.is_empty()).then(|| json!({ "id_in": buckets }));
    let operated =
        (!workers.is_empty()).then(|| json!({ "operators_some": { "workerId_in": workers, "status_eq": "ACTIVE" } }));
    let either: Vec<_> = listed.into_iter().chain(operated).collect();
    (!either.is_empty()).then(|| json!({ "OR": either }))
}
