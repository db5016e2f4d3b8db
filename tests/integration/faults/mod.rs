//! Seeded kills, restarts, freezes, partitions and purges under load. Every reply is checked byte
//! for byte, and against the promise on purges.

mod network;

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::Instant,
};

use network::{Namespaces, Network, Relays};
use rustix::process::Signal;

use crate::support::*;

const NODES: usize = 4;
const OBJECTS: usize = 24;
const READERS: u64 = 4;

/// Replies that must be checked between two steps of the scenario.
const REPLIES_PER_STEP: u64 = 40;

fn path(object: usize) -> String {
    format!("/objects/{object}")
}

fn content(object: usize, generation: u64) -> Vec<u8> {
    pattern(generation * 1000 + object as u64, 1 + object * CHUNK / 5)
}

#[derive(Default)]
struct Model {
    /// The generation that the origin has, and the last that every node has heard of.
    newest: [AtomicU64; OBJECTS],
    purged_everywhere: [AtomicU64; OBJECTS],
    /// The oldest generation that each node may still serve.
    oldest_allowed: [[AtomicU64; OBJECTS]; NODES],
    /// Odd while a node is stopped or frozen.
    outages: [AtomicU64; NODES],
    checked: AtomicU64,
    excused: AtomicU64,
    is_over: AtomicBool,
}

impl Model {
    fn read(&self, node: usize, address: std::net::SocketAddr, random: &mut fastrand::Rng) {
        let (object, outage) = (random.usize(..OBJECTS), self.outages[node].load(SeqCst));
        if outage % 2 == 1 {
            return std::thread::yield_now();
        }
        let (allowed, settled) =
            (self.oldest_allowed[node][object].load(SeqCst), self.purged_everywhere[object].load(SeqCst));
        let len = content(object, 0).len();
        let first = if random.bool() { 0 } else { random.usize(..len) };
        let last = if random.bool() { len - 1 } else { random.usize(first..len) };
        let reply = connect(address).and_then(|stream| {
            let mut response = send(stream, "GET", &path(object), &[("range", &format!("bytes={first}-{last}"))], b"")?;
            Ok((response.try_body()?, response))
        });
        match reply {
            Ok((body, response)) if response.status == 206 => {
                let generation = response.header("etag").trim_matches('"').parse().unwrap();
                assert!(
                    generation >= allowed,
                    "node {node} served generation {generation} of object {object} after a purge of it"
                );
                assert!(body == content(object, generation)[first..=last], "wrong bytes: {:?}", response.head);
                self.checked.fetch_add(1, SeqCst);
            }
            // A reply may break if its node went away, or if its version no longer exists.
            _ if self.outages[node].load(SeqCst) != outage || self.newest[object].load(SeqCst) != settled => {
                _ = self.excused.fetch_add(1, SeqCst)
            }
            Ok((body, response)) => panic!("node {node}: {} {}", response.status, String::from_utf8_lossy(&body)),
            Err(error) => panic!("node {node}, object {object}: {error}"),
        }
    }

    fn await_replies(&self) {
        let goal = self.checked.load(SeqCst) + REPLIES_PER_STEP;
        eventually("the readers get on", || self.checked.load(SeqCst) >= goal || self.is_over.load(SeqCst));
        assert!(!self.is_over.load(SeqCst), "a reader has failed");
    }

    fn promise_all(&self, node: usize) {
        (0..OBJECTS)
            .for_each(|object| self.oldest_allowed[node][object].store(self.newest[object].load(SeqCst), SeqCst));
    }
}

/// Ends the run when any of its threads does.
struct EndsRun<'a>(&'a Model);

impl Drop for EndsRun<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, SeqCst);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Kill,
    Stop,
    Freeze,
    Partition,
}

fn run(seed: u64, rounds: usize, network: &dyn Network) {
    let origin = Origin::start_on(network.origin_ip(), None);
    let model = std::sync::Arc::new(Model::default());
    (0..OBJECTS).for_each(|object| origin.put(&path(object), &content(object, 0)));
    let generations = model.clone();
    origin.script(move |request, reply| {
        let object: usize = request.target.rsplit('/').next().unwrap().parse().unwrap();
        let (generation, span) = (generations.newest[object].load(SeqCst), reply.start..reply.start + reply.body.len());
        reply.set("etag", format!("\"{generation}\"")).body = content(object, generation)[span].to_vec();
    });
    let mut cluster = network.cluster(NODES, &origin.url());
    let settings =
        "cluster = { hedge_after = '150ms', ping_timeout = '500ms', ping_count = 4 }\nzones.default.size = '3MiB'";
    cluster.iter_mut().for_each(|node| _ = node.configure(settings));
    let mut cluster = cluster.run();
    let addresses: Vec<_> = cluster.iter().map(|node| node.http).collect();
    let (mut random, began) = (fastrand::Rng::with_seed(seed), Instant::now());

    std::thread::scope(|scope| {
        let _ends = EndsRun(&model);
        for reader in 0..READERS {
            let (model, addresses) = (&model, &addresses);
            scope.spawn(move || {
                let (_ends, mut random) = (EndsRun(model), fastrand::Rng::with_seed(seed * 100 + reader));
                while !model.is_over.load(SeqCst) {
                    let node = random.usize(..NODES);
                    model.read(node, addresses[node], &mut random);
                }
            });
        }
        for fault in [Fault::Kill, Fault::Partition, Fault::Freeze, Fault::Stop].into_iter().cycle().take(rounds) {
            round(fault, &mut cluster, network, &model, &mut random);
        }
    });
    println!(
        "seed {seed}: {rounds} faults and {} purges in {:.0?}; {} replies checked, none wrong or purged; {} broke with their node or version",
        3 * rounds,
        began.elapsed(),
        model.checked.load(SeqCst),
        model.excused.load(SeqCst),
    );
}

fn round(fault: Fault, cluster: &mut Cluster, network: &dyn Network, model: &Model, random: &mut fastrand::Rng) {
    let victim = random.usize(..NODES);
    let outage = || model.outages[victim].fetch_add(u64::from(fault != Fault::Partition), SeqCst);
    model.await_replies();
    outage();
    match fault {
        Fault::Kill => _ = cluster[victim].kill(),
        Fault::Stop => _ = cluster[victim].stop(),
        Fault::Freeze => cluster[victim].freeze(),
        Fault::Partition => network.isolate(Some(victim)),
    }
    let mut unheard = Vec::new();
    for _ in 0..3 {
        model.await_replies();
        // A node that is cut off may issue purges too.
        let issuer = (victim + random.usize(usize::from(fault != Fault::Partition)..NODES)) % NODES;
        let object = random.usize(..OBJECTS);
        let generation = model.newest[object].fetch_add(1, SeqCst) + 1;
        let [applied, pending] = cluster[issuer].purge("path", &path(object));
        assert_eq!(applied.len() + pending.len(), NODES);
        unheard.extend((pending.len() > 1).then_some(issuer));
        for node in (0..NODES).filter(|&node| applied.contains(&cluster[node].name)) {
            model.oldest_allowed[node][object].store(generation, SeqCst);
        }
    }
    model.await_replies();

    if fault == Fault::Partition {
        network.isolate(None);
    } else {
        // The promise holds once the peers that the node can reach all know.
        unheard.iter().for_each(|&issuer| make_heard(&cluster[issuer], NODES - 1));
        model.promise_all(victim);
        if fault == Fault::Freeze { cluster[victim].signal(Signal::CONT) } else { _ = cluster[victim].spawn() }
    }
    outage();
    cluster.await_whole();
    cluster.iter().for_each(|node| make_heard(node, NODES));
    (0..NODES).for_each(|node| model.promise_all(node));
    (0..OBJECTS).for_each(|object| model.purged_everywhere[object].store(model.newest[object].load(SeqCst), SeqCst));
}

/// A member acknowledges a purge only once it has all the issuer's earlier ones.
fn make_heard(issuer: &Node, members: usize) {
    eventually("the purges are known", || issuer.purge("path", "/nothing")[0].len() == members);
}

#[test]
fn no_reply_is_wrong_under_faults() {
    run(1, 4, &Relays::default());
}

#[test]
#[ignore = "takes minutes and needs root; docs/testing.md has the command"]
fn long_run_with_packet_loss() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    run(setting("SEED", 1), setting("ROUNDS", 40) as usize, &Namespaces::new(NODES, setting("LOSS_PERCENT", 2)));
}
