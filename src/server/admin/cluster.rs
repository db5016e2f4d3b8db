//! Routes that describe the cluster.

use std::net::SocketAddr;

use actix_web::web::{Data, Json, Query};
use serde::{Deserialize, Serialize};

use super::{Admin, Refusal, key_of};
use crate::cluster::{Peer, State};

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
