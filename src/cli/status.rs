use std::time::Duration;

use indicatif::HumanBytes;

use super::{
    Exit,
    admin::{AdminFlags, printable},
    print,
    table::table,
};
use crate::{
    cluster::State,
    object::Tier,
    server::admin::{OriginReport, Overview},
};

/// Show the members, and one node's traffic, zones, origins and downloads
///
/// Exits with 3 if a member is suspect or down, a zone's disk or an origin fails, or there is a problem between members.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  ringside status\n  ringside status --url http://10.0.0.5:3335 --json")]
pub struct Status {
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminFlags,
}

impl Status {
    pub(super) async fn run(self) -> Result<(), Exit> {
        let overview: Overview = self.admin.connect()?.get("/api/v1/overview").await?;
        if self.json {
            print(format_args!("{:#}\n", serde_json::json!(overview)))?;
        } else {
            show(&overview)?;
        }
        let states = overview.cluster.members.iter().map(|member| member.state);
        let unwell = states.filter(|state| matches!(state, State::Suspect | State::Down)).count();
        match (unwell, problems(&overview).len() + overview.zones.iter().filter(|zone| zone.failing).count()) {
            (0, 0) => Ok(()),
            (unwell, problems) => Err(Exit::Partial(format!("members not alive: {unwell}; problems: {problems}"))),
        }
    }
}

/// Of third parties' storage nodes, some are always failing.
fn problems(Overview { cluster, sites, origins, .. }: &Overview) -> Vec<String> {
    let is_own = |site: &str| sites.iter().any(|known| known.name == site && known.kind != "joystream");
    let has_usable = |site: &str| origins.iter().any(|origin| origin.site == site && origin.eligible);
    let failing =
        origins.iter().filter(|origin| !origin.eligible && (is_own(&origin.site) || !has_usable(&origin.site)));
    let failing = failing.filter_map(|OriginReport { site, url, last_failure, .. }| {
        Some(format!("origin {url} of site {site} is failing: {}", last_failure.as_ref()?))
    });
    cluster.problems.iter().cloned().chain(failing).collect()
}

fn show(overview @ Overview { node, cluster, traffic, zones, origins, downloads, .. }: &Overview) -> Result<(), Exit> {
    let (bytes, seconds) = (
        |count| HumanBytes(count).to_string(),
        |count| humantime::format_duration(Duration::from_secs(count)).to_string(),
    );
    let millis = |time: Option<f64>| time.map_or("-".into(), |time| format!("{time:.1} ms"));
    let memory = format!("{} of {}", bytes(node.memory_used), bytes(node.memory_limit));
    table(
        ["NODE", "VERSION", "STATE", "UP", "MEMORY"],
        [[node.name.clone(), node.version.clone(), node.readiness.clone(), seconds(node.uptime_seconds), memory]],
    )?;
    table(
        ["MEMBER", "STATE", "WEIGHT", "SHARE", "ADDRESS", "ROUND TRIP", "PACKET", "LOSS", "KEY", "DOMAIN"],
        cluster.members.iter().map(|member| {
            let state = match member.silent_seconds {
                Some(silence) if member.state != State::Alive => {
                    format!("{} (last heard {} ago)", member.state.name(), seconds(silence))
                }
                _ => member.state.name().into(),
            };
            let share = format!("{:.1}%", member.share * 100.0);
            [
                member.name.clone(),
                state,
                member.weight.to_string(),
                share,
                member.address.to_string(),
                millis(member.round_trip_ms),
                member.packet_bytes.map_or("-".into(), |size| format!("{size} B")),
                member.loss.map_or("-".into(), |loss| format!("{:.1}%", loss * 100.0)),
                member.key.clone(),
                member.failure_domain.clone().unwrap_or("-".into()),
            ]
        }),
    )?;
    if let [first, .., last] = &traffic[..] {
        let recently = format!("LAST {}", seconds(last.unix_ms.saturating_sub(first.unix_ms) / 1000));
        let row = |tier: Tier| {
            let [before, now] = [first, last].map(|sample| sample.bytes.get(tier.name()).copied().unwrap_or(0));
            [tier.name().into(), bytes(now.saturating_sub(before)), bytes(now)]
        };
        table(["SENT FROM", &recently, "SINCE START"], Tier::ALL.map(row))?;
    }
    table(
        ["ZONE", "DISK", "USED", "SIZE", "CHUNKS", "EVICTED", "SKIPPED", "DAMAGED"],
        zones.iter().map(|zone| {
            let [chunks, evicted, skipped, damaged] =
                [zone.chunks, zone.evictions, zone.skipped_writes, zone.damaged_chunks].map(|count| count.to_string());
            [
                zone.name.clone(),
                if zone.failing { "failing" } else { "ok" }.into(),
                bytes(zone.used),
                bytes(zone.size),
                chunks,
                evicted,
                skipped,
                damaged,
            ]
        }),
    )?;
    table(
        ["SITE", "ORIGIN", "STANDING", "RESPONSE", "LAST FAILURE"],
        origins.iter().map(|origin| {
            [
                origin.site.clone(),
                origin.url.clone(),
                origin.standing.clone(),
                millis(origin.response_ms),
                origin.last_failure.as_ref().map_or("-".into(), |cause| format!("{cause:.60}")),
            ]
        }),
    )?;
    table(
        ["SITE", "DOWNLOAD", "STATE", "FROM", "LEFT", "AGE"],
        downloads.iter().map(|run| {
            let left = run.bytes.map_or("-".into(), |[at, end]| bytes(end.saturating_sub(at)));
            [
                run.site.clone(),
                run.object.clone(),
                run.state.replace('_', " "),
                run.from.clone(),
                left,
                millis(Some(run.age_ms as f64)),
            ]
        }),
    )?;
    problems(overview).iter().try_for_each(|problem| print(format_args!("problem: {}\n", printable(problem))))
}
