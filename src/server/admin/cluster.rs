//! Routes that describe the cluster.

use std::{net::SocketAddr, sync::Arc};

use actix_web::{
    http::StatusCode,
    web::{Data, Json, Query},
};
use serde::{Deserialize, Serialize};

use super::{Admin, AdminParts, Order, Refusal};
use crate::{
    cluster::{ForgetError, ForgetReport, Peer, State},
    server::family,
    site::{Kind, Site},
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
    pub failure_domain: Option<String>,
    pub state: State,
    /// The part of the ring for which it is first, from 0 to 1.
    pub share: f64,
    pub round_trip_ms: Option<f64>,
    /// The largest UDP payload that is known to pass.
    pub packet_bytes: Option<u16>,
    /// The part of the packets sent to it lately that was lost, from 0 to 1.
    pub loss: Option<f64>,
    pub silent_seconds: Option<u64>,
}

#[derive(Deserialize)]
pub struct SiteChoice {
    pub site: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForgetOrder {
    /// A member's name, or its peer key.
    pub name: String,
}

pub(super) async fn forget(admin: Data<Admin>, order: Order) -> Result<Json<ForgetReport>, Refusal> {
    let ForgetOrder { name } = order.json()?;
    admin.node.membership.forget_everywhere(&name).await.map(Json).map_err(|error| match error {
        ForgetError::Unknown(_) => Refusal::new(StatusCode::NOT_FOUND, error),
        ForgetError::Answers(_) => Refusal::new(StatusCode::CONFLICT, error),
    })
}

pub(super) async fn members(admin: Data<Admin>) -> Json<ClusterReport> {
    Json(report(&admin.node))
}

pub(super) fn report(AdminParts { membership, sites, reload_failure, .. }: &AdminParts) -> ClusterReport {
    let describe = |(peer @ Peer { key, member, link }, share): (&Peer, f64)| {
        let heard = link.as_ref().map_or(member.last_heard, |link| link.last_heard());
        let quality = peer.open_link().map(|link| link.quality());
        MemberReport {
            name: member.profile.name.clone(),
            key: key.to_string(),
            address: member.address,
            weight: member.profile.weight,
            failure_domain: member.profile.domain.name().map(str::to_owned),
            state: member.state,
            share,
            round_trip_ms: peer.open_link().map(|link| link.round_trip().as_micros() as f64 / 1000.0),
            packet_bytes: quality.as_ref().map(|quality| quality.packet_size),
            loss: quality.map(|quality| quality.loss),
            silent_seconds: (*key != membership.key()).then(|| heard.elapsed().as_secs()),
        }
    };
    let view = membership.view();
    let mut members: Vec<_> = view.peers.iter().zip(view.shares()).map(describe).collect();
    members.sort_by(|a, b| a.name.cmp(&b.name));
    let mut problems = membership.problems();
    problems.extend(sites.load().iter().filter_map(|site| site.access.as_ref()?.failure()));
    problems.extend(reload_failure.lock().iter().map(|cause| format!("not reloaded, the old settings stay: {cause}")));
    let is_beyond_them = |site: &&Arc<Site>| matches!(&site.kind, Kind::Http(source) if source.needs_version_2());
    for name in membership.of_version_1() {
        problems.extend(sites.load().iter().filter(is_beyond_them).map(|site| {
            format!("{name} runs the first release, so what it fills for site {} follows no rules and is not read as a playlist", site.name)
        }));
    }
    ClusterReport { members, problems }
}

pub(super) async fn family(
    admin: Data<Admin>,
    choice: Query<SiteChoice>,
) -> Result<Json<Arc<family::Report>>, Refusal> {
    let site = match &choice.site {
        Some(name) => Some(admin.site(Some(name))?),
        None => admin.node.sites.load().iter().find(|site| matches!(site.kind, Kind::Joystream(_))).cloned(),
    };
    let report = family::report(&admin.node.family, site.as_deref()).await;
    report.map(Json).map_err(|failure| Refusal::new(StatusCode::SERVICE_UNAVAILABLE, failure))
}
