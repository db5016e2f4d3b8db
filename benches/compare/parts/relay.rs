//! Stored videos read through a node that does not own them. Each is read once, so that no hot copy is made.
//!
//! Bare quinn moves the same bytes from memory to memory. A relay also reads them from files and sends them on over
//! TCP, to a client that shares the same cores. The third contender is bare quinn with those system calls.

use std::time::Instant;

use crate::{
    bare_quic::{BareQuic, Source},
    bare_relay::BareRelay,
    cluster::Cluster,
    fetch, machine, network,
    report::{self, Target},
    sized,
    support::{
        Result,
        origin::{Origin, VIDEO_LENGTH},
    },
};

enum Route {
    Relay,
    Bare,
    BareRelay,
}

pub fn run() -> Result {
    let (rounds, videos_a_round) = (sized(9, 1), sized(4, 1));
    let origin = Origin::start()?;
    // Two nodes and one copy, so that all bytes cross one connection, as bare quinn's do.
    let cluster = Cluster::start(2, origin.address, "cluster.replicas = 1\nnode.workers = 1")?;
    let (owner, relay) = (&cluster.nodes[0], &cluster.nodes[1]);
    let owned = cluster.videos_of(0, 2 * rounds * videos_a_round)?;

    report::begin(
        &report::title(&format!("`relay`: MB/s from one peer, {}", network::describe()), rounds),
        &["Ringside", "Bare quinn", "Bare quinn, file to TCP", "Ratio to that"],
    );
    for ((readers, work), videos) in
        [(1, "one reader"), (4, "four readers")].into_iter().zip(owned.chunks(owned.len() / 2))
    {
        // The second pass has the owner open and verify its files.
        for _ in 0..2 {
            fetch::check_all(owner.http, videos, 1)?;
            cluster.settle()?;
        }
        let (bare, bare_relay, misses) = (BareQuic::connect(Source::Memory)?, BareRelay::start()?, origin.requests());
        let speeds = report::rounds(rounds, &[Route::Relay, Route::Bare, Route::BareRelay], |route, round| {
            let (videos, began) = (&videos[round * videos_a_round..][..videos_a_round], Instant::now());
            match route {
                Route::Relay => fetch::check_all(relay.http, videos, readers)?,
                Route::Bare => bare.check_all(videos, readers)?,
                Route::BareRelay => fetch::check_all(bare_relay.address, videos, readers)?,
            }
            Ok((videos.len() * VIDEO_LENGTH) as f64 / 1e6 / began.elapsed().as_secs_f64())
        })?;
        if origin.requests() != misses || machine::stored_objects(&cluster.stores()[1], 1 << 20)? > 0 {
            return Err("the relay kept a copy, or the origin was asked".into());
        }
        let cells = speeds.iter().map(|speed| speed.cell(0)).chain([format!("{:.3}", speeds[0].against(&speeds[2]))]);
        report::row(work, cells, speeds[0].against(&speeds[1]), Target::AtLeast(0.85));
    }
    Ok(())
}
