//! `/api/v1/status` and `/api/v1/buckets`.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::{
    object::Failure,
    server::public::handler::Incoming,
    site::joystream::{Assignment, Joystream},
};

pub fn buckets(joystream: &Joystream) -> Value {
    match &*joystream.assignment() {
        Assignment { buckets, worker: Some(worker) } if buckets.is_empty() => json!({ "allByWorkerId": worker }),
        Assignment { buckets, .. } => json!({ "bucketIds": buckets }),
    }
}

pub async fn status(incoming: &Incoming<'_>, joystream: &Arc<Joystream>) -> Result<Value, Failure> {
    let (site, node, zone) = (incoming.site, &incoming.front.node, incoming.site.backend.zone());
    let (walked, space) = (zone.clone(), site.space.clone());
    let count = move || walked.metas_in(&space).iter().filter(|meta| meta.proof().is_some()).count();
    let (sync, objects) = tokio::try_join!(joystream.sync_state(), joystream.verified_objects.get(count))?;

    let mut status = json!({
        "id": joystream.settings.status_id.as_deref().unwrap_or(node.membership.name()),
        "version": env!("CARGO_PKG_VERSION"),
        "objectsInCache": objects,
        "downloadsInProgress": node.fills.count_in(&site.space),
        "storageLimit": zone.settings.size.0,
        "storageUsed": zone.usage().bytes,
        "uptime": node.started.elapsed().as_secs(),
        "nodeEnv": std::env::var("NODE_ENV").unwrap_or_default(),
        "queryNodeStatus": {
            "url": joystream.settings.squid,
            "packageVersion": sync.version.unwrap_or_default(),
            "blocksProcessed": sync.height.unwrap_or(0),
            "chainHead": sync.chain_head.unwrap_or(0),
        },
    });
    if let Some(worker) = joystream.assignment().worker {
        status["workerId"] = worker.into();
    }
    Ok(status)
}
