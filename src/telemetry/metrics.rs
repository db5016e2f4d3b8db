//! One node's Prometheus metrics. Label values come from enums, the config, and bounded lists of members and origins.

use std::{collections::HashMap, time::Duration};

use prometheus::{
    GaugeVec, Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
    TextEncoder, core::Collector,
};

use crate::object::{CacheResult, Tier};

const FIRST_BYTE_BUCKETS: [f64; 12] = [0.000_25, 0.001, 0.0025, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];

/// Gauges that are read off the node at each scrape: their names, labels and help.
const SAMPLED: [(&str, &[&str], &str); 18] = [
    ("build_info", &["version"], "Always 1."),
    ("ready", &[], "1 while /readyz answers 200."),
    ("problems", &[], "Disagreements and refusals between members, access services that fail, and a failed reload."),
    ("memory_used_bytes", &[], "Bytes of the memory budget in use."),
    ("memory_tier_bytes", &[], "The part of them that keeps metadata and small objects at hand."),
    ("memory_limit_bytes", &[], "The memory budget."),
    ("client_connections", &[], "Open client connections."),
    ("members", &["state"], "Members, this node included."),
    ("peer_up", &["peer"], "1 while the member is alive. One that is leaving on purpose has no series."),
    ("peer_ring_share", &["peer"], "The part of the ring for which the member is first."),
    ("peer_round_trip_seconds", &["peer"], "QUIC's estimate."),
    ("peer_packet_bytes", &["peer"], "The UDP payload that all connections to the member have probed up to."),
    ("peer_loss_ratio", &["peer"], "The part of the packets sent to the member lately that was lost."),
    ("zone_size_bytes", &["zone"], "The zone's limit."),
    ("zone_failing", &["zone"], "1 while all of the zone's disks fail."),
    ("failing_disks", &["zone"], "The zone's disks that fail."),
    ("origin_up", &["site", "origin"], "0 from a suspension until the origin answers well again."),
    ("origin_response_seconds", &["site", "origin"], "The mean of its last ten response times."),
];

/// Made anew for each scrape, so that a peer or origin that has gone leaves no series behind.
pub struct Sampled(Registry, HashMap<&'static str, GaugeVec>);

impl Default for Sampled {
    fn default() -> Self {
        let registry = Registry::new();
        let gauge = |(name, labels, help)| {
            (name, register(&registry, GaugeVec::new(Opts::new(name, help).namespace("ringside"), labels)))
        };
        let gauges = SAMPLED.map(gauge).into();
        Self(registry, gauges)
    }
}

impl Sampled {
    pub fn set(&self, name: &str, labels: &[&str], value: f64) {
        self.1[name].with_label_values(labels).set(value);
    }
}

pub struct Metrics {
    registry: Registry,
    replies: [IntCounter; CacheResult::ALL.len()],
    client_bytes: [IntCounter; Tier::ALL.len()],
    pub failed_requests: IntCounter,
    pub refused_connections: IntCounter,
    pub origin_requests: IntCounter,
    pub origin_bytes: IntCounter,
    pub origin_lies: IntCounter,
    pub signature_checks: IntCounter,
    pub compressions: IntCounter,
    verifications: [IntCounter; 2],
    cleanup_rounds: [IntCounter; 2],
    pub cleaned_objects: IntCounter,
    peer_bytes_received: IntCounter,
    cross_domain_bytes_received: IntCounter,
    pub peer_bytes_sent: IntCounter,
    pub hedges: IntCounter,
    pub refused_peers: IntCounter,
    pub refused_frames: IntCounter,
    pub replication_backlog: IntGauge,
    pub reseed_pending: IntGauge,
    pub purge_log_records: IntGauge,
    pub repairs: IntCounter,
    pub downloads: IntGaugeVec,
    first_byte: [Histogram; CacheResult::ALL.len()],
    responses: [IntCounter; 4],
    zone_bytes: IntGaugeVec,
    zone_chunks: IntGaugeVec,
    written_bytes: IntCounterVec,
    evictions: IntCounterVec,
    skipped_writes: IntCounterVec,
    damaged_chunks: IntCounterVec,
}

/// Counts the object bytes that come from one peer.
#[derive(Clone)]
pub struct Inflow(IntCounter, Option<IntCounter>);

impl Inflow {
    pub fn add(&self, bytes: usize) {
        self.1.iter().chain([&self.0]).for_each(|counter| counter.inc_by(bytes as u64));
    }
}

#[derive(Clone)]
pub struct ZoneMetrics {
    pub bytes: IntGauge,
    pub chunks: IntGauge,
    pub written_bytes: IntCounter,
    pub evictions: IntCounter,
    pub skipped_writes: IntCounter,
    pub damaged_chunks: IntCounter,
}

impl Default for Metrics {
    fn default() -> Self {
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("ringside");
        let counter = |name, help| register(&registry, IntCounter::with_opts(opts(name, help)));
        let gauge = |name, help| register(&registry, IntGauge::with_opts(opts(name, help)));
        let counters = |name, label, help| register(&registry, IntCounterVec::new(opts(name, help), &[label]));
        let gauges = |name, label, help| register(&registry, IntGaugeVec::new(opts(name, help), &[label]));

        let replies = counters("replies_total", "result", "Replies to clients, by how the first chunk was found.");
        let client_bytes = counters("client_bytes_total", "source", "Body bytes handed to clients.");
        let responses = counters("responses_total", "class", "Everything answered to clients, by status.");
        let downloads = gauges("downloads", "state", "Runs of chunks being downloaded.");
        ["waiting", "looking_for_source", "downloading"]
            .iter()
            .for_each(|state| downloads.with_label_values(&[state]).set(0));
        let first_byte =
            HistogramOpts::from(opts("first_byte_seconds", "From a request to its reply's head, by result."));
        let first_byte =
            register(&registry, HistogramVec::new(first_byte.buckets(FIRST_BYTE_BUCKETS.into()), &["result"]));
        register(&registry, Ok(super::sink::DROPPED.clone()));
        let verifications = counters("verifications_total", "result", "Objects whose hash was checked.");
        let cleanup_rounds =
            counters("cleanup_rounds_total", "result", "Reviews of stored objects against a catalogue.");
        Self {
            verifications: ["mismatched", "matched"].map(|result| verifications.with_label_values(&[result])),
            cleanup_rounds: ["skipped", "done"].map(|result| cleanup_rounds.with_label_values(&[result])),
            cleaned_objects: counter("cleaned_objects_total", "Objects dropped because no member distributes them."),
            origin_lies: counter("origin_lies_total", "Times an origin was shown to have sent wrong bytes."),
            replies: CacheResult::ALL.map(|result| replies.with_label_values(&[result.name()])),
            client_bytes: Tier::ALL.map(|tier| client_bytes.with_label_values(&[tier.name()])),
            failed_requests: counter("failed_requests_total", "Requests that this node failed or broke off."),
            refused_connections: counter(
                "refused_connections_total",
                "Client connections over a limit, or with a bad PROXY header.",
            ),
            signature_checks: counter(
                "signature_checks_total",
                "Signatures of JWTs and CloudFront links that were verified.",
            ),
            compressions: counter("compressions_total", "Compressed forms that were made."),
            origin_requests: counter("origin_requests_total", "Requests sent to origins, probes aside."),
            origin_bytes: counter("origin_bytes_total", "Body bytes received from origins."),
            peer_bytes_received: counter("peer_received_bytes_total", "Object bytes received from peers."),
            cross_domain_bytes_received: counter(
                "cross_domain_received_bytes_total",
                "The part of those that came from outside this node's failure domain.",
            ),
            peer_bytes_sent: counter("peer_sent_bytes_total", "Object bytes sent to peers."),
            hedges: counter("hedges_total", "Times a silent or broken owner was passed over."),
            refused_peers: counter("refused_peers_total", "Peers refused for their certificate or key."),
            refused_frames: counter("refused_frames_total", "Malformed, replayed or forbidden peer frames."),
            replication_backlog: gauge("replication_backlog", "PUTs that other owners have yet to acknowledge."),
            reseed_pending: gauge("reseed_pending", "1 from a ring change until stored chunks are on their owners."),
            purge_log_records: gauge("purge_log_records", "Purges that the log holds."),
            repairs: counter("repairs_total", "Damaged chunks that replicas were asked for."),
            downloads,
            first_byte: CacheResult::ALL.map(|result| first_byte.with_label_values(&[result.name()])),
            responses: ["2xx", "3xx", "4xx", "5xx"].map(|class| responses.with_label_values(&[class])),
            zone_bytes: gauges("zone_bytes", "zone", "Space in use, with block rounding and dead records."),
            zone_chunks: gauges("zone_chunks", "zone", "Chunks stored."),
            written_bytes: counters("zone_written_bytes_total", "zone", "Bytes written, with what compaction moved."),
            evictions: counters("evictions_total", "zone", "Chunks evicted to make room."),
            skipped_writes: counters("skipped_writes_total", "zone", "Chunks not stored: disk full, slow or failing."),
            damaged_chunks: counters("damaged_chunks_total", "zone", "Chunks dropped as unreadable or corrupt."),
            registry,
        }
    }
}

impl Metrics {
    pub fn replies(&self, result: CacheResult) -> &IntCounter {
        &self.replies[result as usize]
    }

    pub fn note_reply(&self, result: CacheResult, took: Duration) {
        self.replies(result).inc();
        self.first_byte[result as usize].observe(took.as_secs_f64());
    }

    pub fn responses(&self, status: u16) -> &IntCounter {
        &self.responses[usize::from(status / 100).clamp(2, 5) - 2]
    }

    pub fn client_bytes(&self, tier: Tier) -> &IntCounter {
        &self.client_bytes[tier as usize]
    }

    pub fn verifications(&self, matched: bool) -> &IntCounter {
        &self.verifications[usize::from(matched)]
    }

    pub fn cleanup_rounds(&self, done: bool) -> &IntCounter {
        &self.cleanup_rounds[usize::from(done)]
    }

    pub fn inflow(&self, crosses_domains: bool) -> Inflow {
        Inflow(self.peer_bytes_received.clone(), crosses_domains.then(|| self.cross_domain_bytes_received.clone()))
    }

    pub fn zone(&self, name: &str) -> ZoneMetrics {
        ZoneMetrics {
            bytes: self.zone_bytes.with_label_values(&[name]),
            chunks: self.zone_chunks.with_label_values(&[name]),
            written_bytes: self.written_bytes.with_label_values(&[name]),
            evictions: self.evictions.with_label_values(&[name]),
            skipped_writes: self.skipped_writes.with_label_values(&[name]),
            damaged_chunks: self.damaged_chunks.with_label_values(&[name]),
        }
    }

    pub fn to_text(&self, sampled: &Sampled) -> String {
        TextEncoder::new().encode_to_string(&[self.registry.gather(), sampled.0.gather()].concat()).unwrap_or_default()
    }
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("metric names are valid constants");
    registry.register(Box::new(metric.clone())).expect("metric names are distinct");
    metric
}
