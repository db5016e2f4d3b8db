//! Argus's operator routes. They change this node alone, until it restarts.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use actix_web::{HttpResponse, http::StatusCode, web::Data};
use serde::{Deserialize, Deserializer, Serialize, de::Error};

use super::{Admin, Order, Refusal};
use crate::{
    config::Bucket,
    server::public::SwitchError,
    site::{Kind, joystream::Assignment},
};

const SHUTDOWN_DELAY: Duration = Duration::from_secs(5);

/// The list travels to every peer in this node's profile.
const MAX_BUCKETS: usize = 1000;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct WorkerOrder {
    pub worker_id: u32,
}

#[derive(Serialize, Deserialize)]
pub struct BucketsOrder {
    /// Left out, it selects all of the worker's buckets.
    #[serde(default, deserialize_with = "some_buckets", skip_serializing_if = "Vec::is_empty")]
    pub buckets: Vec<Bucket>,
}

fn some_buckets<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Bucket>, D::Error> {
    let buckets = Vec::deserialize(deserializer)?;
    match buckets.len() {
        1..=MAX_BUCKETS => Ok(buckets),
        found => Err(D::Error::custom(format!("expected 1 to {MAX_BUCKETS} buckets, found {found}"))),
    }
}

impl From<SwitchError> for Refusal {
    fn from(error: SwitchError) -> Self {
        match error {
            SwitchError::System(_) => Self::new(StatusCode::INTERNAL_SERVER_ERROR, error),
            _ => Self::new(StatusCode::CONFLICT, error),
        }
    }
}

pub(super) async fn stop_api(admin: Data<Admin>, order: Order) -> Result<HttpResponse, Refusal> {
    order.confirm()?;
    admin.node.public.close()?;
    tracing::info!("an operator has stopped the public API");
    Ok(HttpResponse::Ok().finish())
}

pub(super) async fn start_api(admin: Data<Admin>, order: Order) -> Result<HttpResponse, Refusal> {
    order.confirm()?;
    admin.node.public.open()?;
    tracing::info!("an operator has started the public API");
    Ok(HttpResponse::Ok().finish())
}

pub(super) async fn shutdown(admin: Data<Admin>, order: Order) -> Result<HttpResponse, Refusal> {
    order.confirm()?;
    if admin.stopping.is_cancelled() || admin.is_shutdown_ordered.swap(true, Relaxed) {
        return Err(SwitchError::ClosedForGood.into());
    }
    tracing::info!("an operator has ordered a shutdown, which begins in {SHUTDOWN_DELAY:?}");
    tokio::spawn(async move {
        tokio::time::sleep(SHUTDOWN_DELAY).await;
        admin.stopping.cancel();
    });
    Ok(HttpResponse::Ok().finish())
}

pub(super) async fn set_worker(admin: Data<Admin>, order: Order) -> Result<HttpResponse, Refusal> {
    let WorkerOrder { worker_id } = order.labelled_json()?;
    reassign(&admin, |assignment| assignment.worker = Some(worker_id)).await
}

pub(super) async fn set_buckets(admin: Data<Admin>, order: Order) -> Result<HttpResponse, Refusal> {
    let BucketsOrder { buckets } = order.labelled_json()?;
    reassign(&admin, |assignment| assignment.buckets.clone_from(&buckets)).await
}

async fn reassign(admin: &Admin, change: impl Fn(&mut Assignment)) -> Result<HttpResponse, Refusal> {
    let mut is_changed = false;
    for site in admin.node.sites.load().iter() {
        let Kind::Joystream(joystream) = &site.kind else { continue };
        let mut assignment = Assignment::clone(&joystream.assignment());
        change(&mut assignment);
        let buckets: Vec<_> = assignment.buckets.iter().map(Bucket::to_string).collect();
        let worker = assignment.worker.map_or("none".into(), |worker| worker.to_string());
        tracing::info!("an operator has given site {} buckets [{}] and worker {worker}", site.name, buckets.join(", "));
        joystream.assign(assignment);
        is_changed = true;
    }
    if !is_changed {
        return Err(Refusal::new(StatusCode::NOT_FOUND, "this node has no joystream site"));
    }
    admin.node.sites.publish().await;
    Ok(HttpResponse::Ok().finish())
}
