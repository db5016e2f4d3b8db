//! Routes that describe the cluster.

use std::{net::SocketAddr, sync::Arc};

use actix_web::{
    http::StatusCode,
    web::{Data, Json, Query},
};
use serde::{Deserialize, Serialize};

use super::{Admin, Refusal, key_of};
use crate::{
    cluster::{Peer, State},
    server::family,
    source::Kind,
};

#[derive(Serialize, Deserialize)]
pub struct ClusterReport {
    pub members: Vec<MemberReport>,
    /// Disagreements and refusals, in plain words.
    pub problems: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct MemberReport {
    pub name: String,
    pub key: String,
    pub address: SocketAddr,
    pub weight: f64,
    pub state: State,
}

#[derive(Serialize, Deserialize)]
pub struct Location {
    pub owners: Vec<String>,
}

#[derive(Deserialize)]
pub struct Object {
    site: Option<String>,
    path: String,
}

#[derive(Deserialize)]
pub struct SiteChoice {
    site: Option<String>,
}

pub(super) async fn members(admin: Data<Admin>) -> Json<ClusterReport> {
    let cluster = &admin.reader.cluster;
    let describe = |Peer { key, member, .. }: &Peer| MemberReport {
        name: member.profile.name.clone(),
        key: key.to_string(),
        address: member.address,
        weight: member.profile.weight,
        state: member.state,
    };
    let mut members: Vec<_> = cluster.view().peers.iter().map(describe).collect();
    members.sort_by(|a, b| a.name.cmp(&b.name));
    Json(ClusterReport { members, problems: cluster.problems() })
}

pub(super) async fn locate(admin: Data<Admin>, object: Query<Object>) -> Result<Json<Location>, Refusal> {
    let site = admin.site(object.site.as_deref())?;
    let placement = site.naming.placement(&key_of(&site, &object.path)?);
    let owners =
        admin.reader.cluster.view().owners(&placement).map(|owner| owner.member.profile.name.clone()).collect();
    Ok(Json(Location { owners }))
}

pub(super) async fn family(
    admin: Data<Admin>,
    choice: Query<SiteChoice>,
) -> Result<Json<Arc<family::Report>>, Refusal> {
    let cluster = &admin.reader.cluster;
    let site = match &choice.site {
        Some(name) => Some(admin.site(Some(name))?),
        None => cluster.local.sites.load().iter().find(|site| matches!(site.kind, Kind::Joystream(_))).cloned(),
    };
    let report = family::report(cluster, site.as_deref()).await;
    report.map(Json).map_err(|failure| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, failure))
}
