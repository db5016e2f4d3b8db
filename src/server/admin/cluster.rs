//! Routes that describe the cluster.

use std::{net::SocketAddr, sync::Arc};

use actix_web::{
    http::StatusCode,
    web::{Data, Json, Query},
};
use serde::{Deserialize, Serialize};

use super::{Admin, AdminParts, Refusal, key_of};
use crate::{
    clock,
    cluster::{Peer, State, holdings},
    config::RuleSettings,
    object::{Name, ObjectKey},
    peer::wire::Holding,
    read::Lookups,
    server::family,
    site::Kind,
    site::Site,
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
    /// The part of the ring for which it is first, from 0 to 1.
    pub share: f64,
    pub round_trip_ms: Option<f64>,
    /// The largest UDP payload that is known to pass.
    pub packet_bytes: Option<u16>,
    /// The part of the packets sent to it lately that was lost, from 0 to 1.
    pub loss: Option<f64>,
    pub silent_seconds: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Location {
    pub owners: Vec<String>,
    /// The owners in the same order, and then any other member that has a copy.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub holders: Option<Vec<Holder>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub explanation: Option<Explanation>,
}

/// What the cluster makes of a URL.
#[derive(Serialize, Deserialize)]
pub struct Explanation {
    pub site: String,
    pub key: String,
    pub rule: Option<RuleSettings>,
    pub stored: Option<Stored>,
}

/// The copy that a request without fields would get, or else the newest variant. Times are in seconds.
#[derive(Serialize, Deserialize)]
pub struct Stored {
    pub status: u16,
    pub length: Option<u64>,
    pub age: u64,
    pub lifetime: u32,
    pub is_fresh: bool,
    pub vary: Vec<String>,
    pub tags: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Holder {
    pub name: String,
    pub answered: bool,
    pub length: Option<u64>,
    pub total_chunks: Option<u64>,
    /// The first and last chunk of each run.
    pub chunks: Vec<[u32; 2]>,
}

#[derive(Deserialize)]
pub struct Object {
    site: Option<String>,
    path: String,
    #[serde(default)]
    chunks: bool,
    #[serde(default)]
    explain: bool,
}

#[derive(Deserialize)]
pub struct SiteChoice {
    site: Option<String>,
}

pub(super) async fn members(admin: Data<Admin>) -> Json<ClusterReport> {
    Json(report(&admin.node))
}

pub(super) fn report(AdminParts { membership, sites, .. }: &AdminParts) -> ClusterReport {
    let describe = |(peer @ Peer { key, member, link }, share): (&Peer, f64)| {
        let heard = link.as_ref().map_or(member.last_heard, |link| link.last_heard());
        let quality = peer.open_link().map(|link| link.quality());
        MemberReport {
            name: member.profile.name.clone(),
            key: key.to_string(),
            address: member.address,
            weight: member.profile.weight,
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
    let is_beyond_them = |site: &&Arc<Site>| matches!(&site.kind, Kind::Http(source) if source.needs_version_2());
    for name in membership.of_version_1() {
        problems.extend(sites.load().iter().filter(is_beyond_them).map(|site| {
            format!("{name} runs the first release, so what it fills for site {} follows no rules and is not read as a playlist", site.name)
        }));
    }
    ClusterReport { members, problems }
}

pub(super) async fn locate(admin: Data<Admin>, object: Query<Object>) -> Result<Json<Location>, Refusal> {
    let ((site, path), membership) =
        (admin.resolve(object.site.as_deref(), None, &object.path)?, &admin.node.membership);
    let (key, view) = (key_of(&site, &crate::text::as_browsers_spell(&path))?, membership.view());
    let placement = site.naming.placement(&key);
    let owners: Vec<_> = view.owners(&placement).collect();
    let mut location = Location {
        owners: owners.iter().map(|owner| owner.member.profile.name.clone()).collect(),
        holders: None,
        explanation: None,
    };
    if object.chunks {
        let rank = |peer: &Peer| owners.iter().position(|owner| owner.key == peer.key).unwrap_or(usize::MAX);
        let mut answers: Vec<_> = view
            .peers
            .iter()
            .zip(holdings::everywhere(&view, membership.key(), site.backend.zone(), &key).await)
            .collect();
        answers.retain(|(peer, answer)| rank(peer) < usize::MAX || matches!(answer, Ok(Some(_))));
        answers.sort_by_key(|(peer, _)| rank(peer));
        location.holders = Some(answers.into_iter().map(|(peer, answer)| holder(peer, answer)).collect());
    }
    if object.explain {
        location.explanation = Some(explain(&admin.node.lookups, &site, key).await);
    }
    Ok(Json(location))
}

async fn explain(lookups: &Lookups, site: &Site, key: ObjectKey) -> Explanation {
    let (name, rule) = match (key.name(), &site.kind) {
        (Name::Path(target), Kind::Http(source)) => (target.into(), source.rules.rule(target).cloned()),
        (Name::Path(target), _) => (target.into(), None),
        (Name::Id(id), _) => (id.to_string(), None),
        (Name::Tile { level, row, column }, _) => (format!("{level}/{column}/{row}"), None),
    };
    let stored = lookups.any_variant(&site.backend, &key).await.map(|meta| {
        let (now, text) = (clock::unix_millis(), |bytes| String::from_utf8_lossy(bytes).into_owned());
        Stored {
            status: meta.status,
            length: meta.length,
            age: meta.freshness.age(now),
            lifetime: meta.freshness.lifetime,
            is_fresh: meta.freshness.is_fresh(now),
            vary: meta.headers.list("vary").map(text).collect(),
            tags: meta.headers.tags().map(text).collect(),
        }
    });
    Explanation { site: site.name.clone(), key: name, rule, stored }
}

fn holder(peer: &Peer, answer: Result<Option<Holding>, ()>) -> Holder {
    let (answered, holding) = (answer.is_ok(), answer.ok().flatten());
    let runs = holding.iter().flat_map(|holding| &holding.chunks);
    Holder {
        name: peer.member.profile.name.clone(),
        answered,
        length: holding.as_ref().and_then(|holding| holding.length),
        total_chunks: holding.as_ref().and_then(|holding| Some(holding.length?.div_ceil(holding.chunk_size.max(1)))),
        chunks: runs.map(|run| [run.start, run.end.saturating_sub(1)]).collect(),
    }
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
