//! What one node sends each second to keep track of the others, before QUIC's own overhead.

use tokio::time::Instant;

use ringside::internals::{
    Issuer, Protocol, PurgeVector, encode_frame,
    wire::{ClockReading, Hello, Message, Pong},
};

use crate::{
    cluster::{self, Cluster},
    support::{measure::median_cpu, table},
};

pub fn report(sizes: &[usize]) {
    let columns =
        ["Peers", "Frames a second", "kB a second", "Once every peer has issued a purge", "Roster rules, CPU ms"];
    table::begin("PING and PONG sent by each node", &columns);
    for &size in sizes {
        let mut cluster = Cluster::of(size);
        let mut all_have_purged = PurgeVector::default();
        (0..size as u64).for_each(|peer| all_have_purged.advance(Issuer(peer.to_be_bytes()), 1));
        let others = size - 1;
        let kilobytes = |seen| format!("{:.1}", (others * bytes_to_each_peer(&cluster, seen)) as f64 / 1e3);
        table::row([
            size.to_string(),
            (2 * others).to_string(),
            kilobytes(PurgeVector::default()),
            kilobytes(all_have_purged),
            format!("{:.2}", median_cpu(|| hear_from_all(&mut cluster)) * 1e3),
        ]);
    }
}

/// One PING, and the PONG that answers the peer's own.
fn bytes_to_each_peer(cluster: &Cluster, seen: PurgeVector) -> usize {
    let (key, profile) = cluster.peers[0].clone();
    let hello = Hello { profile, seen, roster: [0; 8] };
    let messages = [Message::Ping(hello.clone()), Message::Pong(Pong::Hello(hello))];
    let clock = Some(ClockReading { now_ms: 1_700_000_000_000, least_offset_ms: Some(-1) });
    messages.iter().map(|message| encode_frame(Protocol::V2, key, 1, message, clock).len()).sum()
}

/// One second of a steady cluster: a PING and a PONG from everyone.
fn hear_from_all(cluster: &mut Cluster) {
    let now = Instant::now();
    for (key, profile) in cluster.peers[1..].iter().chain(&cluster.peers[1..]) {
        assert!(!cluster.membership.heard(*key, cluster::address(), profile.clone(), now));
    }
    assert!(!cluster.membership.tick(now));
}
