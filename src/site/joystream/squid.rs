//! The storage-squid's GraphQL API.

use std::{collections::HashSet, io, time::Duration};

use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::sync::Semaphore;

use super::asset::{Asset, Content};
use crate::{
    clock,
    config::{BaseUrl, CommonSettings, JoystreamSettings, Period},
    object::{ChunkSize, Failure, FailureKind, from_multihash},
    text::decimal,
    upstream::{Client, Timing, Upload, origins::MAX_ORIGINS},
};

/// Rows in one reply.
pub(super) const PAGE: usize = 1000;
/// Further queries wait, within their time limit.
const QUERIES_AT_ONCE: usize = 32;
const MAX_REPLY: usize = 32 << 20;
/// A page takes a squid longer than one row does.
const PAGE_TIMEOUT_FACTOR: u32 = 6;
/// Storage nodes that count for one object.
const MAX_ENDPOINTS: usize = 64;

pub struct Squid {
    url: BaseUrl,
    client: Client,
    timeout: Duration,
    turns: Semaphore,
}

impl Squid {
    pub fn new(common: &CommonSettings, settings: &JoystreamSettings) -> io::Result<Self> {
        let url = settings.squid.clone().ok_or_else(|| io::Error::other("the site names no squid"))?;
        let timeout = settings.lookup_timeout.0;
        let client = Client::new(
            &CommonSettings { origin_timeout: Period(timeout * PAGE_TIMEOUT_FACTOR), ..common.clone() },
            &url,
        )?;
        Ok(Self { url, client, timeout, turns: Semaphore::new(QUERIES_AT_ONCE) })
    }

    /// The `data` of a named query. A reply that has `errors` is a failure, whatever else it has.
    pub async fn query<T: DeserializeOwned>(&self, query: &str, variables: Value) -> Result<T, Failure> {
        let is_page = variables["limit"].as_u64().is_some_and(|limit| limit > 1);
        let timeout = self.timeout * if is_page { PAGE_TIMEOUT_FACTOR } else { 1 };
        let name = query.split_once("query ").and_then(|(_, rest)| rest.split([' ', '(', '{']).next());
        let request = json!({ "query": query, "variables": variables, "operationName": name }).to_string();
        let answer = tokio::time::timeout(timeout, self.post(request)).await;
        let (status, body) = answer.map_err(|_| unavailable("does not answer"))??;

        let mut reply: Value = serde_json::from_slice(&body).unwrap_or_default();
        if let Some(error) = reply["errors"].as_array().and_then(|errors| errors.first()) {
            // Its message may name hosts and tables, which are not for clients.
            tracing::warn!("the storage-squid failed a query: {:.300}", error["message"].to_string());
            return Err(unavailable("reported an error"));
        }
        let data = reply.get_mut("data").filter(|_| status == 200).map(Value::take);
        data.and_then(|data| T::deserialize(data).ok())
            .ok_or_else(|| unavailable(&format!("answered {status} with nothing usable")))
    }

    async fn post(&self, request: String) -> Result<(u16, bytes::Bytes), Failure> {
        let _turn = self.turns.acquire().await;
        let headers = [("content-type", "application/json")].into_iter().collect();
        let send = || self.client.send("POST", self.url.0.as_str(), &headers, Some(Upload::whole(request.clone())), 0);
        let response = match send().await {
            // It may have closed an idle connection just as that was used again.
            Err(no_reply) if no_reply.sent => send().await,
            response => response,
        };
        let response = response.map_err(|_| unavailable("cannot be reached"))?;
        let body = response.body.collect(MAX_REPLY).await;
        Ok((response.status, body.map_err(|_| unavailable("broke off its reply, or sent too much"))?))
    }

    /// Those of `ids` that exist.
    pub async fn assets(&self, ids: &[u64]) -> Result<Vec<Asset>, Failure> {
        let mut assets = Vec::new();
        for ids in ids.chunks(PAGE) {
            let requested_ms = clock::unix_millis();
            let page: Assets = self.query(include_str!("queries/assets.graphql"), of_ids(ids)).await?;
            let looked_up = Timing::since(requested_ms);
            let height = page.squid_status.and_then(|status| status.height).unwrap_or(0);
            let rows = page.storage_data_objects.iter().filter_map(|row| asset(row, height.max(0) as u64, looked_up));
            assets.extend(rows.filter(|asset| ids.contains(&asset.id)));
        }
        Ok(assets)
    }

    /// Those of a page of `ids` whose deletion the squid has seen.
    pub(super) async fn deleted(&self, ids: &[u64]) -> Result<HashSet<u64>, Failure> {
        let page: Deletions = self.query(include_str!("queries/deletions.graphql"), of_ids(ids)).await?;
        Ok(page.events.iter().filter_map(|event| decimal(event["data"]["dataObjectId"].as_str()?)).collect())
    }

    /// The endpoints of the active storage buckets.
    pub(super) async fn storage_nodes(&self) -> Result<Vec<BaseUrl>, Failure> {
        let (mut endpoints, mut after) = (Vec::new(), Value::from(""));
        for _ in 0..MAX_ORIGINS.div_ceil(PAGE) {
            let variables = json!({ "after": after, "limit": PAGE });
            let page: StorageNodes = self.query(include_str!("queries/storage_nodes.graphql"), variables).await?;
            endpoints.extend(page.storage_buckets.iter().filter_map(endpoint));
            match page.storage_buckets.get(PAGE - 1) {
                Some(last) => after = last["id"].clone(),
                None => break,
            }
        }
        Ok(endpoints)
    }

    /// Its height and its version.
    pub(super) async fn sync_state(&self) -> Result<(Option<u64>, Option<String>), Failure> {
        let state: Value = self.query(include_str!("queries/sync_state.graphql"), json!({})).await?;
        Ok((state["squidStatus"]["height"].as_u64(), state["squidVersion"]["version"].as_str().map(str::to_owned)))
    }
}

// Rows stay loose values, so that what is wrong with one fails no other.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Assets {
    squid_status: Option<Status>,
    storage_data_objects: Vec<Value>,
}

#[derive(Deserialize)]
struct Status {
    height: Option<i64>,
}

#[derive(Deserialize)]
struct Deletions {
    events: Vec<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct StorageNodes {
    storage_buckets: Vec<Value>,
}

fn of_ids(ids: &[u64]) -> Value {
    json!({ "ids": ids.iter().map(u64::to_string).collect::<Vec<_>>(), "limit": ids.len() })
}

fn asset(row: &Value, height: u64, looked_up: Timing) -> Option<Asset> {
    let malformed =
        |what| Failure::new(FailureKind::BadReply, format!("the object's {what} in the catalogue is malformed"));
    let size = row["size"].as_str().and_then(decimal).filter(|&size| size <= ChunkSize::MAX_OBJECT);
    let hash = row["ipfsHash"].as_str().and_then(from_multihash);
    let content =
        || Ok(Content { size: size.ok_or_else(|| malformed("size"))?, hash: hash.ok_or_else(|| malformed("hash"))? });

    let storage = members(&row["storageBag"]["storageBuckets"]).map(|link| &link["storageBucket"]);
    let active = storage.filter(|bucket| bucket["operatorStatus"]["__typename"] == "StorageBucketOperatorStatusActive");
    let mut endpoints: Vec<_> = active.filter_map(endpoint).take(MAX_ENDPOINTS).collect();
    endpoints.sort_by(|a, b| a.0.cmp(&b.0));
    endpoints.dedup();

    let distribution = members(&row["storageBag"]["distributionBuckets"]).map(|link| &link["distributionBucket"]);
    let mut distributors: Vec<_> = distribution.filter_map(distributor).collect();
    distributors.sort();
    Some(Asset {
        id: decimal(row["id"].as_str()?)?,
        is_accepted: row["isAccepted"] == true,
        content: content(),
        distributors: distributors.join(" "),
        subtitle_type: row["type"]["subtitle"]["mimeType"].as_str().map(|claimed| format!("{claimed:.100}")),
        endpoints,
        height,
        looked_up,
    })
}

fn distributor(bucket: &Value) -> Option<String> {
    let active = members(&bucket["operators"]).filter(|operator| operator["status"] == "ACTIVE");
    let mut workers: Vec<_> = active.filter_map(|operator| Some(operator["workerId"].as_u64()?.to_string())).collect();
    workers.sort();
    Some(format!("{}={}", bucket["id"].as_str()?.parse::<crate::config::Bucket>().ok()?, workers.join(",")))
}

fn endpoint(bucket: &Value) -> Option<BaseUrl> {
    let text = bucket["operatorMetadata"]["nodeEndpoint"].as_str().filter(|text| text.len() <= 1024)?;
    text.trim().trim_end_matches('/').parse().ok()
}

fn members(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

pub(super) fn unavailable(what: &str) -> Failure {
    Failure::new(FailureKind::Status(503), format!("the storage-squid {what}"))
}
