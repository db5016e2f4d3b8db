//! Everything that the status page and `ringside status` show of one node.

use actix_web::{
    HttpResponse,
    http::header,
    web::{Data, Json},
};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{
    Admin,
    cluster::{ClusterReport, report},
    history::Traffic,
};
use crate::{
    fill::FetchReport,
    site::{Site, Sites},
    store::Zone,
};

const PAGE: &str = include_str!("status.html");
const SCRIPT: &str = include_str!("status.js");
/// A catalogue can list thousands; these are the least well, so that labels and tables stay bounded.
const ORIGINS_PER_SITE: usize = 64;

#[derive(Serialize, Deserialize)]
pub struct Overview {
    pub node: NodeReport,
    #[serde(flatten)]
    pub cluster: ClusterReport,
    /// Oldest first.
    pub traffic: Vec<Traffic>,
    pub sites: Vec<SiteReport>,
    pub zones: Vec<ZoneReport>,
    pub origins: Vec<OriginReport>,
    /// Objects being downloaded, of which `downloads` describes some.
    pub downloading: usize,
    pub downloads: Vec<FetchReport>,
}

#[derive(Serialize, Deserialize)]
pub struct NodeReport {
    pub name: String,
    pub key: String,
    pub version: String,
    /// As `/readyz` words it.
    pub readiness: String,
    pub uptime_seconds: u64,
    pub replicas: usize,
    pub memory_used: u64,
    pub memory_limit: u64,
}

#[derive(Serialize, Deserialize)]
pub struct SiteReport {
    pub name: String,
    pub kind: String,
    pub zone: String,
}

#[derive(Serialize, Deserialize)]
pub struct ZoneReport {
    pub name: String,
    pub used: u64,
    pub size: u64,
    pub chunks: u64,
    pub policy: crate::config::PolicyKind,
    pub failing: bool,
    pub evictions: u64,
    pub skipped_writes: u64,
    pub damaged_chunks: u64,
}

#[derive(Serialize, Deserialize)]
pub struct OriginReport {
    pub site: String,
    pub url: String,
    pub standing: String,
    pub eligible: bool,
    /// The mean of the last ten; absent before the first.
    pub response_ms: Option<f64>,
    /// Why it failed last, whether or not it has recovered.
    #[serde(default)]
    pub last_failure: Option<String>,
}

pub(super) async fn page() -> HttpResponse {
    let policy =
        "default-src 'none'; img-src data:; connect-src 'self'; style-src 'unsafe-inline'; script-src 'unsafe-inline'";
    HttpResponse::Ok()
        .content_type("text/html; charset=utf-8")
        .insert_header((header::CONTENT_SECURITY_POLICY, policy))
        .body(PAGE.replacen("/*SCRIPT*/", SCRIPT, 1))
}

pub(super) async fn overview(admin: Data<Admin>) -> Json<Overview> {
    let node = &admin.node;
    let sites = node.sites.load().clone();
    let site = |site: &std::sync::Arc<Site>| SiteReport {
        name: site.name.clone(),
        kind: site.kind_settings.kind().name().into(),
        zone: site.settings.zone.clone(),
    };
    let (downloading, downloads) = node.fills.report().await;
    Json(Overview {
        node: NodeReport {
            name: node.membership.name().to_owned(),
            key: node.membership.key().to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            readiness: admin.readiness().unwrap_or_else(|why| why).into(),
            uptime_seconds: node.started.elapsed().as_secs(),
            replicas: node.membership.replicas(),
            memory_used: node.budget.used(),
            memory_limit: node.budget.limit(),
        },
        cluster: report(node),
        traffic: admin.history.until_now(&node.metrics),
        sites: sites.iter().map(site).collect(),
        zones: node.store.zones().map(|zone| describe_zone(zone)).collect(),
        origins: origins(&sites),
        downloading,
        downloads,
    })
}

fn describe_zone(zone: &Zone) -> ZoneReport {
    ZoneReport {
        name: zone.name.to_string(),
        used: zone.usage().bytes,
        size: zone.settings.size.0,
        chunks: zone.usage().chunks,
        policy: zone.settings.policy,
        failing: zone.is_failing(),
        evictions: zone.metrics.evictions.get(),
        skipped_writes: zone.metrics.skipped_writes.get(),
        damaged_chunks: zone.metrics.damaged_chunks.get(),
    }
}

pub(super) fn origins(sites: &Sites) -> Vec<OriginReport> {
    let (now, mut reports) = (Instant::now(), Vec::new());
    for site in sites.iter() {
        let mut rated: Vec<_> =
            site.source.origins().all().into_iter().map(|origin| (origin.shown_standing(now), origin)).collect();
        rated.sort_by_key(|(standing, _)| std::cmp::Reverse(*standing));
        reports.extend(rated.into_iter().take(ORIGINS_PER_SITE).map(|(standing, origin)| OriginReport {
            site: site.name.clone(),
            url: origin.url.to_string(),
            standing: standing.name().into(),
            last_failure: origin.last_failure(),
            eligible: standing.is_eligible(),
            response_ms: Some(origin.mean_response_time().as_micros() as f64 / 1000.0).filter(|&mean| mean > 0.0),
        }));
    }
    reports
}
