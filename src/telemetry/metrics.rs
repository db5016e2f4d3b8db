//! One node's Prometheus metrics. Every label value comes from an enum or the config.

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder, core::Collector};

use crate::object::{CacheResult, Tier};

pub struct Metrics {
    registry: Registry,
    replies: [IntCounter; CacheResult::ALL.len()],
    client_bytes: [IntCounter; Tier::ALL.len()],
    pub failed_requests: IntCounter,
    pub refused_connections: IntCounter,
    pub origin_requests: IntCounter,
    pub origin_bytes: IntCounter,
    pub origin_lies: IntCounter,
    verifications: [IntCounter; 2],
    cleanup_rounds: [IntCounter; 2],
    pub cleaned_objects: IntCounter,
    pub peer_bytes_received: IntCounter,
    pub peer_bytes_sent: IntCounter,
    pub hedges: IntCounter,
    pub refused_peers: IntCounter,
    pub refused_frames: IntCounter,
    pub replication_backlog: IntGauge,
    pub reseed_pending: IntGauge,
    pub purge_log_records: IntGauge,
    pub memory_used: IntGauge,
    pub downloads: IntGaugeVec,
    pub dropped_log_lines: IntCounter,
    zone_bytes: IntGaugeVec,
    zone_chunks: IntGaugeVec,
    evictions: IntCounterVec,
    skipped_writes: IntCounterVec,
    damaged_chunks: IntCounterVec,
}

#[derive(Clone)]
pub struct ZoneMetrics {
    pub bytes: IntGauge,
    pub chunks: IntGauge,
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
            refused_connections: counter("refused_connections_total", "Client connections over a limit."),
            origin_requests: counter("origin_requests_total", "Requests sent to origins, probes aside."),
            origin_bytes: counter("origin_bytes_total", "Body bytes received from origins."),
            peer_bytes_received: counter("peer_received_bytes_total", "Object bytes received from peers."),
            peer_bytes_sent: counter("peer_sent_bytes_total", "Object bytes sent to peers."),
            hedges: counter("hedges_total", "Times a silent or broken owner was passed over."),
            refused_peers: counter("refused_peers_total", "Peers refused for their certificate or key."),
            refused_frames: counter("refused_frames_total", "Malformed, replayed or forbidden peer frames."),
            replication_backlog: gauge("replication_backlog", "Filled chunks not yet offered to their other owners."),
            reseed_pending: gauge("reseed_pending", "1 from a ring change until stored chunks are on their owners."),
            purge_log_records: gauge("purge_log_records", "Purges that the log holds."),
            memory_used: gauge("memory_used_bytes", "Bytes of the memory budget in use."),
            downloads: gauges("downloads", "state", "Runs of chunks being downloaded."),
            dropped_log_lines: counter("dropped_log_lines_total", "Log lines that a sink could not take."),
            zone_bytes: gauges("zone_bytes", "zone", "Space in use, with block rounding."),
            zone_chunks: gauges("zone_chunks", "zone", "Chunks stored."),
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

    pub fn client_bytes(&self, tier: Tier) -> &IntCounter {
        &self.client_bytes[tier as usize]
    }

    pub fn verifications(&self, matched: bool) -> &IntCounter {
        &self.verifications[usize::from(matched)]
    }

    pub fn cleanup_rounds(&self, done: bool) -> &IntCounter {
        &self.cleanup_rounds[usize::from(done)]
    }

    pub fn zone(&self, name: &str) -> ZoneMetrics {
        ZoneMetrics {
            bytes: self.zone_bytes.with_label_values(&[name]),
            chunks: self.zone_chunks.with_label_values(&[name]),
            evictions: self.evictions.with_label_values(&[name]),
            skipped_writes: self.skipped_writes.with_label_values(&[name]),
            damaged_chunks: self.damaged_chunks.with_label_values(&[name]),
        }
    }

    pub fn to_text(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

fn register<M: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<M>) -> M {
    let metric = metric.expect("metric names are valid constants");
    registry.register(Box::new(metric.clone())).expect("metric names are distinct");
    metric
}
