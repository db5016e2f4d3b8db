//! Routes for load balancers and monitoring.

use actix_web::{HttpResponse, http::StatusCode, web::Data};

use super::{Admin, cluster, overview};
use crate::{cluster::State, telemetry::Sampled};

impl Admin {
    pub(super) fn readiness(&self) -> Result<&'static str, &'static str> {
        match &self.node.membership {
            membership if membership.is_leaving() => Err("leaving"),
            _ if !self.node.public.are_open() => Err("public API stopped"),
            membership if !membership.catch_up().has_started() => Err("meeting peers"),
            _ => Ok("ready"),
        }
    }
}

pub(super) async fn alive() -> &'static str {
    "ok\n"
}

pub(super) async fn ready(admin: Data<Admin>) -> (String, StatusCode) {
    match admin.readiness() {
        Ok(ready) => (format!("{ready}\n"), StatusCode::OK),
        Err(why) => (format!("{why}\n"), StatusCode::SERVICE_UNAVAILABLE),
    }
}

pub(super) async fn metrics(admin: Data<Admin>) -> HttpResponse {
    let node = &admin.node;
    let (sampled, report) = (Sampled::default(), cluster::report(node));
    let flag = |is_set: bool| f64::from(u8::from(is_set));
    sampled.set("build_info", &[env!("CARGO_PKG_VERSION")], 1.0);
    sampled.set("ready", &[], flag(admin.readiness().is_ok()));
    sampled.set("problems", &[], report.problems.len() as f64);
    sampled.set("memory_used_bytes", &[], node.budget.used() as f64);
    sampled.set("memory_tier_bytes", &[], node.store.memory_tier_bytes() as f64);
    sampled.set("memory_limit_bytes", &[], node.budget.limit() as f64);
    sampled.set("client_connections", &[], admin.node.public.connections() as f64);
    node.metrics.replication_backlog.set(node.replicator.backlog() as i64);
    node.metrics.reseed_pending.set(node.replicator.is_reseeding().into());
    for state in State::ALL {
        let count = report.members.iter().filter(|member| member.state == state).count();
        sampled.set("members", &[state.name()], count as f64);
    }
    for member in &report.members {
        if member.state != State::Leaving {
            sampled.set("peer_up", &[&member.name], flag(member.state == State::Alive));
        }
        sampled.set("peer_ring_share", &[&member.name], member.share);
        member.round_trip_ms.inspect(|ms| sampled.set("peer_round_trip_seconds", &[&member.name], ms / 1000.0));
        member.packet_bytes.inspect(|&bytes| sampled.set("peer_packet_bytes", &[&member.name], bytes.into()));
        member.loss.inspect(|&loss| sampled.set("peer_loss_ratio", &[&member.name], loss));
    }
    for zone in node.store.zones() {
        sampled.set("zone_size_bytes", &[&zone.name], zone.settings.size.0 as f64);
        sampled.set("zone_failing", &[&zone.name], flag(zone.is_failing()));
        sampled.set("failing_disks", &[&zone.name], zone.failing_disks() as f64);
    }
    for origin in overview::origins(&node.sites.load()) {
        let labels = [&*origin.site, &origin.url];
        sampled.set("origin_up", &labels, flag(origin.eligible));
        origin.response_ms.inspect(|ms| sampled.set("origin_response_seconds", &labels, ms / 1000.0));
    }
    HttpResponse::Ok().content_type(prometheus::TEXT_FORMAT).body(node.metrics.to_text(&sampled))
}
