//! Where an object is, and what the cluster makes of its URL.

use actix_web::web::{Data, Json, Query};
use serde::{Deserialize, Serialize};

use super::{Admin, Refusal, key_of};
use crate::{
    clock,
    cluster::{Peer, holdings},
    config::RuleSettings,
    object::{Name, ObjectKey},
    peer::wire::Holding,
    read::Lookups,
    site::{Kind, Site},
};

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
