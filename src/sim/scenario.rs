//! What a seed picks: the cluster, the objects, and which kinds of fault may happen.
//!
//! Each kind is left out of most seeds, since a few at a time reach states that all together would hide.

use std::{sync::LazyLock, time::Duration};

use fastrand::Rng;

use super::origin::{Object, Quirk};
use crate::config::{Config, Period, PolicyKind, Settings, Size};

pub const CHUNK: u64 = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Delay,
    Loss,
    Partition,
    Crash,
    Freeze,
    SlowDisk,
    FullDisk,
    Damage,
    Join,
    Drain,
    Purge,
    Change,
    BadOrigin,
}

/// What is done to the cluster at the end, once it is quiet. None of it may lose a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finale {
    /// Any of the nodes but one are stopped, at about the same time.
    ScaleDown,
    /// All the nodes of one failure domain crash.
    LoseDomain,
    /// Each node in turn is stopped, and started in another failure domain.
    Regroup,
    /// A node is stopped, and returns under its name with a new key and an empty disk.
    ReplaceVolume,
}

#[derive(Debug)]
pub struct Scenario {
    pub nodes: usize,
    pub replicas: usize,
    pub faults: Vec<Fault>,
    pub objects: Vec<Object>,
    pub steps: usize,
    pub read_ahead: u64,
    pub origin_slots: usize,
    pub origin_delay_ms: u64,
    pub has_small_zones: bool,
    pub has_little_memory: bool,
    pub has_skewed_clocks: bool,
    /// Whether some members speak only version 1 of the protocol.
    pub has_old_members: bool,
    pub compacts_purges: bool,
    /// How many failure domains the nodes are drawn from at first.
    pub domains: u8,
    pub finale: Option<Finale>,
}

static BASE: LazyLock<Settings> = LazyLock::new(|| {
    let text = "node.data_dir = '/nowhere'
        cluster = { secret = 'a secret that no simulated node uses', ping_count = 3, leave_grace = '4s' }
        sites.sim = { kind = 'http', origins = ['http://origin.invalid'] }";
    Config::from_toml(text).expect("it is valid").0
});

impl Scenario {
    pub fn pick(rng: &mut Rng) -> Self {
        use Fault::*;
        let is_calm = rng.u8(..5) == 0;
        let mut sometimes = |one_in| !is_calm && rng.u8(..one_in) == 0;
        let all = [Delay, Loss, Partition, Crash, Freeze, SlowDisk, FullDisk, Damage, Join, Drain, BadOrigin];
        let mut faults: Vec<_> = all.into_iter().filter(|_| sometimes(4)).collect();
        faults.extend([Purge, Change].into_iter().filter(|_| sometimes(2)));
        let finales = [Finale::ScaleDown, Finale::LoseDomain, Finale::Regroup, Finale::ReplaceVolume];
        Self {
            has_small_zones: sometimes(5),
            has_little_memory: sometimes(8),
            has_old_members: sometimes(8),
            compacts_purges: sometimes(6),
            has_skewed_clocks: rng.u8(..4) == 0,
            nodes: rng.usize(1..=5),
            replicas: rng.usize(1..=3),
            objects: (0..rng.usize(1..=5)).map(|_| object(rng, is_calm)).collect(),
            steps: rng.usize(10..70),
            read_ahead: CHUNK << rng.u8(..5),
            origin_slots: [2, 256][rng.usize(..2)],
            origin_delay_ms: [2, 20, 200][rng.usize(..3)],
            domains: [0, 0, 2, 3][rng.usize(..4)],
            finale: rng.choice(finales).filter(|_| is_calm || rng.bool()),
            faults,
        }
    }

    pub fn has(&self, fault: Fault) -> bool {
        self.faults.contains(&fault)
    }

    /// A full zone drops what it is given, and a fill that outlasts `purge_retention` is not stored.
    /// In version 1 nothing shows that a sender's clock is slow, so its copies may look outdated.
    pub fn keeps_all(&self) -> bool {
        !(self.has_small_zones
            || self.compacts_purges && self.has(Fault::Purge)
            || self.has_old_members && self.has_skewed_clocks)
    }

    pub fn settings(&self, name: String, weight: f64) -> Settings {
        let mut settings = BASE.clone();
        (settings.node.name, settings.node.workers, settings.node.read_ahead) = (name, 2, Size(self.read_ahead));
        settings.node.memory = Size(if self.has_little_memory { 160 << 10 } else { 64 << 20 });
        if self.compacts_purges {
            settings.node.purge_retention = Period(Duration::from_secs(2));
        }
        let cluster = settings.cluster.get_or_insert_default();
        (cluster.replicas, cluster.weight) = (self.replicas, weight);
        let zone = settings.zones.entry("default".into()).or_default();
        (zone.chunk_size, zone.size) = (Size(CHUNK), Size(if self.has_small_zones { 14 * CHUNK } else { 1 << 20 }));
        zone.policy = [PolicyKind::S3Fifo, PolicyKind::LruSp, PolicyKind::Slru, PolicyKind::Lru][self.steps % 4];
        settings.sites.values_mut().for_each(|site| site.max_downloads = self.origin_slots);
        settings
    }
}

fn object(rng: &mut Rng, is_lasting: bool) -> Object {
    let lifetimes =
        ["max-age=3600", "max-age=3600", "max-age=1", "max-age=1, stale-while-revalidate=5", "no-cache", "private"];
    let states_length = rng.u8(..6) > 0;
    Object {
        has_etag: rng.u8(..4) > 0,
        has_ranges: states_length && rng.u8(..4) > 0,
        states_length,
        varies: rng.u8(..4) == 0,
        quirk: rng.choice(Quirk::ALL).filter(|_| rng.u8(..3) == 0),
        cache_control: lifetimes[if is_lasting { 0 } else { rng.usize(..lifetimes.len()) }],
        editions: vec![length(rng)],
    }
}

/// One in eight is left without.
pub fn domain(count: u8, rng: &mut Rng) -> Option<String> {
    (count > 0 && rng.u8(..8) > 0).then(|| format!("d{}", rng.u8(..count)))
}

pub fn length(rng: &mut Rng) -> u64 {
    match rng.u8(..8) {
        0 => rng.u64(..3),
        1 | 2 => rng.u64(1..10) * CHUNK,
        3 => rng.u64(..CHUNK),
        _ => rng.u64(..12 * CHUNK),
    }
}
