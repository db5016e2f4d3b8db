//! Runs one scenario: clients and faults at random, then a healing, then the checks that need quiet.

mod finale;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::{task::JoinHandle, time::sleep};

use super::{
    checks,
    client::{self, Client, Promises},
    machine::{Machine, Node, PurgeFile},
    net::{Conditions, Network},
    origin::Origin,
    scenario::{self, Fault, Scenario},
    trace::Trace,
};
use crate::{
    config::HostPort,
    object::Target,
    peer::{PeerKey, Protocol},
    store::simulated::Disk,
};

const MAX_MACHINES: usize = 7;

/// How long after the last fault everything must have ended and settled, and how often that is looked at.
const SETTLE_WITHIN: Duration = Duration::from_secs(180);
const GLANCE: Duration = Duration::from_millis(500);

pub struct Cluster {
    scenario: Arc<Scenario>,
    machines: Vec<Machine>,
    network: Network,
    origin: Origin,
    promises: Arc<Mutex<Promises>>,
    /// Clients, purges and drains, each with its node.
    work: Vec<(Arc<Node>, JoinHandle<()>)>,
    has_widened_purge: bool,
    trace: Trace,
    rng: Rng,
}

impl Cluster {
    pub async fn simulate(mut rng: Rng, trace: Trace) {
        let scenario = Arc::new(Scenario::pick(&mut rng));
        trace.note(format_args!("{scenario:?}"));
        let origin = Origin::new(scenario.objects.clone(), scenario.origin_delay_ms, rng.fork(), trace.clone());
        let (network, promises) = (Network::new(rng.fork()), Arc::default());
        let mut cluster = Self {
            scenario: scenario.clone(),
            machines: Vec::new(),
            network,
            origin,
            promises,
            work: Vec::new(),
            has_widened_purge: false,
            trace,
            rng,
        };
        (0..scenario.nodes).for_each(|_| cluster.join());
        cluster.settle().await;

        for _ in 0..scenario.steps {
            let longest_pause = [0, 0, 5, 50, 1000][cluster.rng.usize(..5)];
            sleep(Duration::from_millis(cluster.rng.u64(..=longest_pause))).await;
            match cluster.rng.choice(&scenario.faults).filter(|_| cluster.rng.u8(..4) == 0) {
                Some(&fault) => cluster.inject(fault),
                None => cluster.request(),
            }
        }
        cluster.heal();
        cluster.settle().await;
        checks::owners_are_spread(&scenario, &cluster.machines, &cluster.trace);
        checks::each_byte_left_once(&scenario, &cluster.origin, &[], &cluster.trace);
        if let Some(finale) = scenario.finale {
            cluster.end_with(finale).await;
        }
        checks::describe_stores(&cluster.machines, &cluster.trace);
    }

    fn join(&mut self) {
        let (number, scenario) = (self.machines.len(), &self.scenario);
        let address = |number: usize| SocketAddr::from(([10, 0, 0, number as u8 + 1], 3336));
        let mut settings = scenario.settings(format!("n{number}"), f64::from(self.rng.u8(1..4)) / 64.0);
        let peers = (0..scenario.nodes).map(|peer| HostPort(address(peer).to_string()));
        let cluster = settings.cluster.get_or_insert_default();
        (cluster.peers, cluster.failure_domain) = (peers.collect(), scenario::domain(scenario.domains, &mut self.rng));
        let disk = Disk::default();
        disk.0.lock().is_cold = self.rng.bool();
        let mut machine = Machine {
            settings,
            address: address(number),
            key: PeerKey(std::array::from_fn(|_| self.rng.u8(..))),
            protocol: if scenario.has_old_members && self.rng.bool() { Protocol::V1 } else { Protocol::V2 },
            clock_skew_seconds: if scenario.has_skewed_clocks { self.rng.i64(-3..=3) * 30 } else { 0 },
            purges: PurgeFile::on(&disk),
            disk,
            is_draining: false,
            node: None,
        };
        machine.start(&self.network, &self.origin);
        self.machines.push(machine);
    }

    fn request(&mut self) {
        let Some(node) = self.machines[self.rng.usize(..self.machines.len())].node.clone() else { return };
        let client = Client {
            id: self.work.len(),
            node: node.clone(),
            object: self.rng.usize(..self.scenario.objects.len()),
            scenario: self.scenario.clone(),
            origin: self.origin.clone(),
            promises: self.promises.clone(),
            trace: self.trace.clone(),
            rng: self.rng.fork(),
        };
        self.work.push((node.clone(), node.spawn(client.run())));
    }

    /// Most faults are undone by the next of their kind that meets the same machine.
    fn inject(&mut self, fault: Fault) {
        let [at, other] = [(); 2].map(|()| self.rng.usize(..self.machines.len()));
        let (object, is_on) = (self.rng.usize(..self.scenario.objects.len()), self.rng.u8(..3) > 0);
        self.trace.note(format_args!("fault: {fault:?} at n{at} (towards n{other}, of /{object}, {is_on})"));
        let (from, to, machine) = (self.machines[at].address, self.machines[other].address, &self.machines[at]);
        let path = |conditions| self.network.set(from, to, if is_on { conditions } else { Conditions::default() });
        match (fault, machine.node.clone()) {
            (Fault::Delay, _) => {
                path(Conditions { delay: Duration::from_millis(self.rng.u64(..400)), ..Conditions::default() })
            }
            (Fault::Loss, _) => path(Conditions { loss: self.rng.f64() / 2.0, ..Conditions::default() }),
            (Fault::Partition, _) => path(Conditions { blocked: true, ..Conditions::default() }),
            (Fault::SlowDisk, _) => {
                machine.disk.0.lock().delay = Duration::from_millis(self.rng.u64(..800) * u64::from(is_on))
            }
            (Fault::FullDisk, _) => machine.disk.0.lock().is_full = is_on,
            (Fault::Damage, _) => machine.disk.damage(&mut self.rng),
            (Fault::BadOrigin, _) => self.origin.0.lock().failure_rate = self.rng.f64() * f64::from(u8::from(is_on)),
            (Fault::Change, _) => {
                let editions = &mut self.origin.0.lock().objects[object].editions;
                editions.push(if is_on { editions[editions.len() - 1] } else { scenario::length(&mut self.rng) });
            }
            (Fault::Join, _) if self.machines.len() < MAX_MACHINES => self.join(),
            (Fault::Crash | Fault::Drain, None) => self.machines[at].start(&self.network, &self.origin),
            (Fault::Crash, Some(_)) => self.crash(at),
            (Fault::Drain, Some(_)) if machine.is_draining => self.crash(at),
            (Fault::Drain, Some(node)) => {
                self.machines[at].is_draining = true;
                self.work.push((node.clone(), node.drain()));
            }
            (Fault::Freeze, Some(node)) if is_on && self.scenario.has(Fault::Change) => self.overtake_a_reply(node),
            (Fault::Freeze, Some(node)) => {
                node.process.freeze();
                let pause = sleep(Duration::from_millis(self.rng.u64(..6000)));
                let frozen = node.clone();
                self.work.push((node, tokio::spawn(async move { (pause.await, frozen.process.thaw()).1 })));
            }
            (Fault::Purge, Some(node)) => self.purge(node, object),
            (Fault::Join | Fault::Freeze | Fault::Purge, _) => {}
        }
    }

    /// Freezes the next node that the origin answers, and changes the object before that node can read the reply.
    fn overtake_a_reply(&mut self, any_node: Arc<Node>) {
        let ((informant, told), origin) = (tokio::sync::oneshot::channel(), self.origin.clone());
        origin.0.lock().informant = Some(informant);
        let pause = Duration::from_millis(self.rng.u64(..2000));
        let ambush = async move {
            let Ok(Ok((asker, object))) = tokio::time::timeout(Duration::from_secs(5), told).await else { return };
            asker.freeze();
            origin.0.lock().objects[object].editions.extend_from_within(..1);
            sleep(pause).await;
            asker.thaw();
        };
        self.work.push((any_node, tokio::spawn(ambush)));
    }

    fn crash(&mut self, at: usize) {
        let machine = &mut self.machines[at];
        machine.crash(&self.network);
        self.promises.lock().served.retain(|((name, _), _), _| *name != machine.settings.node.name);
    }

    fn purge(&mut self, node: Arc<Node>, object: usize) {
        let (purger, promises, trace) = (node.core.purger.clone(), self.promises.clone(), self.trace.clone());
        let serial = self.origin.0.lock().serial;
        let target = match self.rng.u8(..3) {
            0 => Target::Object(client::key(object)),
            1 => Target::Prefix(client::key(object)),
            _ => Target::Tag { space: client::key(object).space().into(), tag: format!("object-{object}") },
        };
        self.has_widened_purge |= self.scenario.has_old_members && matches!(target, Target::Tag { .. });
        let purging = node.spawn(async move {
            let report = purger.purge(vec![target]).await.unwrap_or_default();
            trace.note(format_args!("purge of /{object} up to reply {serial}: {report:?}"));
            for name in report.applied {
                let purged_up_to = &mut promises.lock().purged_up_to;
                purged_up_to.entry((name, object)).and_modify(|known| *known = serial.max(*known)).or_insert(serial);
            }
        });
        self.work.push((node, purging));
    }

    fn heal(&mut self) {
        self.trace.note(format_args!("the faults stop"));
        self.origin.0.lock().failure_rate = 0.0;
        for at in 0..self.machines.len() {
            self.machines
                .iter()
                .for_each(|other| self.network.set(self.machines[at].address, other.address, Conditions::default()));
            if self.machines[at].is_draining {
                self.crash(at);
            }
            let machine = &mut self.machines[at];
            machine.disk.0.lock().delay = Duration::ZERO;
            machine.disk.0.lock().is_full = false;
            if machine.node.is_none() {
                machine.start(&self.network, &self.origin);
            }
        }
    }

    /// Waits until there has been nothing to do for three looks in a row.
    async fn settle(&mut self) {
        let (mut waited, mut quiet_looks, mut unsettled) = (Duration::ZERO, 0, None);
        while quiet_looks < 3 && waited < SETTLE_WITHIN {
            sleep(GLANCE).await;
            let running = self.work.iter().position(|(node, task)| !node.process.is_dead() && !task.is_finished());
            unsettled = running
                .map(|id| format!("client {id} never ended"))
                .or_else(|| checks::unsettled(&self.scenario, &self.machines, self.has_widened_purge));
            (waited, quiet_looks) = (waited + GLANCE, if unsettled.is_none() { quiet_looks + 1 } else { 0 });
        }
        self.trace.require(unsettled.is_none(), format_args!("{}", unsettled.unwrap_or_default()));
    }
}
