//! A storage squid that answers the node's named operations from a catalogue that tests edit.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex},
};

use serde_json::{Value, json};

use super::{BAG, ipfs_hash};
use crate::support::{Gate, Origin, Reply, Request};

pub const SQUID_VERSION: &str = "1.4.4";
pub const HEIGHT: u64 = 1000;
const BODY_LIMIT: usize = 256 << 10;

#[derive(Clone)]
pub struct DataObject {
    pub size: String,
    pub ipfs_hash: String,
    pub is_accepted: bool,
    pub subtitle_type: Option<String>,
    pub bag: String,
}

impl DataObject {
    pub fn of(bytes: &[u8]) -> Self {
        let (size, ipfs_hash) = (bytes.len().to_string(), ipfs_hash(bytes));
        Self { size, ipfs_hash, is_accepted: true, subtitle_type: None, bag: BAG.into() }
    }
}

pub struct Bag {
    /// Indexes into [`Catalogue::storage_buckets`].
    pub storage: Vec<usize>,
    /// Distribution buckets.
    pub buckets: Vec<String>,
}

pub struct StorageBucket {
    pub endpoint: Option<String>,
    pub is_active: bool,
}

impl StorageBucket {
    pub fn active(endpoint: &str) -> Self {
        Self { endpoint: Some(endpoint.into()), is_active: true }
    }
}

#[derive(Default)]
pub struct Catalogue {
    pub objects: BTreeMap<u64, DataObject>,
    pub bags: HashMap<String, Bag>,
    /// A bucket's id is its index.
    pub storage_buckets: Vec<StorageBucket>,
    /// For a distribution bucket, each worker and its status: `ACTIVE` or `INVITED`.
    pub operators: HashMap<String, Vec<(u32, &'static str)>>,
    /// The objects that have a deletion event.
    pub deletions: Vec<u64>,
    pub height: Option<u64>,
}

impl Catalogue {
    pub fn object(&mut self, id: u64) -> &mut DataObject {
        self.objects.get_mut(&id).unwrap()
    }

    /// The row goes and an event remains.
    pub fn delete(&mut self, id: u64) {
        self.objects.remove(&id);
        self.deletions.push(id);
    }

    fn answer(&self, operation: &str, variables: &Value) -> Option<Value> {
        let limit = variables["limit"].as_u64().map_or(usize::MAX, |limit| limit as usize);
        let ids = variables["ids"].as_array().into_iter().flatten();
        // Ids are text to the squid, so `007` is not `7`.
        let ids = ids.filter_map(|id| id.as_str().filter(|id| *id == "0" || !id.starts_with('0'))?.parse().ok());
        let status = json!({ "height": self.height });
        Some(match operation {
            "Assets" => {
                // No order is promised.
                let rows: Vec<_> = ids.rev().filter_map(|id| self.object_row(id)).take(limit).collect();
                json!({ "squidStatus": status, "storageDataObjects": rows })
            }
            "Deletions" => {
                let event = |id: u64| json!({ "data": { "dataObjectId": id.to_string() } });
                json!({ "events": ids.filter(|id| self.deletions.contains(id)).take(limit).map(event).collect::<Vec<_>>() })
            }
            "StorageNodes" => {
                let after = variables["after"].as_str()?;
                let active = self.storage_buckets.iter().enumerate().filter(|(_, bucket)| bucket.is_active);
                let in_text_order: BTreeMap<_, _> = active.map(|(id, bucket)| (id.to_string(), bucket)).collect();
                let page = in_text_order.iter().filter(|(id, _)| id.as_str() > after).take(limit);
                let rows = page
                    .map(|(id, bucket)| json!({ "id": id, "operatorMetadata": { "nodeEndpoint": bucket.endpoint } }));
                json!({ "storageBuckets": rows.collect::<Vec<_>>() })
            }
            "SyncState" => json!({ "squidStatus": status, "squidVersion": { "version": SQUID_VERSION } }),
            _ => return None,
        })
    }

    fn object_row(&self, id: u64) -> Option<Value> {
        let object = self.objects.get(&id)?;
        let bag = &self.bags[&object.bag];
        let storage = bag.storage.iter().map(|&index| {
            let bucket = &self.storage_buckets[index];
            let status = if bucket.is_active { "Active" } else { "Missing" };
            json!({ "storageBucket": {
                "operatorStatus": { "__typename": format!("StorageBucketOperatorStatus{status}") },
                "operatorMetadata": bucket.endpoint.as_ref().map(|endpoint| json!({ "nodeEndpoint": endpoint })),
            } })
        });
        let distribution = bag.buckets.iter().map(|bucket| {
            let operators = self.operators.get(bucket).into_iter().flatten();
            let operators: Vec<_> = operators.map(|(id, status)| json!({ "workerId": id, "status": status })).collect();
            json!({ "distributionBucket": { "id": bucket, "operators": operators } })
        });
        Some(json!({
            "id": id.to_string(),
            "size": object.size,
            "ipfsHash": object.ipfs_hash,
            "isAccepted": object.is_accepted,
            "type": object.subtitle_type.as_ref().map(|name| json!({ "subtitle": { "mimeType": name } })),
            "storageBag": {
                "storageBuckets": storage.collect::<Vec<_>>(),
                "distributionBuckets": distribution.collect::<Vec<_>>(),
            },
        }))
    }
}

type Answer = Arc<dyn Fn(&Value) -> Value + Send + Sync>;

#[derive(Default)]
struct State {
    catalogue: Catalogue,
    answers: HashMap<String, Answer>,
    /// The start of the names of the operations that fail.
    failing: Option<String>,
    gate: Option<Gate>,
}

pub struct Squid {
    origin: Origin,
    state: Arc<Mutex<State>>,
}

impl Squid {
    pub fn start() -> Self {
        let (origin, state) = (Origin::start(), Arc::new(Mutex::new(State::default())));
        state.lock().unwrap().catalogue.height = Some(HEIGHT);
        let shared = state.clone();
        origin.script(move |request, reply| respond(&shared, request, reply));
        Self { origin, state }
    }

    pub fn url(&self) -> String {
        format!("{}/graphql", self.origin.url())
    }

    pub fn edit<T>(&self, change: impl FnOnce(&mut Catalogue) -> T) -> T {
        change(&mut self.state.lock().unwrap().catalogue)
    }

    /// Answers `operation` with the `data` that `answer` makes from the variables.
    pub fn answer(&self, operation: &str, answer: impl Fn(&Value) -> Value + Send + Sync + 'static) {
        self.state.lock().unwrap().answers.insert(operation.into(), Arc::new(answer));
    }

    pub fn go_down(&self) {
        self.origin.go_down();
    }

    /// Holds up every query until the gate is opened.
    pub fn hang(&self) -> Gate {
        self.state.lock().unwrap().gate.insert(Gate::default()).clone()
    }

    /// Answers `operation`, or all if it is empty, with 200, `errors` and empty lists.
    pub fn fail(&self, operation: &str) {
        self.state.lock().unwrap().failing = Some(operation.into());
    }

    /// Ends `go_down`, `hang` and `fail`.
    pub fn recover(&self) {
        let mut state = self.state.lock().unwrap();
        state.failing = None;
        state.gate.take().inspect(|gate| gate.open());
        self.origin.come_back();
    }

    /// The variables of each query of this name so far.
    pub fn queries(&self, operation: &str) -> Vec<Value> {
        let bodies =
            self.origin.requests().into_iter().filter_map(|request| serde_json::from_slice(&request.body).ok());
        bodies
            .filter(|body: &Value| body["operationName"] == operation)
            .map(|mut body| body["variables"].take())
            .collect()
    }

    /// How many queries have asked for this object's row.
    pub fn lookups(&self, id: u64) -> usize {
        let names_it = |variables: &&Value| variables["ids"].as_array().unwrap().contains(&json!(id.to_string()));
        self.queries("Assets").iter().filter(names_it).count()
    }
}

fn respond(state: &Mutex<State>, request: &Request, reply: &mut Reply) {
    let gate = state.lock().unwrap().gate.clone();
    gate.inspect(Gate::pass);
    let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
    let (operation, variables) = (body["operationName"].as_str().unwrap_or_default(), &body["variables"]);
    let is_well_formed = (&*request.method, &*request.target) == ("POST", "/graphql")
        && request.header("content-type").starts_with("application/json")
        && request.body.len() <= BODY_LIMIT
        && body["query"].as_str().is_some_and(|query| query.contains(&format!("query {operation}")));
    let (scripted, listed, fails) = {
        let state = state.lock().unwrap();
        let fails = state.failing.as_ref().is_some_and(|name| operation.starts_with(name));
        (state.answers.get(operation).cloned(), state.catalogue.answer(operation, variables), fails)
    };
    let errors = |code, message| json!([{ "message": message, "extensions": { "code": code } }]);
    let (status, body) = match scripted.map(|answer| answer(variables)).or(listed).filter(|_| is_well_formed) {
        None => (400, json!({ "errors": errors("GRAPHQL_VALIDATION_FAILED", "the stand-in knows no such query") })),
        Some(mut data) if fails => {
            let fields = data.as_object_mut().into_iter().flat_map(|fields| fields.values_mut());
            fields.filter_map(Value::as_array_mut).for_each(Vec::clear);
            (200, json!({ "errors": errors("INTERNAL_SERVER_ERROR", "the database is on fire"), "data": data }))
        }
        Some(data) => (200, json!({ "data": data })),
    };
    reply.replace(status, body.to_string()).set("content-type", "application/json; charset=utf-8");
}
